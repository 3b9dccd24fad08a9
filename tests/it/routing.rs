//! Filters, templates and order.

use serde_json::{Value, json};

use crate::forwarding::app;
use crate::support::endpoint::{Endpoint, answer};
use crate::support::gateway::{Setup, with_sources};
use crate::support::http::Request;
use crate::support::rig::Rig;
use crate::support::senders::*;
use crate::support::{in_repository, wait_until};

fn paid(id: &str, object: Value) -> Request {
    stripe(
        json!({ "id": id, "type": "payment_intent.succeeded", "data": { "object": object } })
            .to_string(),
    )
}

fn about(subject: &str, id: &str) -> Request {
    stripe(payment_body_about(id, subject))
}

/// The first TOML example after a heading of the manual.
fn example(heading: &str) -> String {
    let manual = std::fs::read_to_string(in_repository("docs/tasks/routing.md")).unwrap();
    let rest = manual.split_once(heading).unwrap().1.split_once("```toml\n").unwrap().1;
    rest.split_once("```").unwrap().0.to_owned()
}

#[test]
fn a_filter_takes_what_matches_and_a_failing_one_is_counted_and_cured_by_a_replay() {
    let endpoint = Endpoint::start();
    let config =
        |when: &str| app("large", &endpoint.url, &format!("sources = ['stripe']\nwhen = '{when}'"));
    let gateway = Setup::new(&config("data.payload.data.object.size >= 100")).start();
    gateway
        .send(&checkr(
            json!({ "id": "elsewhere", "type": "a.b", "data": { "object": { "size": 100 } } })
                .to_string(),
        ))
        .is_new();
    for (id, size) in [
        ("large", json!(100)),
        ("small", json!(99)),
        ("null", json!(null)),
        ("text", json!("700")),
        ("small-text", json!("7")),
    ] {
        gateway.send(&paid(id, json!({ "size": size }))).is_new();
    }
    gateway.send(&payment("absent")).is_new();
    gateway.wait_until_delivered();
    assert_eq!(endpoint.ids(), ["large"]);
    gateway.wait_for_metric("filter_errors_total", 2);
    let dead = gateway.delivery("text");
    assert!(
        dead["state"] == "dead" && dead.to_string().contains("could not be evaluated"),
        "{dead}"
    );

    let cured = "int(data.payload.data.object.size) >= 100";
    let dry_run = gateway.cli(&["events", "match", "--like", "large", "--when", cured]).succeeds();
    assert!(
        dry_run.contains(" text") && dry_run.contains(" large") && !dry_run.contains("small"),
        "{dry_run}"
    );
    assert_eq!(endpoint.ids(), ["large"]);

    assert!(gateway.reload(&with_sources(&config(cured))));
    gateway.cli(&["events", "replay", "--status", "dead", "--destination", "large"]).succeeds();
    gateway.api("POST", "events/stripe/small/replay", json!({}));
    gateway.wait_until_delivered();
    assert_eq!(endpoint.ids(), ["large", "text"]);
    gateway.wait_for_metric("dead_events", 0);
}

#[test]
fn check_names_the_line_of_a_mistake() {
    let config = "[destinations.a]\ntype = 'http'\nurl = 'http://127.0.0.1:1'\nsign_as = 'none'\nwhen = 'data.amout > 1'\nsources = ['strpe']\ntemplate = '{\"a\": {{data.amount}'\n[sources.stripe]\nsecrets = 'whsec_a'";
    Setup::exactly(config).run(&["check"]).fails_saying(&[
        ":5: ",
        "did you mean `data.amount`",
        ":6: ",
        "strpe",
        ":7: ",
    ]);
}

