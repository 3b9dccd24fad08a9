//! Every transition of a booking.

use std::collections::HashSet;

use super::stage::{Stage, orders};
use super::webhooks::{payment, payment_event};
use crate::support::senders::{noise, stripe};

const TABLES: [&str; 3] = ["bookings", "slots", "payment_events"];

/// Events, and the row that they end in.
const STORIES: [(&str, &str); 21] = [
    ("authorized", "authorized pi1 0 0 held"),
    ("authorized succeeded", "confirmed pi1 50000 0 held"),
    ("failed:declined@1 failed:expired@2", "payment_failed pi1 expired No. 0 0 held"),
    ("failed:declined failed:expired", "payment_failed pi1 expired No. 0 0 held"),
    ("failed:declined authorized succeeded", "confirmed pi1 50000 0 held"),
    ("succeeded@1 failed:declined@2", "confirmed pi1 50000 0 held"),
    ("failed:declined authorized canceled", "canceled pi1 0 0 free"),
    ("authorized released canceled", "canceled pi1 0 0 free"),
    ("succeeded refunded:20000", "confirmed pi1 50000 20000 partially_refunded held"),
    (
        "authorized succeeded refunded:20000 refunded:50000",
        "confirmed pi1 50000 50000 refunded held",
    ),
    ("authorized refunded:20000", "authorized pi1 0 20000 partially_refunded held"),
    ("succeeded opened", "confirmed pi1 50000 0 open needs_response 30000 held"),
    ("succeeded opened updated", "confirmed pi1 50000 0 open under_review 30000 held"),
    ("succeeded opened closed:lost updated@9", "confirmed pi1 50000 0 closed lost 30000 held"),
    ("succeeded closed:won@1 opened@2", "confirmed pi1 50000 0 open needs_response 30000 held"),
    ("failed:declined 2/succeeded", "confirmed pi2 50000 0 held"),
    ("authorized canceled@2 2/succeeded@1", "confirmed pi2 50000 0 held"),
    ("canceled 2/authorized", "authorized pi2 0 0 held"),
    ("canceled 2/failed:declined@1", "canceled pi1 0 0 free"),
    ("canceled 2/authorized 2/canceled@1", "canceled pi2 0 0 free"),
    (
        "succeeded 2/succeeded@1 2/refunded:50000",
        "confirmed pi2 100000 50000 partially_refunded held",
    ),
];

fn row(stage: &Stage, id: &str) -> String {
    stage.row(&format!(
        "SELECT status, left(payment_id, 3), failure_code, failure_message, amount_captured,
             amount_refunded, refund_status, dispute_status, dispute_detail, amount_disputed,
             (SELECT CASE booking_id WHEN b.id THEN 'held' ELSE coalesce(booking_id, 'free') END
              FROM slots WHERE id = b.slot_id)
         FROM bookings b WHERE id = '{id}'"
    ))
}

#[test]
fn every_order_of_events_ends_in_the_same_row_and_repeats_do_nothing() {
    let stage = Stage::new("booking", "");
    let handler = stage.start("");
    let (mut cases, mut sent) = (Vec::new(), 0);
    for (story, expected) in STORIES {
        for order in orders(&story.split(' ').collect::<Vec<_>>()) {
            let id = format!("b{}", cases.len());
            stage.book(&id);
            order.iter().for_each(|step| stage.send(&payment(&id, step)));
            sent += order.len();
            cases.push((id, order, expected));
        }
    }
    stage.wait_until_processed(sent);
    for (id, order, expected) in &cases {
        assert_eq!(row(&stage, id), *expected, "{order:?}");
        // Nobody hears of an earlier stage after a confirmation.
        let notices = stage.notices(id);
        let later = notices.iter().skip_while(|notice| !notice.ends_with("confirmed")).skip(1);
        for notice in later {
            assert!(notice.starts_with("staff") || notice.ends_with("refunded"), "{notices:?}");
        }
    }

    stage.assert_repeats_do_nothing(&handler, sent, &TABLES);
}

#[test]
fn copies_that_race_over_shuffled_and_repeated_events_agree() {
    let stage = Stage::new("booking", "");
    let steps =
        ["failed:declined", "authorized", "succeeded", "refunded:20000", "opened", "closed:won"];
    let ids: Vec<_> = (0..20).map(|n| format!("b{n}")).collect();
    let mut random = fastrand::Rng::with_seed(2);
    let handlers = [(); 3].map(|()| stage.start(""));
    handlers.iter().for_each(|handler| drop(handler.wait_for(1, "consuming")));
    for id in &ids {
        stage.book(id);
        // Neighbours in the queue go to different copies, which then want the same row.
        let mut steps = steps;
        random.shuffle(&mut steps);
        steps.iter().for_each(|step| stage.send(&payment(id, step)));
        stage.repeat_all();
    }
    stage.wait_until_processed(ids.len() * steps.len());
    for id in &ids {
        let expected = "confirmed pi1 50000 20000 partially_refunded closed won 30000 held";
        assert_eq!(row(&stage, id), expected);
        let notices = stage.notices(id);
        assert!(notices.contains(&"customer ana booking_confirmed".to_owned()), "{notices:?}");
        assert_eq!(notices.iter().collect::<HashSet<_>>().len(), notices.len(), "{notices:?}");
    }
    assert!(handlers.iter().all(|handler| handler.count("applied") > 0));
    stage.take_dead(0);
}

