//! Stores that the first release wrote.
//!
//! `tests/fixtures/released/` has a dump of each backend's rows. They were left by the first
//! release's executable, with the configuration below, after it was sent [`first_attempts`]. Then
//! one payload was erased, one request was refused, and a subscription was made and paused.

use std::fs;

use serde_json::json;

use crate::support::endpoint::Endpoint;
use crate::support::gateway::{PRINT, Setup};
use crate::support::http::Request;
use crate::support::in_repository;
use crate::support::postgres::{Postgres, connect};
use crate::support::senders::*;

fn config(more: &str) -> String {
    let forever = "store.retention = '36500d'\nrejections.keep = '36500d'\nsources.stripe.tolerance = '36500d'\n";
    let loopback = "subscriptions = { allow_http = true, allow_private = true }\n";
    let sources = more_sources(&["twilio", "shopify", "onfido"])
        + &format!("sources.linear = {{ secrets = '{SECRET}', tolerance = '36500d' }}\n");
    format!("{more}\n{forever}{loopback}{PRINT}{sources}{SHOP}")
}

/// One request for each way in which an id is made.
fn first_attempts() -> Vec<Request> {
    let linear =
        r#"{"type":"Issue","createdAt":"2026-01-01T00:00:00Z","webhookTimestamp":1767225600000}"#;
    let onfido = r#"{"payload":{"action":"check.completed","object":{"completed_at_iso8601":"2026-01-01T00:00:00Z"}}}"#;
    vec![
        payment("plain"),
        payment("erased"),
        payment("con\0trol"),
        shop("", r#"{"id":501,"status":"pending"}"#),
        shop("&call=one", r#"{"status":"done"}"#),
        twilio("?booking=b-9", &[("EventType", "onMessageAdded"), ("RetryCount", "0")]),
        hex_signed("linear", "Linear-Signature", linear).with("Linear-Delivery", "d-1"),
        hex_signed("onfido", "X-SHA2-Signature", onfido),
        shopify("{}").with("X-Shopify-Topic", "locales/create").with("X-Shopify-Webhook-Id", "s-1"),
    ]
}

fn read(path: &str) -> String {
    fs::read_to_string(in_repository(path)).unwrap()
}

pub fn on_sqlite(more: &str) -> Setup {
    let setup = Setup::new(&config(more)).on_sqlite();
    fs::create_dir(setup.path("data")).unwrap();
    let header = "PRAGMA page_size = 8192; PRAGMA journal_mode = WAL; PRAGMA application_id = 1213157195; PRAGMA user_version = 1;";
    let sql = [
        header,
        &read("src/store/sqlite/001_events.sql"),
        &read("tests/fixtures/released/sqlite-1.sql"),
    ];
    rusqlite::Connection::open(setup.path("data/hookward.db"))
        .unwrap()
        .execute_batch(&sql.concat())
        .unwrap();
    setup
}

pub fn on_postgres(more: &str) -> Setup {
    let url = Postgres::shared().new_database();
    let header = "CREATE SCHEMA hookward; SET search_path = hookward; CREATE TABLE schema_version AS SELECT 1 AS version;";
    let sql = [
        header,
        &read("src/store/postgres/001_events.sql"),
        &read("tests/fixtures/released/postgres-1.sql"),
    ];
    connect(&url).batch_execute(&sql.concat()).unwrap();
    Setup::new(&config(more)).on_postgres(&url)
}

fn moved_to_postgres(more: &str) -> Setup {
    let (setup, url) = (on_sqlite(more), Postgres::shared().new_database());
    setup.run(&["migrate", "--from", "data/hookward.db", "--to", &url]).succeeds();
    setup.on_postgres(&url)
}

fn compacted(setup: Setup) -> Setup {
    setup.run(&["compact"]).succeeds();
    assert_eq!(setup.count("SELECT count(*) FROM payloads WHERE is_json < 2"), 0);
    setup
}

#[test]
fn all_that_was_stored_is_there_and_what_was_owed_is_delivered() {
    let stores: [fn(&str) -> Setup; _] = [
        on_sqlite,
        on_postgres,
        moved_to_postgres,
        |it| compacted(on_sqlite(it)),
        |it| compacted(on_postgres(it)),
    ];
    for open in stores {
        let (gateway, endpoint) = (open("").start(), Endpoint::start());
        assert_eq!(gateway.list("events").len(), first_attempts().len());
        let plain = gateway.get("events/stripe/plain");
        assert_eq!(plain["event"]["data"]["payload"].to_string(), payment_body("plain"));
        assert_eq!(gateway.get("events/stripe/erased")["erased"], true);
        assert_eq!(gateway.list("events?subject=pi_plain").len(), 1);
        assert_eq!(gateway.list("rejections")[0]["finding"], "wrong_secret");

        let [subscription] = gateway.list("webhooks").try_into().unwrap();
        let path = format!("webhooks/{}", subscription["id"].as_str().unwrap());
        assert_eq!(subscription["active"], false);
        assert_eq!(gateway.list(&format!("{path}/deliveries")).len(), 1);
        assert_eq!(
            gateway.api("PATCH", &path, json!({ "url": endpoint.url, "active": true })).status,
            200
        );
        gateway.wait_until_delivered();
        assert_eq!(endpoint.received().len(), 3);
        assert!(gateway.printed().is_empty(), "what was delivered does not go again");
    }
}

#[test]
fn a_retry_that_spans_the_upgrade_is_a_duplicate_in_either_edition() {
    for open in [on_sqlite, on_postgres] {
        for edition in ["edition = 1", "edition = 2"] {
            let gateway = open(edition).start();
            let mut requests = first_attempts();
            requests.push(requests[6].clone().with("Linear-Delivery", "d-2"));
            requests.iter().for_each(|request| assert_eq!(gateway.send(request).status, 200));
            assert_eq!(gateway.printed_ids(), [""; 0], "{edition}");
        }
        let gateway = open("edition = 2").start();
        gateway.send(&shop("", r#"{"id":501,"status":"paid"}"#)).is_new();
    }
}

#[test]
fn the_schema_upgrade_waits_for_a_backup_without_holding_others_up() {
    let setup = on_postgres("");
    let url = setup.variable("HOOKWARD_STORE_URL").unwrap();
    let (mut backup, mut other) = (connect(&url), connect(&url));
    backup.batch_execute("BEGIN; LOCK hookward.endpoints IN ACCESS SHARE MODE").unwrap();
    std::thread::scope(|scope| {
        let starting = scope.spawn(|| setup.start());
        let tries = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND query = 'ROLLBACK TO migration'";
        crate::support::wait_until("a first try", || !other.query(tries, &[]).unwrap().is_empty());
        other.batch_execute("SELECT FROM hookward.endpoints, hookward.rejections").unwrap();
        drop(backup);
        starting.join().unwrap().wait_for_log("the schema upgrade waits");
    });
}

#[test]
fn an_upgraded_database_stays_readable_by_the_first_release_until_it_is_compacted() {
    let gateway = on_postgres("").start();
    let state = || {
        ["max(is_json) FROM payloads", "version::bigint FROM schema_version"]
            .map(|it| gateway.setup.count(&format!("SELECT {it}")))
    };
    gateway.wait_for_log("run `hookward compact`");
    gateway.send(&payment("before")).is_new();
    assert_eq!(state(), [1, 1]);

    // Each connection of that release holds this lock.
    let mut earlier_gateway = gateway.setup.database().unwrap();
    earlier_gateway.batch_execute("SELECT pg_advisory_lock_shared(x'484f4f01'::int, 0)").unwrap();
    gateway.setup.run(&["compact"]).fails_saying(&["earlier release"]);
    assert_eq!(state(), [1, 1]);
    earlier_gateway.batch_execute("SELECT pg_advisory_unlock_all()").unwrap();
    gateway.setup.run(&["compact"]).succeeds();
    assert_eq!(state(), [3, 4]);
    crate::support::wait_until("the running gateway to compress", || {
        gateway.send(&payment(&fastrand::u64(..).to_string())).is_new();
        gateway.setup.count("SELECT is_json FROM payloads ORDER BY event DESC LIMIT 1") == 3
    });
}
