//! Everything that is known about one booking, candidate, payment, check or event.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::route::{Answer, Call, Failure, Page};
use crate::model::role::Role;
use crate::model::search::{DeliveryState, Filter, Status, Summary};
use crate::provider::Family;
use crate::store::{OverdueCheck, Record, Rejection, Store};
use crate::support::time::{self, Moment};

const MAX_EVENTS: usize = 200;
const MAX_OVERDUE: usize = 1000;
const OVERDUE_AFTER: Duration = Duration::from_hours(5 * 24);

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Reference {
    /// A booking's, candidate's, payment's, check's or event's id, exactly.
    #[serde(rename = "ref")]
    pub text: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Timeline {
    /// Oldest first.
    pub events: Vec<Entry>,
    /// The refused requests that name the reference or one of its events, oldest first.
    pub rejections: Vec<Rejection>,
    /// What may be keeping these events from their consumers, or this search from finding them.
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Entry {
    #[serde(flatten)]
    pub summary: Summary,
    pub verified: String,
    /// The normalized fields.
    pub data: Map<String, Value>,
    pub deliveries: Vec<DeliveryState>,
    /// How its latest request to a proxy source's upstream went, if it had one.
    pub upstream: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema, clap::Args)]
pub struct Overdue {
    /// Those that began before this time or age [default: 5d]
    #[arg(long, value_name = "TIME")]
    pub before: Option<Moment>,
}

pub async fn show(call: Call, Reference { text }: Reference) -> Answer<Timeline> {
    let (admin, mut warnings) = (&call.admin, Vec::new());
    let mut found = events_about(&admin.store, &text, MAX_EVENTS + 1).await?;
    if found.len() > MAX_EVENTS {
        found.truncate(MAX_EVENTS);
        warnings.push(format!("only the first {MAX_EVENTS} events are shown; `hookward events list --ref` pages through all"));
    }
    admin.rejections.catch_up().await;
    let rejections = admin.store.rejections_naming(&names_in(&text, &found)).await?;
    let mut events = Vec::new();
    for event @ Summary { source, id, .. } in &found {
        let Some(record) = admin.store.find(source, id).await? else { continue };
        let attempt = admin.store.proxy_attempts(event).await?.pop();
        let failure = attempt
            .as_ref()
            .and_then(|it| it.error.as_ref())
            .filter(|_| event.status != Status::Delivered);
        warnings
            .extend(failure.map(|it| format!("the upstream of {source} did not take {id}: {it}")));
        let upstream =
            attempt.and_then(|it| it.error.or(it.status.map(|it| format!("answered {it}"))));
        events.push(Entry { upstream, ..record.into() });
    }
    if call.caller.role == Role::Read {
        events
            .iter_mut()
            .flat_map(|it| &mut it.deliveries)
            .for_each(DeliveryState::withhold_reasons);
    }
    for destination in admin.dispatcher.states().await? {
        if events.iter().flat_map(|it| &it.deliveries).any(|it| it.destination == destination.name)
        {
            let (name, state) = (&destination.name, destination.state.word());
            warnings.extend(destination.is_stopped().then(|| match &destination.reason {
                Some(reason) => format!("{name} is {state}: {reason}"),
                None => format!("{name} is {state}"),
            }));
            warnings.extend(destination.queues.into_iter().filter_map(|queue| queue.trouble));
        }
    }
    Ok(Timeline { events, rejections, warnings })
}

/// The events that `reference` finds, and the others of their payments and checks, oldest first. A
/// refund, for one, names its payment and not its booking.
pub async fn events_about(store: &Store, reference: &str, most: usize) -> Answer<Vec<Summary>> {
    if reference.is_empty() {
        return Err(Failure::Invalid("`ref` is empty".into()));
    }
    let filter = Filter { reference: Some(reference.into()), ..Filter::default() };
    let direct = store.search_all(&filter, most).await?;
    let subjects: BTreeSet<_> = direct
        .iter()
        .filter_map(|it| Some((it.source.clone(), own_subject(it)?.to_owned())))
        .collect();
    let placed = |event: Summary| ((event.received_at.0, event.seq), event);
    let mut all = BTreeMap::from_iter(direct.into_iter().map(placed));
    for (source, subject) in subjects {
        let filter = Filter { source: Some(source), subject: Some(subject), ..Filter::default() };
        all.extend(store.search_all(&filter, most).await?.into_iter().map(placed));
    }
    Ok(all.into_values().collect())
}

/// The ids by which another body would name the same person or payment.
pub fn names_in<'a>(reference: &'a str, events: &'a [Summary]) -> BTreeSet<&'a str> {
    let ids = events.iter().map(|it| it.id.as_str());
    ids.chain(events.iter().filter_map(own_subject)).chain([reference]).collect()
}

/// The event's payment or check. Any other subject, such as a repository, may be shared by strangers.
pub fn own_subject(event: &Summary) -> Option<&str> {
    Family::of(&event.kind).and(event.subject.as_deref())
}

impl From<Record> for Entry {
    fn from(Record { summary, envelope, deliveries, .. }: Record) -> Self {
        let head: Value = serde_json::from_str(&envelope.head).unwrap_or_default();
        let mut data = head["data"].as_object().cloned().unwrap_or_default();
        data.retain(|name, _| name != "request");
        Self {
            summary,
            verified: head["verified"].as_str().unwrap_or_default().into(),
            data,
            deliveries,
            upstream: None,
        }
    }
}

pub async fn overdue_checks(call: Call, Overdue { before }: Overdue) -> Answer<Page<OverdueCheck>> {
    let before = before.map_or_else(|| time::before(Timestamp::now(), OVERDUE_AFTER), Into::into);
    Ok(Page::whole(call.admin.store.overdue_checks(before, MAX_OVERDUE).await?))
}
