//! The admin API: who may use it, and finding, replaying and erasing events.

use serde_json::{Value, json};

use crate::support::broker::ids;
use crate::support::gateway::{Gateway, PRINT, Setup, with_sources};
use crate::support::http::get;
use crate::support::process::free_port;
use crate::support::rig::{Rig, destination};
use crate::support::senders::*;
use crate::support::wait_until;

fn unreachable_broker() -> String {
    destination(&format!("'amqp://127.0.0.1:{}'", free_port()), "x")
}

fn found(gateway: &Gateway, query: &str) -> Vec<String> {
    gateway
        .list(&format!("events?{query}"))
        .iter()
        .map(|it| it["id"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn no_route_answers_without_the_token_or_on_the_public_listener() {
    let gateway = Setup::new("").start();
    gateway.send(&payment("1")).is_new();
    let (bearer, description) =
        (format!("Bearer {}", gateway.token()), gateway.get("openapi.json"));
    let mut routes = vec![("GET".to_owned(), "/v1/nothing".to_owned())];
    for (path, methods) in description["paths"].as_object().unwrap() {
        let path = path.replace("{source}", "stripe").replace("{id}", "1").replace("{name}", "x");
        routes.extend(
            methods.as_object().unwrap().keys().map(|method| (method.to_uppercase(), path.clone())),
        );
    }
    assert!(routes.len() > 25);
    for (method, path) in routes {
        let request = get(&path).by(&method);
        for offered in ["", "Bearer ", "Bearer wrong", &bearer[..bearer.len() - 1], &bearer[7..]] {
            gateway
                .ask_admin(&request.clone().with("Authorization", offered))
                .is_refused(401, "unauthorized");
        }
        gateway.send(&request.with("Authorization", &bearer)).is_refused(404, "not_found");
    }
    gateway.send(&get("/")).is_refused(404, "not_found");

    let preflight = gateway
        .ask_admin(&get("/v1/replays").by("OPTIONS").with("Origin", "https://other.example"));
    assert_eq!((preflight.status, preflight.header("access-control-allow-origin")), (401, None));
    assert!(
        gateway
            .ask_admin(&get("/"))
            .header("content-security-policy")
            .unwrap()
            .contains("frame-ancestors 'none'")
    );
    assert!(!gateway.log().contains(&bearer[7..]));
}

#[test]
fn the_token_outlasts_a_restart_and_a_configured_one_replaces_it() {
    let mut gateway = Setup::new("").on_sqlite().start();
    let first = gateway.token();
    gateway.kill_and_restart();
    assert_eq!(gateway.cli(&["token"]).succeeds().trim(), first);
    let status = |token: &str| {
        gateway
            .ask_admin(&get("/v1/status").with("Authorization", &format!("bearer {token}")))
            .status
    };
    assert_eq!(status(&first), 200);
    assert!(gateway.reload(&with_sources("admin.token = 'chosen'")));
    assert_eq!([status(&first), status("chosen")], [401, 200]);
}

#[test]
fn events_are_found_by_each_filter() {
    let gateway = Setup::new(&format!("{}destinations.rabbitmq.events = 'payment.#'\ndestinations.stdout = {{ type = 'stdout', events = ['payment.#', 'background_check.#'] }}", unreachable_broker())).start();
    gateway.send(&payment("early")).is_new();
    let early: jiff::Timestamp =
        gateway.get("events/stripe/early")["received_at"].as_str().unwrap().parse().unwrap();
    let between = early + jiff::SignedDuration::from_millis(1);
    wait_until("the clock to move on", || jiff::Timestamp::now() > between);
    for request in [
        payment("late"),
        report("late"),
        stripe(r#"{"id":"a/b %'","type":"invoice.paid","note":"100%_ñ'"}"#),
    ] {
        gateway.send(&request).is_new();
    }
    gateway.printed();

    for (query, expected) in [
        ("", &["a/b %'", "late", "late", "early"][..]),
        ("source=checkr", &["late"]),
        ("id=late&source=", &["late", "late"]),
        ("subject=pi_early", &["early"]),
        ("type=payment.succeeded", &["late", "early"]),
        ("type=stripe.*", &["a/b %'"]),
        ("type=payment", &[]),
        ("status=pending", &["late", "early"]),
        ("status=pending&subject=pi_late", &["late"]),
        ("status=pending&destination=stdout", &[]),
        ("status=delivered", &["late"]),
        ("status=unwanted", &["a/b %'"]),
        ("status=dead", &[]),
        ("destination=rabbitmq", &["late", "early"]),
        (&format!("until={between}"), &["early"]),
        (&format!("since={between}&source=stripe"), &["a/b %'", "late"]),
        ("since=1h&until=2100-01-01&q=report.created", &["late"]),
        ("q=%25_%C3%B1'", &["a/b %'"]),
        ("q=1%25", &[]),
    ] {
        assert_eq!(found(&gateway, query), expected, "{query}");
    }
    assert_eq!(
        gateway.get("events/stripe/a%2Fb%20%25'")["event"]["data"]["payload"]["note"],
        "100%_ñ'"
    );
    let states: Vec<_> = gateway.get("events/stripe/late")["deliveries"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| json!([it["destination"], it["state"]]))
        .collect();
    assert_eq!(states, [json!(["rabbitmq", "pending"]), json!(["stdout", "delivered"])]);

    for bad in ["status=lost", "since=soon", "limit=many", "cursor=x", "sorce=stripe"] {
        gateway.api("GET", &format!("events?{bad}"), json!({})).is_refused(400, "invalid_request");
    }
    gateway.api("GET", "events/stripe/absent", json!({})).is_refused(404, "not_found");
    gateway.api("PUT", "events", json!({})).is_refused(405, "method_not_allowed");
}

#[test]
fn paging_and_bulk_replay_cross_a_long_run_of_events_without_gaps() {
    let gateway = Setup::new("log.receipts = false").start();
    for half in [0..6000, 6000..12_000] {
        let events: Vec<_> = half
            .map(|n| json!({ "id": n, "type": if n % 1000 == 0 { "needle" } else { "hay" } }))
            .collect();
        gateway.send(&truora_signed(json!({ "events": events }))).is_new();
    }
    let newest_first =
        |step| Vec::from_iter((0..12_000).step_by(step).rev().map(|n| n.to_string()));
    assert_eq!(found(&gateway, "q=needle&limit=5"), newest_first(1000));
    assert_eq!(found(&gateway, "status=pending&limit=500"), newest_first(1));
    assert_eq!(
        gateway.post("replays", json!({ "type": "truora.hay", "dry_run": true }))["matched"],
        11_988
    );
}

#[test]
fn a_replay_sends_the_same_message_again() {
    let rig = Rig::start("");
    for request in [payment("a"), report("b"), payment("c")] {
        rig.send(&request).is_new();
    }
    let first = rig.messages().remove(0);
    assert_eq!(
        rig.post("events/stripe/a/replay", json!({})),
        json!({ "destinations": ["rabbitmq"] })
    );
    let again = rig.only_message();
    assert_eq!(
        (&again.event, &again.payload, again.properties.message_id()),
        (&first.event, &first.payload, first.properties.message_id())
    );

    let counted = rig.post("replays", json!({ "source": "stripe", "dry_run": true }));
    assert_eq!(
        counted,
        json!({ "id": null, "matched": 2, "queued": 0, "erased": 0, "filtered": 0, "undecided": 0, "dry_run": true })
    );
    rig.api("POST", "replays", json!({ "sourse": "stripe" })).is_refused(400, "invalid_request");
    rig.api("POST", "replays?source=", json!({})).is_refused(400, "invalid_request");
    rig.api("POST", "replays", json!({ "q": "" })).is_refused(400, "invalid_request");
    rig.api("POST", "replays", json!({ "to": "nowhere" })).is_refused(404, "not_found");
    assert!(rig.messages().is_empty());
    assert_eq!(rig.post("replays", json!({ "source": "stripe" }))["queued"], 2);
    assert_eq!(ids(&rig.messages()), ["a", "c"]);
}

#[test]
fn a_bulk_replay_is_paced_and_live_events_go_first() {
    let gateway = Setup::new(PRINT).start();
    gateway.send(&truora_signed(json!({ "events": Vec::from_iter(0..600) }))).is_new();
    gateway.wait_until_delivered();
    let id = gateway.post("replays", json!({ "rate": 1 }))["id"].take();
    gateway.send(&payment("live")).is_new();
    wait_until("the live event", || gateway.get("events/stripe/live")["status"] == "delivered");
    assert!(
        gateway.get(&format!("replays/{}", id.as_str().unwrap()))["pending"].as_u64() > Some(400)
    );
}

#[test]
fn erasing_removes_the_payload_and_keeps_the_id_and_the_promise() {
    let gateway = Setup::new("").start();
    let request = stripe(
        r#"{"id":"1","type":"charge.refunded","data":{"object":{"amount":5,"name":"personal-marker"}}}"#,
    );
    gateway.send(&request.clone().without("Stripe-Signature")).is_refused(400, "missing_signature");
    wait_until("the refusal", || gateway.list("rejections").len() == 1);
    gateway.send(&request).is_new();
    assert!(gateway.setup.store_holds("personal-marker"));
    assert_eq!(gateway.api("DELETE", "events/stripe/1", json!({})).status, 200);
    wait_until("the log to be emptied", || !gateway.setup.store_holds("personal-marker"));
    assert_eq!(gateway.get("events/stripe/1")["erased"], true);
    gateway.send(&request).is_duplicate();
    gateway.api("POST", "events/stripe/1/replay", json!({})).is_refused(409, "conflict");
    assert_eq!(gateway.post("replays", json!({}))["erased"], 1);

    assert!(gateway.reload(&with_sources(PRINT)));
    assert_eq!(gateway.printed()[0].0["data"], json!({ "amount": 5, "payload_erased": true }));
}

#[test]
fn only_a_removed_destinations_backlog_can_be_moved_or_discarded() {
    let dead_end = |name: &str, events: &str| {
        unreachable_broker().replace("rabbitmq", name)
            + &format!("destinations.{name}.events = '{events}'\n")
    };
    let gateway =
        Setup::new(&(dead_end("old", "payment.#") + &dead_end("older", "background_check.#")))
            .start();
    gateway.wait_for_destinations();
    gateway.send(&payment("moved")).is_new();
    gateway.send(&report("dropped")).is_new();
    assert_eq!(gateway.post("destinations/old/discard", json!({}))["discarded"], 0);

    assert!(gateway.reload(&with_sources(PRINT)));
    let status = gateway.cli(&["status"]);
    assert!(status.stdout.contains("removed"));
    status.fails_saying(&["needs attention: old is removed"]);
    gateway.cli(&["destinations", "move", "old", "nowhere"]).fails_saying(&["No such destination"]);
    assert_eq!(
        gateway.cli(&["destinations", "move", "old", "stdout"]).succeeds(),
        "Moved 1 events.\n"
    );
    gateway.cli(&["destinations", "discard", "older"]).fails_saying(&["--yes"]);
    gateway.cli(&["destinations", "discard", "older", "--yes"]).succeeds();
    assert_eq!(gateway.printed_ids(), ["moved"]);
    assert_eq!(
        [found(&gateway, "status=delivered"), found(&gateway, "status=discarded")],
        [["moved"], ["dropped"]]
    );
    gateway.cli(&["status"]).succeeds();
}

#[test]
fn real_events_and_answers_fit_their_schemas() {
    let gateway =
        Setup::new(&format!("{PRINT}edition = 2\nsources.adyen.secrets = '0011'")).start();
    let types = gateway.list("event-types");
    assert_eq!(types.len(), 24);
    for described in &types {
        let kind = described["type"].as_str().unwrap();
        let source = match kind {
            "payment.capture_failed" | "payment.voided" => "adyen",
            "background_check.alert" => "truora",
            _ if kind.starts_with("payment") => "stripe",
            _ => "checkr",
        };
        gateway.cli(&["send", source, kind]).succeeds();
        let mut event = gateway.printed().pop().unwrap().0;
        let schema = jsonschema::options()
            .should_validate_formats(true)
            .build(&described["schema"])
            .unwrap();
        schema.validate(&event).unwrap();
        event["data"]["status"] = json!(7);
        assert!(!schema.is_valid(&event));
    }

    gateway.send(&payment("1")).is_new();
    gateway.send(&forged_payment("1")).is_refused(400, "invalid_signature");
    wait_until("the refusal", || !gateway.list("rejections").is_empty());
    let description = gateway.get("openapi.json");
    for path in [
        "status",
        "traffic",
        "events",
        "events/{source}/{id}",
        "rejections",
        "rejections/{id}",
        "webhooks",
        "event-types",
    ] {
        let mut schema: Value = description["paths"][format!("/v1/{path}")]["get"]["responses"]["200"]["content"]["application/json"]["schema"].clone();
        schema["components"] = description["components"].clone();
        jsonschema::validate(
            &schema,
            &gateway.get(&path.replace("{source}", "stripe").replace("{id}", "1")),
        )
        .unwrap();
        assert!(!jsonschema::is_valid(&schema, &json!({})), "{path}");
    }
}

#[test]
fn traffic_is_counted_for_the_charts() {
    let gateway = Setup::new("").start();
    for request in [payment("1"), payment("2"), payment("2"), forged_payment("3")] {
        gateway.send(&request);
    }
    wait_until("the counts", || {
        let traffic = gateway.get("traffic?minutes=1440");
        let stripe = traffic["sources"]
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["source"] == "stripe")
            .unwrap();
        ["accepted", "duplicate", "refused"].map(|key| {
            stripe[key].as_array().unwrap().iter().map(|n| n.as_u64().unwrap()).sum::<u64>()
        }) == [2, 1, 1]
    });
}
