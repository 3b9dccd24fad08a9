//! Erasing all about one person or payment.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tracing::info;

use super::route::{Answer, Call, Failure};
use super::timeline::{events_about, names_in, own_subject};
use crate::model::search::{Filter, Status, Summary};
use crate::store::Rejection;

/// More than one person has. Such a reference is more likely a mistake, like a repository's name.
const MAX_EVENTS: usize = 10_000;

const OUT_OF_REACH: [&str; 4] = [
    "messages in a broker's queues or in a Redis stream, and what consumers and endpoints have stored",
    "backups, and on PostgreSQL the old rows until they are vacuumed and the log is recycled",
    "log lines, which hold event ids and booking ids",
    "the provider's own records, and events that it sends from now on",
];
const WITH_A_SCAN: &str =
    "any stored payload that is damaged; the log has an error for each that the scan met";
const WITHOUT_A_SCAN: &str =
    "events that name the person only in their payload; `scan` finds those";

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Erasure {
    /// A booking's, candidate's, payment's or check's id, exactly.
    #[serde(rename = "ref")]
    pub reference: String,
    /// Also read every payload, for those that hold one of these ids as a whole string.
    #[serde(default)]
    pub scan: bool,
    /// Only show what would be erased.
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ErasureReport {
    /// As they were before.
    pub events: Vec<Summary>,
    /// The refused requests that hold one of the ids as a whole string. A short id can match a stranger's.
    pub rejections: Vec<Rejection>,
    /// How many of the events are pending or dead. While there are any, nothing is erased.
    pub undelivered: u64,
    /// Where else the person's data may be.
    pub out_of_reach: Vec<String>,
    pub dry_run: bool,
}

pub async fn erase(
    call: Call,
    Erasure { reference, scan, dry_run }: Erasure,
) -> Answer<ErasureReport> {
    let store = &call.admin.store;
    let mut events = events_about(store, &reference, MAX_EVENTS + 1).await?;
    if scan {
        let names: BTreeSet<_> =
            events.iter().filter_map(own_subject).chain([&*reference]).map(str::to_owned).collect();
        let mut all = BTreeMap::from_iter(events.into_iter().map(|it| (it.seq, it)));
        for name in names {
            let filter =
                Filter { q: Some(serde_json::json!(name).to_string()), ..Filter::default() };
            all.extend(
                store.search_all(&filter, MAX_EVENTS + 1).await?.into_iter().map(|it| (it.seq, it)),
            );
        }
        events = all.into_values().collect();
    }
    if events.len() > MAX_EVENTS {
        return Err(Failure::Invalid(format!(
            "over {MAX_EVENTS} events match, which is more than one person has"
        )));
    }
    call.admin.rejections.catch_up().await;
    let rejections = store.rejections_naming(&names_in(&reference, &events)).await?;
    let undelivered =
        events.iter().filter(|it| matches!(it.status, Status::Pending | Status::Dead)).count()
            as u64;

    if !dry_run {
        let is_owed = || {
            Failure::Conflict("Some of these events are pending or dead; let them be delivered, or discard them, and erase again".into())
        };
        if undelivered > 0 {
            return Err(is_owed());
        }
        // The reference itself is withheld from the audit log, so the events' ids say what was erased.
        if let Some(entry) = call.audit_entry {
            let ids = Vec::from_iter(events.iter().map(|it| format!("{}/{}", it.source, it.id)));
            let extent = serde_json::json!({ "events": ids, "rejections": rejections.len() });
            store.replace_audit_input(entry, &extent.to_string()).await?;
        }
        // The refusals go first, since once the events are erased nothing would lead to them.
        store.delete_rejections(&Vec::from_iter(rejections.iter().map(|it| it.id))).await?;
        if !store.anonymize(&Vec::from_iter(events.iter().map(|it| it.seq))).await? {
            return Err(is_owed());
        }
        info!(events = events.len(), rejections = rejections.len(), "erased by an operator");
    }
    let out_of_reach = [if scan { WITH_A_SCAN } else { WITHOUT_A_SCAN }]
        .into_iter()
        .chain(OUT_OF_REACH)
        .map(str::to_owned)
        .collect();
    Ok(ErasureReport { events, rejections, undelivered, out_of_reach, dry_run })
}
