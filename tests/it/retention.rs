//! What is forgotten, what never is, and what forgetting must not reopen.

use serde_json::json;

use crate::forwarding::app;
use crate::support::endpoint::{Endpoint, answer};
use crate::support::gateway::{PRINT, Setup, with_sources};
use crate::support::process::free_port;
use crate::support::rig::destination;
use crate::support::senders::*;
use crate::support::wait_until;

fn stuck_payments() -> String {
    destination(&format!("'amqp://127.0.0.1:{}'", free_port()), "x")
        + "destinations.rabbitmq.events = 'payment.#'\n"
}

#[test]
fn delivered_events_are_pruned_from_behind_undelivered_ones() {
    let gateway = Setup::new(&format!("{PRINT}{}store.retention = '4s'", stuck_payments())).start();
    gateway.wait_for_log("longer than store.retention");
    let mut connection = gateway.connect();
    for n in 0..300 {
        connection.send(&payment(&n.to_string())).unwrap().is_new();
    }
    gateway.send(&truora_signed(json!({ "events": Vec::from_iter(0..600) }))).is_new();
    wait_until("the pruning", || gateway.setup.stored_events() == 300);
    assert_eq!(gateway.setup.count("SELECT count(*) FROM payloads"), 300);
    assert_eq!(gateway.setup.count("SELECT count(*) FROM deliveries"), 600);
    gateway.send(&payment("0")).is_duplicate();
}

#[test]
fn raising_retention_does_not_reopen_pruned_time() {
    let mut gateway = Setup::new(&format!("{PRINT}store.retention = '4s'")).start();
    let dated_now = |id: &str| {
        checkr(json!({ "id": id, "created_at": jiff::Timestamp::now().to_string() }).to_string())
    };
    let captured = dated_now("captured");
    gateway.send(&captured).is_new();
    wait_until("the pruning", || gateway.setup.stored_events() == 0);

    gateway.setup.write("hookward.toml", with_sources(PRINT));
    gateway.kill_and_restart();
    gateway.send(&captured).is_refused(401, "outside_replay_window");
    gateway.send(&dated_now("fresh")).is_new();
}

#[test]
fn an_id_is_remembered_while_any_copy_of_it_could_still_pass() {
    let gateway = Setup::new(&format!("{PRINT}store.retention = '4s'")).start();
    let signed = |id: &str, ahead: i64| {
        truora_signed(json!({ "events": [{ "id": id }], "iat": crate::support::now() + ahead }))
    };
    gateway.send(&signed("retried", 0)).is_new();
    let retry = signed("retried", 200);
    gateway.send(&retry).is_duplicate();
    gateway.send(&signed("later", 0)).is_new();
    wait_until("the pruning", || gateway.setup.stored_events() == 1);
    gateway.send(&retry).is_duplicate();
}

#[test]
fn payloads_can_go_sooner_than_ids_and_leave_no_trace() {
    let mut gateway =
        Setup::new(&format!("{PRINT}{}store.payload_retention = '1s'", stuck_payments())).start();
    gateway
        .send(&stripe(r#"{"id":"owed","type":"charge.refunded","name":"owed-marker"}"#))
        .is_new();
    gateway.send(&checkr(r#"{"id":"done","name":"personal-marker"}"#)).is_new();
    wait_until("the pruning", || gateway.setup.count("SELECT count(*) FROM payloads") == 1);
    gateway.send(&checkr(r#"{"id":"done"}"#)).is_duplicate();
    gateway.stop();
    assert!(
        gateway.setup.store_holds("owed-marker") && !gateway.setup.store_holds("personal-marker")
    );
}

#[test]
fn the_sqlite_file_reuses_the_space_of_pruned_events() {
    let gateway = Setup::new(
        "store.retention = '1s'\ndestinations.none = { type = 'stdout', events = 'none' }",
    )
    .on_sqlite()
    .start();
    for round in 0..4 {
        for n in 0..10 {
            gateway
                .send(&truora_keyed(
                    json!({ "id": format!("{round}-{n}"), "pad": "x".repeat(100_000) }),
                ))
                .is_new();
        }
        wait_until("the pruning", || gateway.setup.stored_events() == 0);
    }
    let size = gateway
        .setup
        .count("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size");
    assert!(size < 1_500_000, "four rounds of 1 MB left a file of {size} bytes");
}

/// Moving every stored time back is the same to the gateway as moving its clock ahead.
#[test]
fn a_clock_that_was_60_days_ahead_prunes_nothing_and_strands_nothing() {
    let endpoint = Endpoint::start();
    endpoint.answers(|it| {
        answer(if it.header("hookward-id") == Some("retried") { "500 Oops" } else { "200 OK" })
    });
    let setup = Setup::new(&format!("rejections.keep = '1s'\n{}", app("app", &endpoint.url, "")));
    let move_clock = |days: i64| {
        let by = days * 86_400_000;
        setup.execute(&format!(
            "UPDATE events SET received_at = received_at - {by}, signed_at = signed_at - {by};
             UPDATE deliveries SET queued_at = queued_at - {by}, tried_at = tried_at - {by};
             UPDATE deliveries SET due_at = due_at - {by} WHERE due_at > 0;
             UPDATE marks SET value = value - {by} WHERE name = 'pruned_at'"
        ));
    };
    let pruned_at =
        || setup.count("SELECT coalesce(max(value), 0) FROM marks WHERE name = 'pruned_at'");
    let mut gateway = setup.start();
    gateway.send(&payment("history")).is_new();
    gateway.wait_until_delivered();
    gateway.stop();

    move_clock(60);
    gateway = setup.start();
    gateway.wait_for_log("pruned only gradually");
    gateway.send(&payment("retried")).is_new();
    for _ in 0..3 {
        let last_pass = pruned_at();
        wait_until("another pass", || pruned_at() > last_pass);
    }
    wait_until("the attempt", || gateway.delivery("retried")["attempts"] == 1);
    gateway.stop();

    move_clock(-60);
    endpoint.answers(|_| answer("200 OK"));
    gateway = setup.start();
    gateway.wait_until_delivered();
    gateway.send(&payment("history")).is_duplicate();
    assert_eq!(endpoint.ids(), ["history", "retried", "retried"]);
}

#[test]
fn events_dated_in_the_future_do_not_hide_old_ones_from_pruning() {
    let gateway = Setup::new(&format!("{PRINT}store.retention = '4s'")).start();
    gateway.send(&truora_signed(json!({ "events": Vec::from_iter(0..300) }))).is_new();
    gateway.setup.execute("UPDATE events SET received_at = received_at + 5184000000");
    gateway.send(&report("old")).is_new();
    wait_until("the pruning", || gateway.setup.stored_events() == 300);
}
