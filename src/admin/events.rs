//! Finding, replaying and erasing events.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tracing::info;

use super::destinations::{Discarded, must_be_served};
use super::route::{Answer, Call, Failure, Nothing, Page, Paged};
use crate::model::event::{Body, Envelope, Format};
use crate::model::message::Message;
use crate::model::role::Role;
use crate::model::search::{DeliveryState, Filter, Status, Summary};
use crate::model::trace;
use crate::store::{Attempt, Audience, Order, Record, Replay, Requeued};
use crate::support::{text, time};

const DEFAULT_RATE: u32 = 500;
const STEP: usize = 250;

#[derive(Serialize, JsonSchema)]
pub struct Detail {
    #[serde(flatten)]
    summary: Summary,
    traceparent: String,
    deliveries: Vec<DeliveryState>,
    /// The requests that a proxy source made for it, oldest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    proxy_attempts: Vec<Attempt>,
    /// The CloudEvent, with its payload as it was sent. Null for a token with the role `read`.
    event: Option<Box<RawValue>>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Original {
    pub content_type: String,
    pub body_base64: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Erased {
    erased: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ReplayOne {
    /// Where to send it; if absent, to every destination that wants its type.
    pub destination: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct DiscardOne {
    /// Whose delivery to give up; if absent, every destination's.
    pub destination: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Queued {
    pub destinations: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct ReplayMany {
    #[serde(flatten)]
    pub filter: Filter,
    /// Where to send them. If absent: to `destination`; or, for a `status` of dead or pending, to
    /// wherever they are so; or else to every destination that wants them.
    pub to: Option<String>,
    /// Only count.
    #[serde(default)]
    pub dry_run: bool,
    /// Events a second; 500 if absent. While live events wait too, a replay gets one place in four.
    pub rate: Option<u32>,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub struct Replayed {
    /// For asking how far it has got.
    pub id: Option<String>,
    pub matched: u64,
    /// Deliveries queued: one for each event and destination.
    pub queued: u64,
    /// These matched, but have no payload left to send.
    pub erased: u64,
    /// Deliveries that were asked for, and that their destination's `sources` or `when` left out.
    #[serde(default)]
    pub filtered: u64,
    /// Deliveries that were left out because a `when` could not be evaluated.
    #[serde(default)]
    pub undecided: u64,
    pub dry_run: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Progress {
    pub pending: u64,
    pub dead: u64,
}

pub async fn search(call: Call, input: Paged<Filter>) -> Answer<Page<Summary>> {
    let from = input.cursor(|cursor| {
        cursor.split_once('-').and_then(|(at, seq)| at.parse().ok().zip(seq.parse().ok()))
    })?;
    let limit = input.limit();
    call.allow_text_search(input.filter.q.as_ref()).await?;
    let (items, next) =
        call.admin.store.search(&input.filter, Order::NewestFirst, from, limit).await?;
    Ok(Page { items, next: next.map(|(at, seq)| format!("{at}-{seq}")) })
}

async fn find(call: &Call) -> Answer<Record> {
    call.admin.store.find(call.path(0), call.path(1)).await?.ok_or(Failure::NotFound("event"))
}

pub async fn show(call: Call, _: Nothing) -> Answer<Detail> {
    let Record { summary, traceparent, envelope, mut deliveries } = find(&call).await?;
    let mut proxy_attempts = call.admin.store.proxy_attempts(&summary).await?;
    if !call.reads_payloads().await {
        proxy_attempts.iter_mut().for_each(Attempt::withhold_content);
        deliveries.iter_mut().for_each(DeliveryState::withhold_reasons);
        return Ok(Detail { summary, traceparent, deliveries, proxy_attempts, event: None });
    }
    // `RawValue` refuses a key that serde_json reserves, so a payload with that is shown as bytes.
    let as_bytes =
        || Envelope { body: Body::Unparsed(envelope.body.bytes().into()), ..envelope.clone() };
    let event = serde_json::from_slice(&envelope.to_bytes())
        .or_else(|_| serde_json::from_slice(&as_bytes().to_bytes()))
        .map_err(|_| Failure::Conflict("The stored event is damaged".into()))?;
    Ok(Detail { summary, traceparent, deliveries, proxy_attempts, event: Some(event) })
}

pub async fn cloudevent(call: Call, nothing: Nothing) -> Answer<Box<RawValue>> {
    show(call, nothing).await?.event.ok_or(Failure::Forbidden(Role::Operate))
}

pub async fn original(call: Call, _: Nothing) -> Answer<Original> {
    let Record { summary: Summary { source, id, kind, .. }, envelope, .. } = find(&call).await?;
    call.reads_payloads().await;
    let message = Message::new(source, id, kind, trace::Context::new(false), &envelope);
    let (body, content_type) = message
        .body(Format::Original)
        .map_err(|_| Failure::Conflict("Its payload is erased or damaged".into()))?;
    Ok(Original { content_type: content_type.into(), body_base64: BASE64_STANDARD.encode(body) })
}

pub async fn erase(call: Call, _: Nothing) -> Answer<Erased> {
    let Summary { seq, source, id, .. } = find(&call).await?.summary;
    call.admin.store.erase(seq, &source, &id).await?;
    info!(source, id = text::clip(&id, 128), "payload erased by an operator");
    Ok(Erased { erased: true })
}

pub async fn replay_one(call: Call, input: ReplayOne) -> Answer<Queued> {
    let Summary { seq, source, id, erased, .. } = find(&call).await?.summary;
    if erased {
        return Err(Failure::Conflict("Its payload is erased, so it cannot be sent again".into()));
    }
    let (audience, now) = (audience(&call, input.destination, None)?, Timestamp::now());
    let Requeued { destinations, filtered, undecided } =
        call.admin.store.replay(&[Replay { seq, due_at: now }], &audience, now).await?;
    if destinations.is_empty() {
        return Err(Failure::Conflict(match (undecided, filtered) {
            (1.., _) => "A destination's `when` cannot be evaluated for it; `hookward events match` says why".into(),
            (_, 1..) => "That destination's `sources` or `when` does not take it".into(),
            _ => "No destination wants this type; name one".into(),
        }));
    }
    info!(source, id = text::clip(&id, 128), "event replayed by an operator");
    Ok(Queued { destinations })
}

pub async fn discard(
    call: Call,
    DiscardOne { destination: only }: DiscardOne,
) -> Answer<Discarded> {
    let Record { summary: Summary { seq, source, id, .. }, deliveries, .. } = find(&call).await?;
    let mut discarded = 0;
    for DeliveryState { destination, .. } in deliveries {
        if only.as_ref().is_none_or(|it| *it == destination)
            && call.admin.store.discard_delivery(seq, &destination).await?
        {
            info!(
                source,
                id = text::clip(&id, 128),
                destination,
                "delivery discarded by an operator"
            );
            discarded += 1;
        }
    }
    if discarded == 0 {
        return Err(Failure::Conflict("It has no such delivery that is pending or dead".into()));
    }
    Ok(Discarded { discarded })
}

/// The pace is set by due times, so a replay goes on across restarts and needs no task of its own.
pub async fn replay_many(
    call: Call,
    ReplayMany { mut filter, to, dry_run, rate }: ReplayMany,
) -> Answer<Replayed> {
    let Filter { reference, source, kind, id, subject, destination, q, .. } = &filter;
    if [reference, source, kind, id, subject, destination, q]
        .into_iter()
        .flatten()
        .any(String::is_empty)
    {
        return Err(Failure::Invalid("a filter is empty; give it a value, or leave it out".into()));
    }
    let (store, started) = (&call.admin.store, Timestamp::now());
    let audience = audience(&call, to.or(filter.destination.clone()), filter.status)?;
    let gap = Duration::from_secs(1)
        .checked_div(rate.unwrap_or(DEFAULT_RATE))
        .ok_or(Failure::Invalid("rate must be above zero".into()))?;
    // The replay stops at its own start time, or on a busy gateway it would keep finding new events.
    let latest = time::after(started, Duration::from_millis(1));
    filter.until = Some(filter.until.map_or(latest, |until| latest.min(until.0)).into());

    let (mut result, mut from, mut due_at) =
        (Replayed { dry_run, ..Replayed::default() }, None, started);
    loop {
        let (events, next) = store.search(&filter, Order::OldestFirst, from, STEP).await?;
        result.matched += events.len() as u64;
        let mut replays = Vec::new();
        for Summary { seq, erased, .. } in events {
            if erased {
                result.erased += 1;
            } else {
                replays.push(Replay { seq, due_at });
                due_at = time::after(due_at, gap);
            }
        }
        if !dry_run && !replays.is_empty() {
            let requeued = store.replay(&replays, &audience, started).await?;
            result.queued += requeued.destinations.len() as u64;
            result.filtered += requeued.filtered;
            result.undecided += requeued.undecided;
        }
        from = next;
        if from.is_none() {
            break;
        }
    }
    if result.queued > 0 {
        result.id = Some(started.as_millisecond().to_string());
        info!(matched = result.matched, queued = result.queued, "events replayed by an operator");
    }
    Ok(result)
}

pub async fn replay_progress(call: Call, _: Nothing) -> Answer<Progress> {
    let started =
        time::parse(call.path(0), time::Unit::Milliseconds).ok_or(Failure::NotFound("replay"))?;
    let count = |status| call.admin.store.count_replayed(started, status);
    Ok(Progress { pending: count(Status::Pending).await?, dead: count(Status::Dead).await? })
}

fn audience(call: &Call, named: Option<String>, status: Option<Status>) -> Answer<Audience> {
    Ok(match (named, status) {
        (Some(name), _) => must_be_served(&call.admin, &name).map(|_| Audience::Named(name))?,
        (None, Some(status @ (Status::Dead | Status::Pending))) => Audience::Owed(status),
        (None, _) => Audience::Interested,
    })
}
