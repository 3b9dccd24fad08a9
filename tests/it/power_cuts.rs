//! A power cut keeps of each file only what was synced. Every event that had its 200 must be in that.
//!
//! One run of a gateway is traced. Its writes are then played back onto a model of the disk, and at
//! several moments another gateway is started on what a power cut would have left.

use std::collections::HashMap;
use std::thread;

use crate::support::gateway::{PRINT, Setup};
use crate::support::senders::*;
use crate::support::strace::{self, Call};

const SENDERS: usize = 3;
/// Enough for the log to be copied into the main file and to start over.
const EVENTS_EACH: usize = 300;
const CONFIG: &str = "sources.stripe.rate_limit = 'off'\nlog.receipts = false\n";

enum Change {
    Write { at: usize, bytes: Vec<u8> },
    Truncate { to: usize },
}

#[derive(Default)]
struct File<'a> {
    on_disk: Vec<u8>,
    changes: Vec<Change>,
    /// How many of `changes` are in `on_disk`.
    synced: usize,
    /// For each thread that is in a sync, how many changes had been made when that began.
    syncing: HashMap<&'a str, usize>,
}

impl<'a> File<'a> {
    fn follow(&mut self, Call { thread, text, starts, ends }: &Call<'a>) {
        let number =
            |text: &str| text.split(|c: char| !c.is_ascii_digit()).next().unwrap().parse().unwrap();
        match text.split_once('(').unwrap().0 {
            "pwrite64" if *ends => {
                let (bytes, at) = (
                    unhex(text.split('"').nth(1).unwrap()),
                    number(text.rsplit(", ").next().unwrap()),
                );
                assert!(text.ends_with(&format!("= {}", bytes.len())));
                self.changes.push(Change::Write { at, bytes });
            }
            "ftruncate" if *ends => self
                .changes
                .push(Change::Truncate { to: number(text.rsplit(", ").next().unwrap()) }),
            "fsync" | "fdatasync" => {
                if *starts {
                    self.syncing.insert(thread, self.changes.len());
                }
                if *ends {
                    self.sync_through(self.syncing[thread]);
                }
            }
            _ => {}
        }
    }

    fn sync_through(&mut self, count: usize) {
        for change in self.changes.get(self.synced..count).unwrap_or_default() {
            match change {
                Change::Write { at, bytes } => {
                    self.on_disk.resize(self.on_disk.len().max(at + bytes.len()), 0);
                    self.on_disk[*at..at + bytes.len()].copy_from_slice(bytes);
                }
                Change::Truncate { to } => self.on_disk.resize(*to, 0),
            }
        }
        self.synced = self.synced.max(count);
    }

    /// How often the header of the log has been written and synced.
    fn starts(&self) -> usize {
        self.changes[..self.synced]
            .iter()
            .filter(|it| matches!(it, Change::Write { at: 0, .. }))
            .count()
    }
}

/// From `\x00\x1f`. An index loop, since there are millions of bytes and tests are not optimized.
fn unhex(text: &str) -> Vec<u8> {
    let (text, mut bytes, mut n) = (text.as_bytes(), vec![0; text.len() / 4], 0);
    while n * 4 < text.len() {
        let (high, low) = (text[n * 4 + 2], text[n * 4 + 3]);
        bytes[n] = ((high & 15) + 9 * (high >> 6)) << 4 | ((low & 15) + 9 * (low >> 6));
        n += 1;
    }
    bytes
}

#[test]
fn every_acknowledged_event_is_in_what_a_power_cut_leaves() {
    let calls = "trace=pwrite64,ftruncate,fsync,fdatasync,write,writev,sendto,sendmsg";
    let setup = Setup::new(&format!("{CONFIG}{PRINT}")).on_sqlite();
    let gateway = strace::start(setup, &["--seccomp-bpf", "-x", "-e", calls]);
    thread::scope(|scope| {
        for mut connection in [(); SENDERS].map(|()| gateway.connect()) {
            let port = connection.0.get_ref().local_addr().unwrap().port();
            scope.spawn(move || {
                (0..EVENTS_EACH).for_each(|n| {
                    connection.send(&payment(&format!("{port}-{n}"))).unwrap().is_new()
                });
            });
        }
    });
    let trace = strace::stop(gateway);

    let (mut main, mut log, mut answered) =
        (File::default(), File::default(), HashMap::<String, usize>::new());
    let (mut acknowledged, mut log_starts, mut restarts) = (Vec::new(), None, 0);
    for call in strace::calls(&trace) {
        let file = call.text.split('>').next().unwrap();
        if file.ends_with("hookward.db") {
            main.follow(&call);
        } else if file.ends_with("hookward.db-wal") {
            log.follow(&call);
        } else if let Some(socket) = strace::socket_of(&call.text)
            && call.starts
            && call.text.contains("HTTP/1.1 200")
        {
            let port = socket.rsplit(':').next().unwrap();
            let count = answered.entry(port.into()).or_default();
            acknowledged.push(format!("{port}-{count}"));
            *count += 1;
            // Once the log has started over, the earlier events are only in the main file.
            let has_started_over =
                log_starts.replace(log.starts()).is_some_and(|it| it < log.starts());
            restarts += usize::from(has_started_over);
            if has_started_over || [1, 100, SENDERS * EVENTS_EACH].contains(&acknowledged.len()) {
                finds_all(&main, &log, &acknowledged);
            }
        }
    }
    assert_eq!(acknowledged.len(), SENDERS * EVENTS_EACH);
    assert!(restarts > 0, "the log never started over");
}

fn finds_all(main: &File<'_>, log: &File<'_>, acknowledged: &[String]) {
    let setup = Setup::new(&format!("{CONFIG}{PRINT}")).on_sqlite();
    setup.write("data/hookward.db", &main.on_disk);
    setup.write("data/hookward.db-wal", &log.on_disk);
    let gateway = setup.start();
    assert_eq!(
        setup.count("SELECT count(*) FROM pragma_integrity_check WHERE integrity_check <> 'ok'"),
        0
    );
    // The search reads each payload back.
    let found = gateway.list("events?limit=500&q=payment_intent.succeeded");
    let missing =
        Vec::from_iter(acknowledged.iter().filter(|id| !found.iter().any(|it| it["id"] == **id)));
    assert!(missing.is_empty(), "{missing:?} had a 200, and a power cut would lose them");
    gateway.send(&payment(acknowledged.last().unwrap())).is_duplicate();
    gateway.wait_until_delivered();
    assert_eq!(gateway.list("events?limit=500&status=delivered").len(), found.len());
}
