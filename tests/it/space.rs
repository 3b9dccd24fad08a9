//! What events take on disk: compression, and giving space back.

use std::fs;

use serde_json::json;

use crate::support::endpoint::Endpoint;
use crate::support::gateway::{PRINT, Setup};
use crate::support::senders::*;
use crate::support::wait_until;

#[test]
fn payloads_are_stored_compressed_and_are_still_searched_and_delivered_as_sent() {
    let gateway = Setup::new(PRINT).start();
    // Together they are more than a search decompresses at a time.
    let requests = Vec::from_iter((0..5).map(|n| padded_payment(&format!("marker-{n}"), 900_000)));
    requests.iter().for_each(|request| gateway.send(request).is_new());
    gateway.send(&payment("small")).is_new();

    assert!(gateway.setup.count("SELECT CAST(max(length(bytes)) AS BIGINT) FROM payloads") < 1000);
    assert!(
        requests
            .iter()
            .zip(gateway.printed())
            .all(|(sent, (_, printed))| sent.body == printed.as_bytes())
    );
    let ids = |query: &str| {
        Vec::from_iter(gateway.list(&format!("events?{query}")).iter().map(|it| it["id"].clone()))
    };
    assert_eq!(ids("q=marker-0"), ["marker-0"]);
    assert_eq!(ids("q=xxx&limit=2"), ["marker-4", "marker-3", "marker-2", "marker-1", "marker-0"]);
    assert_eq!(ids("q=intent&subject=pi_small"), ["small"]);
    assert_eq!(ids("q=xxx&subject=pi_small"), [""; 0]);
}

#[test]
fn a_text_search_among_many_events_with_one_subject_goes_through_them_all() {
    let gateway = Setup::new("sources.stripe.rate_limit = 'off'\nlog.receipts = false").start();
    let mut connection = gateway.connect();
    for n in 0..520 {
        connection.send(&stripe(payment_body_about(&format!("({n})"), "pi_1"))).unwrap().is_new();
    }
    for filter in ["", "&subject=pi_1"] {
        for n in [0, 19, 20, 519] {
            assert_eq!(gateway.list(&format!("events?q=({n}){filter}")).len(), 1, "{n} {filter}");
        }
    }
}

#[test]
fn a_damaged_event_is_dead_with_the_reason_and_holds_up_no_other() {
    let endpoint = Endpoint::start();
    let gateway = Setup::new(&crate::forwarding::app("app", &endpoint.url, "")).start();
    gateway.wait_for_destinations();
    gateway.post("destinations/app/pause", json!({}));
    ["payload", "head", "whole"].iter().for_each(|id| gateway.send(&payment(id)).is_new());
    gateway.setup.execute("UPDATE payloads SET bytes = substr(bytes, 1, 30) WHERE event = 1");
    gateway.setup.execute(match gateway.setup.is_on_postgres() {
        true => "UPDATE events SET head = '' WHERE seq = 2",
        false => "UPDATE events SET compressed_head = substr(compressed_head, 1, 30) WHERE seq = 2",
    });
    gateway.post("destinations/app/resume", json!({}));
    gateway.wait_until_delivered();
    assert_eq!(endpoint.ids(), ["whole"]);
    for id in ["payload", "head"] {
        assert_eq!(
            gateway.get(&format!("events/stripe/{id}"))["event"]["data"]["payload_damaged"],
            true
        );
        let delivery = gateway.delivery(id);
        assert_eq!(
            (&delivery["state"], &delivery["detail"]),
            (&json!("dead"), &json!("the stored event is damaged"))
        );
    }
    gateway.wait_for_log("is damaged");
    gateway.wait_for_metric(r#"deliveries_total{destination="app",outcome="dead"}"#, 2);
}

#[test]
fn the_file_shrinks_once_retention_has_emptied_most_of_it() {
    let gateway = Setup::new(&format!("{PRINT}rejections.keep = '1s'")).on_sqlite().start();
    (0..40).for_each(|n| gateway.send(&bulky_payment(&n.to_string(), 1 << 20)).is_new());
    gateway.wait_until_delivered();
    let size = || fs::metadata(gateway.setup.path("data/hookward.db")).unwrap().len();
    wait_until("the file to grow", || size() > 12 << 20);

    gateway.setup.execute("UPDATE events SET received_at = 0, signed_at = 0 WHERE seq < 40");
    wait_until("the file to shrink", || size() < 6 << 20);
    assert_eq!(
        gateway
            .setup
            .count("SELECT count(*) FROM pragma_integrity_check WHERE integrity_check <> 'ok'"),
        0
    );
    assert_eq!(gateway.list("events?q=payment_intent").len(), 1);
}
