//! What real senders and operators do that a tidy test would not think of.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::json;

use crate::quirks::{github, serving, v0};
use crate::support::gateway::{Gateway, PRINT, Setup};
use crate::support::http::post;
use crate::support::now;
use crate::support::oracles::config;
use crate::support::senders::*;

fn serving_own(file: &str) -> Gateway {
    let setup =
        Setup::exactly(&format!("providers_dir = 'mine'\n{PRINT}{}", more_sources(&["mine"])));
    setup.write("mine/mine.toml", file);
    setup.start()
}

#[test]
fn every_event_of_a_batch_is_kept_however_the_request_is_signed_and_named() {
    let events = r#"[{"event":"send","n":1},{"event":"open","n":2},{"event":"open","n":3}]"#;
    let form = signed_form("/api/webhooks/mine", "X-Sig", &[("events", events)]);
    let form_proof =
        "{ scheme = 'hmac-sha1', in = 'header:X-Sig', encoding = 'base64', signs = '{url}{form}' }";
    let body = hex_signed("mine", "X-Sig", events).with("X-Delivery", "d");
    for (verify, request, id) in [
        (form_proof, &form, "'n'"),
        (form_proof, &form, "[]"),
        ("{ scheme = 'hmac-sha256', in = 'header:X-Sig' }", &body, "'header:X-Delivery'"),
    ] {
        let shape = format!(
            "{{ forms = true, json_in = 'events', batch = '*', type = 'event', id = {id} }}"
        );
        let gateway = serving_own(&format!("verify = {verify}\nevent = {shape}"));
        gateway.send(request).is_new();
        gateway.send(request).is_duplicate();
        assert_eq!(gateway.printed().len(), 3, "{verify} {id}");
    }
}

#[test]
fn either_of_two_signatures_will_do_however_they_are_joined() {
    let gateway = serving_own(
        "verify = { scheme = 'hmac-sha256', in = 'header:X-Sig', format = 'v1={signature}' }",
    );
    let bad = format!("v1={}", "0".repeat(64));
    for (n, layout) in ["G,B", "B,G", "B, G", "B;G", "B G", "B|G", "G|B"].into_iter().enumerate() {
        let good = format!("v1={}", hex::encode(hmac(SECRET, n.to_string().as_bytes())));
        let with = |good: &str| {
            let lines = layout.replace('G', good).replace('B', &bad);
            lines
                .split('|')
                .fold(post("/api/webhooks/mine", n.to_string()), |it, line| it.and("X-Sig", line))
        };
        gateway.send(&with(&bad)).is_refused(401, "invalid_signature");
        gateway.send(&with(&good)).is_new();
    }

    // Each header has a time of its own, and the one that is judged is the one that was signed.
    let gateway = Setup::new("").start();
    let after_another = |time| {
        let good = stripe_with(STRIPE_SECRET, time, "{}");
        let line = good.header("Stripe-Signature").unwrap().to_owned();
        good.with("Stripe-Signature", &format!("t={},{bad}", now() - 5))
            .and("Stripe-Signature", &line)
    };
    gateway.send(&after_another(now() - 1000)).is_refused(400, "outside_replay_window");
    gateway.send(&after_another(now())).is_new();
}

#[test]
fn a_push_of_six_megabytes_is_kept_by_default() {
    let body = json!({ "commits": "x".repeat(6_000_000) }).to_string();
    serving("github", "").send(&github("big", &body)).is_new();
    let gitlab = Setup::exactly(&more_sources(&["gitlab"])).start();
    gitlab.send(&post("/api/webhooks/gitlab", &body).with("X-Gitlab-Token", SECRET)).is_new();
    serving("github", "max_body = '5MiB'")
        .send(&github("big", &body))
        .is_refused(413, "body_too_large");
}

#[test]
fn zoom_over_the_rate_is_stored_and_delivered_later() {
    let gateway = serving("zoom", "rate_limit = '1/s'");
    for n in 0..3 {
        let body = json!({ "event": "meeting.started", "event_ts": now() * 1000, "n": n });
        gateway.send(&v0("zoom", ["x-zm-signature", "x-zm-request-timestamp"], &body)).is_new();
    }
    assert_eq!(gateway.printed().len(), 3);
}

#[test]
fn slacks_certificate_check_gets_an_empty_200_and_is_no_event() {
    let gateway = serving("slack", "");
    let signed = v0(
        "slack",
        ["X-Slack-Signature", "X-Slack-Request-Timestamp"],
        &json!({ "ssl_check": "1" }),
    );
    for request in [post("/api/webhooks/slack", "token=legacy&ssl_check=1"), signed] {
        let answer = gateway.send(&request);
        assert_eq!((answer.status, answer.body.as_str()), (200, ""));
    }
    gateway
        .send(&post("/api/webhooks/slack", "text=ssl_check%3D1"))
        .is_refused(401, "missing_signature");
    assert_eq!(gateway.setup.stored_events(), 0);
}

