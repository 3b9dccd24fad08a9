//! Several gateways delivering for one destination.

use std::collections::{HashMap, HashSet};

use serde_json::json;

use crate::fleet::shared;
use crate::forwarding::app;
use crate::support::endpoint::{Endpoint, answer};
use crate::support::gateway::{Gateway, PRINT, Setup, with_sources};
use crate::support::senders::*;
use crate::support::wait_until;

const QUIET: &str = "sources.stripe.rate_limit = 'off'\nlog.receipts = false\n";
const SUBJECTS: usize = 20;

/// Sends events whose ids are `numbers`, to each gateway in turn.
fn send(fleet: &[Gateway], numbers: std::ops::Range<usize>) {
    for (n, gateway) in numbers.zip(fleet.iter().cycle()) {
        gateway
            .send(&stripe(payment_body_about(&n.to_string(), &format!("pi_{}", n % SUBJECTS))))
            .is_new();
    }
}

#[track_caller]
fn came_once_and_in_order(ids: Vec<String>, count: usize) {
    let mut by_subject = HashMap::<_, Vec<usize>>::new();
    for n in ids.iter().map(|id| id.parse::<usize>().unwrap()) {
        by_subject.entry(n % SUBJECTS).or_default().push(n);
    }
    for subject in 0..SUBJECTS {
        assert_eq!(by_subject[&subject], Vec::from_iter((subject..count).step_by(SUBJECTS)));
    }
}

fn holders(setup: &Setup, leases: &str) -> i64 {
    setup.count(&format!("SELECT count(DISTINCT holder) FROM leases WHERE name LIKE '{leases}' AND expires_at > now()"))
}

#[test]
fn gateways_share_the_partitions_and_each_subject_stays_in_order_through_changes() {
    let endpoint = Endpoint::start();
    let config = |count| {
        QUIET.to_owned()
            + &app("app", &endpoint.url, &format!("order_by = 'subject'\npartitions = {count}"))
    };
    let setup = shared(&config(3));
    // The first gateway has them all by the time that the others come.
    let mut fleet = vec![setup.start()];
    send(&fleet, 0..SUBJECTS);
    fleet[0].wait_until_delivered();
    fleet.extend([setup.start(), setup.start()]);
    let mut sent = SUBJECTS;
    let mut send_until = |fleet: &[Gateway], what, holds: &dyn Fn() -> bool| {
        wait_until(what, || {
            send(fleet, sent..sent + SUBJECTS);
            sent += SUBJECTS;
            holds()
        });
    };
    send_until(&fleet, "each gateway to have a partition", &|| holders(&setup, "app/_/3") == 3);

    for gateway in &fleet {
        assert!(gateway.reload(&with_sources(&config(2))));
        send_until(&fleet, "more events", &|| true);
        assert!(setup.count("SELECT count(DISTINCT right(name, 1)) FROM leases WHERE name LIKE 'app/%' AND expires_at > clock_timestamp()") < 2);
    }
    send_until(&fleet, "two gateways to have a partition", &|| holders(&setup, "app/_/2") == 2);
    fleet.pop().unwrap().stop();
    fleet.pop().unwrap().stop();
    send_until(&fleet, "more events", &|| true);
    fleet[0].wait_until_delivered();
    came_once_and_in_order(endpoint.ids(), sent);
}

#[test]
fn a_stream_in_partitions_keeps_each_subjects_order_and_takes_replays() {
    let fleet = [shared(&format!("{QUIET}{PRINT}destinations.stdout.partitions = 4")).start()];
    send(&fleet, 0..200);
    came_once_and_in_order(fleet[0].printed_ids(), 200);
    // As release 027c124 or a move leaves them.
    fleet[0].setup.execute("UPDATE deliveries SET subject_hash = NULL, state = 'pending'");
    wait_until("all to come again", || fleet[0].printed_so_far().len() >= 400);
    came_once_and_in_order(fleet[0].printed_ids().split_off(200), 200);
}

