//! PostgreSQL failing over, falling silent or losing its standby, and gateways freezing on it.

use std::thread;

use rustix::process::Signal;
use serde_json::json;

use crate::fleet::{printed_by, shared};
use crate::support::gateway::{PRINT, Setup};
use crate::support::postgres::{PgBouncer, Postgres, connect};
use crate::support::relay::{Link, Relay};
use crate::support::senders::*;
use crate::support::{wait_for, wait_until};

const OURS: &str =
    "pg_stat_activity WHERE datname = current_database() AND application_name = 'hookward'";

#[test]
fn a_standby_is_never_used_whether_reached_directly_or_through_a_pooler() {
    let mut primary = Postgres::new();
    let (setup, name) =
        (Setup::new(PRINT).on_postgres(&primary.new_database()), Relay::to(primary.port));
    let pooler = PgBouncer::before(name.port, 6);
    let fleet = [name.port, pooler.port].map(|port| setup.clone().through(&[port]).start());
    fleet[0].post("destinations/stdout/pause", json!({}));
    fleet[0].send(&payment("before")).is_new();
    // The standby has this event as pending, and could go on saying so for ever.
    let standby = primary.new_standby();
    let on_standby = setup.clone().on_postgres(
        &standby.url(setup.variable("HOOKWARD_STORE_URL").unwrap().rsplit('/').next().unwrap()),
    );

    primary.kill();
    name.point_at(standby.port);
    for gateway in &fleet {
        gateway.wait_for_log("standby, not the primary");
        wait_until("it to stop being ready", || !gateway.is_ready());
        gateway.send(&payment("before")).is_refused(503, "unavailable");
        gateway.api("GET", "events", json!({})).is_refused(503, "unavailable");
    }
    standby.promote();
    wait_until("readiness", || fleet.iter().all(|it| it.is_ready()));
    fleet[1].post("destinations/stdout/resume", json!({}));
    fleet[1].send(&payment("after")).is_new();
    assert_eq!(printed_by(&fleet), ["after", "before"]);
    assert_eq!(on_standby.count("SELECT sum(attempts)::bigint FROM deliveries"), 2);
}

#[test]
fn of_several_hosts_the_primary_is_found_past_a_silent_one_and_a_standby() {
    let primary = Postgres::new();
    let (url, silent) = (primary.new_database(), Relay::to(primary.port));
    let standby = primary.new_standby();
    silent.set(Link::Stalled);
    let url = format!("{url}?connect_timeout=2&target_session_attrs=primary");
    let gateway = Setup::new(PRINT)
        .on_postgres(&url)
        .through(&[silent.port, standby.port, primary.port])
        .start();
    gateway.send(&payment("1")).is_new();
    assert_eq!(gateway.printed_ids(), ["1"]);

    let lost = Setup::new(PRINT).on_postgres(&url).through(&[silent.port, standby.port]).start();
    let error = lost.wait_for_log("cannot use the database")["error"].to_string();
    for part in [
        format!("{}: it did not answer in time", silent.port),
        format!("{}: it is a standby", standby.port),
    ] {
        assert!(error.contains(&part), "{error}");
    }
}

#[test]
fn a_silent_database_gives_503_and_does_not_hold_up_the_metrics() {
    let relay = Relay::to(Postgres::shared().port);
    let gateway = shared(PRINT).through(&[relay.port]).start();
    gateway.wait_until_delivered();
    relay.set(Link::Stalled);
    assert_eq!(gateway.metric("backlog_events"), None);
    // A read that had waited for its own deadline would have logged that.
    assert!(gateway.logged("a commit was not confirmed").is_empty());
    wait_until("it to notice", || !gateway.is_ready());
    assert_eq!(gateway.metric("store_up"), Some(0.0));
    gateway.send(&payment("1")).is_refused(503, "unavailable");
    relay.set(Link::Open);
    wait_until("an event to be taken", || gateway.send(&payment("1")).status == 200);
    assert_eq!(gateway.printed_ids(), ["1"]);
}

#[test]
fn without_its_synchronous_standby_a_gateway_is_not_ready_and_leaves_no_process_behind() {
    let server = Postgres::new();
    let (setup, pooler) =
        (Setup::new(PRINT).on_postgres(&server.new_database()), PgBouncer::before(server.port, 6));
    let fleet = [server.port, pooler.port].map(|port| setup.clone().through(&[port]).start());
    fleet[0].send(&payment("before")).is_new();
    fleet[0].wait_until_delivered();
    server.set("synchronous_standby_names", "gone");
    wait_until("both to notice with no traffic", || fleet.iter().all(|it| !it.is_ready()));

    let mut database = connect(&setup.variable("HOOKWARD_STORE_URL").unwrap());
    let mut waiting = || -> Vec<i32> {
        let rows =
            database.query(&format!("SELECT pid FROM {OURS} AND wait_event = 'SyncRep'"), &[]);
        rows.unwrap().iter().map(|row| row.get(0)).collect()
    };
    let first = waiting();
    assert!(first.len() >= 2, "{first:?}");
    wait_until("the abandoned commits to be ended", || {
        for gateway in &fleet {
            assert!(!gateway.is_ready());
        }
        waiting().iter().all(|pid| !first.contains(pid))
    });
    fleet[0].wait_for_log("synchronous standby may be gone");
    // Only the primary may have that event, so not even "duplicate" is safe to say.
    fleet[1].send(&payment("before")).is_refused(503, "unavailable");

    // The server reports a commit whose wait is cancelled as a success.
    wait_until("a cancelled wait to be noticed", || {
        setup.count(&format!(
            "SELECT count(pg_cancel_backend(pid)) FROM {OURS} AND wait_event = 'SyncRep'"
        ));
        assert!(fleet.iter().all(|it| !it.is_ready()));
        fleet.iter().all(|it| !it.logged("so only the primary has it").is_empty())
    });

    server.set("synchronous_standby_names", "");
    wait_until("readiness", || fleet.iter().all(|it| it.is_ready()));
    fleet[1].send(&payment("after")).is_new();
    assert_eq!(printed_by(&fleet), ["after", "before"]);
    assert_eq!(setup.count("SELECT count(*) FROM marks WHERE name LIKE 'probe %'"), 0);
}

