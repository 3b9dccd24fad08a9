//! The dry run of a filter: which stored events it would take.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::destinations::must_be_served;
use super::route::{Answer, Call, Failure, Page, Paged};
use super::{events, webhooks};
use crate::model::search::{Filter, Summary};
use crate::model::selection::Selection;
use crate::support::time::Moment;

#[derive(Clone, Serialize, Deserialize, JsonSchema, clap::Args)]
pub struct Trial {
    /// Use this destination's `events`, `sources` and `when` as the filter
    #[arg(long, value_name = "DESTINATION")]
    pub like: Option<String>,
    /// Patterns over the event's type, with commas between
    #[arg(long, value_name = "PATTERNS")]
    pub events: Option<String>,
    /// Sources, with commas between
    #[arg(long, value_name = "NAMES")]
    pub sources: Option<String>,
    /// A CEL expression over the CloudEvent
    #[arg(long, value_name = "CEL")]
    pub when: Option<String>,
    /// Received at or after this: an RFC 3339 time, a date, or an age like 2h
    #[arg(long, value_name = "TIME")]
    pub since: Option<Moment>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Judged {
    #[serde(flatten)]
    pub summary: Summary,
    pub taken: bool,
    /// Why `when` gave no answer.
    pub error: Option<String>,
}

pub async fn list(
    call: Call,
    Paged { filter: trial, limit, cursor }: Paged<Trial>,
) -> Answer<Page<Judged>> {
    let (admin, selection) = (call.admin.clone(), selection(&call, &trial)?);
    if selection.needs_payload() {
        call.reads_payloads().await;
    }
    let filter = Filter { since: trial.since, ..Filter::default() };
    let Page { items: found, next } = events::search(call, Paged { filter, limit, cursor }).await?;
    let mut items = Vec::new();
    for summary in found {
        if let Some(event) = admin.store.routable(summary.seq, selection.needs_payload()).await? {
            let verdict = selection.takes(&event.candidate());
            items.push(Judged {
                summary,
                taken: verdict == Ok(true),
                error: verdict.err().map(|it| it.to_string()),
            });
        }
    }
    Ok(Page { items, next })
}

fn selection(call: &Call, trial: &Trial) -> Answer<Selection> {
    let like = trial.like.as_ref().map(|name| must_be_served(&call.admin, name)).transpose()?;
    let mut selection = like.map(|it| it.selection).unwrap_or_default();
    if let Some(events) = &trial.events {
        selection.events = events.split(',').map(webhooks::pattern).collect::<Answer<_>>()?;
    }
    if let Some(sources) = &trial.sources {
        selection.sources = webhooks::sources(&call.admin, sources.split(','))?;
    }
    if let Some(when) = &trial.when {
        selection.when =
            Some(when.parse().map_err(|fault| Failure::Invalid(format!("when: {fault}")))?);
    }
    Ok(selection)
}
