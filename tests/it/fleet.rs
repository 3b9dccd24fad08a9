//! Several gateways on one PostgreSQL behave as one.

use std::collections::BTreeSet;
use std::thread;
use std::time::Instant;

use rustix::process::Signal;
use serde_json::json;

use crate::faults::load::Load;
use crate::forwarding::app;
use crate::support::broker::{Broker, ids};
use crate::support::endpoint::Endpoint;
use crate::support::gateway::{Gateway, PRINT, Setup};
use crate::support::http::get;
use crate::support::postgres::{Postgres, connect};
use crate::support::process::free_port;
use crate::support::relay::{Link, Relay};
use crate::support::rig::{destination, new_exchange};
use crate::support::senders::*;
use crate::support::{wait_for, wait_until};

pub fn shared(config: &str) -> Setup {
    Setup::new(config).on_postgres(&Postgres::shared().new_database())
}

/// All at the same moment, so on a new database they race to create the schema.
fn start<const N: usize>(setup: &Setup) -> [Gateway; N] {
    thread::scope(|scope| {
        [(); N].map(|()| scope.spawn(|| setup.start())).map(|it| it.join().unwrap())
    })
}

pub fn printed_by(fleet: &[Gateway]) -> Vec<String> {
    let mut all: Vec<_> = fleet.iter().flat_map(Gateway::printed_ids).collect();
    all.sort();
    all
}

#[test]
fn overlapping_batches_racing_across_gateways_give_each_event_once() {
    let fleet: [_; 3] = start(&shared(&format!("{PRINT}log.receipts = false")));
    let mut expected = BTreeSet::new();
    // Some batches are large enough to lock everything, and most are not.
    for (round, size) in [40, 400, 40, 40].repeat(4).into_iter().enumerate() {
        let batch = |sender: usize| {
            let mut ids: Vec<_> =
                (0..size >> (sender % 2)).map(|n| format!("{round}-{}", n + sender * 5)).collect();
            fastrand::Rng::with_seed(sender as u64).shuffle(&mut ids);
            ids
        };
        let batches: Vec<_> = (0..9).map(batch).collect();
        thread::scope(|scope| {
            for (ids, gateway) in batches.iter().zip(fleet.iter().cycle()) {
                let request = truora_signed(
                    json!({ "events": Vec::from_iter(ids.iter().map(|id| json!({ "id": id }))) }),
                );
                scope.spawn(move || assert_eq!(gateway.send(&request).status, 200));
            }
        });
        expected.extend(batches.concat());
    }
    assert_eq!(printed_by(&fleet), Vec::from_iter(expected));
    assert!(fleet.iter().all(|gateway| gateway.metric("store_errors_total") == Some(0.0)));
}

#[test]
fn the_work_of_a_killed_or_frozen_gateway_is_taken_over() {
    for signal in [Signal::KILL, Signal::STOP] {
        let (broker, exchange, database) =
            (Broker::shared(), new_exchange(), Postgres::shared().new_database());
        let gateway = |url: &str| {
            Setup::new(
                &(destination(url, &exchange) + "destinations.rabbitmq.confirm_timeout = '10m'"),
            )
            .on_postgres(&database)
            .start()
        };
        let relay = Relay::to(broker.nodes[0].port);
        let doomed = gateway(&relay.amqp_url());
        wait_until("its first look at the queues", || doomed.metric("queue_messages").is_some());
        relay.set(Link::Stalled);
        doomed.send(&payment("orphan")).is_new();
        // Held for longer than a look at an empty backlog takes.
        let holds_turn =
            "SELECT count(*) FROM leases WHERE name = 'rabbitmq' AND expires_at > now()";
        wait_until("it to be stuck sending", || {
            doomed.metric("backlog_age_seconds") >= Some(1.0) && doomed.setup.count(holds_turn) == 1
        });

        let heir = gateway(&format!("'{}'", broker.url()));
        heir.send(&payment("later")).is_new();
        heir.wait_for_metric("destination_up", 1);
        assert_eq!(heir.metric("backlog_events"), Some(2.0), "a live gateway keeps its turn");
        let struck = Instant::now();
        doomed.signal(signal);
        heir.wait_until_delivered();
        println!("{signal:?}: taken over after {:?}", struck.elapsed());
        assert_eq!(
            ids(&broker.client().drain(&format!("{exchange}.booking"))),
            ["orphan", "later"]
        );
    }
}

#[test]
fn the_rate_limit_holds_for_the_fleet_under_even_and_lopsided_load() {
    for shares in [&[0, 1, 2][..], &[[0; 60].as_slice(), &[1, 2]].concat()] {
        let fleet: [_; 3] =
            start(&shared("sources.stripe.rate_limit = '300/min'").with_stopped_clock());
        let (mut connections, mut next) = (fleet.each_ref().map(Gateway::connect), 0);
        let mut accepted_of = |count| {
            let statuses = shares.iter().cycle().take(count).map(|gateway| {
                next += 1;
                connections[*gateway].send(&payment(&next.to_string())).unwrap().status
            });
            statuses
                .inspect(|status| assert!(matches!(status, 200 | 429)))
                .filter(|status| *status == 200)
                .count()
        };
        assert_eq!(accepted_of(1), 1);
        assert_eq!(fleet[0].setup.count("SELECT granted FROM budgets"), 3, "a hundredth is drawn");
        let burst = 1 + accepted_of(360);
        fleet[0].setup.set_clock(30_000);
        let refill = accepted_of(210);
        println!("{burst} of a burst of 300, and {refill} of the 150 that half a minute adds");
        assert!((294..=300).contains(&burst) && (144..=156).contains(&refill));
    }
}

