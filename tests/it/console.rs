//! The console, in a real browser.

use serde_json::json;

use crate::support::broker::Broker;
use crate::support::browser::{Browser, ENTER, ESCAPE, TAB};
use crate::support::endpoint::Endpoint;
use crate::support::gateway::with_sources;
use crate::support::rig::{Rig, destination};
use crate::support::senders::*;
use crate::support::{now, wait_for, wait_until};

fn at_sign_in(rig: &Rig) -> Browser {
    let browser = Browser::start();
    browser.open(&format!("http://{}/", rig.admin));
    browser.is_on("Sign in");
    browser
}

fn sign_in(browser: &Browser, rig: &Rig) {
    browser.press(&[rig.cli(&["token"]).succeeds().trim(), ENTER]);
    browser.sees("Sign out");
}

pub fn signed_in(rig: &Rig) -> Browser {
    let browser = at_sign_in(rig);
    sign_in(&browser, rig);
    browser
}

#[test]
fn only_the_right_token_opens_it_and_a_new_gateway_says_what_to_do() {
    let rig = Rig::start("");
    let browser = at_sign_in(&rig);
    browser.sees("hookward token");
    browser.press(&["not-the-token", ENTER]);
    assert!(!browser.sees("does not accept this token").contains("Sign out"));
    assert!(browser.complaints().concat().contains("401"));

    sign_in(&browser, &rig);
    assert!(browser.sees("/api/webhooks/stripe").contains("hookward send "));
    browser.is_on("Waiting for the first event");
    assert_eq!(browser.evaluate("[document.cookie, localStorage.length]"), json!(["", 0]));

    rig.send(&payment("first")).is_new();
    browser.is_on("Overview");
    browser.sees("rabbitmq");
    wait_until("the event to be charted", || {
        browser.evaluate("document.querySelectorAll('.chart rect.accepted').length") == 1
    });
    browser.click("Sources");
    browser.sees("1 accepted");
    browser.has_no_complaints();

    browser.evaluate("sessionStorage.setItem(sessionStorage.key(0), 'since-replaced')");
    browser.is_on("Sign in");
}

#[test]
fn a_hostile_event_is_found_shown_inert_and_replayed() {
    let (id, kind) = ("<img src=x onerror=window.ran=1>/?#%", "<script>window.ran=1</script>");
    let body = format!(
        r#"{{"id":"{id}","type":"{kind}","note":"needle {kind}{id}","name":"a{}b",
            "big":18446744073709551617,"huge":1e400,"twice":1,"twice":[ ],"half":"\ud800\""}}"#,
        '\u{202e}'
    );
    let rig = Rig::start("");
    rig.send(&stripe(&body)).is_new();
    rig.send(&payment("bystander")).is_new();
    assert_eq!(rig.messages().len(), 2);

    let browser = signed_in(&rig);
    browser.click("Events");
    browser.sees("bystander");
    browser.click("Text in the payload");
    browser.press(&["needle", ENTER]);
    browser.sees("Replay matching…");
    assert!(!browser.sees(id).contains("bystander"));
    assert_eq!(browser.evaluate("location.hash"), "#/events?q=needle");
    assert_eq!(browser.focused(), "Text in the payload");

    browser.click(id);
    let shown = browser.sees("Deliveries");
    let note = format!(r#""note": "needle {kind}{id}","#);
    for line in [
        note.as_str(),
        r#""name": "a\u202eb","#,
        r#""big": 18446744073709551617,"#,
        r#""huge": 1e400,"#,
        r#""twice": 1,"#,
        r#""twice": [],"#,
        r#""half": "\ud800\"""#,
    ] {
        assert!(shown.lines().any(|it| it.trim() == line), "no {line} in {shown}");
    }
    browser.is_on(&format!("stripe.{kind}"));
    let effects = "['ran' in window, document.querySelectorAll('main :is(img, script)').length]";
    assert_eq!(browser.evaluate(effects), json!([false, 0]));

    browser.click("Replay…");
    browser.click("Replay");
    browser.sees("Queued for rabbitmq");
    let replayed = wait_for("the replay", || rig.messages().pop());
    assert_eq!(replayed.id(), id);
    assert!(replayed.payload.contains("18446744073709551617"));

    browser.click("Erase…");
    browser.click("Erase");
    assert!(!browser.sees("cannot be replayed").contains("needle"));
    browser.has_no_complaints();
}

