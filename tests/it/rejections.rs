//! Why a request was refused, and getting it in after all.

use serde_json::{Value, json};

use crate::support::gateway::{Gateway, PRINT, Setup, with_sources};
use crate::support::http::{Request, get};
use crate::support::oracles::{cases, config};
use crate::support::senders::*;
use crate::support::{now, wait_for, wait_until};

/// Sends a request that must be refused, and returns its entry in the log.
#[track_caller]
fn refusal(gateway: &Gateway, request: &Request) -> Value {
    let before = gateway.list("rejections").len();
    let answer = gateway.send(request);
    assert!(
        answer.status >= 400 && answer.json().as_object().unwrap().len() == 2,
        "the sender learns no more: {answer:?}"
    );
    let entry =
        wait_for("its entry", || Some(gateway.list("rejections")).filter(|all| all.len() > before))
            .remove(0);
    assert_eq!(entry["code"], answer.json()["code"]);
    gateway.get(&format!("rejections/{}", entry["id"]))
}

#[track_caller]
fn diagnosed(gateway: &Gateway, request: &Request, finding: &str, words: &str) {
    let entry = refusal(gateway, request);
    assert!(
        entry["finding"] == finding && entry["diagnosis"].as_str().unwrap().contains(words),
        "{entry}"
    );
}

#[test]
fn each_likely_cause_is_named() {
    let more = "sources.live = { provider = 'stripe', secrets = 'whsec_live_one' }
        sources.quoted = { provider = 'stripe', secrets = '\"whsec_in_quotes\"' }
        sources.keyed = { provider = 'stripe', secrets = 'sk_test_api_key' }
        sources.fenced = { provider = 'stripe', secrets = 'whsec_fenced', allow_ips = '192.0.2.0/24' }";
    let gateway = Setup::new(more).start();
    assert_eq!(
        [
            gateway.logged("has quotes around it").len(),
            gateway.logged("looks like an API key").len()
        ],
        [1, 1]
    );
    let signed = |secret, source: &str| {
        stripe_with(secret, now(), "{}").to(&format!("/api/webhooks/{source}"))
    };

    let skewed = refusal(&gateway, &stripe_with(STRIPE_SECRET, now() + 5000, "{}"));
    let seconds: i64 = skewed["diagnosis"]
        .as_str()
        .unwrap()
        .split(" seconds after ours")
        .next()
        .unwrap()
        .rsplit(' ')
        .next()
        .unwrap()
        .parse()
        .unwrap();
    assert!(skewed["finding"] == "clock_skew" && (4900..=5000).contains(&seconds), "{skewed}");
    diagnosed(
        &gateway,
        &stripe_with(STRIPE_SECRET, now() - 5000, "{}"),
        "clock_skew",
        "seconds before ours",
    );
    diagnosed(&gateway, &signed("whsec_live_one", "stripe"), "other_sources_secret", "source live");
    diagnosed(&gateway, &signed(CHECKR_SECRET, "stripe"), "other_sources_secret", "source checkr");
    diagnosed(
        &gateway,
        &signed("whsec_unknown", "checkr"),
        "other_providers_header",
        "stripe-signature, which is how stripe signs",
    );
    diagnosed(&gateway, &signed("whsec_in_quotes", "quoted"), "quoted_secret", "quotes");
    diagnosed(&gateway, &signed("whsec_real", "keyed"), "api_key_as_secret", "API key");
    let value = json!({ "id": "1", "data": { "list": [1, 2], "none": {} } });
    for (signed, sent) in
        [(format!("{value:#}"), value.to_string()), (format!("{value}\n"), format!("{value:#}"))]
    {
        diagnosed(
            &gateway,
            &stripe(signed).carrying(sent),
            "reserialized_body",
            "rewrote the body",
        );
    }
    diagnosed(&gateway, &forged_payment("1"), "wrong_secret", "forgery");
    diagnosed(&gateway, &payment("1").without("Stripe-Signature"), "no_proof", "drops the header");
    diagnosed(
        &gateway,
        &payment("1").to("/api/webhooks/stirpe"),
        "unknown_source",
        "/api/webhooks/stripe",
    );
    diagnosed(
        &gateway,
        &signed("whsec_fenced", "fenced").with("X-Forwarded-For", "192.0.2.1"),
        "address_not_allowed",
        "trusted_proxies",
    );
    diagnosed(&gateway, &get("/api/webhooks/stripe"), "method_not_allowed", "redirect");
    assert!(
        gateway.cli(&["rejections", "list", "--source", "quoted"]).succeeds().contains("env files")
    );
}

#[test]
fn a_url_other_than_the_signed_one_is_named_and_can_be_rescued() {
    let case = &cases("twilio")[0];
    let right = config("twilio", &[&case.secret]);
    let gateway =
        Setup::exactly(&right.replace("https://hooks.example.com", "http://internal:8080")).start();
    diagnosed(
        &gateway,
        &case.request().with("X-Forwarded-Host", "hooks.example.com"),
        "other_url",
        "signed for https://hooks.example.com/api/webhooks/twilio",
    );
    assert!(gateway.reload(&right));
    assert_eq!(gateway.post("rejections/retry", json!({}))["admitted"], 1);
}

