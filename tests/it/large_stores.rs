//! A large store of the first release is upgraded, compacted and moved, and each step is killed once.
//!
//! `make check-migration` runs this with a million events.

use std::fs::{self, File};
use std::os::unix::process::ExitStatusExt;
use std::time::Instant;

use rusqlite::functions::{Context, FunctionFlags};
use sha2::{Digest, Sha256};

use crate::faults::setting;
use crate::released;
use crate::support::gateway::Setup;
use crate::support::postgres::Postgres;
use crate::support::wait_until;

const FIRST: usize = 101;

fn large_store(events: usize) -> Setup {
    let (setup, last) = (released::on_sqlite(""), FIRST + events - 1);
    let store = rusqlite::Connection::open(setup.path("data/hookward.db")).unwrap();
    let key = |call: &mut Context<'_>| {
        let digest = Sha256::digest(call.get::<String>(0)?);
        Ok(i64::from_be_bytes(digest[..8].try_into().unwrap()) >> 16)
    };
    store.create_scalar_function("key_of", 1, FunctionFlags::SQLITE_UTF8, key).unwrap();
    store.execute_batch(&format!(
        r#"PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;
           WITH RECURSIVE numbers (n) AS (SELECT {FIRST} UNION ALL SELECT n + 1 FROM numbers WHERE n < {last})
           INSERT INTO events SELECT n, source, 'evt_' || n, type, 'pi_' || n, received_at + n, signed_at, traceparent, 2400,
               replace(replace(head, 'plain', n), '"data":{{', '"data":{{"booking_id":"b-' || n || '",') FROM numbers, events WHERE seq = 1;
           INSERT INTO payloads (event, is_json, bytes)
           SELECT seq, 1, CAST(printf('{{"id":"evt_%d","noise":"%s","rest":"%1600s"}}', seq, hex(randomblob(200)), '') AS BLOB) FROM events WHERE seq >= {FIRST};
           INSERT INTO deliveries (event, destination, state, due_at, queued_at) SELECT seq, 'stdout', 'delivered', 0, received_at FROM events WHERE seq >= {FIRST};
           INSERT INTO lookups SELECT key_of(id), seq FROM events UNION SELECT key_of(subject), seq FROM events WHERE subject IS NOT NULL;
           UPDATE marks SET value = {last} WHERE name = 'indexed_through';
           PRAGMA journal_mode = WAL"#
    )).unwrap();
    setup
}

/// Runs a command, and kills it as soon as it has said `progress`.
fn interrupt(setup: &Setup, arguments: &[&str], progress: &str) {
    let log = setup.path("interrupted.log");
    let mut command = setup.command(arguments);
    let mut child = command.stderr(File::create(&log).unwrap()).spawn().unwrap();
    let said = || fs::read_to_string(&log).unwrap();
    let started = Instant::now();
    while !said().contains(progress) {
        assert!(
            child.try_wait().unwrap().is_none() && started.elapsed().as_secs() < 600,
            "no {progress:?} in {}",
            said()
        );
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    child.kill().unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(9), "it had ended already: {}", said());
    println!("{} was killed after:\n{}", arguments[0], said());
}

fn timed(setup: &Setup, arguments: &[&str]) {
    let (started, said) = (Instant::now(), setup.run(arguments).succeeds());
    println!("{} took {:.0?}: {said}", arguments[0], started.elapsed());
}

/// Every row is counted, and a hundred events are found by their booking and read back.
fn read_back(setup: &Setup, events: usize) -> Vec<serde_json::Value> {
    let mut gateway = setup.start();
    for table in ["events WHERE seq", "payloads WHERE event", "deliveries WHERE event"] {
        assert_eq!(setup.count(&format!("SELECT count(*) FROM {table} >= {FIRST}")), events as i64);
    }
    let read = |n| {
        let [found] = gateway.list(&format!("events?ref=b-{n}")).try_into().unwrap();
        assert_eq!(found["id"], format!("evt_{n}"));
        let record = gateway.get(&format!("events/stripe/evt_{n}"));
        assert_eq!(record["event"]["data"]["payload"]["id"], found["id"]);
        record
    };
    let sample = (FIRST..FIRST + events).step_by(events / 100).map(read).collect();
    gateway.stop();
    sample
}

#[test]
fn every_migration_shows_progress_and_survives_being_killed() {
    let events = setting("STORE_EVENTS", 10_000);
    let setup = large_store(events);
    // The upgrade of a small store is over before it has any progress to report.
    interrupt(
        &setup,
        &["serve"],
        if events > 500_000 { r#""step""# } else { "upgrading the store" },
    );
    let started = Instant::now();
    let mut gateway = setup.start();
    println!("the upgrade took {:.0?}:\n{}", started.elapsed(), gateway.log());
    gateway.stop();
    let before = read_back(&setup, events);

    let size = || fs::metadata(setup.path("data/hookward.db")).unwrap().len();
    let size_before = size();
    for progress in [" events", "Rewriting"] {
        interrupt(&setup, &["compact"], progress);
        assert_eq!(read_back(&setup, events), before);
    }
    // A program that has the store open must go on seeing the same file.
    let onlooker = rusqlite::Connection::open(setup.path("data/hookward.db")).unwrap();
    timed(&setup, &["compact"]);
    let layout = "SELECT page_size, auto_vacuum FROM pragma_page_size, pragma_auto_vacuum";
    assert_eq!(onlooker.query_row(layout, [], |row| row.try_into()), Ok((4096, 2)));
    drop(onlooker);
    assert!(size() < size_before / 2, "{} of {size_before}", size());
    assert_eq!(read_back(&setup, events), before);

    let url = Postgres::shared().new_database();
    let migrate = ["migrate", "--from", "data/hookward.db", "--to", &url];
    interrupt(&setup, &migrate, " rows");
    let moved = setup.clone().on_postgres(&url);
    wait_until("its session to end", || {
        moved.count("SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND backend_type = 'client backend'") == 1
    });
    timed(&setup, &migrate);
    assert_eq!(read_back(&moved, events), before);
}
