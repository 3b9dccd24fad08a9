//! Providers as data: what one file of `providers/` says, checked and ready to apply, and
//! the code that applies it: `verify`, `sign` and `normalize`.
//!
//! `docs/reference/provider-files.md` describes the format. Nothing in the request path knows a provider by name.

mod catalog;
mod conditions;
mod kept;
pub mod keys;
pub mod listing;
mod mapping;
pub mod normalize;
pub mod payload;
mod place;
mod proof;
mod reply;
mod sample;
mod shape;
pub mod sign;
mod signed_text;
pub mod source;
mod template;
pub mod verify;

use std::time::Duration;

pub use catalog::Catalog;
pub use conditions::Conditions;
use http::{Method, StatusCode};
pub use kept::{Kept, KeptQuery};
use listing::Listing;
pub use mapping::{Choices, Mapping, Origin, Rule};
pub use place::{Place, Scope};
pub use proof::{
    Algorithm, DEFAULT_TOLERANCE, Encoding, JwtRules, Proof, Scheme, Signature, SignedTime, Window,
};
pub use reply::{Content, Echo, FixedResponse, Handshake};
pub use sample::Sample;
pub use shape::{Dedup, Shape, Wrapping};
pub use signed_text::{SignedText, TemplateValues};
pub use template::{Selector, whole_number};

pub use crate::model::event::Coverage;
pub use crate::model::vocabulary::{EventType, Family, Field, Kind};
use crate::support::json::Path;
use crate::support::toml_reader::{Table, Value};

#[derive(Clone, Debug)]
pub struct Provider {
    pub name: String,
    pub guide: Guide,
    /// A request must pass any one of these. If there are none, each source describes its own.
    pub proofs: Vec<Proof>,
    /// The methods that bring events.
    pub methods: Vec<Method>,
    pub shape: Shape,
    /// The mappings of every edition and option. `Source::mappings` has those that apply to one source.
    pub mappings: Vec<Mapping>,
    /// What a source may turn on, each with a sentence that explains it.
    pub options: Vec<(String, String)>,
    /// The keys that hold a booking's id, unless the source names others.
    pub booking_keys: Vec<String>,
    pub kept: Kept,
    pub redact: Vec<Path>,
    pub retries: Retries,
    /// Whether the provider retries after a 429. If it does not, a refusal would lose the event, so
    /// events over the rate limit are stored and their delivery is delayed.
    pub retries_429: bool,
    pub dedup: Dedup,
    /// The largest body that it sends, if that is above the usual limit.
    pub max_body: Option<u64>,
    /// The score from which a check is clear, for a provider that gives no verdict of its own.
    pub pass_score: Option<f64>,
    pub reply: Option<FixedResponse>,
    pub handshakes: Vec<Handshake>,
    pub refusal: RefusalWording,
    pub samples: Vec<Sample>,
    /// `None` if its API has no list of past events.
    pub listing: Option<Listing>,
}

/// What `hookward providers` tells an operator.
#[derive(Clone, Debug)]
pub struct Guide {
    pub title: String,
    pub secret: String,
    pub subscribe: String,
    pub checked: String,
    pub notes: String,
    /// The prefixes of the provider's API keys, which are easily mistaken for the signing secret.
    pub api_key_prefixes: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retries {
    Unknown,
    Never,
    For(Duration),
}

/// How this provider's failed proofs are answered, for monitors that match the text.
#[derive(Clone, Debug)]
pub struct RefusalWording {
    pub status: StatusCode,
    pub missing: Option<String>,
    pub invalid: Option<String>,
}

impl Provider {
    pub fn needs_public_url(&self) -> bool {
        self.proofs.iter().any(Proof::needs_public_url)
    }

    pub fn needs_verify_token(&self) -> bool {
        self.handshakes.iter().any(|handshake| handshake.token.is_some())
    }

    fn read(name: &str, file: &mut Table<'_>) -> Self {
        let proofs = file.each("verify", Proof::read);
        let mut shape = Shape::default();
        shape.read(&mut file.section("event"));
        let retries = file.read("retries", |value| match value.is("never") {
            true => Some(Retries::Never),
            false => value.duration().map(Retries::For),
        });
        let described = |(name, text): (&str, Value<'_>)| Some((name.to_owned(), text.string()?));
        let options: Vec<_> =
            file.section("options").entries().into_iter().filter_map(described).collect();
        let names = Vec::from_iter(options.iter().map(|(name, _)| name.clone()));
        Self {
            name: name.to_owned(),
            guide: Guide::read(name, &mut file.section("guide")),
            samples: file.each("sample", |value| Sample::read(value, &proofs)).concat(),
            proofs,
            methods: file.read("methods", read_methods).unwrap_or_else(|| vec![Method::POST]),
            shape,
            mappings: file.get("map").map(|it| Mapping::read_all(&it, &names)).unwrap_or_default(),
            options,
            booking_keys: file.each("booking_key", Value::string),
            kept: Kept::default().read(file),
            redact: file.each("redact", Value::parse),
            retries: retries.unwrap_or(Retries::Unknown),
            retries_429: file
                .read("retries_429", Value::flag)
                .unwrap_or(retries != Some(Retries::Never)),
            dedup: file.read("dedup", Dedup::read).unwrap_or_default(),
            max_body: file.read("max_body", Value::size),
            pass_score: file.read("pass_score", |value| value.number(0.0, 1.0)),
            reply: file.read("reply", |value| Some(FixedResponse::read(&mut value.table()?))),
            listing: file.read("catch_up", Listing::read),
            handshakes: file.each("handshake", Handshake::read),
            refusal: RefusalWording::read(&mut file.section("refusal")),
        }
    }
}

pub fn read_methods(value: &Value<'_>) -> Option<Vec<Method>> {
    let methods = [Method::POST, Method::PUT, Method::GET];
    let chosen =
        value.each(|it| it.choice(&methods.each_ref().map(|it| (it.as_str(), it))).cloned());
    if value.is_empty_list() { value.reject("is empty; list a method") } else { Some(chosen) }
}

impl Guide {
    fn read(name: &str, table: &mut Table<'_>) -> Self {
        let mut text = |key| table.read(key, Value::text).map(|text| text.trim().to_owned());
        Self {
            title: text("title").unwrap_or_else(|| name.to_owned()),
            secret: text("secret").unwrap_or_default(),
            subscribe: text("subscribe").unwrap_or_default(),
            checked: text("checked").unwrap_or_default(),
            notes: text("notes").unwrap_or_default(),
            api_key_prefixes: table.each("api_key_prefixes", Value::string),
        }
    }
}

impl RefusalWording {
    fn read(table: &mut Table<'_>) -> Self {
        let status =
            table.read("status", |value| StatusCode::from_u16(value.number(400, 499)?).ok());
        Self {
            status: status.unwrap_or(StatusCode::UNAUTHORIZED),
            missing: table.read("missing", Value::string),
            invalid: table.read("invalid", Value::string),
        }
    }
}