#[test]
fn a_subscription_takes_only_its_own_events_in_its_own_shape() {
    let endpoint = Endpoint::start();
    let gateway =
        Setup::new("subscriptions = { allow_http = true, allow_private = ['127.0.0.1'] }").start();
    let create = ["webhooks", "create", "--url", &endpoint.url];
    gateway.cli(&[&create[..], &["--when", ""]].concat()).fails_saying(&["is empty"]);
    let options = [
        "--sources",
        "stripe",
        "--when",
        "subject == 'pi_mine'",
        "--template",
        r#"{"n": {{id}}}"#,
        "--headers",
        r#"{"X-Key":"hunter-two"}"#,
    ];
    let shown = gateway.cli(&[&create[..], &options].concat()).succeeds();
    for request in [payment("theirs"), report("other"), payment("mine")] {
        gateway.send(&request).is_new();
    }
    gateway.wait_until_delivered();
    let [got] = endpoint.received().try_into().unwrap();
    assert_eq!(
        (&got.body[..], got.header("x-key")),
        (&br#"{"n": "mine"}"#[..], Some("hunter-two"))
    );

    let listed = gateway.list("webhooks").remove(0);
    assert!(!format!("{shown}{listed}").contains("hunter-two"));
    gateway
        .cli(&["webhooks", "update", listed["id"].as_str().unwrap(), "--when", "", "--headers", ""])
        .succeeds();
    gateway.send(&payment("now-wanted")).is_new();
    assert_eq!(endpoint.wait_for(2)[1].header("x-key"), None);
}

#[test]
fn the_manuals_template_posts_a_dispute_to_a_chat_tool_with_text_as_text() {
    let chat = Endpoint::start();
    let gateway = Setup::new(&example("## Reshaping")).env("SLACK_WEBHOOK_URL", &chat.url).start();
    let subject = r#"pi_"}],"x":"\ {{id}}"#;
    let dispute = json!({ "payment_intent": subject, "amount": 9_007_199_254_740_993_u64, "currency": "cop", "status": "needs_response" });
    gateway.send(&payment("unwanted")).is_new();
    gateway
        .send(&stripe(
            json!({ "id": "d", "type": "charge.dispute.created", "data": { "object": dispute } })
                .to_string(),
        ))
        .is_new();
    gateway.wait_until_delivered();
    let [got] = chat.received().try_into().unwrap();
    let body: Value = serde_json::from_slice(&got.body).unwrap();
    assert_eq!(
        body["blocks"][0]["text"]["text"],
        format!("payment.dispute_opened: {subject} 9007199254740993 cop")
    );
    assert_eq!(got.header("webhook-signature"), None);
}

#[test]
fn the_manuals_second_stripe_account_has_its_own_queue() {
    let rig = Rig::start("");
    let recipe = example("## A second Stripe account")
        .replace(
            r#"{ env = "AMQP_URL" }"#,
            &format!("'{}'", crate::support::broker::Broker::shared().url()),
        )
        .replace(r#"{ env = "STRIPE_MX_WEBHOOK_SECRET" }"#, "'whsec_mx'")
        .replace("when =", &format!("exchange = '{}'\nwhen =", rig.exchange))
        .replace("webhooks-mx", &format!("{}-mx", rig.exchange));
    assert!(rig.reload(&with_sources(&recipe)));
    rig.send(&payment("first")).is_new();
    rig.send(
        &stripe_with("whsec_mx", crate::support::now(), payment_body("second"))
            .to("/api/webhooks/stripe-mx"),
    )
    .is_new();
    rig.wait_until_delivered();
    for (source, id, destination) in
        [("stripe", "first", "rabbitmq"), ("stripe-mx", "second", "rabbitmq-mx")]
    {
        let deliveries = rig.get(&format!("events/{source}/{id}"))["deliveries"].take();
        assert_eq!(
            (deliveries.as_array().unwrap().len(), &deliveries[0]["destination"]),
            (1, &json!(destination))
        );
    }
    assert_eq!(rig.messages().len(), 1);
}

#[test]
fn a_later_event_waits_for_its_subject_through_retries_and_a_restart_until_the_earlier_is_dead() {
    let endpoint = Endpoint::start();
    let failing = |status: &'static str| {
        endpoint.answers(move |it| {
            answer(if it.header("hookward-id") == Some("authorized") { status } else { "200 OK" })
        });
    };
    failing("422 Not Yet");
    let schedule = ["'200ms'"; 50].join(",");
    let mut gateway = Setup::new(&app(
        "app",
        &endpoint.url,
        &format!(
            "order_by = 'subject'\nretry_schedule = [{schedule}, '1s', '1s', '1s', '1s', '1m']"
        ),
    ))
    .start();
    for request in [about("pi_1", "authorized"), about("pi_1", "canceled"), about("pi_2", "other")]
    {
        gateway.send(&request).is_new();
    }
    let count = |id: &str| endpoint.ids().iter().filter(|it| *it == id).count();
    wait_until("retries, and the other subject", || {
        count("authorized") >= 2 && count("other") >= 1
    });
    gateway.kill_and_restart();
    let before = count("authorized");
    gateway.send(&about("pi_1", "refunded")).is_new();
    gateway.send(&about("pi_2", "other-again")).is_new();
    wait_until("more of both", || count("authorized") >= before + 2 && count("other-again") == 1);
    assert_eq!(count("canceled") + count("refunded"), 0);

    failing("410 Gone");
    gateway.wait_until_delivered();
    assert!(endpoint.ids().ends_with(&["authorized", "canceled", "refunded"].map(String::from)));
}
