//! A stored event, ready to send.

use bytes::Bytes;

use super::event::{self, Body, Envelope, Event, Format};
use super::search::Summary;
use super::trace;

/// The body is built once for each `Format`, and shared by every destination and attempt.
pub struct Message {
    pub source: String,
    pub id: String,
    pub kind: String,
    pub trace: trace::Context,
    head: String,
    cloudevent: Bytes,
    /// The original payload and its content type. `None` if the payload is erased.
    original: Option<(Bytes, String)>,
}

impl Message {
    pub fn new(
        source: String,
        id: String,
        kind: String,
        trace: trace::Context,
        envelope: &Envelope,
    ) -> Self {
        let cloudevent = Bytes::from(envelope.to_bytes());
        let payload = match (&envelope.body, envelope.sent_bytes()) {
            (Body::Erased | Body::Damaged, _) => None,
            (_, Some(sent)) => Some((Bytes::copy_from_slice(sent), "")),
            (Body::Json(json), None) => {
                // The payload is the last member of the CloudEvent, before two closing braces.
                let end = cloudevent.len() - 2;
                Some((cloudevent.slice(end - json.len()..end), "application/json"))
            }
            (Body::Unparsed(bytes), None) => {
                Some((Bytes::copy_from_slice(bytes), "application/octet-stream"))
            }
        };
        let original =
            payload.map(|(bytes, usual)| (bytes, envelope.sent_type().unwrap_or(usual).to_owned()));
        Self { source, id, kind, trace, head: envelope.head.clone(), cloudevent, original }
    }

    pub fn of(event: &Event, trace: trace::Context) -> Self {
        let Event { source, id, kind, envelope, .. } = event;
        Self::new(source.to_string(), id.clone(), kind.clone(), trace, envelope)
    }

    /// A message from the two forms in which the API gives an event out.
    pub fn copy(event: &Summary, cloudevent: String, original: Option<(Bytes, String)>) -> Self {
        let (source, id, kind) = (event.source.clone(), event.id.clone(), event.kind.clone());
        let (trace, head) = (trace::Context::new(false), cloudevent.clone());
        Self { source, id, kind, trace, head, cloudevent: cloudevent.into(), original }
    }

    pub fn booking_id(&self) -> Option<&str> {
        super::reference::booking_in(&self.head)
    }

    pub fn cloudevent(&self) -> &Bytes {
        &self.cloudevent
    }

    /// The body and its content type, or why there is none.
    pub fn body(&self, format: Format) -> Result<(&Bytes, &str), &'static str> {
        match (format, &self.original) {
            (Format::CloudEvent, _) => Ok((&self.cloudevent, event::CONTENT_TYPE)),
            (Format::Original, Some((bytes, content_type))) => Ok((bytes, content_type)),
            (Format::Original, None) => Err(
                "the payload is erased, and this destination sends only the payload (format = \"original\")",
            ),
        }
    }

    /// The header `name`, if the request had it and its source keeps it.
    pub fn kept_header(&self, name: &str) -> Option<String> {
        let head: serde_json::Value = serde_json::from_str(&self.head).ok()?;
        head["data"]["request"]["headers"][name].as_str().map(str::to_owned)
    }
}