#[test]
fn every_gateway_shows_and_serves_the_same() {
    let fleet @ [first, second] =
        &start(&shared("subscriptions = { allow_http = true, allow_private = true }"));
    let endpoint = Endpoint::start();
    let id = first.post("webhooks", json!({ "url": endpoint.url }))["id"].take();
    (0..20).for_each(|n| fleet[1 - n % 2].send(&payment(&n.to_string())).is_new());
    second.send(&forged_payment("x")).is_refused(400, "invalid_signature");
    second.wait_until_delivered();
    second.post("events/stripe/1/replay", json!({}));
    first.wait_until_delivered();
    assert_eq!(endpoint.received().len(), 21);

    wait_for("the refusal", || first.list("rejections").pop());
    for path in [
        "events",
        "rejections",
        "webhooks",
        &format!("webhooks/{}/deliveries", id.as_str().unwrap()),
    ] {
        assert!(!first.list(path).is_empty());
        assert_eq!(first.list(path), second.list(path), "{path}");
    }
    wait_until("both to agree", || {
        first.get("status")["destinations"] == second.get("status")["destinations"]
    });
}

#[test]
fn with_the_database_away_the_answer_is_503_until_it_returns() {
    let mut server = Postgres::new();
    let setup = Setup::new(PRINT).on_postgres(&server.new_database());
    let running = setup.start();
    running.send(&payment("before")).is_new();
    running.wait_until_delivered();
    server.kill();
    wait_until("it to notice with no traffic", || running.send(&get("/readyz")).status == 503);
    let fleet = [running, setup.start()];
    for gateway in &fleet {
        gateway.send(&get("/readyz")).is_refused(503, "unavailable");
        gateway.send(&payment("during")).is_refused(503, "unavailable");
        gateway.api("GET", "events", json!({})).is_refused(503, "unavailable");
        assert_eq!(
            [gateway.metric("store_up"), gateway.metric("backlog_events")],
            [Some(0.0), None]
        );
    }

    server.start();
    wait_until("readiness", || {
        fleet.iter().all(|gateway| gateway.send(&get("/readyz")).status == 200)
    });
    fleet[1].send(&payment("during")).is_new();
    fleet[0].send(&payment("before")).is_duplicate();
    assert_eq!(printed_by(&fleet), ["before", "during"]);
}

#[test]
fn connections_that_were_closed_while_idle_cost_no_request() {
    let gateway = shared("sources.stripe.rate_limit = '10/min'").start();
    for id in ["before", "after"] {
        gateway.send(&payment(id)).is_new();
        assert_eq!(gateway.get(&format!("events/stripe/{id}"))["id"], id);
        gateway.setup.count(
            "SELECT count(pg_terminate_backend(pid, 60000)) FROM pg_stat_activity
             WHERE datname = current_database() AND application_name = 'hookward'",
        );
    }
}

#[test]
fn a_rolling_restart_under_load_loses_and_repeats_nothing() {
    let setup = shared(&format!("{PRINT}sources.stripe.rate_limit = 'off'\nlog.receipts = false"));
    let mut fleet = [(); 2].map(|()| {
        setup.clone().env("HOOKWARD_LISTEN", &format!("127.0.0.1:{}", free_port())).start()
    });
    let (load, mut retired) =
        (Load::start(fleet.iter().map(|it| it.public).collect(), 1), Vec::new());
    for step in 0..4 {
        load.allow((step + 1) * 1000);
        wait_until("the load to build up", || load.acknowledged() >= step * 1000 + 200);
        let old = &mut fleet[step % 2];
        old.stop();
        retired.push(std::mem::replace(old, old.setup.start()));
    }
    load.finish();
    assert_eq!(load.stop().forgotten, 0);
    fleet[0].wait_until_delivered();
    let printed = fleet.iter().chain(&retired).flat_map(Gateway::printed_so_far);
    let mut printed: Vec<usize> =
        printed.map(|(event, _)| event["id"].as_str().unwrap().parse().unwrap()).collect();
    printed.sort_unstable();
    assert_eq!(printed, Vec::from_iter(0..4000));
}

