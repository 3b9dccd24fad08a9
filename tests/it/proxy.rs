//! Proxy sources.

use std::thread;

use serde_json::json;

use crate::console::signed_in;
use crate::support::endpoint::{Endpoint, answer, answer_with};
use crate::support::gateway::{Gateway, PRINT, Setup, with_sources};
use crate::support::http::{Request, post};
use crate::support::node_handlers::NodeHandlers;
use crate::support::process::free_port;
use crate::support::rig::Rig;
use crate::support::senders::*;
use crate::support::{now, wait_for, wait_until};

const FORM: &str = "application/x-www-form-urlencoded";

fn in_front_of(url: &str, more: &str) -> String {
    format!("{PRINT}sources.stripe.proxy = {{ url = '{url}', {more} }}\n")
}

/// An attempt may be recorded after its answer has gone out.
fn wait_for_attempts(gateway: &Gateway, source: &str, count: usize) {
    wait_until("the attempts", || {
        gateway.list(&format!("sources/{source}/deliveries")).len() == count
    });
}

fn slack_command(text: &str) -> Request {
    let body = format!(
        "command=%2Fbook&team_id=T1&user_id=U1&channel_id=C1&trigger_id={}&text={text}",
        text.len()
    );
    let time = now().to_string();
    let signature = hex::encode(hmac(SECRET, format!("v0:{time}:{body}").as_bytes()));
    post("/api/webhooks/slack", body)
        .with("Content-Type", FORM)
        .with("X-Slack-Request-Timestamp", &time)
        .with("X-Slack-Signature", &format!("v0={signature}"))
}

#[test]
fn unchanged_handlers_on_twilios_slacks_and_stripes_sdks_run_behind_it() {
    let handlers = NodeHandlers::start(None);
    let source = |name: &str, path: &str, more: &str| {
        format!(
            "sources.{name} = {{ secrets = '{SECRET}', proxy = {{ url = '{}{path}', {more} }} }}\n",
            handlers.url
        )
    };
    let config = [
        format!("{PRINT}server.public_url = '{PUBLIC_URL}'\n"),
        source("twilio", "/voice", "sign_for = 'https://app.example.com/voice'"),
        source("slack", "/slack/events", "when = 'has(data.payload.command)'"),
        source("stripe", "/stripe", ""),
    ];
    let gateway = Setup::exactly(&config.concat()).start();

    for (call, size) in [(1, 10), (2, 70_000)] {
        let text = "a".repeat(size);
        let request = twilio("", &[("CallSid", &format!("CA{size}")), ("SpeechResult", &text)]);
        let twiml = gateway.send(&request.with("Content-Type", FORM));
        assert!(
            twiml.body.contains(&format!("<Say>Call {call} has {size} letters</Say>")),
            "{twiml:?}"
        );
        assert_eq!(twiml.header("content-type"), Some("text/xml; charset=utf-8"));

        assert_eq!(gateway.send(&slack_command(&text)).body, format!("Booked with {size} letters"));

        let body = json!({ "id": format!("evt_{size}"), "type": "issuing_authorization.request", "pad": text }).to_string();
        let request = stripe_with(SECRET, now(), &body).with("Content-Type", "application/json");
        let decision = gateway.send(&request.chunked());
        assert_eq!(
            decision.json(),
            json!({ "approved": true, "id": format!("evt_{size}"), "bytes": body.len() })
        );
        assert_eq!(decision.header("stripe-version"), Some("2025-03-31.basil"));
    }
    assert_eq!(gateway.printed().len(), 6, "the events still go to the destinations");
}

