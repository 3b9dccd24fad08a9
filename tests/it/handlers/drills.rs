//! The incidents of `docs/tasks/incidents.md`, each from its symptom to its cure.

use std::fs;

use serde_json::json;

use super::stage::Stage;
use super::webhooks::{payment, payment_event, report, report_event};
use crate::console::signed_in;
use crate::support::browser::ENTER;
use crate::support::http::{Connection, get};
use crate::support::localstripe::{self, LocalStripe};
use crate::support::process::free_port;
use crate::support::senders::{STRIPE_SECRET, checkr, stripe_with};
use crate::support::{in_repository, now, wait_until};

const COLLECT: &str = "destinations.rabbitmq.collect_dead = true\n";

/// The statements in the manual's SQL block that holds `text`.
fn sql_in_the_manual(text: &str) -> Vec<String> {
    let manual = fs::read_to_string(in_repository("docs/tasks/incidents.md")).unwrap();
    let mut blocks = manual.split("```sql\n").skip(1).map(|it| it.split("```").next().unwrap());
    let lines = blocks.find(|block| block.contains(text)).unwrap().lines();
    lines.filter(|line| line.contains(';')).map(str::to_owned).collect()
}

fn wait_until_confirmed(stage: &Stage, booking: &str) {
    wait_until("the booking to be confirmed", || stage.status(booking) == "confirmed");
}