#[test]
fn retention_and_autovacuum_keep_the_tables_from_growing() {
    let server = Postgres::new();
    let url = server.new_database();
    for sql in ["ALTER SYSTEM SET autovacuum_naptime = '1s'", "SELECT pg_reload_conf()"] {
        connect(&url).batch_execute(sql).unwrap();
    }
    let config = "store.retention = '1s'\nlog.receipts = false\ndestinations.none = { type = 'stdout', events = 'none' }";
    let fleet: [_; 2] = start(&Setup::new(config).on_postgres(&url));
    let setup = &fleet[0].setup;
    let size = || {
        setup.count("SELECT sum(pg_total_relation_size(name))::bigint FROM unnest(ARRAY['events', 'payloads']::regclass[]) AS name")
    };
    let mut peaks = Vec::new();
    for round in 0..3 {
        let events: Vec<_> = (0..1500)
            .map(|n| json!({ "id": format!("{round}-{n}"), "pad": "x".repeat(1000) }))
            .collect();
        fleet[round % 2].send(&truora_signed(json!({ "events": events }))).is_new();
        peaks.push(size());
        let last_look = "SELECT count(*) FROM pg_stat_user_tables WHERE relname IN ('events', 'payloads') AND n_tup_del = n_tup_ins AND n_dead_tup < 100";
        wait_until("the pruning", || setup.stored_events() == 0);
        wait_until("the vacuuming", || {
            setup.count(&format!("{last_look} AND n_tup_del = {}", 1500 * (round + 1))) == 2
        });
    }
    assert!(peaks[2] < peaks[0] * 2, "{peaks:?}");
}

#[test]
fn events_held_by_a_gateway_with_no_destination_are_delivered_by_another() {
    let url = Postgres::shared().new_database();
    let [printing, bare] = [PRINT, ""].map(|config| Setup::new(config).on_postgres(&url).start());
    bare.send(&payment("held")).is_new();
    drop(bare);
    printing.wait_until_delivered();
    assert_eq!(printing.printed_ids(), ["held"]);
}

/// A connection reports what it read before it leaves `pg_stat_activity`.
fn wait_for_statistics(stopped: &Setup) {
    let connected = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'hookward'";
    wait_until("the connections to close", || stopped.count(connected) == 0);
}

/// The plans are made while the tables are empty, when reading all of one looks free.
#[test]
fn no_table_is_read_through_for_each_event() {
    const EVENTS: i64 = 400;
    let setup = shared(PRINT);
    let mut gateway = setup.start();
    for n in 0..EVENTS {
        gateway.send(&payment(&n.to_string())).is_new();
    }
    for n in 0..30 {
        assert_eq!(gateway.list(&format!("events?subject=pi_{n}")).len(), 1);
        gateway.post(&format!("events/stripe/{n}/replay"), json!({}));
    }
    gateway.wait_until_delivered();
    gateway.stop();
    wait_for_statistics(&setup);
    let most_read =
        setup.count("SELECT max(seq_tup_read + idx_tup_fetch) FROM pg_stat_user_tables");
    assert!((EVENTS..EVENTS * 25).contains(&most_read), "{most_read} rows");
}

/// A payload's row is visited once to see that it is not erased, and again only if it is read back.
#[test]
fn a_gateway_does_not_read_back_what_it_has_just_stored_and_sends_the_same() {
    const EVENTS: usize = 100;
    let setup = shared(PRINT);
    let mut gateway = setup.start();
    for n in 0..EVENTS {
        gateway.send(&payment(&n.to_string())).is_new();
        wait_until("the event to be printed", || gateway.printed_so_far().len() > n);
    }
    let first_copies = gateway.printed();
    gateway.stop();
    wait_for_statistics(&setup);
    let visits = setup.count("SELECT idx_scan FROM pg_stat_user_tables WHERE relname = 'payloads'");
    assert!((EVENTS..EVENTS * 3 / 2).contains(&(visits as usize)), "{visits} visits");

    let restarted = setup.start();
    for n in 0..EVENTS {
        restarted.post(&format!("events/stripe/{n}/replay"), json!({}));
    }
    let replayed = restarted.printed();
    assert_eq!(replayed.len(), EVENTS);
    assert!(first_copies.iter().all(|copy| replayed.contains(copy)));
}

#[test]
fn a_pause_on_one_gateway_stops_what_another_has_read_ahead() {
    let endpoint = Endpoint::start();
    let setup =
        shared(&app("app", &endpoint.url, "rate_limit = '1/s'\nburst = 1")).with_stopped_clock();
    let sending = setup.start();
    sending.post("destinations/app/pause", json!({}));
    (0..20).for_each(|n| sending.send(&payment(&n.to_string())).is_new());
    sending.post("destinations/app/resume", json!({}));
    endpoint.wait_for(1);

    let other = setup.start();
    other.post("destinations/app/pause", json!({}));
    other.post("events/stripe/1/discard", json!({}));
    let waited = |seconds| {
        wait_until("time to pass", || other.metric("backlog_age_seconds") >= Some(seconds))
    };
    let age = other.metric("backlog_age_seconds").unwrap();
    waited(age + 2.0);
    setup.set_clock(1000);
    waited(age + 4.0);
    assert_eq!(endpoint.ids(), ["0"]);
    other.post("destinations/app/resume", json!({}));
    endpoint.wait_for(2);
    assert_eq!(endpoint.ids(), ["0", "2"]);
}