#[test]
fn only_verified_requests_that_when_picks_go_upstream_and_as_they_came() {
    let upstream = Endpoint::start();
    upstream.answers(|_| answer("201 Created\r\nX-Theirs: 1\r\nKeep-Alive: timeout=5"));
    let more = "when = 'id != \"passed-over\"', headers = { X-Key = 'hunter-two' }";
    let gateway = Setup::new(&in_front_of(&format!("{}/in", upstream.url), more)).start();
    gateway.send(&forged_payment("forged")).is_refused(400, "invalid_signature");
    gateway.send(&payment("passed-over")).is_new();

    let sent = payment("a")
        .to("/api/webhooks/stripe?b=%2f&a")
        .and("X-Mine", "1")
        .and("X-Forwarded-For", "203.0.113.9");
    let relayed = gateway.send(&sent);
    assert_eq!((relayed.status, &*relayed.body), (201, "thanks"));
    assert_eq!(["x-theirs", "keep-alive"].map(|it| relayed.header(it)), [Some("1"), None]);

    let [got] = upstream.received().try_into().unwrap();
    assert_eq!((&*got.target, &got.body), ("/in?b=%2f&a", &sent.body));
    assert_eq!(
        ["stripe-signature", "x-mine", "x-forwarded-for", "x-key"].map(|it| got.header(it)),
        [sent.header("stripe-signature"), Some("1"), Some("127.0.0.1"), Some("hunter-two")]
    );
    wait_for_attempts(&gateway, "stripe", 1);
    assert!(!gateway.setup.store_holds("hunter-two") && !gateway.log().contains("hunter-two"));
}

#[test]
fn every_kind_of_failure_gives_its_status_or_the_fallback_and_a_retry_asks_again() {
    let upstream = Endpoint::start();
    let limits = "timeout = '1s', max_answer = '1KiB'";
    let gateway = Setup::new(&in_front_of(&upstream.url, limits)).start();
    let failures = [
        (answer("500 Oops"), 500, true),
        (answer("404 Not Found"), 404, false),
        (answer("302 Found\r\nLocation: /login"), 302, false),
        (answer_with("200 OK", &"x".repeat(1025)), 502, true),
        (Some("not HTTP\r\n\r\n".into()), 502, true),
        (
            Some(
                "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n"
                    .into(),
            ),
            502,
            true,
        ),
        (None, 504, true),
    ];
    let mut asked = 0;
    for has_fallback in [false, true] {
        for (reply, status, falls_back) in failures.clone() {
            upstream.answers(move |_| reply.clone());
            let got = gateway.send(&payment("a"));
            assert_eq!(
                got.status,
                if has_fallback && falls_back { 202 } else { status },
                "{got:?}"
            );
            asked += 1;
            wait_for_attempts(&gateway, "stripe", asked);
        }
        let fallback = format!("{limits}, fallback = {{ status = 202, body = 'later' }}");
        assert!(gateway.reload(&with_sources(&in_front_of(&upstream.url, &fallback))));
    }

    upstream.answers(|_| answer("200 OK"));
    assert_eq!(gateway.send(&payment("another")).body, "thanks");
    wait_for_attempts(&gateway, "stripe", asked + 1);
    let status = gateway.cli(&["status"]);
    assert!(
        status.code != Some(0) && status.stdout.contains("the upstream of stripe failed 1"),
        "{}",
        status.stdout
    );
    assert_eq!(gateway.send(&payment("a")).body, "thanks");
    wait_for_attempts(&gateway, "stripe", asked + 2);
    gateway.cli(&["status"]).succeeds();
    assert_eq!(upstream.received().len(), asked + 2, "nothing was sent twice, or late");

    assert!(
        gateway
            .reload(&with_sources(&in_front_of(&format!("http://127.0.0.1:{}", free_port()), "")))
    );
    gateway.send(&payment("unreachable")).is_refused(502, "upstream_failed");
    assert_eq!(gateway.printed_ids(), ["a", "another", "unreachable"]);
}