#[test]
fn the_list_keeps_up_without_taking_the_focus_and_a_bulk_replay_sends_what_it_counted() {
    let rig = Rig::start("");
    rig.send(&padded_payment("large", 4 << 20)).is_new();
    rig.send(&report("other")).is_new();
    let browser = signed_in(&rig);
    browser.open(&format!("http://{}/#/events?source=stripe", rig.admin));
    browser.sees("large");
    wait_until("Tab to reach the event", || {
        browser.press(&[TAB]);
        browser.focused() == "large"
    });
    rig.send(&payment("newer")).is_new();
    browser.sees("newer");
    assert_eq!(browser.focused(), "large");

    browser.click("Replay matching…");
    browser.sees("Replay 2 events?");
    browser.press(&[ESCAPE]);
    assert_eq!(browser.focused(), "Replay matching…");
    browser.press(&[ENTER]);
    browser.sees("Replay 2 events?");
    rig.send(&payment("uncounted")).is_new();
    assert_eq!(rig.messages().len(), 4);
    browser.click("Replay");
    browser.sees("2 of 2. Finished.");
    let mut replayed = Vec::from_iter(rig.messages().iter().map(|it| it.id().to_owned()));
    replayed.sort();
    assert_eq!(replayed, ["large", "newer"]);

    browser.click("Close");
    browser.click("large");
    let at_first = browser.sees("Show more").len();
    browser.click("Show more");
    assert!((at_first + 1..1 << 20).contains(&browser.text().len()));
    browser.has_no_complaints();
}

#[test]
fn a_refusal_shows_its_diagnosis_and_is_rescued_once_the_secret_is_fixed() {
    let rig = Rig::start("");
    let request = stripe_with(CHECKR_SECRET, now(), payment_body("misfiled"));
    rig.send(&request).is_refused(400, "invalid_signature");
    let browser = signed_in(&rig);
    browser.click("Rejections");
    browser.sees("invalid_signature from 127.0.0.1");
    let diagnosis = browser.evaluate("document.querySelector('tbody a').innerText");
    let diagnosis = diagnosis.as_str().unwrap();
    assert!(diagnosis.contains("checkr"), "{diagnosis}");

    browser.click(diagnosis);
    browser.is_on("Refused request");
    assert!(browser.sees("pi_misfiled").contains(diagnosis));
    browser.click("Rescue…");
    browser.sees("No new event would be stored");
    browser.click("Close");

    let broker = destination(&format!("'{}'", Broker::shared().url()), &rig.exchange);
    assert!(rig.reload(&with_sources(&broker).replace(STRIPE_SECRET, CHECKR_SECRET)));
    browser.click("Rescue…");
    browser.click("Rescue");
    browser.sees("Rescued 1 request");
    assert_eq!(wait_for("the rescued event", || rig.messages().pop()).id(), "misfiled");
    browser.has_no_complaints();
}

#[test]
fn a_subscription_is_created_listed_used_paused_and_deleted() {
    let rig = Rig::start("subscriptions = { allow_private = true, allow_http = true }");
    let endpoint = Endpoint::start();
    let url = format!("{}/hooks", endpoint.url);
    let browser = signed_in(&rig);
    browser.click("Subscriptions");
    browser.click("New subscription…");
    browser.press(&[&url, TAB, "payment.#", ENTER]);
    browser.sees("not shown again");
    let secret = browser.evaluate("document.querySelector('dialog[open] code').innerText");
    browser.click("Close");
    assert!(browser.sees(&url).contains("payment.#"));

    rig.send(&payment("forwarded")).is_new();
    assert_eq!(endpoint.wait_for(1)[0].target, "/hooks");

    browser.click(&url);
    assert!(!browser.sees("Signed as").contains("Partitions"));
    browser.click("Edit…");
    browser.click("Partitions");
    browser.evaluate("document.activeElement.select()");
    browser.press(&["3", ENTER]);
    browser.sees("Subscription saved");
    browser.sees("Partitions");
    assert_eq!(rig.list("webhooks")[0]["partitions"], 3);
    browser.click("Details");
    browser.sees("thanks");
    browser.reload();
    assert!(!browser.sees("forwarded").contains(secret.as_str().unwrap()));

    let name = browser.evaluate("document.querySelector('h1').textContent");
    browser.click("Overview");
    browser.click(name.as_str().unwrap());
    browser.sees("forwarded");

    browser.click("Subscriptions");
    browser.click(&url);
    browser.click("Pause");
    browser.sees("Resume");
    browser.has_no_complaints(); // now, as a refresh may race the deletion and get a 404
    browser.click("Delete…");
    browser.click("Delete");
    browser.sees("No subscriptions yet");
}

#[test]
fn a_destination_is_paused_and_resumed_and_one_delivery_discarded_meanwhile() {
    let rig = Rig::start("");
    let browser = signed_in(&rig);
    browser.click("Pause");
    browser.sees("until you resume it");
    browser.evaluate("document.querySelector('dialog[open] form').requestSubmit()");
    browser.sees("Resume");
    ["wanted", "given-up"].iter().for_each(|id| rig.send(&payment(id)).is_new());

    browser.evaluate("location.hash = '/events/stripe/given-up'");
    browser.click("Discard…");
    browser.click("Discard");
    browser.sees("discarded by an operator");
    browser.click("Overview");
    browser.click("Resume");
    assert_eq!(rig.only_message().id(), "wanted");
    browser.has_no_complaints();
}
