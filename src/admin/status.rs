//! How things stand, and how they have been going.

use std::collections::BTreeMap;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::route::{Answer, Call, Caller, Nothing};
use super::sources::{self, SourceState};
use crate::delivery::{Condition, DestinationState};
use crate::store::{Subscription, traffic};
use crate::support::time::Moment;

const MAX_POINTS: u64 = 120;

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Overview {
    pub version: String,
    pub now: Moment,
    /// Whether new events can be stored.
    pub ready: bool,
    pub has_events: bool,
    pub store: StoreState,
    pub warnings: Vec<String>,
    pub sources: Vec<SourceState>,
    pub destinations: Vec<DestinationState>,
    /// The token that asked.
    pub token: Option<Caller>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct StoreState {
    pub kind: String,
    pub free_bytes: Option<u64>,
    pub retention_seconds: u64,
}

#[derive(Deserialize, JsonSchema)]
pub struct Span {
    /// How far back, up to a week; 60 if absent.
    minutes: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
pub struct Traffic {
    start: Moment,
    step_seconds: i64,
    sources: Vec<Series>,
}

#[derive(Serialize, JsonSchema)]
pub struct Series {
    source: String,
    accepted: Vec<u64>,
    duplicate: Vec<u64>,
    refused: Vec<u64>,
}

pub async fn status(call: Call, _: Nothing) -> Answer<Overview> {
    let (admin, config) = (&call.admin, call.admin.config());
    let destinations = admin.dispatcher.states().await?;
    let stopped = destinations.iter().filter(|it| {
        it.name.starts_with(Subscription::PREFIX)
            && matches!(it.state, Condition::Disabled | Condition::Paused)
    });
    let mut warnings = config.warnings(&admin.dispatcher.destinations());
    if config.server.tls.as_ref().is_some_and(|tls| tls.validity().is_none()) {
        warnings
            .push("there is no certificate yet, so no webhook can arrive; the log says why".into());
    }
    if admin.metrics.has_reload_failed() {
        warnings.push("the last reload failed, so the earlier settings, secrets and tokens are still in force; the log says why".into());
    }
    warnings.extend(config.sources.iter().filter_map(|(name, source)| {
        let cause = source.keys.cache.trouble()?;
        Some(format!(
            "the latest fetch of a key for {name} failed ({cause}); a request gets 503 if its key is not at hand"
        ))
    }));
    warnings.extend(stopped.map(|it| config.subscriptions.warning_about(&it.name)));

    Ok(Overview {
        version: env!("CARGO_PKG_VERSION").into(),
        now: Timestamp::now().into(),
        ready: admin.ingress.is_ready(),
        has_events: admin.store.has_events().await?,
        store: StoreState {
            kind: admin.store.kind().into(),
            free_bytes: admin.store.stats().free_bytes,
            retention_seconds: config.store.retention.as_secs(),
        },
        warnings,
        sources: sources::states(admin).await?,
        token: Some(call.caller.clone()),
        destinations,
    })
}

pub async fn traffic(call: Call, span: Span) -> Answer<Traffic> {
    let minutes = u64::from(span.minutes.unwrap_or(60)).clamp(1, traffic::KEPT_MINUTES as u64);
    let step =
        [1, 2, 5, 15, 30, 60].into_iter().find(|step| minutes <= step * MAX_POINTS).unwrap_or(120);
    let (step, points) = (step as i64, minutes.div_ceil(step) as usize);
    // Steps start at multiples of their length, so that a chart does not wobble as it is redrawn.
    let start = (traffic::this_minute() / step + 1 - points as i64) * step;

    let empty = |source: &String| Series {
        source: source.clone(),
        accepted: vec![0; points],
        duplicate: vec![0; points],
        refused: vec![0; points],
    };
    let mut series: BTreeMap<_, _> =
        call.admin.config().sources.keys().map(|name| (name.clone(), empty(name))).collect();
    for (minute, source, tally) in call.admin.store.traffic(start).await? {
        let (point, series) = (
            (((minute - start) / step) as usize).min(points - 1),
            series.entry(source).or_insert_with_key(empty),
        );
        series.accepted[point] += tally.accepted;
        series.duplicate[point] += tally.duplicate;
        series.refused[point] += tally.refused;
    }
    Ok(Traffic {
        start: Timestamp::from_second(start * 60).unwrap_or_default().into(),
        step_seconds: step * 60,
        sources: series.into_values().collect(),
    })
}
