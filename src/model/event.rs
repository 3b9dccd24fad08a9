//! An event ready to store, and its CloudEvents 1.0 envelope.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, Serializer};
use serde_json::json;

use crate::model::identity::{self, Identity};
use crate::support::json::{Json, Path};
use crate::support::time;

pub const CONTENT_TYPE: &str = "application/cloudevents+json";
/// Most heads fit in this many bytes, and are then written without being moved.
const USUAL_HEAD: usize = 768;

#[derive(Clone, Debug)]
pub struct Event {
    pub source: Arc<str>,
    pub id: String,
    pub kind: String,
    pub subject: Option<String>,
    pub received_at: Timestamp,
    /// The request's signed time. The id must be kept for as long as a replay with this time
    /// could be accepted.
    pub signed_at: Option<Timestamp>,
    pub identity: Identity,
    pub envelope: Envelope,
}

/// A CloudEvent in two parts, so that the payload is never re-serialized and can be erased alone.
#[derive(Clone, Debug)]
pub struct Envelope {
    /// The event without its payload: a JSON object whose last member is the object `data`.
    pub head: String,
    pub body: Body,
    pub as_sent: Option<AsSent>,
}

/// A body as it came, where that was not plain JSON in UTF-8.
#[derive(Clone, Debug)]
pub struct AsSent {
    /// `None` if the bytes as sent equal the stored payload.
    pub bytes: Option<Vec<u8>>,
    pub content_type: String,
}

/// How much of a request its proof vouches for: the event's `verified` attribute.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Coverage {
    Full,
    Partial,
    Token,
    /// It came by no request: the gateway fetched it from the provider's API.
    Fetched,
    None,
}

/// What a destination is sent.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema, clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
#[value(rename_all = "lower")]
pub enum Format {
    #[default]
    CloudEvent,
    /// The payload alone
    Original,
}

impl Format {
    pub fn word(self) -> &'static str {
        match self {
            Self::CloudEvent => "cloudevent",
            Self::Original => "original",
        }
    }
}

impl Event {
    /// A copy of this event, marked as a possible duplicate of the stored event `first`. With
    /// `shares_its_id` the copy gets a new id, because consumers drop an id that they have seen.
    pub fn as_possible_duplicate_of(&self, first: &str, shares_its_id: bool) -> Self {
        let id = if shares_its_id { identity::with_own_ending(&self.id) } else { self.id.clone() };
        let members = format!(r#"{},"possibleduplicateof":{}"#, json!(id), json!(first));
        let head = Json::parse(&self.envelope.head).expect("we wrote it");
        let old_id = head.get(&Path::key("id")).expect("every head has an id");
        let head = head.replacing(vec![(old_id, &members)]);
        let envelope = Envelope { head, ..self.envelope.clone() };
        Self { id, identity: Identity::default(), envelope, ..self.clone() }
    }

    /// An event that Hookward itself is the source of.
    pub fn own(kind: &str, subject: &str, facts: &Facts) -> Self {
        let (id, now) = (format!("{:032x}", fastrand::u128(..)), Timestamp::now());
        let attributes = Attributes {
            id: &id,
            source: "hookward",
            kind,
            subject: Some(subject),
            time: time::format(now),
            provider: "hookward",
            providertype: None,
            verified: Coverage::None,
            receivedat: time::format(now),
        };
        let payload: serde_json::Value = facts.iter().cloned().collect();
        let envelope = Envelope::new(&attributes, facts, Body::Json(payload.to_string().into()));
        Self {
            source: "hookward".into(),
            id,
            kind: kind.into(),
            subject: Some(subject.into()),
            received_at: now,
            signed_at: None,
            identity: Identity::default(),
            envelope,
        }
    }
}

#[derive(Clone, Debug)]
pub enum Body {
    /// Valid JSON in UTF-8.
    Json(Vec<u8>),
    Unparsed(Vec<u8>),
    Erased,
    /// It is stored, but cannot be read back. Such an event is shown to an operator, and never delivered.
    Damaged,
}

#[derive(Serialize)]
pub struct Attributes<'a> {
    pub id: &'a str,
    pub source: &'a str,
    #[serde(rename = "type")]
    pub kind: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject: Option<&'a str>,
    pub time: String,
    pub provider: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub providertype: Option<&'a str>,
    pub verified: Coverage,
    pub receivedat: String,
}

pub type Facts = Vec<(&'static str, serde_json::Value)>;

impl Envelope {
    pub fn new(attributes: &Attributes<'_>, facts: &Facts, body: Body) -> Self {
        #[derive(Serialize)]
        struct Head<'a> {
            specversion: &'static str,
            #[serde(flatten)]
            attributes: &'a Attributes<'a>,
            datacontenttype: &'static str,
            #[serde(serialize_with = "as_object")]
            data: &'a Facts,
        }
        fn as_object<S: Serializer>(facts: &Facts, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_map(facts.iter().map(|(name, value)| (name, value)))
        }
        let head = Head {
            specversion: "1.0",
            attributes,
            datacontenttype: "application/json",
            data: facts,
        };
        let mut json = Vec::with_capacity(USUAL_HEAD);
        serde_json::to_writer(&mut json, &head).expect("every key is a string");
        Self { head: String::from_utf8(json).expect("JSON is UTF-8"), body, as_sent: None }
    }

    pub fn sent_bytes(&self) -> Option<&[u8]> {
        self.as_sent.as_ref()?.bytes.as_deref()
    }

    pub fn sent_type(&self) -> Option<&str> {
        self.as_sent.as_ref().map(|it| it.content_type.as_str())
    }

    pub fn size(&self) -> usize {
        self.head.len() + self.body.bytes().len() + self.sent_bytes().map_or(0, <[u8]>::len)
    }

    /// `head` without the subject and the normalized fields.
    pub fn anonymous_head(head: &str) -> String {
        let mut attributes: serde_json::Map<_, _> = serde_json::from_str(head).unwrap_or_default();
        attributes.retain(|name, _| name != "subject" && name != "data");
        let members = attributes.iter().map(|(name, value)| format!("{}:{value},", json!(name)));
        format!(r#"{{{}"data":{{}}}}"#, String::from_iter(members))
    }

    /// The whole event, as it is published.
    pub fn to_bytes(&self) -> Vec<u8> {
        let open = self.head.strip_suffix("}}").unwrap_or(&self.head).as_bytes();
        let comma: &[u8] = if open.ends_with(b"{") { b"" } else { b"," };
        match &self.body {
            Body::Json(json) => [open, comma, br#""payload":"#, json, b"}}"].concat(),
            Body::Unparsed(bytes) => [
                open,
                comma,
                br#""payload_base64":""#,
                BASE64_STANDARD.encode(bytes).as_bytes(),
                br#""}}"#,
            ]
            .concat(),
            Body::Erased => [open, comma, br#""payload_erased":true}}"#].concat(),
            Body::Damaged => [open, comma, br#""payload_damaged":true}}"#].concat(),
        }
    }
}

impl Body {
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Json(bytes) | Self::Unparsed(bytes) => bytes,
            Self::Erased | Self::Damaged => &[],
        }
    }
}