#[test]
fn each_change_has_its_notification() {
    let stage = Stage::new("booking", "");
    let _handler = stage.start("");
    let steps = "failed:declined canceled 2/authorized 2/succeeded 2/refunded:20000 2/refunded:50000 2/opened 2/updated 2/closed:won 3/succeeded";
    stage.book("b");
    steps.split(' ').for_each(|step| stage.send(&payment("b", step)));
    stage.wait_until_processed(10);
    assert_eq!(
        stage.notices("b"),
        [
            "customer ana payment_failed",
            "customer ana booking_canceled",
            "customer ana payment_authorized",
            "customer ana booking_confirmed",
            "customer ana payment_refunded",
            "customer ana payment_refunded",
            "staff dispute_opened",
            "staff dispute_closed",
            "staff paid_twice",
        ]
    );
    let reason = "SELECT details->>'failure_code', event_id FROM notification_outbox WHERE kind = 'payment_failed'";
    assert_eq!(stage.row(reason), "declined b:failed:declined");
}

#[test]
fn payments_neither_undo_the_applications_work_nor_take_back_a_lost_slot() {
    let stage = Stage::new("booking", "");
    let _handler = stage.start("");
    ["lost", "withdrawn", "done", "cash", "rival"].iter().for_each(|id| stage.book(id));
    stage.send(&payment("lost", "canceled"));
    stage.wait_until_processed(1);
    stage.execute(
        "UPDATE slots SET booking_id = NULL WHERE id IN ('rival', 'withdrawn');
         UPDATE slots SET booking_id = 'rival' WHERE id = 'lost';
         UPDATE bookings SET status = 'canceled' WHERE id = 'withdrawn';
         UPDATE bookings SET status = 'completed' WHERE id = 'done';
         UPDATE bookings SET status = 'confirmed' WHERE id = 'cash'",
    );
    for (id, step) in [
        ("lost", "2/succeeded"),
        ("withdrawn", "canceled"),
        ("withdrawn", "2/succeeded"),
        ("done", "succeeded"),
        ("cash", "canceled"),
    ] {
        stage.send(&payment(id, step));
    }
    stage.wait_until_processed(6);
    assert_eq!(row(&stage, "lost"), "canceled pi2 50000 0 rival");
    assert_eq!(stage.notices("lost"), ["customer ana booking_canceled", "staff paid_but_canceled"]);
    assert_eq!(row(&stage, "withdrawn"), "canceled pi2 50000 0 free");
    assert_eq!(stage.notices("withdrawn"), ["staff paid_but_canceled"]);
    assert_eq!(row(&stage, "done"), "completed pi1 50000 0 held");
    assert_eq!(row(&stage, "cash"), "confirmed pi1 0 0 held");

    // The slot coming free again does not let the refund revive the booking.
    stage.execute("UPDATE slots SET booking_id = NULL WHERE id = 'lost'");
    stage.send(&payment("lost", "2/refunded:50000"));
    stage.wait_until_processed(7);
    assert_eq!(row(&stage, "lost"), "canceled pi2 50000 50000 refunded free");
}

#[test]
fn ids_are_cleared_after_thirty_days_and_a_repeat_still_does_nothing() {
    let stage = Stage::new("booking", "");
    stage.book("b");
    let handler = stage.start("");
    // An objection notifies whether or not the row changes.
    let mut event = payment_event("b", "succeeded");
    event["account"] = "acct_other".into();
    stage.send(&stripe(event.to_string()));
    handler.wait_for(1, "unchanged");
    drop(handler);
    stage.execute(
        "UPDATE processed_webhook_events SET processed_at = now() - interval '31 days';
         INSERT INTO processed_webhook_events
         SELECT 'old', n, now() - interval '31 days' FROM generate_series(1, 2500) n;
         INSERT INTO processed_webhook_events VALUES ('young', '1', now() - interval '29 days')",
    );
    let handler = stage.start("");
    stage.wait_until_processed(1);
    assert_eq!(stage.row("SELECT source FROM processed_webhook_events"), "young");
    let before = stage.dump(&TABLES);
    stage.repeat_all();
    handler.wait_for(1, "repeat");
    assert_eq!(stage.dump(&TABLES), before);
}

#[test]
fn no_content_wedges_the_handler_or_reaches_its_log() {
    let stage = Stage::new("booking", "");
    let handler = stage.start("");
    stage.book("b");
    let long = noise(9000);
    let mut event = payment_event("b", "failed:ODD");
    (event["id"], event["private"]) = ("evt_ODD".into(), "EXTREMES".into());
    event["data"]["object"]["id"] = long.into();
    let odd = event
        .to_string()
        .replace("ODD", r"a\u0000")
        .replace(r#""EXTREMES""#, r#"[1e400,"\ud800",{"$serde_json::private::RawValue":0}]"#);
    stage.send(&stripe(odd));
    stage.wait_until_processed(1);
    assert_eq!(row(&stage, "b"), "payment_failed sha a\u{fffd} No. 0 0 held");

    let envelope = |kind: &str, data: &str| {
        let time = "2026-01-01T00:00:00Z";
        format!(
            r#"{{"source":"stripe","id":"x","type":"{kind}","verified":"full","time":"{time}","receivedat":"{time}","data":{data}}}"#
        )
    };
    stage.publish(b"\xff private");
    stage.publish(envelope("payment.succeeded", r#"{"amount":"private"}"#).as_bytes());
    stage.publish(envelope("payment.succeeded", r#"{"booking_id":"b"}"#).as_bytes());
    stage.publish(envelope("payment.of_a_later_version", "{}").as_bytes());
    stage.take_dead(3);
    handler.wait_for(1, "ignored");
    stage.send(&payment("b", "succeeded"));
    stage.wait_until_processed(2);
    assert_eq!(stage.status("b"), "confirmed");
    assert_eq!(handler.count("private") + handler.count("reconnecting"), 0);
}
