//! HTTP destinations from the API.

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::forwarding::{app, verified_by};
use crate::support::endpoint::{Endpoint, answer};
use crate::support::gateway::{PRINT, Setup, with_sources};
use crate::support::postgres::Postgres;
use crate::support::process::free_port;
use crate::support::senders::*;
use crate::support::{wait_for, wait_until};

const LOOPBACK: &str =
    "subscriptions = { allow_http = true, allow_private = ['127.0.0.0/8', '::1'] }";

#[test]
fn a_subscription_is_served_paused_changed_and_ended_and_survives_restarts() {
    let (mut gateway, endpoint) = (Setup::new(LOOPBACK).start(), Endpoint::start());
    gateway.send(&payment("held")).is_new();
    let created =
        gateway.api("POST", "webhooks", json!({ "url": endpoint.url, "events": ["payment.#"] }));
    assert_eq!(created.status, 201);
    let (id, secret) = (
        created.json()["id"].as_str().unwrap().to_owned(),
        created.json()["secret"].as_str().unwrap().to_owned(),
    );
    let path = format!("webhooks/{id}");
    assert_eq!(verified_by("standardwebhooks", &secret, &endpoint.wait_for(1)[0]), "held");
    gateway.wait_until_delivered();

    gateway.kill_and_restart();
    gateway.wait_for_metric("destination_up", 1);
    assert_eq!(gateway.list("webhooks"), [gateway.get(&path)]);
    assert!(gateway.get(&path).get("secret").is_none() && !gateway.log().contains(&secret));
    assert_eq!(gateway.api("PATCH", &path, json!({ "active": false })).json()["active"], false);
    gateway.wait_for_metric("destination_up", 0);
    gateway.send(&report("unwanted")).is_new();
    gateway.send(&payment("paused")).is_new();
    assert_eq!((gateway.metric("backlog_events"), endpoint.ids().len()), (Some(1.0), 1));
    gateway.cli(&["webhooks", "update", &id, "--active", "true", "--events", "*"]).succeeds();
    gateway.wait_until_delivered();
    gateway.send(&report("wanted")).is_new();
    gateway.wait_until_delivered();
    assert_eq!(endpoint.ids(), ["held", "paused", "wanted"]);
    assert_eq!(
        gateway.cli(&["webhooks", "deliveries", &id]).succeeds().matches("answered 200").count(),
        3
    );

    gateway.cli(&["webhooks", "delete", &id]).succeeds();
    gateway.api("GET", &path, json!({})).is_refused(404, "not_found");
    gateway.send(&payment("after")).is_new();
    assert_eq!(gateway.metric(r#"backlog_events{destination="(held)"}"#), Some(1.0));
}

#[test]
fn test_events_and_pings_report_how_they_went_and_are_not_stored() {
    let (gateway, [well, ill]) =
        (Setup::new(LOOPBACK).start(), [(); 2].map(|()| Endpoint::start()));
    ill.answers(|_| answer("500 Oops"));
    let created = gateway
        .cli(&["webhooks", "create", "--json", "--url", &well.url, "--secret", "plain words"])
        .succeeds();
    let created: Value = serde_json::from_str(&created).unwrap();
    let tested = gateway.post(
        &format!("webhooks/{}/test", created["id"].as_str().unwrap()),
        json!({ "event_type": "background_check.completed" }),
    );
    assert_eq!(
        [&tested["ok"], &tested["status"], &tested["response"]],
        [&json!(true), &json!(200), &json!("thanks")]
    );
    let sent = &well.received()[0];
    let event: Value = serde_json::from_slice(&sent.body).unwrap();
    assert_eq!(
        event["id"],
        verified_by("standardwebhooks", created["secret"].as_str().unwrap(), sent)
    );
    assert_eq!(
        [&event["source"], &event["type"], &event["data"]["outcome"]],
        ["hookward", "background_check.completed", "unknown"]
    );

    gateway.post("webhooks", json!({ "url": ill.url }));
    assert_eq!(
        Vec::from_iter(
            gateway.post("ping", json!({}))["items"]
                .as_array()
                .unwrap()
                .iter()
                .map(|it| it["ok"].clone())
        ),
        [true, false]
    );
    gateway.cli(&["webhooks", "ping"]).fails_saying(&["did not take"]);
    assert_eq!(gateway.setup.stored_events(), 0);
}

#[test]
fn register_and_unregister_edit_one_subscription_per_url() {
    let (gateway, endpoint) = (Setup::new(LOOPBACK).start(), Endpoint::start());
    let call = |route, event| gateway.post(route, json!({ "event": event, "url": endpoint.url }));
    assert!(call("register", "payment.succeeded")["secret"].is_string());
    call("register", "background_check.#");
    assert_eq!(
        call("register", "payment.succeeded")["events"],
        json!(["payment.succeeded", "background_check.#"])
    );
    assert_eq!(
        [call("unregister", "payment.succeeded"), call("unregister", "payment.succeeded")]
            .map(|it| it["removed"].clone()),
        [true, false]
    );
    gateway.send(&payment("no")).is_new();
    gateway.send(&report("yes")).is_new();
    gateway.wait_until_delivered();
    assert_eq!(endpoint.ids(), ["yes"]);
    call("unregister", "background_check.#");
    assert!(gateway.list("webhooks").is_empty());
}

#[test]
fn a_url_must_be_https_and_public_when_it_is_given_and_when_it_is_used() {
    let (gateway, endpoint) = (Setup::new("").start(), Endpoint::start());
    let port = endpoint.url.rsplit(':').next().unwrap();
    let refusal = |patch: Value| {
        gateway.api("POST", "webhooks", patch).is_refused(400, "invalid_request").json()["error"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    assert!(refusal(json!({ "url": endpoint.url })).contains("HTTPS"));
    for host in ["127.0.0.1", "localhost", "[::1]", "[::ffff:127.0.0.1]", "2130706433", "0x7f.1"] {
        assert!(
            refusal(json!({ "url": format!("https://{host}:{port}") }))
                .contains("not a public address"),
            "{host}"
        );
    }
    assert!(refusal(json!({ "url": "ftp://127.0.0.1" })).contains("expected a URL"));

    assert!(gateway.reload(&with_sources(LOOPBACK)));
    for (key, value) in [
        ("events", json!([])),
        ("events", json!(["a*"])),
        ("secret", json!(" ")),
        ("sign_as", json!("sendgrid")),
    ] {
        refusal(json!({ "url": endpoint.url, key: value }));
    }
    let id = gateway.post("webhooks", json!({ "url": endpoint.url }))["id"].take();
    let by_name = endpoint.url.replace("127.0.0.1", "localhost");
    let named = gateway.post("webhooks", json!({ "url": by_name }))["id"].take();
    gateway.send(&payment("allowed")).is_new();
    gateway.wait_until_delivered();

    // Both now have a connection that is kept alive.
    assert!(gateway.reload(&with_sources("subscriptions.allow_http = true")));
    gateway.send(&payment("barred")).is_new();
    for id in [id, named] {
        let attempt = wait_for("the attempt", || {
            let all = gateway.list(&format!("webhooks/{}/deliveries", id.as_str().unwrap()));
            all.into_iter().find(|it| it["event_id"] == "barred")
        });
        assert!(attempt["error"].as_str().unwrap().contains("not a public address"), "{attempt}");
    }
    assert_eq!(endpoint.ids(), ["allowed"; 2]);
}

#[test]
fn a_deleted_subscription_owes_nothing_and_a_stopped_one_only_for_a_while() {
    let stuck = app(
        "configured",
        &format!("http://127.0.0.1:{}", free_port()),
        "events = 'background_check.#'",
    );
    let settings = LOOPBACK.replace(" }", ", keep_backlog = '5s' }");
    let gateway = Setup::new(&format!("store.retention = '3s'\n{settings}\n{stuck}")).start();
    gateway.post("destinations/configured/pause", json!({}));
    let endpoint = Endpoint::start();
    let create = |events| {
        gateway
            .post("webhooks", json!({ "url": endpoint.url, "events": [events], "active": false }))
    };
    let (deleted, stopped) = (create("#"), create("payment.#"));
    let warnings = gateway.get("status")["warnings"].to_string();
    assert!(warnings.contains("is discarded once it has waited 5s"), "{warnings}");
    gateway.send(&report("for-the-configured")).is_new();
    let sent_at = Timestamp::now();
    gateway.send(&payment("for-subscribers")).is_new();

    gateway.api("DELETE", &format!("webhooks/{}", deleted["id"].as_str().unwrap()), json!({}));
    assert!(!gateway.get("status").to_string().contains(deleted["id"].as_str().unwrap()));
    wait_until("the pruning", || gateway.setup.stored_events() == 1);
    assert_eq!(gateway.destination("configured")["pending"], 1);
    let discarded = gateway.wait_for_log("waited too long");
    assert_eq!(
        [&discarded["destination"], &discarded["events"]],
        [&stopped["destination"], &json!(1)]
    );
    let discarded_at: Timestamp = discarded["timestamp"].as_str().unwrap().parse().unwrap();
    assert!(discarded_at.duration_since(sent_at).as_millis() >= 4999, "{discarded}");
    let log = gateway.log();
    assert!(log.find("is discarded once").unwrap() < log.find("waited too long").unwrap());
}

#[test]
fn a_deleted_or_stopped_subscription_does_not_defeat_payload_retention() {
    for (keep_backlog, is_deleted) in [("1h", true), ("1s", false)] {
        let settings = LOOPBACK.replace(" }", &format!(", keep_backlog = '{keep_backlog}' }}"));
        let chores = "store.payload_retention = '1s'";
        let gateway = Setup::new(&format!("{chores}\n{PRINT}{settings}")).start();
        let url = format!("http://127.0.0.1:{}", free_port());
        let it = gateway.post("webhooks", json!({ "url": url, "events": ["#"], "active": false }));
        gateway.send(&payment("owed")).is_new();
        if is_deleted {
            gateway.api("DELETE", &format!("webhooks/{}", it["id"].as_str().unwrap()), json!({}));
        }
        wait_until("the erasure", || gateway.setup.count("SELECT count(*) FROM payloads") == 0);
    }
}

/// A scheduler that wakes for an endpoint takes its lease before it reads anything, and keeps it.
#[test]
fn subscriptions_that_match_nothing_are_never_woken() {
    const EVENTS: i64 = 100;
    let setup =
        Setup::new(&format!("{PRINT}{LOOPBACK}")).on_postgres(&Postgres::shared().new_database());
    setup.start().stop();
    setup.execute(&format!(
        "INSERT INTO subscriptions SELECT n, 'http://127.0.0.1:{}', 'other.#', 'whsec_a2V5', 'cloudevent', 'standard-webhooks', 0
         FROM generate_series(1, 500) AS n",
        free_port(),
    ));
    let gateway = setup.start();
    gateway.wait_for_metric("destination_up", 501);
    (0..EVENTS).for_each(|n| gateway.send(&payment(&n.to_string())).is_new());
    assert_eq!(gateway.printed().len() as i64, EVENTS);
    let leased =
        |name| setup.count(&format!("SELECT count(*) FROM leases WHERE name LIKE '{name}'"));
    assert_eq!([leased("stdout"), leased("webhook:%")], [1, 0]);
}
