//! When events are sent, tried again or given up, and when a destination is left alone.

use std::collections::HashSet;
use std::io::BufReader;
use std::net::TcpListener;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde_json::json;

use crate::forwarding::app;
use crate::support::endpoint::{Endpoint, answer};
use crate::support::gateway::{Gateway, PRINT, Setup, with_sources};
use crate::support::http::Connection;
use crate::support::process::{free_port, listener};
use crate::support::senders::*;
use crate::support::{wait_for, wait_until};

fn forwarding(url: &str, more: &str) -> Gateway {
    Setup::new(&format!("{PRINT}{}", app("app", url, &format!("events = 'payment.#'\n{more}"))))
        .start()
}

fn pay(gateway: &Gateway, ids: impl IntoIterator<Item = impl ToString>) {
    ids.into_iter().for_each(|id| gateway.send(&payment(&id.to_string())).is_new());
}

#[test]
fn one_failing_event_dies_alone_and_only_several_disable_the_endpoint() {
    for (status, attempts) in [("410 Gone", 1), ("422 No", 2), ("500 Oops", 2)] {
        let endpoint = Endpoint::start();
        endpoint.answers(move |_| answer(status));
        let mut gateway = forwarding(&endpoint.url, "retry_schedule = ['10ms']");
        for dead in 1..=3 {
            assert_eq!(gateway.metric("destination_disabled"), Some(0.0), "{status}");
            pay(&gateway, [dead]);
            gateway.wait_for_metric("dead_events", dead);
        }
        gateway.wait_for_metric(r#"destination_disabled{destination="app"}"#, 1);
        assert_eq!(endpoint.received().len(), 3 * attempts);
        let (notice, _) = gateway.printed().pop().unwrap();
        assert_eq!(
            [
                &notice["type"],
                &notice["source"],
                &notice["data"]["destination"],
                &notice["data"]["url"]
            ],
            ["hookward.destination.disabled", "hookward", "app", &endpoint.url]
        );
        assert!(notice["data"]["reason"].as_str().unwrap().contains(&status[..3]));

        gateway.kill_and_restart();
        pay(&gateway, ["kept"]);
        gateway.printed();
        assert_eq!(gateway.metric(r#"destination_up{destination="app"}"#), Some(0.0));
        assert!(gateway.cli(&["destinations", "list"]).succeeds().contains("disabled"));
        assert_eq!(endpoint.received().len(), 3 * attempts);

        gateway.cli(&["destinations", "enable", "app"]).succeeds();
        gateway.wait_for_metric("dead_events", 4);
        assert_eq!(gateway.destination("app")["state"], "up", "the count starts afresh");
    }
}

#[test]
fn retry_after_holds_the_whole_destination_across_a_restart_and_spends_no_attempt() {
    for (head, hours) in [
        ("429 Slow Down\r\nRetry-After: 7200", 2),
        ("503 Later\r\nRetry-After: Fri, 01 Jan 2100 00:00:00 GMT", 24),
    ] {
        let endpoint = Endpoint::start();
        endpoint.answers(move |_| answer(head));
        let mut gateway = forwarding(&endpoint.url, "retry_schedule = []");
        pay(&gateway, ["first"]);
        wait_until("the wait", || gateway.destination("app")["state"] == "down");
        pay(&gateway, 0..50);
        gateway.kill_and_restart();
        pay(&gateway, 50..100);
        gateway.printed();
        assert!(gateway.destination("app")["reason"].as_str().unwrap().contains(&head[..3]));
        let wait = gateway
            .setup
            .count("SELECT wait_until - failing_since FROM endpoints WHERE destination = 'app'");
        assert_eq!((endpoint.received().len(), wait), (1, hours * 3_600_000));

        endpoint.answers(|_| answer("200 OK"));
        gateway.cli(&["destinations", "enable", "app"]).succeeds();
        gateway.wait_until_delivered();
        let first_attempts =
            endpoint.received().into_iter().filter(|it| it.header("hookward-attempt") == Some("1"));
        assert_eq!(first_attempts.count(), 102);
    }
}

#[test]
fn an_events_own_retry_time_survives_a_restart() {
    let endpoint = Endpoint::start();
    endpoint.answers(|it| match (it.header("hookward-id"), it.header("hookward-attempt")) {
        (Some("later"), _) => answer("500 Oops\r\nRetry-After: 7200"),
        (_, Some("1")) => answer("500 Oops"),
        _ => answer("200 OK"),
    });
    let mut gateway = forwarding(&endpoint.url, "retry_schedule = ['4s']\nconcurrency = 1");
    pay(&gateway, ["plain", "later"]);
    let later = wait_for("the attempt", || {
        Some(gateway.delivery("later")).filter(|it| it["attempts"] == 1)
    });
    let [due, tried] = ["due_at", "tried_at"]
        .map(|key| later[key].as_str().unwrap().parse::<Timestamp>().unwrap());
    assert_eq!((due.duration_since(tried).as_mins() + 1) / 60, 2, "{later}");
    gateway.stop();
    gateway = gateway.setup.start();
    gateway.wait_for_metric("backlog_events", 1);
    assert_eq!(endpoint.ids(), ["plain", "later", "plain"]);
    assert!(endpoint.times()[2] - endpoint.times()[0] >= Duration::from_secs(4));
}

#[test]
fn an_endpoint_that_is_down_gets_probes_and_then_its_backlog_at_a_rising_pace() {
    let port = free_port();
    let gateway =
        forwarding(&format!("http://127.0.0.1:{port}"), "retry_schedule = []\nconcurrency = 2");
    pay(&gateway, 0..40);
    let attempts = wait_for("a probe", || {
        Some(gateway.list("destinations/app/deliveries")).filter(|it| it.len() >= 3)
    });
    assert!(attempts.len() < 10);
    assert_eq!(gateway.destination("app")["reason"], "cannot connect: connection refused");

    let endpoint = Endpoint::on(TcpListener::bind(("127.0.0.1", port)).unwrap());
    gateway.wait_until_delivered();
    assert_eq!((endpoint.received().len(), gateway.metric("dead_events")), (40, Some(0.0)));
    assert!(endpoint.times()[39] - endpoint.times()[0] >= Duration::from_secs(1));
    assert_eq!(gateway.destination("app")["state"], "up");
}

#[test]
fn many_failing_events_open_the_circuit_and_do_not_hold_up_a_good_one() {
    let endpoint = Endpoint::start();
    endpoint.answers(|it| {
        answer(if it.header("hookward-id") == Some("good") { "200 OK" } else { "502 Bad Gateway" })
    });
    let gateway = forwarding(&endpoint.url, "concurrency = 1");
    pay(&gateway, 0..200);
    pay(&gateway, ["good"]);
    wait_until("its delivery", || gateway.delivery("good")["state"] == "delivered");
    assert!(endpoint.ids().iter().position(|id| id == "good") < Some(20), "{:?}", endpoint.ids());
    assert_eq!(
        Vec::from_iter((0..4).map(|n| gateway.delivery(&n.to_string())["attempts"].take())),
        [1; 4]
    );
    assert!(
        gateway.metric("dead_events") == Some(0.0)
            && !gateway.logged("destination is down").is_empty()
    );
}

#[test]
fn an_endpoint_reads_as_down_once_three_different_events_have_failed() {
    for status in ["404 Not Found", "500 Oops"] {
        let endpoint = Endpoint::start();
        endpoint.answers(move |_| answer(status));
        let gateway = forwarding(&endpoint.url, "");
        for (id, state) in ["up", "up", "down"].iter().enumerate() {
            pay(&gateway, [id]);
            wait_until("the attempt", || gateway.delivery(&id.to_string())["attempts"] == 1);
            assert_eq!(gateway.destination("app")["state"], *state, "{status}");
        }
    }
}

#[test]
fn a_new_url_does_not_inherit_the_wait_that_the_old_one_asked_for() {
    let [old, new] = [(); 2].map(|()| Endpoint::start());
    old.answers(|_| answer("429 Slow Down\r\nRetry-After: 3600"));
    let gateway = forwarding(&old.url, "");
    pay(&gateway, ["1"]);
    wait_until("the wait", || {
        gateway.destination("app")["reason"].to_string().contains("nothing is sent before")
    });
    assert!(gateway.reload(&with_sources(&app("app", &new.url, ""))));
    new.wait_for(1);
}

#[test]
fn a_retry_gets_its_share_of_a_rate_that_live_events_would_use_up() {
    let (endpoint, mut seen) = (Endpoint::start(), HashSet::new());
    endpoint.answers(move |it| {
        let is_first = seen.insert(it.header("hookward-id") == Some("retried"));
        answer(if is_first && seen.len() == 1 { "500 Oops" } else { "200 OK" })
    });
    let limited = "rate_limit = '10/s'\nburst = 1\nretry_schedule = ['10ms']";
    let gateway = Setup::new(&app("app", &endpoint.url, limited)).with_stopped_clock().start();
    pay(&gateway, ["retried"]);
    pay(&gateway, 0..100);
    wait_until("the retry to be due", || {
        gateway.delivery("retried")["due_at"]
            .as_str()
            .is_some_and(|at| at.parse::<Timestamp>().unwrap() < Timestamp::now())
    });
    for sent in 1..=8 {
        gateway.setup.set_clock(sent * 100);
        endpoint.wait_for(sent as usize + 1);
    }
    assert_eq!(
        endpoint.ids().iter().filter(|id| *id == "retried").count(),
        2,
        "{:?}",
        endpoint.ids()
    );
}

#[test]
fn a_replay_gets_its_share_too() {
    let endpoint = Endpoint::start();
    let limited = app("app", &endpoint.url, "rate_limit = '10/s'\nburst = 1");
    let gateway = Setup::new(&limited).with_stopped_clock().start();
    pay(&gateway, ["replayed"]);
    gateway.wait_until_delivered();
    pay(&gateway, 0..100);
    gateway.post("events/stripe/replayed/replay", json!({}));
    for sent in 1..=8 {
        gateway.setup.set_clock(sent * 100);
        endpoint.wait_for(sent as usize + 1);
    }
    let ids = endpoint.ids();
    assert_eq!(ids.iter().filter(|id| *id == "replayed").count(), 2, "{ids:?}");
}

/// The first request makes the gateway keep a pool, and the next ten fill it. Each of those
/// connections then hangs up on its next request.
#[test]
fn a_request_that_meets_a_dead_connection_goes_again_on_a_fresh_one() {
    let ((listener, port), hang_ups) = (listener(), Arc::new(AtomicUsize::new(0)));
    let server = Arc::new((AtomicUsize::new(0), Barrier::new(10), Arc::clone(&hang_ups)));
    thread::spawn(move || {
        for stream in listener.incoming() {
            let (mut connection, server) =
                (Connection(BufReader::new(stream.unwrap())), Arc::clone(&server));
            thread::spawn(move || {
                let ((requests, all_open, hang_ups), mut is_dead) = (&*server, false);
                while connection.request().is_ok() {
                    if is_dead {
                        hang_ups.fetch_add(1, SeqCst);
                        return;
                    }
                    if (1..=10).contains(&requests.fetch_add(1, SeqCst)) {
                        all_open.wait();
                        is_dead = true;
                    }
                    connection.write(answer("200 OK").unwrap()).unwrap();
                }
            });
        }
    });
    let gateway = forwarding(&format!("http://127.0.0.1:{port}"), "retry_schedule = []");
    for events in [0..1, 1..11, 11..12] {
        pay(&gateway, events);
        gateway.wait_until_delivered();
    }
    assert_eq!(hang_ups.load(SeqCst), 1);
    assert_eq!(gateway.delivery("11")["state"], "delivered");
}

#[test]
fn any_destination_can_be_paused_and_one_delivery_discarded() {
    let endpoint = Endpoint::start();
    let mut gateway = forwarding(&endpoint.url, "");
    pay(&gateway, ["before"]);
    gateway.wait_until_delivered();
    for name in ["app", "stdout"] {
        gateway.cli(&["destinations", "pause", name]).succeeds();
    }
    pay(&gateway, ["kept", "unwanted", "only-printed"]);
    let received = Instant::now();
    gateway.kill_and_restart();
    assert_eq!(
        [gateway.metric("destination_paused"), gateway.metric("backlog_events")],
        [Some(2.0), Some(6.0)]
    );
    gateway.cli(&["status"]).fails_saying(&["needs attention"]);

    gateway.cli(&["events", "discard", "stripe", "unwanted"]).fails_saying(&["--yes"]);
    assert!(
        gateway.cli(&["events", "discard", "stripe", "unwanted", "--yes"]).succeeds().contains('2')
    );
    gateway.post("events/stripe/only-printed/discard", json!({ "destination": "app" }));
    gateway.api("POST", "events/stripe/before/discard", json!({})).is_refused(409, "conflict");
    gateway.api("POST", "destinations/nobody/pause", json!({})).is_refused(404, "not_found");
    let waited = received.elapsed().as_secs_f64();
    for name in ["app", "stdout"] {
        gateway.cli(&["destinations", "resume", name]).succeeds();
    }
    gateway.wait_until_delivered();
    assert_eq!(endpoint.ids(), ["before", "kept"]);
    assert_eq!(gateway.printed_ids(), ["kept", "only-printed"]);
    assert_eq!(gateway.metric("delivery_delay_seconds_count"), Some(3.0));
    assert!(gateway.metric("delivery_delay_seconds_sum") >= Some(3.0 * waited));
}

#[test]
fn a_pause_does_not_lose_the_wait_that_a_request_in_flight_brings_back() {
    let (endpoint, meeting) = (Endpoint::start(), Arc::new(Barrier::new(2)));
    let in_request = Arc::clone(&meeting);
    endpoint.answers(move |_| {
        (0..2).for_each(|_| _ = in_request.wait());
        answer("429 Slow Down\r\nRetry-After: 3600")
    });
    let gateway = forwarding(&endpoint.url, "");
    pay(&gateway, ["1"]);
    meeting.wait();
    ["pause", "resume"]
        .iter()
        .for_each(|it| _ = gateway.post(&format!("destinations/app/{it}"), json!({})));
    meeting.wait();
    wait_until("the wait", || gateway.destination("app")["state"] == "down");
}
