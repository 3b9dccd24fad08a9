//! 200 means that it is on disk, and the SQLite file is treated with care.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use crate::support::gateway::{Gateway, PRINT, Setup};
use crate::support::http::get;
use crate::support::senders::*;
use crate::support::strace::{self, Call};
use crate::support::wait_until;

fn sqlite(config: &str) -> Setup {
    Setup::new(config).on_sqlite()
}

/// `kill -9` spares the page cache, so only the order of system calls can show this.
#[test]
fn every_200_follows_the_sync_of_its_event() {
    let calls = "trace=pwrite64,fsync,fdatasync,write,writev,sendto,sendmsg,read,recvfrom,recvmsg";
    // Slow syncs leave an early answer plenty of time to overtake one.
    let slow_syncs = "inject=fsync,fdatasync:delay_enter=20000";
    let gateway = strace::start(sqlite(""), &["-e", calls, "-e", slow_syncs]);
    thread::scope(|scope| {
        for n in 0..24 {
            // Three copies of each, since a duplicate's 200 must wait for the first copy's sync too.
            let (mut connection, request) =
                (gateway.connect(), payment(&format!("marker-{}-", n / 3)));
            scope.spawn(move || assert_eq!(connection.send(&request).unwrap().status, 200));
        }
    });
    let trace = strace::stop(gateway);
    let markers =
        |line: &str| Vec::from_iter((0..8).filter(|n| line.contains(&format!("marker-{n}-"))));
    let mut asked = std::collections::HashMap::new();
    let (mut written, mut synced, mut answers) = (Vec::new(), Vec::new(), 0);
    for Call { text: call, starts, ends, .. } in strace::calls(&trace) {
        let socket = strace::socket_of(&call).map(str::to_owned);
        match socket {
            Some(socket) if starts && call.contains("HTTP/1.1 200") => {
                assert!(synced.contains(&asked[&socket]), "answered before the sync: {call}");
                answers += 1;
            }
            Some(socket) if ends => {
                asked.extend(markers(&call).pop().map(|marker| (socket, marker)))
            }
            None if ends && call.contains("db-wal>") && call.contains("pwrite64(") => {
                written.extend(markers(&call))
            }
            None if ends
                && call.contains("db-wal>")
                && call.contains("sync(")
                && call.contains("= 0") =>
            {
                synced.append(&mut written)
            }
            _ => {}
        }
    }
    assert_eq!(answers, 24);
}

/// A gateway whose store is on a 12 MiB disk, and a file there for taking up room.
fn on_small_disk(config: &str) -> (Gateway, String) {
    let mount = "mkdir data && mount -t tmpfs -o size=12m tmpfs data && exec \"$0\" \"$@\"";
    let gateway =
        sqlite(config).under(&["unshare", "--map-root-user", "--mount", "sh", "-c", mount]).start();
    let ballast =
        format!("/proc/{}/root{}", gateway.pid(), gateway.setup.path("data/ballast").display());
    (gateway, ballast)
}

#[test]
fn a_full_disk_gives_503_remembers_nothing_and_recovers_unaided() {
    let (gateway, ballast) = on_small_disk(&format!("{PRINT}store.min_free = 0"));
    gateway.send(&payment("before")).is_new();
    gateway.wait_until_delivered();
    assert!(fs::write(&ballast, vec![0; 12 << 20]).is_err());
    gateway.send(&bulky_payment("refused", 1 << 20)).is_refused(503, "unavailable");
    gateway.wait_for_log("disk is full");
    assert!(gateway.metric("store_errors_total") >= Some(1.0));

    fs::remove_file(ballast).unwrap();
    wait_until("readiness", || gateway.send(&get("/readyz")).status == 200);
    gateway.send(&payment("refused")).is_new();
    assert_eq!(gateway.printed_ids(), ["before", "refused"]);
}

#[test]
fn below_the_free_space_floor_only_new_events_are_refused() {
    let (gateway, ballast) = on_small_disk(&format!("{PRINT}store.min_free = '6MiB'"));
    gateway.send(&payment("before")).is_new();
    fs::write(&ballast, vec![0; 7 << 20]).unwrap();
    gateway.send(&payment("refused")).is_refused(503, "unavailable");
    gateway.send(&payment("before")).is_duplicate();
    gateway.send(&get("/readyz")).is_refused(503, "unavailable");
    assert_eq!(gateway.send(&get("/healthz")).status, 200);

    fs::remove_file(ballast).unwrap();
    wait_until("readiness", || gateway.send(&get("/readyz")).status == 200);
    gateway.send(&payment("refused")).is_new();
    assert_eq!(gateway.printed_ids(), ["before", "refused"]);
}

#[test]
fn the_store_is_its_owners_alone_and_one_gateways_alone() {
    let setup = sqlite("").under(&["sh", "-c", "umask 0 && exec \"$0\" \"$@\""]);
    let gateway = setup.start();
    gateway.send(&payment("x")).is_new();
    let files: Vec<_> =
        fs::read_dir(setup.path("data")).unwrap().map(|file| file.unwrap().path()).collect();
    assert!(files.len() >= 3);
    for path in files.iter().chain([&setup.path("data")]) {
        assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o077, 0, "{path:?}");
    }
    setup.run(&["serve"]).fails_saying(&["another hookward is using it"]);
    gateway.send(&payment("y")).is_new();
}

#[test]
fn a_file_that_is_not_ours_or_is_newer_is_left_alone() {
    let setup = sqlite("");
    setup.start().stop();
    let change = |sql| {
        rusqlite::Connection::open(setup.path("data/hookward.db"))
            .unwrap()
            .execute_batch(sql)
            .unwrap()
    };
    change("PRAGMA user_version = 99");
    setup.run(&["serve"]).fails_saying(&["version 99", "newer"]);
    change("PRAGMA user_version = 0; PRAGMA application_id = 0");
    setup.run(&["serve"]).fails_saying(&["not a Hookward store"]);
}

#[test]
fn a_backup_taken_under_load_is_a_working_store() {
    let gateway = sqlite("sources.stripe.rate_limit = 'off'").start();
    let acknowledged = AtomicUsize::new(0);
    let before = thread::scope(|scope| {
        let backup = scope.spawn(|| {
            wait_until("some events", || acknowledged.load(Ordering::SeqCst) >= 100);
            let before = acknowledged.load(Ordering::SeqCst);
            gateway.cli(&["backup", "copy.db"]).succeeds();
            before
        });
        let mut connection = gateway.connect();
        for n in (0..100_000).take_while(|_| !backup.is_finished()) {
            connection.send(&payment(&n.to_string())).unwrap().is_new();
            acknowledged.fetch_add(1, Ordering::SeqCst);
        }
        backup.join().unwrap()
    });
    gateway.cli(&["backup", "copy.db"]).fails_saying(&["already exists"]);
    let copy = gateway.setup.path("copy.db");
    assert_eq!(fs::metadata(&copy).unwrap().permissions().mode() & 0o777, 0o600);

    let restored = sqlite(PRINT).env("HOOKWARD_STORE_URL", copy.to_str().unwrap()).start();
    restored.send(&payment("0")).is_duplicate();
    let ids = restored.printed_ids();
    assert!(ids.len() >= before);
    assert_eq!(ids, Vec::from_iter((0..ids.len()).map(|n| n.to_string())));
}