#[test]
fn after_a_wrong_secret_is_fixed_the_real_requests_are_rescued_as_of_their_arrival() {
    let config = |secret: &str| {
        format!("{PRINT}sources.stripe = {{ secrets = '{secret}', tolerance = '4s' }}")
    };
    let mut gateway = Setup::exactly(&config("whsec_wrong")).start();
    refusal(&gateway, &payment("first"));
    refusal(&gateway, &forged_payment("forged"));
    refusal(&gateway, &payment("retried"));
    refusal(&gateway, &stripe_with(STRIPE_SECRET, now() - 60, payment_body("stale")));
    refusal(&gateway, &payment("last"));
    let all_stale = now() + 5;
    gateway.cli(&["rejections", "retry"]).fails_saying(&["none of them passes"]);

    gateway.setup.write("hookward.toml", config(STRIPE_SECRET));
    gateway.kill_and_restart();
    gateway.send(&payment("retried")).is_new();
    wait_until("the signatures to go stale", || now() >= all_stale);
    assert_eq!(gateway.post("rejections/retry", json!({ "dry_run": true }))["admitted"], 3);
    assert_eq!(gateway.printed_ids(), ["retried"]);
    assert_eq!(
        gateway.cli(&["rejections", "retry"]).succeeds(),
        "Verified 5 again: 2 admitted, 1 already stored, 2 still refused.\n"
    );
    assert_eq!(gateway.printed_ids(), ["retried", "first", "last"]);
    assert_eq!(gateway.list("rejections").len(), 2);
    gateway.send(&payment("first")).is_duplicate();
}

#[test]
fn credentials_and_redacted_fields_are_never_kept_and_the_log_says_so() {
    let more = "sources.truora.redact = 'object.national_id'\nsources.url = { provider = 'generic', secrets = 'right-token', verify = { scheme = 'token', in = 'query:token' } }";
    let gateway = Setup::new(more).start();
    let access_code = r#"{"data":{"object":{"access_code":"private-marker"}}}"#;
    let national_id =
        jwt("wrong", "{}", r#"{"events":[{"object":{"national_id":"private-marker"}}]}"#);
    for (request, why) in [
        (truora_keyed("{}").with("x-api-key", "private-marker"), "token or password"),
        (truora_keyed("{}").to("/api/webhooks/url?token=private-marker"), "token or password"),
        (report("x").carrying(access_code), "redacted"),
        (report("x").carrying(&access_code[..access_code.len() - 2]), "redacted"),
        (payment("x").carrying(access_code), "redacted"),
        (truora_signed("").carrying(&national_id), "redacted"),
        (payment("x").carrying(format!("my key is {CHECKR_SECRET}")), "secret"),
        (payment("x").to("/api/webhooks/nobody/private-marker?key=private-marker"), "not read"),
    ] {
        let entry = refusal(&gateway, &request);
        assert!(
            entry["rescuable"] == false
                && entry["body"].is_null()
                && entry["why_not"].as_str().unwrap().contains(why),
            "{entry}"
        );
    }
    let entry = refusal(
        &gateway,
        &report("kept-marker")
            .with("X-Checkr-Signature", CHECKR_SECRET)
            .with("Authorization", "private-marker")
            .with("Cookie", "private-marker")
            .with("X-Token", "private-marker"),
    );
    assert!(entry["headers"].as_array().unwrap().contains(&json!(["authorization", null])));
    assert!(gateway.setup.store_holds("kept-marker"));
    for private in ["private-marker", CHECKR_SECRET, TRUORA_SECRET, &national_id] {
        assert!(!gateway.setup.store_holds(private), "{private}");
    }
    assert!(gateway.cli(&["rejections", "retry"]).stdout.contains("8 more cannot be rescued"));
}

#[test]
fn the_log_is_bounded_for_each_source_in_count_bytes_and_time() {
    let gateway = Setup::new("rejections = { max_count = 20, max_bytes = '100KiB' }").start();
    refusal(&gateway, &report("rare").carrying("{}"));
    let mut connection = gateway.connect();
    let mut flood = |count, size, last: &str| {
        (0..count).for_each(|_| {
            assert_eq!(
                connection.send(&forged_payment("x").carrying("x".repeat(size))).unwrap().status,
                400
            )
        });
        connection.send(&forged_payment("x").carrying(last)).unwrap();
        wait_for("the last", || {
            Some(gateway.list("rejections?source=stripe"))
                .filter(|all| all.first().is_some_and(|it| it["size"] == last.len()))
        })
        .len()
    };
    assert_eq!(flood(300, 10, "1"), 20);
    assert_eq!(flood(30, 30_000, "22"), 4);
    assert_eq!(gateway.list("rejections?source=checkr").len(), 1);

    let mut gateway = gateway;
    gateway.setup.write("hookward.toml", with_sources("rejections.keep = '1s'"));
    gateway.kill_and_restart();
    wait_until("them to expire", || gateway.list("rejections").is_empty());
}

#[test]
fn requests_refused_for_the_wrong_provider_can_be_rescued_too() {
    let config = |provider| {
        format!("sources.stripe = {{ provider = '{provider}', secrets = '{STRIPE_SECRET}' }}")
    };
    let gateway = Setup::exactly(&config("checkr")).start();
    assert_eq!(refusal(&gateway, &payment("1"))["rescuable"], true);
    assert!(gateway.reload(&config("stripe")));
    assert_eq!(gateway.post("rejections/retry", json!({}))["admitted"], 1);
}
