//! One request or search must not spoil the store for the others.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use crate::support::gateway::{PRINT, Setup};
use crate::support::http::get;
use crate::support::senders::*;

#[test]
fn an_event_that_the_database_refuses_fails_alone_and_all_are_charged_once() {
    let limit = "sources.stripe.rate_limit = '1000/h'";
    let gateway = Setup::new(&format!("{PRINT}{limit}")).with_stopped_clock().start();
    gateway.setup.execute(match gateway.setup.is_on_postgres() {
        true => "ALTER TABLE events ADD CHECK (id NOT LIKE '%99')",
        false => "CREATE TRIGGER refuse BEFORE INSERT ON events WHEN new.id LIKE '%99' BEGIN SELECT RAISE(ABORT, 'no'); END",
    });
    thread::scope(|scope| {
        for sender in 0..25 {
            let mut connection = gateway.connect();
            scope.spawn(move || {
                for n in (sender..1000).step_by(25) {
                    let status = connection.send(&payment(&n.to_string())).unwrap().status;
                    assert_eq!(status, if n % 100 == 99 { 503 } else { 200 }, "event {n}");
                }
            });
        }
    });
    assert_eq!(gateway.printed().len(), 990);
    assert_eq!(gateway.send(&get("/readyz")).status, 200);
    assert!(gateway.logged("cannot write to the store").is_empty());
}

/// SQLite cuts the file back to 64 MiB when the log starts over, so it is watched all along.
#[test]
fn looping_text_searches_under_load_let_the_log_start_over() {
    let gateway = Setup::new("sources.stripe.rate_limit = 'off'").on_sqlite().start();
    let (is_done, mut largest) = (AtomicBool::new(false), 0);
    // Made once, since making it for each request would slow the load.
    let pad = noise(200 << 10);
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while !is_done.load(SeqCst) {
                    gateway.get("events?q=absent");
                }
            });
        }
        let mut connection = gateway.connect();
        let statuses = Vec::from_iter((0..1000).map(|n| {
            largest = largest
                .max(fs::metadata(gateway.setup.path("data/hookward.db-wal")).unwrap().len());
            connection.send(&payment_carrying(&n.to_string(), &pad)).map(|it| it.status).ok()
        }));
        is_done.store(true, SeqCst);
        assert_eq!(statuses, [Some(200); 1000]);
    });
    let stored = gateway.setup.count("SELECT sum(length(bytes)) FROM payloads");
    assert!(stored > 140 << 20, "compression left too little to fill the log");
    assert!(largest < 100 << 20, "the log reached {} MiB", largest >> 20);
}