#[test]
fn paid_but_not_confirmed_in_the_browser() {
    let stage = Stage::new("booking", COLLECT);
    let handler = stage.start("--retries 2");
    stage.book("b-420");
    let forged =
        stripe_with("another secret", now(), payment_event("b-42", "authorized").to_string());
    stage.rig.send(&forged).is_refused(400, "invalid_signature");
    for booking in ["b-42", "b-420"] {
        stage.send(&payment(booking, "succeeded"));
    }
    assert_eq!(handler.wait_for(1, r#""outcome":"dead""#)["booking_id"], "b-42");
    assert_eq!(stage.rig.wait_for_log("a consumer gave up")["booking_id"], "b-42");
    assert_eq!(stage.rig.logged("b-42:succeeded")[0]["booking_id"], "b-42");
    stage.rig.cli(&["status"]).fails_saying(&["needs attention"]);
    let cause = format!(
        "{} gave up at try 3: its booking or check is not in the database",
        stage.queue("booking")
    );
    assert!(stage.rig.cli(&["find", "b-42"]).succeeds().contains(&cause));

    let browser = signed_in(&stage.rig);
    browser.sees("Consumers");
    browser.fits_wide_and_narrow("overview");
    browser.evaluate("document.querySelector('[name=ref]').focus()");
    browser.press(&["b-42", ENTER]);
    let page = browser.sees(&cause);
    assert!(page.contains("Refused request") && !page.contains("b-420"), "{page}");
    browser.fits_wide_and_narrow("timeline");

    stage.book("b-42");
    browser.click("Replay");
    wait_until_confirmed(&stage, "b-42");
    browser.sees("delivered");
    assert_eq!(
        stage.rig.client.drain(&stage.queue("copies")).len(),
        2,
        "no other queue gets it again"
    );

    browser.click("Erase all of it…");
    browser.click("Continue");
    browser.sees("Erase 1 event and 1 refused request?");
    browser.fits_wide_and_narrow("erase");
    browser.click("Erase");
    browser.click("Close");
    browser.sees("Nothing has this id");
    browser.click("Audit");
    assert!(browser.sees("POST /v1/erasures").contains("/replay"));
    browser.fits_wide_and_narrow("audit");
    browser.has_no_complaints();
}

#[test]
fn the_manuals_queries_find_the_payments_that_confirmed_nothing() {
    let stage = Stage::new("booking", "");
    let _handler = stage.start("");
    ["fine", "dear"].iter().for_each(|id| stage.book(id));
    stage.execute("UPDATE bookings SET amount = 90000 WHERE id = 'dear'");
    let mut nameless = payment_event("none", "succeeded");
    nameless["data"]["object"]["metadata"] = json!({});
    stage.send(&crate::support::senders::stripe(nameless.to_string()));
    ["fine", "dear"].iter().for_each(|id| stage.send(&payment(id, "succeeded")));
    stage.wait_until_processed(3);
    let [unmatched, uncounted] = sql_in_the_manual("objection").try_into().unwrap();
    assert_eq!(stage.rows(&unmatched), ["stripe pi1_none"]);
    assert!(stage.row(&uncounted).starts_with("dear pi1_dear "));

    sql_in_the_manual("THE_PERSON")[..3]
        .iter()
        .for_each(|sql| stage.execute(&sql.replace("THE_PERSON", "ana")));
    assert!(!stage.dump(&["bookings"]).concat().contains("ana"));
}

#[test]
fn the_consumer_has_stopped() {
    let stage = Stage::new("booking", "");
    let (rig, queue) = (&stage.rig, stage.queue("booking"));
    let series = |name: &str| format!(r#"queue_{name}{{destination="rabbitmq",queue="{queue}"}}"#);
    stage.book("b-1");
    stage.send(&payment("b-1", "succeeded"));
    rig.wait_for_metric(&series("messages"), 1);
    assert_eq!(rig.metric(&series("consumers")), Some(0.0));
    let warning = format!("{queue} has messages and no consumer");
    let status = rig.cli(&["status"]);
    assert!(status.stdout.contains(&warning) && status.code == Some(1));
    assert!(rig.cli(&["find", "b-1"]).succeeds().contains(&warning));

    let address = std::net::SocketAddr::from(([127, 0, 0, 1], free_port()));
    let _handler = stage.start(&format!("--metrics-listen {address}"));
    wait_until_confirmed(&stage, "b-1");
    rig.wait_for_metric(&series("consumers"), 1);
    wait_until("all to be well", || rig.cli(&["status"]).code == Some(0));

    let scrape = || Connection::open(address).unwrap().send(&get("/metrics")).unwrap().body;
    let value = |start: &str| {
        let line = scrape()
            .lines()
            .find(|line| line.starts_with(&format!("webhook_handler_{start}")))
            .map(str::to_owned);
        line.unwrap().rsplit(' ').next().unwrap().parse::<u32>().unwrap()
    };
    assert_eq!(
        [
            r#"events_total{outcome="applied""#,
            "processing_seconds_count",
            "database_failures_total"
        ]
        .map(value),
        [1, 1, 0]
    );
    stage.execute("ALTER TABLE processed_webhook_events RENAME TO elsewhere");
    stage.send(&payment("b-1", "refunded:100"));
    wait_until("a failure to be counted", || value("database_failures_total") > 0);
    for file in ["grafana/alerts.yml", "docs/tasks/monitoring.md"] {
        let (text, scraped) = (fs::read_to_string(in_repository(file)).unwrap(), scrape());
        let words = text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
        let names = Vec::from_iter(words.filter(|word| word.starts_with("webhook_handler_")));
        assert!(
            names.len() >= 3 && names.iter().all(|name| scraped.contains(name)),
            "{file}: {names:?}"
        );
    }
}

#[test]
fn the_gateway_was_down_until_stripes_retries_ran_out() {
    let stripe = LocalStripe::start();
    let catch_up = format!(
        "sources.stripe.catch_up = {{ api_key = '{}', api_url = 'http://{}', every = '1h', delay = '0s' }}",
        localstripe::KEY,
        stripe.address
    );
    let mut stage = Stage::new("booking", &catch_up);
    let _handler = stage.start("--accept-test-mode");
    ["before", "during", "later"].iter().for_each(|id| stage.book(id));
    stage.rig.wait_for_metric("catch_up_ok", 1);
    stripe.send_webhooks_to(stage.rig.public);
    stripe.pay("before");
    wait_until_confirmed(&stage, "before");

    stage.rig.stop();
    stripe.send_webhooks_to(([127, 0, 0, 1], free_port()).into());
    stripe.pay("during");
    stripe.post("/v1/customers", "description=not+mapped");
    // An hour passes.
    stage.rig.setup.execute("UPDATE catch_ups SET started_at = started_at - 3600000, through = through - 3600000, ran_at = ran_at - 3600000");
    stage.rig.gateway = stage.rig.setup.start();
    wait_until_confirmed(&stage, "during");
    stage.rig.wait_for_metric("missed_webhooks_total", 1);
    assert!(stage.rig.cli(&["find", "during"]).succeeds().contains("its webhook never came"));

    stripe.pay("later");
    stage.rig.cli(&["find", "later"]).fails_saying(&["catch-up"]);
    let browser = signed_in(&stage.rig);
    browser.click("Sources");
    browser.sees("1 missed webhook so far");
    browser.fits_wide_and_narrow("sources");
    browser.click("Catch up now…");
    browser.click("Fetch");
    browser.sees("Fetched 1 missing event");
    wait_until_confirmed(&stage, "later");
    let again = stage.rig.cli(&["catch-up", "stripe"]).succeeds();
    assert!(
        again.contains("has 4 events")
            && again.contains("0 were missing")
            && again.contains("1 more"),
        "{again}"
    );
    assert_eq!(stage.rig.setup.stored_events(), 3);
}

#[test]
fn rolling_a_secret() {
    let stage = Stage::new("booking", "");
    let (rig, _handler) = (&stage.rig, stage.start(""));
    let config = fs::read_to_string(rig.setup.path("hookward.toml")).unwrap();
    let listing = |secrets: &str| config.replace(&format!("['{STRIPE_SECRET}']"), secrets);
    let pay = |booking: &str, secret: &str| {
        stage.book(booking);
        rig.send(&stripe_with(secret, now(), payment_event(booking, "succeeded").to_string()))
    };
    let matched =
        |position: usize| rig.get("status")["sources"][1]["secrets"][position]["matched_at"].take();
    rig.setup.write("old", STRIPE_SECRET);
    rig.setup.write("new", "whsec_the_new_one");
    assert!(rig.reload(&listing("[{ file = 'new' }, { file = 'old' }]")));
    pay("first", STRIPE_SECRET).is_new();
    wait_until("the old secret's match", || matched(1).is_string());
    let (last_of_the_old, status) = (matched(1), rig.cli(&["status"]).stdout);
    assert!(
        status.lines().any(|line| line.split_whitespace().eq(["stripe", "new", "never"])),
        "{status}"
    );

    pay("second", "whsec_the_new_one").is_new();
    wait_until("the new secret's match", || matched(0).is_string());
    assert_eq!(matched(1), last_of_the_old);
    assert!(rig.reload(&listing("[{ file = 'new' }]")));
    pay("third", "whsec_the_new_one").is_new();
    pay("late", STRIPE_SECRET).is_refused(400, "invalid_signature");
    ["first", "second", "third"].iter().for_each(|id| wait_until_confirmed(&stage, id));

    // A new value under the same label has not matched yet.
    rig.setup.write("new", "whsec_a_third_one");
    assert!(rig.reload(&listing("[{ file = 'new' }]")));
    assert!(matched(0).is_null());
    assert!(
        !rig.get("status").to_string().contains("_one")
            && !rig.setup.store_holds("whsec_the_new_one")
    );
}

#[test]
fn erasing_a_person() {
    let stage = Stage::new("background_check", "");
    let (rig, _handler) = (&stage.rig, stage.start(""));
    let about = |step: &str| {
        let mut event = report_event("rep-7", step);
        event["id"] = format!("evt-{step}").into();
        event["data"]["object"]["candidate_id"] = "cand-7".into();
        event["data"]["object"]["name"] = "Sample Person".into();
        checkr(event.to_string())
    };
    let invitation = json!({ "id": "invited", "type": "invitation.created", "data": { "object": { "id": "inv", "candidate_id": "cand-7", "name": "Sample Person" } } });
    stage.order_check("checkr", "rep-7", "pro-7");
    stage.order_check("checkr", "rep-70", "pro-70");
    for request in [
        about("created"),
        about("completed:clear"),
        checkr(invitation.to_string()),
        report("rep-70", "completed:clear"),
    ] {
        stage.send(&request);
    }
    assert_eq!(rig.send(&about("suspended").with("X-Checkr-Signature", "00")).status, 401);
    stage.wait_until_processed(3);
    rig.wait_until_delivered();

    let trial = rig.cli(&["events", "erase", "--ref", "cand-7", "--dry-run"]).succeeds();
    assert!(
        trial.contains("Would erase 2 events and 1 refused")
            && trial.contains("only in their payload"),
        "{trial}"
    );
    rig.cli(&["events", "erase", "--ref", "cand-7", "--scan"]).fails_saying(&["--yes"]);
    assert!(rig.setup.store_holds("Sample Person"));
    let done = rig.cli(&["events", "erase", "--ref", "cand-7", "--scan", "--yes"]).succeeds();
    assert!(done.contains("Erased 3 events and 1 refused") && done.contains("backups"), "{done}");
    wait_until("every copy to be gone", || {
        !["Sample Person", "cand-7", "rep-7\""].iter().any(|it| rig.setup.store_holds(it))
    });
    rig.send(&about("completed:clear")).is_duplicate();
    assert_eq!(rig.list("events?ref=rep-70")[0]["erased"], false);

    sql_in_the_manual("THE_PERSON")[3..]
        .iter()
        .for_each(|sql| stage.execute(&sql.replace("THE_PERSON", "pro-7")));
    let left = stage
        .dump(&["professional_profiles", "background_checks", "background_check_events"])
        .concat();
    assert!(
        left.contains("pro-70") && !left.contains("Sample Person") && !left.contains("pro-7,"),
        "{left}"
    );
}