#[test]
fn a_gateway_frozen_in_a_commit_holds_up_only_the_retry_of_that_request() {
    // The second retry is so large that it needs the lock on all events.
    for retry in [vec![0], Vec::from_iter(0..300)] {
        let setup = shared(PRINT);
        let batch = |ids: &[i32]| {
            truora_signed(
                json!({ "events": Vec::from_iter(ids.iter().map(|id| json!({ "id": id }))) }),
            )
        };
        let [frozen, healthy] = [(); 2].map(|()| setup.start());
        setup.execute(
            "CREATE SEQUENCE once;
             CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql
                 AS $$ BEGIN IF nextval('once') = 1 THEN PERFORM pg_sleep(3); END IF; RETURN NULL; END $$;
             CREATE TRIGGER linger AFTER INSERT ON events FOR EACH ROW EXECUTE FUNCTION linger()",
        );
        // Usually the commit is sent with the insert, and a gateway that then freezes holds no lock.
        // A repeat within the request is recorded between the two, so the transaction stays open.
        let first_try = batch(&[0, 0]);
        frozen.connect().write([first_try.head().as_bytes(), &first_try.body].concat()).unwrap();
        let stuck = wait_for("its transaction", || {
            Some(setup.count(&format!(
                "SELECT coalesce(max(pid), 0)::bigint FROM {OURS} AND wait_event = 'PgSleep'"
            )))
            .filter(|pid| *pid > 0)
        });
        frozen.signal(Signal::STOP);

        thread::scope(|scope| {
            let retrying = scope
                .spawn(|| wait_until("the retry", || healthy.send(&batch(&retry)).status == 200));
            for n in 0..10 {
                healthy.send(&payment(&format!("other {n}"))).is_new();
                assert!(healthy.is_ready());
            }
            let left_open = format!(
                "SELECT count(*) FROM {OURS} AND pid = {stuck} AND state = 'idle in transaction'"
            );
            wait_until("the transaction to be left open", || setup.count(&left_open) == 1);
            assert!(!retrying.is_finished());
        });
        frozen.signal(Signal::CONT);
        assert_eq!(printed_by(&[frozen, healthy]).len(), 10 + retry.len());
        assert_eq!(setup.stored_events() as usize, 10 + retry.len());
    }
}

#[test]
fn a_read_only_database_gives_503_and_can_still_be_searched() {
    let server = Postgres::new();
    let setup = Setup::new(PRINT).on_postgres(&server.new_database());
    let running = setup.start();
    running.send(&payment("before")).is_new();
    running.wait_until_delivered();
    server.set("default_transaction_read_only", "on");
    wait_until("it to notice", || !running.is_ready());
    let fleet = [running, setup.start()];
    for gateway in &fleet {
        gateway.send(&payment("during")).is_refused(503, "unavailable");
        gateway.wait_for_log("default_transaction_read_only");
        assert_eq!(gateway.list("events").len(), 1);
    }
    server.set("default_transaction_read_only", "off");
    wait_until("readiness", || fleet.iter().all(|it| it.is_ready()));
    fleet[1].send(&payment("during")).is_new();
    assert_eq!(printed_by(&fleet), ["before", "during"]);
}

#[test]
fn after_a_switch_over_nothing_is_read_from_the_old_primary() {
    let old = Postgres::new();
    let (setup, name) = (Setup::new(PRINT).on_postgres(&old.new_database()), Relay::to(old.port));
    let gateway = setup.through(&[name.port]).start();
    gateway.send(&payment("before")).is_new();
    gateway.wait_until_delivered();
    let new = old.new_standby();
    old.set("default_transaction_read_only", "on");
    wait_until("it to notice", || !gateway.is_ready());
    new.promote();
    new.set("default_transaction_read_only", "off");
    name.point_at(new.port);
    wait_until("an event to be taken", || gateway.send(&payment("after")).status == 200);
    wait_until("the search to see it", || gateway.list("events").len() == 2);
    assert_eq!(gateway.printed_ids(), ["before", "after"]);
}

#[test]
fn while_a_table_is_locked_a_gateway_is_not_ready_and_says_why() {
    let setup = shared(PRINT);
    let gateway = setup.start();
    let mut other = connect(&setup.variable("HOOKWARD_STORE_URL").unwrap());
    other.batch_execute("BEGIN; LOCK hookward.payloads").unwrap();
    gateway.send(&payment("1")).is_refused(503, "unavailable");
    assert!(!gateway.is_ready());
    gateway.wait_for_log("holds a lock on a table");
    drop(other);
    wait_until("readiness", || gateway.is_ready());
    gateway.send(&payment("1")).is_new();
}
