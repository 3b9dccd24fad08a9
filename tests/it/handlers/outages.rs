//! Missing rows, lost servers and signals. Both handlers share this code.

use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

use super::stage::{Stage, example};
use super::webhooks::payment;
use crate::support::broker::Broker;
use crate::support::postgres::{Postgres, connect};
use crate::support::relay::{Link, Relay};
use crate::support::wait_until;

fn wait_until_blocked(stage: &Stage) {
    let sql = "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
    wait_until("the handler to wait for a lock", || !stage.rows(sql).is_empty());
}

fn lock_bookings(stage: &Stage) -> postgres::Client {
    let mut holder = connect(&stage.database_url);
    holder.batch_execute("BEGIN; SELECT FROM bookings FOR UPDATE").unwrap();
    holder
}

#[test]
fn an_event_waits_for_its_row_without_holding_up_others_and_outlasts_the_handler() {
    let stage = Stage::new("booking", "");
    let handler = stage.start("");
    stage.book("prompt");
    stage.send(&payment("late", "succeeded"));
    stage.send(&payment("prompt", "succeeded"));
    stage.wait_until_processed(1);
    // More often than the queue would deliver one message.
    handler.wait_for(12, "postponed");
    drop(handler);
    stage.book("late");
    let _handler = stage.start("");
    stage.wait_until_processed(2);
    assert_eq!(stage.status("late"), "confirmed");
    stage.take_dead(0);
}

#[test]
fn an_event_whose_row_never_comes_or_refuses_it_ends_in_the_dead_queue() {
    let stage = Stage::new("booking", "");
    let handler = stage.start("--retries 3");
    stage.book("b");
    stage.execute("ALTER TABLE notification_outbox ADD CHECK (kind <> 'booking_confirmed')");
    let before = stage.dump(&["bookings", "payment_events", "processed_webhook_events"]);
    handler.wait_for(1, "consuming");
    for (id, reason) in
        [("missing", "its booking or check is not in the database"), ("b", "SQLSTATE 23514")]
    {
        let sent = Instant::now();
        stage.send(&payment(id, "succeeded"));
        assert!(stage.take_dead(1)[0].contains(&format!("{id}:succeeded")));
        assert!(sent.elapsed() >= Duration::from_millis(600));
        let last = handler.wait_for(4, reason);
        assert_eq!((&last["outcome"], &last["retries"]), (&"dead".into(), &3.into()));
    }
    // The notification failed last, and took the change and the event's id with it.
    assert_eq!(stage.dump(&["bookings", "payment_events", "processed_webhook_events"]), before);
}

#[test]
fn no_fault_of_the_database_sends_an_event_to_the_dead_queue() {
    // With one redelivery and no retries, any attempt that counted would soon show.
    let stage = Stage::new("booking", "destinations.rabbitmq.delivery_limit = 1\n");
    let server = Postgres::shared();
    let relay = Relay::to(server.port);
    let url = stage.database_url.replace(&format!(":{}", server.port), &format!(":{}", relay.port));
    let authority = server.folder.join("ca.pem");
    let variables = [
        ("DATABASE_URL", &*format!("{url}?sslmode=require")),
        ("SSL_CERT_FILE", authority.to_str().unwrap()),
    ];
    ["down", "stalled", "broken", "locked"].iter().for_each(|id| stage.book(id));

    relay.set(Link::Cut);
    let handler = stage.start_with("--retries 0 --database-timeout 1s", &variables);
    let wait_for_more = |lines, text| drop(handler.wait_for(handler.count(text) + lines, text));
    stage.send(&payment("down", "succeeded"));
    wait_for_more(1, "reconnecting");
    relay.set(Link::Open);
    stage.wait_until_processed(1);

    // It connects, and then every transaction fails.
    stage.execute("ALTER TABLE payment_events RENAME TO away");
    stage.send(&payment("broken", "succeeded"));
    handler.wait_for(3, "does not exist");
    stage.execute("ALTER TABLE away RENAME TO payment_events");
    stage.wait_until_processed(2);

    relay.set(Link::Stalled);
    stage.send(&payment("stalled", "succeeded"));
    wait_for_more(1, "no answer in time");
    relay.set(Link::Open);
    stage.wait_until_processed(3);

    let holder = lock_bookings(&stage);
    stage.send(&payment("locked", "succeeded"));
    wait_for_more(3, "another transaction holds the row");
    drop(holder);
    stage.wait_until_processed(4);
    assert_eq!(stage.row("SELECT DISTINCT status FROM bookings"), "confirmed");
    stage.take_dead(0);
}

#[test]
fn a_crash_of_the_database_is_outlasted() {
    let mut server = Postgres::new();
    let stage = Stage::on(&server, "booking", "");
    let handler = stage.start("--retries 0");
    stage.book("b");
    handler.wait_for(1, "consuming");
    server.kill();
    stage.send(&payment("b", "succeeded"));
    handler.wait_for(2, "reconnecting");
    server.start();
    handler.wait_for(1, "applied");
    let row = connect(&stage.database_url).query_one("SELECT status FROM bookings", &[]).unwrap();
    assert_eq!(row.get::<_, &str>(0), "confirmed");
}

#[test]
fn an_ack_lost_with_the_broker_brings_a_repeat_and_no_second_change() {
    let stage = Stage::new("booking", "");
    let relay = Relay::to(Broker::shared().nodes[0].port);
    let url = format!("amqp://guest:guest@127.0.0.1:{}", relay.port);
    let handler = stage.start_with("--database-timeout 5m", &[("AMQP_URL", &url)]);
    stage.book("b");
    let holder = lock_bookings(&stage);
    stage.send(&payment("b", "succeeded"));
    wait_until_blocked(&stage);
    relay.set(Link::Cut);
    drop(holder);
    handler.wait_for(2, "reconnecting");
    relay.set(Link::Open);
    handler.wait_for(1, "repeat");
    assert_eq!(stage.notices("b"), ["customer ana booking_confirmed"]);
    assert_eq!(handler.count("guest"), 0);
}

#[test]
fn sigterm_lets_the_event_in_hand_finish() {
    let stage = Stage::new("booking", "");
    let log = stage.rig.setup.path("bare.log");
    let mut first = stage.start_bare("--database-timeout 5m", &log);
    stage.book("b");
    let holder = lock_bookings(&stage);
    stage.send(&payment("b", "succeeded"));
    wait_until_blocked(&stage);
    first.terminate();
    wait_until("the signal to be seen", || fs::read_to_string(&log).unwrap().contains("stopping"));
    drop(holder);
    assert!(first.0.wait().unwrap().success());
    assert_eq!(stage.status("b"), "confirmed");

    // Had it not been acked, it would come before this one.
    let second = stage.start("");
    stage.send(&payment("b", "opened"));
    assert_eq!(second.wait_for(1, "outcome")["id"], "stripe:b:opened");
}

#[test]
fn a_bad_url_is_refused_without_being_quoted() {
    let (amqp, database) = ("amqp://127.0.0.1:1", "postgres://127.0.0.1:1/app");
    for (amqp, database, blamed) in [
        ("http://user:hunter2@127.0.0.1", database, "AMQP_URL"),
        (amqp, "postgres://user:hunter2@127.0.0.1:port/app", "DATABASE_URL"),
    ] {
        let mut command = Command::new(example("booking"));
        let output = command.env("AMQP_URL", amqp).env("DATABASE_URL", database).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(1), "{said}");
        assert!(said.contains(blamed) && !said.contains("hunter2"), "{said}");
    }
}
