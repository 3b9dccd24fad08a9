//! Fetching from a provider's API the events whose webhooks never arrived.
//!
//! Providers' lists are only eventually consistent, so no cursor is kept. Each run lists a window of
//! time that overlaps the last one, and the duplicate check absorbs the repeats.

mod api;
mod run;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
pub use run::CaughtUp;
use run::Run;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tracing::error;

use crate::config;
use crate::provider::source::{CatchUp, Source};
use crate::store::{self, CatchUpState, Partition, Store};
use crate::support::time::{self, Moment};

const OVERLAP: Duration = Duration::from_mins(30);
const RETRY_AFTER: Duration = Duration::from_mins(2);
const LONGEST_PAUSE: Duration = Duration::from_hours(1);
const LATE_AFTER: Duration = Duration::from_hours(1);
const GAP_SHOWN_FOR: Duration = Duration::from_hours(24);
const LOOK_EVERY: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the source has no [sources.NAME.catch_up] section")]
    Off,
    #[error("another gateway is catching up on this source just now")]
    Busy,
    #[error(
        "the provider lists none of the events that webhooks brought in the same time, so nothing was stored; is `api_key` from another account or mode?"
    )]
    OtherAccount,
    #[error(transparent)]
    Api(#[from] api::Error),
    #[error(transparent)]
    Store(#[from] store::Error),
}

/// What sets a run off.
#[derive(Clone, Copy)]
pub enum Trigger {
    Schedule,
    /// Fetches up to this moment, from `since` or else from where the schedule would.
    Operator {
        since: Option<Timestamp>,
        dry_run: bool,
    },
}

pub struct Fetcher {
    store: Store,
    config: config::Current,
    /// By source. The store's lease keeps other gateways out, and this keeps out this gateway's other runs.
    running: Mutex<HashMap<Arc<str>, Arc<tokio::sync::Mutex<()>>>>,
}

impl Fetcher {
    pub fn new(store: Store, config: config::Current) -> Self {
        Self { store, config, running: Mutex::default() }
    }

    /// Each source's run is a task of its own, so that a slow provider holds up no other.
    pub async fn keep_to_schedule(self: Arc<Self>) {
        let mut runs = JoinSet::new();
        loop {
            while let Some(ended) = runs.try_join_next() {
                ended.expect("a run does not panic");
            }
            for source in self.due_sources().await {
                let fetcher = Arc::clone(&self);
                // A failure is logged, and shown in the status.
                runs.spawn(async move { drop(fetcher.fetch(&source, Trigger::Schedule).await) });
            }
            sleep(LOOK_EVERY).await;
        }
    }

    async fn due_sources(&self) -> Vec<Source> {
        let config = self.config.load_full();
        let is_idle = |it: &&Source| it.catch_up.is_some() && self.turn_of(it).try_lock().is_ok();
        let idle = Vec::from_iter(config.sources.values().filter(is_idle));
        if idle.is_empty() || !self.store.can_store() {
            return Vec::new();
        }
        let Ok(states) = self.store.catch_up_states().await else { return Vec::new() };
        let is_wanted = |source: &&Source| {
            let known = source.catch_up.as_ref().zip(states.get(&*source.name));
            known.is_none_or(|(settings, state)| is_due(settings, state))
        };
        idle.into_iter().filter(is_wanted).cloned().collect()
    }

    fn turn_of(&self, source: &Source) -> Arc<tokio::sync::Mutex<()>> {
        Arc::clone(self.running.lock().entry(source.name.clone()).or_default())
    }

    pub async fn fetch(&self, source: &Source, trigger: Trigger) -> Result<CaughtUp, Error> {
        let (settings, listing) =
            source.catch_up.as_ref().zip(source.provider.listing.as_ref()).ok_or(Error::Off)?;
        let (store, name) = (&self.store, &*source.name);
        let turn = self.turn_of(source);
        let _alone = turn.lock().await;
        let lease = store
            .lease(&format!("(catch-up {name})"), Partition::WHOLE)
            .await
            .ok_or(Error::Busy)?;
        store.switch_catch_up_on(name).await?;
        let mut state = store.catch_up_states().await?.remove(name).ok_or(Error::Off)?;

        let now = Timestamp::now();
        let usual = time::before(state.through.0, OVERLAP).max(state.started_at.0);
        let (since, until, dry_run) = match trigger {
            // Another gateway has run since this one looked.
            Trigger::Schedule if !is_due(settings, &state) => return Err(Error::Busy),
            // The first run has an empty window, and still shows whether the key works.
            Trigger::Schedule => (usual, time::before(now, settings.delay).max(usual), false),
            Trigger::Operator { since, dry_run } => (since.unwrap_or(usual), now, dry_run),
        };
        let mut run = Run::new(store, source, settings, listing, (since, until), dry_run);
        let result = run.through_every_page(&*lease).await;
        if let Err(error) = &result {
            error!(source = name, %error, "cannot catch up");
        }
        if !dry_run {
            state.missed += run.report.missed;
            // A window that starts later says nothing of the time before it, and so moves nothing on.
            if since <= state.through.0 {
                conclude(&mut state, &run.report, result.as_ref().err());
            }
            store.save_catch_up(name, &state).await?;
        }
        result.map(|()| run.report)
    }
}

/// What the operator should know of a source's catch-up, if anything.
pub fn trouble(settings: &CatchUp, state: &CatchUpState) -> Option<String> {
    let age = |moment: Moment| time::between(moment.0, Timestamp::now());
    let is_late = age(state.through)
        > settings.every.saturating_add(settings.delay).saturating_add(LATE_AFTER);
    let gap = state.gap.clone().filter(|_| state.gap_at.is_some_and(|at| age(at) < GAP_SHOWN_FOR));
    state
        .error
        .clone()
        .or(gap)
        .or_else(|| is_late.then(|| "it is over an hour behind its schedule".into()))
}

fn conclude(state: &mut CatchUpState, report: &CaughtUp, error: Option<&Error>) {
    let now = Timestamp::now();
    (state.ran_at, state.error) = (now.into(), error.map(ToString::to_string));
    state.not_before = match error {
        Some(Error::Api(api::Error::Throttled(wait))) => {
            Some(time::after(now, LONGEST_PAUSE.min(*wait)).into())
        }
        _ => None,
    };
    if error.is_none() {
        if report.unavailable > 0 || report.since.0 > state.through.0 {
            (state.gap, state.gap_at) = (report.warnings.last().cloned(), Some(now.into()));
        }
        state.through = report.until.0.max(state.through.0).into();
    }
}

fn is_due(settings: &CatchUp, state: &CatchUpState) -> bool {
    let wait = if state.error.is_some() { settings.every.min(RETRY_AFTER) } else { settings.every };
    time::after(state.ran_at.0, wait).max(state.not_before.map_or(Timestamp::MIN, Into::into))
        <= Timestamp::now()
}
