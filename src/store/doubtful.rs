//! Doubtful duplicates: events that were answered as duplicates on a guess.
//!
//! The sender gets 200, so each is written in the same commit as any new event. It goes into the log
//! of refusals as the finished event, already verified and redacted, with the id it would be given.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::Result;
use super::backend::Tx;
use super::rejections::{self, Rejection, SavedRequest};
use crate::model::event::{AsSent, Body, Envelope, Event};
use crate::model::identity::{Identity, Verdict};
use crate::support::text;

pub const DOUBTFUL_DUPLICATE: &str = "doubtful_duplicate";

/// What the `event` column holds. The payload is in `body`, where erasure and searches find it.
#[derive(Serialize, Deserialize)]
struct SetAside {
    id: String,
    kind: String,
    subject: Option<String>,
    head: String,
    is_json: bool,
    sent_type: Option<String>,
}

pub(super) async fn set_aside(
    tx: &mut (dyn Tx + '_),
    event: &Event,
    first: &str,
    client: IpAddr,
) -> Result<()> {
    let only_the_id = event.id == first && !event.identity.id_is_digest;
    let (first_shown, id_shown) = (text::clip(first, 128), text::clip(&event.id, 128));
    let (finding, diagnosis) = match only_the_id {
        true => (
            "same_id",
            format!(
                "It has the id {id_shown}, as does a stored event, but that may be the id of their subject, such as an order, and not of the event. If it is a new event, rescue it. Then set the source's `id` to a field that names the event, or use edition 2, which guesses no id."
            ),
        ),
        false => (
            "same_content",
            format!(
                "It has the same content as event {first_shown}, and nothing signed shows whether it is a retry or a new event. If it is new, rescue it. The source's `dedup` decides whether such events are kept."
            ),
        ),
    };
    // If `same_id` is `Duplicate`, the id is not in the store, or this would be a plain duplicate. The
    // event then keeps its id, so that several copies of it become one event when they are rescued.
    let Event { source, id, kind, subject, received_at, envelope, .. } =
        event.as_possible_duplicate_of(first, event.identity.same_id != Verdict::Duplicate);
    let Envelope { head, body, as_sent } = envelope;
    let (sent_bytes, sent_type) = as_sent.map(|it| (it.bytes, it.content_type)).unzip();
    let is_json = matches!(body, Body::Json(_));
    let rejection = Rejection {
        id: 0,
        source: source.to_string(),
        code: DOUBTFUL_DUPLICATE.into(),
        received_at: received_at.into(),
        client: client.to_string(),
        size: body.bytes().len() as u64,
        finding: finding.into(),
        diagnosis,
        rescuable: true,
        why_not: None,
    };
    let saved = SavedRequest {
        target: format!("/api/webhooks/{source}"),
        headers: Vec::new(),
        body: Some(body.bytes().into()),
        compressed: sent_bytes.flatten(),
        event: serde_json::to_string(&SetAside { id, kind, subject, head, is_json, sent_type })
            .ok(),
    };
    rejections::insert(tx, &rejection, &saved).await.map(drop)
}

impl SavedRequest {
    /// The event that was set aside as `rejection`, unless its payload has been erased.
    pub fn into_event(self, rejection: &Rejection) -> Option<Event> {
        let SetAside { id, kind, subject, head, is_json, sent_type } =
            serde_json::from_str(&self.event?).ok()?;
        let body = if is_json { Body::Json(self.body?) } else { Body::Unparsed(self.body?) };
        let as_sent = sent_type.map(|content_type| AsSent { bytes: self.compressed, content_type });
        Some(Event {
            source: rejection.source.as_str().into(),
            id,
            kind,
            subject,
            received_at: rejection.received_at.into(),
            signed_at: None,
            identity: Identity::default(),
            envelope: Envelope { head, body, as_sent },
        })
    }
}
