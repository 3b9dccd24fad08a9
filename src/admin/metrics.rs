//! `/metrics`: the counters, and what the store knows at this moment.

use jiff::Timestamp;

use super::Admin;
use crate::catch_up;
use crate::delivery::Condition::{Disabled, Paused, Up};
use crate::delivery::DestinationState;
use crate::model::queue::QueueState;
use crate::model::routing;
use crate::support::time;
use crate::telemetry::metrics::Scrape;

pub async fn scrape(Admin { config, store, dispatcher, metrics, .. }: &Admin) -> String {
    // A scrape that timed out would raise the alert for a dead gateway, not that for its store.
    let read = tokio::select! {
        biased;
        read = async { tokio::try_join!(dispatcher.states(), store.catch_up_states()) } => read.ok(),
        () = store.unresponsive() => None,
    };
    let (now, stats) = (Scrape::default(), store.stats());
    now.gauge("store_up", "Whether new events can be stored.", store.can_store().into());
    now.counter("store_errors_total", "Failed reads and commits.", stats.errors);
    now.counter("store_commits_total", "Group commits.", stats.commits);
    if let Some(free) = stats.free_bytes {
        now.gauge("store_free_bytes", "Free space on the store's disk.", free);
    }
    if let Some(tls) = &config.load().server.tls {
        let end = tls.validity().map_or(0, |it| it.end.as_second().try_into().unwrap_or(0));
        now.gauge(
            "certificate_expiry_timestamp_seconds",
            "When the listener's certificate expires; 0 if it has none yet.",
            end,
        );
    }

    let has_store = read.is_some();
    let (states, catch_ups) =
        read.unwrap_or_else(|| (dispatcher.states_without_the_store(), Default::default()));
    let queues = |name, help, value: fn(&QueueState) -> u32| {
        let each = states.iter().flat_map(|it| {
            it.queues.iter().map(move |queue| ([&*it.name, &queue.name], value(queue).into()))
        });
        now.gauges(name, help, ["destination", "queue"], each);
    };
    queues("queue_messages", "Messages waiting in a RabbitMQ queue.", |it| it.messages);
    queues("queue_consumers", "Consumers of a RabbitMQ queue.", |it| it.consumers);

    let config = config.load();
    let catch_ups = catch_ups.iter().filter_map(|(name, state)| {
        Some((name.as_str(), config.sources.get(name)?.catch_up.as_ref()?, state))
    });
    // The count is the store's, so that Prometheus sees it rise even if that was before the first scrape.
    let missed = catch_ups.clone().map(|(source, _, state)| (source, state.missed));
    now.counters(
        "missed_webhooks_total",
        "Events that catch-up fetched, since no webhook had brought them.",
        "source",
        missed,
    );
    let proxies = config.proxies.keys().map(|source| routing::proxy_of(source));
    let filtering = Vec::from_iter(states.iter().map(|it| it.name.clone()).chain(proxies));
    let undecided = filtering.iter().map(|name| (name.as_str(), store.undecided_count(name)));
    now.counters(
        "filter_errors_total",
        "Events for which a `when` could not be evaluated.",
        "destination",
        undecided,
    );
    let is_ok = catch_ups.map(|(source, settings, state)| {
        ([source], catch_up::trouble(settings, state).is_none().into())
    });
    now.gauges(
        "catch_up_ok",
        "0 while catch-up is failing or late, or has left a gap.",
        ["source"],
        is_ok,
    );

    let count = |name, help, value: fn(&DestinationState) -> u64| {
        now.gauges(name, help, ["destination"], states.iter().map(|it| ([&*it.name], value(it))));
    };
    let flag = |name, help, conditions: &[_]| {
        let served = states.iter().filter(|it| it.kind.is_some());
        now.gauges(
            name,
            help,
            ["destination"],
            served.map(|it| ([&*it.name], conditions.contains(&it.state).into())),
        );
    };
    flag("destination_up", "0 while the destination is failing or disabled.", &[Up, Paused]);
    // While the store is unreachable these gauges are left out, since zero would claim that nothing waits.
    if has_store {
        flag("destination_disabled", "Whether the destination waits to be enabled.", &[Disabled]);
        flag("destination_paused", "Whether an operator has paused the destination.", &[Paused]);
        count("backlog_events", "Events waiting to be delivered.", |it| it.pending);
        count(
            "dead_events",
            "Dead events, which wait until an operator replays or discards them.",
            |it| it.dead,
        );
        count("backlog_age_seconds", "How long the oldest of them has waited.", |it| {
            it.waiting_since.map_or(0, |since| time::between(since.0, Timestamp::now()).as_secs())
        });
    }
    metrics.render(&now)
}