#[test]
fn racing_copies_and_later_ones_get_the_one_answer_until_it_is_erased() {
    let (upstream, mut count) = (Endpoint::start(), 0);
    upstream.answers(move |_| {
        count += 1;
        answer_with("200 OK\r\nX-Theirs: 1", &format!("private-answer-{count}"))
    });
    let mut gateway = Setup::new(&in_front_of(&upstream.url, "timeout = '1m'")).start();
    let second = gateway.setup.is_on_postgres().then(|| gateway.setup.start());
    thread::scope(|scope| {
        for gateway in [&gateway, second.as_ref().unwrap_or(&gateway)].repeat(8) {
            scope.spawn(|| assert_eq!(gateway.send(&payment("a")).body, "private-answer-1"));
        }
    });
    drop(second);
    gateway.kill_and_restart();
    let again = gateway.send(&payment("a"));
    assert_eq!((&*again.body, again.header("x-theirs")), ("private-answer-1", Some("1")));

    gateway.wait_until_delivered();
    assert_eq!(gateway.api("DELETE", "events/stripe/a", json!({})).status, 200);
    assert!(!gateway.setup.store_holds("private-answer"));
    gateway.send(&payment("a")).is_duplicate();
    assert_eq!(upstream.received().len(), 1);
}

#[test]
fn equal_twilio_requests_are_told_apart_by_their_token_and_each_keeps_its_own_answer() {
    let upstream = Endpoint::start();
    upstream.answers(|it| {
        answer_with(
            "200 OK",
            &format!("answer-{}", it.header("i-twilio-idempotency-token").unwrap()),
        )
    });
    let source =
        format!("sources.twilio = {{ secrets = '{SECRET}', proxy.url = '{}' }}", upstream.url);
    let gateway =
        Setup::exactly(&format!("{PRINT}server.public_url = '{PUBLIC_URL}'\n{source}")).start();
    for token in ["one", "two", "one", "two"] {
        let request = twilio("", &[("CallSid", "CA1"), ("Digits", "1")])
            .with("I-Twilio-Idempotency-Token", token);
        assert_eq!(gateway.send(&request).body, format!("answer-{token}"));
    }
    assert_eq!(upstream.received().len(), 2);

    let second = gateway.printed_ids().remove(1);
    assert!(gateway.cli(&["find", &second]).succeeds().contains("upstream: answered 200"));
    let second = percent_encoding::utf8_percent_encode(&second, percent_encoding::NON_ALPHANUMERIC);
    assert_eq!(
        gateway.get(&format!("events/twilio/{second}"))["proxy_attempts"][0]["response"],
        "answer-two"
    );
    assert_eq!(gateway.api("DELETE", &format!("events/twilio/{second}"), json!({})).status, 200);
    assert!(!gateway.setup.store_holds("answer-two") && gateway.setup.store_holds("answer-one"));
}

#[test]
fn the_answer_to_a_batch_is_relayed_and_not_kept() {
    let upstream = Endpoint::start();
    upstream.answers(|_| answer_with("200 OK", "about-both"));
    let source = format!("{SHOP}batch = 'items.*'\nid = 'id'\nproxy.url = '{}'", upstream.url);
    let gateway = Setup::exactly(&source).start();
    let batch = shop("", json!({ "items": [{ "id": 1 }, { "id": 2 }] }));
    assert_eq!(gateway.send(&batch).body, "about-both");
    gateway.send(&batch).is_duplicate();
    assert!(upstream.received().len() == 1 && !gateway.setup.store_holds("about-both"));
}

#[test]
fn the_console_shows_each_attempt() {
    let upstream = Endpoint::start();
    upstream.answers(|_| answer_with("500 Oops", "<img src=x onerror=window.ran=1>"));
    let rig = Rig::start(&format!("sources.stripe.proxy.url = '{}'", upstream.url));
    assert_eq!(rig.send(&payment("evt_proxied")).status, 500);
    wait_for("its attempt", || rig.list("sources/stripe/deliveries").pop());

    let browser = signed_in(&rig);
    browser.sees("the upstream of stripe failed");
    for (page, name) in
        [("sources/stripe", "proxy"), ("events/stripe/evt_proxied", "proxied-event")]
    {
        browser.open(&format!("http://{}/#/{page}", rig.admin));
        browser.sees("evt_proxied");
        browser.sees("500");
        browser.fits_wide_and_narrow(name);
    }
    assert_eq!(browser.evaluate("window.ran ?? 0"), 0);
    browser.has_no_complaints();
}