#[test]
fn all_partitions_together_keep_to_an_endpoints_concurrency_and_its_wait() {
    let endpoint = Endpoint::start();
    endpoint.answers(|_| None);
    let gateway = shared(&format!("{QUIET}subscriptions = {{ allow_http = true, allow_private = true, concurrency = 4, timeout = '1h' }}")).start();
    let subscription = gateway.post("webhooks", json!({ "url": endpoint.url, "partitions": 3 }));
    assert_eq!(subscription["partitions"], 3);
    let fleet = [gateway];
    send(&fleet, 0..100);
    endpoint.wait_for(4);

    let busy = Endpoint::start();
    busy.answers(|_| answer("429 Too Many Requests\r\nRetry-After: 3600"));
    let name =
        fleet[0].post("webhooks", json!({ "url": busy.url, "partitions": 3 }))["destination"]
            .take();
    send(&fleet, 100..101);
    wait_until("the wait to be stored", || {
        fleet[0].destination(name.as_str().unwrap())["state"] != "up"
    });
    // A third subscription shows when the others have had their chance.
    let witness = Endpoint::start();
    fleet[0].post("webhooks", json!({ "url": witness.url, "partitions": 3 }));
    send(&fleet, 101..141);
    assert_eq!(HashSet::<_>::from_iter(witness.wait_for(40).iter().map(|it| &it.body)).len(), 40);
    assert_eq!((endpoint.received().len(), busy.received().len()), (4, 1));
}

#[test]
fn a_wait_that_one_partition_is_asked_for_outlasts_the_others_successes() {
    let (endpoint, mut count) = (Endpoint::start(), 0);
    endpoint.answers(move |_| {
        count += 1;
        answer(if count == 20 { "429 Too Many Requests\r\nRetry-After: 3600" } else { "200 OK" })
    });
    let fleet =
        [shared(&(QUIET.to_owned() + &app("app", &endpoint.url, "partitions = 3"))).start()];
    fleet[0].wait_for_destinations();
    fleet[0].post("destinations/app/pause", json!({}));
    send(&fleet, 0..100);
    fleet[0].post("destinations/app/resume", json!({}));
    let recorded = || fleet[0].setup.count("SELECT count(*) FROM attempts") as usize;
    wait_until("every answer to be recorded", || {
        recorded() >= 20 && recorded() == endpoint.received().len()
    });
    let state = fleet[0].destination("app");
    assert!(state["state"] == "down" && state.to_string().contains("429"), "{state}");
}

#[test]
fn dead_events_in_one_partition_do_not_disable_an_endpoint_that_takes_the_others() {
    let endpoint = Endpoint::start();
    endpoint.answers(|request| {
        answer(if request.header("hookward-id").unwrap().starts_with("bad") {
            "400 No"
        } else {
            "200 OK"
        })
    });
    let keys = "partitions = 32\nconcurrency = 32\nretry_schedule = ['1h']";
    let fleet = [shared(&(QUIET.to_owned() + &app("app", &endpoint.url, keys))).start()];
    let (gateway, setup) = (&fleet[0], &fleet[0].setup);
    (0..3).for_each(|n| {
        gateway.send(&stripe(payment_body_about(&format!("bad{n}"), "pi_bad"))).is_new()
    });
    wait_until("their first attempts", || setup.count("SELECT count(*) FROM attempts") == 3);
    send(&fleet, 0..1);
    wait_until("the success", || setup.count("SELECT count(*) FROM attempts") == 4);
    assert_eq!(setup.count("SELECT count(DISTINCT subject_hash % 32) FROM deliveries"), 2);

    setup.execute("UPDATE deliveries SET due_at = 1 WHERE state = 'pending'");
    gateway.wait_until_delivered();
    gateway.send(&stripe(payment_body_about("good", "pi_bad"))).is_new();
    gateway.wait_until_delivered();
    assert_eq!(gateway.destination("app")["dead"], 3);
}

#[test]
fn partitions_that_cannot_be_used_are_warned_of() {
    let setup = Setup::new(&app("app", "http://127.0.0.1:1", "partitions = 4\nconcurrency = 2"))
        .on_sqlite();
    let warnings = setup.run(&["check"]).stderr;
    assert!(
        warnings.contains("a SQLite store serves one gateway")
            && warnings.contains("raise concurrency"),
        "{warnings}"
    );
    Setup::new(&format!("{PRINT}destinations.stdout.partitions = 0"))
        .run(&["check"])
        .fails_saying(&["partitions", "32"]);
}