#[test]
fn a_standard_webhooks_secret_needs_no_prefix() {
    let key = "twenty-four bytes of key";
    let gateway =
        Setup::exactly(&config("standard-webhooks", &[&BASE64_STANDARD.encode(key)])).start();
    let time = now().to_string();
    let signature = BASE64_STANDARD.encode(hmac(key, format!("1.{time}.{{}}").as_bytes()));
    let request = post("/api/webhooks/standard-webhooks", "{}")
        .with("webhook-id", "1")
        .with("webhook-timestamp", &time);
    gateway.send(&request.with("webhook-signature", &format!("v1,AAAA, v1,{signature}"))).is_new();
    assert!(gateway.logged("no prefix").is_empty());
}

#[test]
fn among_five_hundred_sources_every_refusal_is_rescued_however_slow_its_diagnosis() {
    let config = |secret: &str| {
        let other = |n| {
            format!("sources.s{n} = {{ provider = 'checkr', secrets = 'secret number {n}' }}\n")
        };
        format!(
            "{PRINT}sources.stripe.secrets = '{secret}'\n{}",
            String::from_iter((1..500).map(other))
        )
    };
    let mut gateway = Setup::exactly(&config("whsec_wrong")).start();
    for n in 0..30 {
        gateway.send(&padded_payment(&n.to_string(), 20_000)).is_refused(400, "invalid_signature");
    }
    // What is only in memory is gone after this.
    gateway.stop();
    gateway.setup.write("hookward.toml", config(STRIPE_SECRET));
    gateway.kill_and_restart();
    let said = gateway.cli(&["rejections", "retry"]).succeeds();
    assert_eq!(said, "Verified 30 again: 30 admitted, 0 already stored, 0 still refused.\n");
}

#[test]
fn an_event_from_two_years_ago_is_called_too_old_and_not_blamed_on_the_clock() {
    let (gateway, then) = (Setup::new("").start(), now() - 2 * 365 * 86_400);
    gateway
        .send(&checkr(json!({ "id": "1", "created_at": then }).to_string()))
        .is_refused(401, "outside_replay_window");
    gateway.send(&stripe_with(STRIPE_SECRET, then, "{}")).is_refused(400, "outside_replay_window");
    let entries = gateway.list("rejections");
    assert_eq!(entries.len(), 2);
    for entry in entries {
        let text = entry["diagnosis"].as_str().unwrap();
        assert!(
            entry["finding"] == "too_old"
                && text.contains("older than `retention`")
                && !text.contains("NTP"),
            "{entry}"
        );
    }
}

#[test]
fn a_time_that_would_be_misread_is_refused_with_the_forms_that_work() {
    let gateway = Setup::new(PRINT).start();
    gateway.send(&payment("1")).is_new();
    for since in ["20990101", "30", "0", "209901010000", "1.5", "5M"] {
        let finished = gateway.cli(&["events", "replay", "--since", since]);
        assert!(
            finished.code == Some(2) && finished.stderr.contains("a date like 2026-01-05"),
            "{since}"
        );
        assert_eq!(
            gateway.api("POST", "replays", json!({ "since": since })).status,
            400,
            "{since}"
        );
    }
    for (since, found) in [("1700000000", 1), ("4100000000000", 0), ("2099-01-01", 0), ("30d", 1)] {
        assert_eq!(gateway.list(&format!("events?since={since}")).len(), found, "{since}");
    }
}

#[test]
fn control_characters_leave_a_valid_event_that_is_still_distinct() {
    let gateway = Setup::new(PRINT).start();
    let texts = ["a\nb", "a\rb", "a%0Ab", "a\u{85}b", "a\u{ffff}b", "ab"];
    let event = |text| {
        stripe(
            json!({ "id": text, "type": text, "data": { "object": { "id": text } } }).to_string(),
        )
    };
    texts.iter().for_each(|text| gateway.send(&event(text)).is_new());
    texts.iter().for_each(|text| gateway.send(&event(text)).is_duplicate());
    let printed = gateway.printed();
    for attribute in ["id", "type", "providertype", "subject"] {
        let values = printed.iter().map(|(event, _)| event[attribute].as_str().unwrap());
        let values: std::collections::HashSet<_> = values.collect();
        assert_eq!(values.len(), texts.len());
        assert!(
            values.iter().all(|it| it.bytes().all(|byte| byte.is_ascii_graphic())),
            "{values:?}"
        );
    }
}
