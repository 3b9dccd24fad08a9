//! Copying the write-ahead log into the main file on a thread of its own.
//!
//! Left to SQLite, this happens inside a commit, and every request in it waits. But the log can start
//! over only at a moment when all of it is copied, so the writer still does the last few pages.

use std::fs::File;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, atomic::AtomicBool, atomic::Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{io, process, thread};

use rusqlite::Connection;
use tracing::error;

use crate::telemetry::logging;

pub const LOG_BYTES: u64 = 32 << 20;
const LONGEST_WAIT: Duration = Duration::from_millis(500);
const REST: Duration = Duration::from_millis(20);

pub struct Checkpoints {
    commits: SyncSender<()>,
    progress: Arc<Progress>,
}

#[derive(Default)]
struct Progress {
    /// True from when the log needs copying until it has started over, or commits stop.
    is_log_long: AtomicBool,
    is_nearly_done: AtomicBool,
}

impl Checkpoints {
    pub fn start(connection: Connection, main_file: Arc<File>) -> io::Result<Self> {
        let (commits, heard) = sync_channel(1);
        let checkpoints = Self { commits, progress: Arc::default() };
        let progress = Arc::clone(&checkpoints.progress);
        thread::Builder::new()
            .name("checkpoint".into())
            .spawn(move || keep_copying(&connection, &main_file, &heard, &progress))?;
        Ok(checkpoints)
    }

    /// Delays an operator's read while the log is long. The log can start over only at a moment
    /// with no reader, and overlapping searches would leave no such moment.
    pub async fn let_the_log_start_over(&self) {
        let started = Instant::now();
        while self.progress.is_log_long.load(Relaxed) && started.elapsed() < LONGEST_WAIT {
            tokio::time::sleep(REST / 4).await;
        }
    }

    /// Called by the writer.
    pub fn between_commits(&self, connection: &Connection) {
        if self.progress.is_nearly_done.load(Relaxed) {
            // If this fails the log stays long, and the thread tries again.
            let _ = checkpoint(connection, "PASSIVE");
            self.progress.is_nearly_done.store(false, Relaxed);
        }
        let _ = self.commits.try_send(());
    }
}

fn keep_copying(
    connection: &Connection,
    main_file: &File,
    commits: &Receiver<()>,
    Progress { is_log_long, is_nearly_done }: &Progress,
) {
    let mut is_failing = false;
    loop {
        let is_long = match commits.recv_timeout(LONGEST_WAIT / 2) {
            Ok(()) => checkpoint(connection, "NOOP").is_ok_and(|logged| logged >= LOG_BYTES / 2),
            Err(RecvTimeoutError::Timeout) => false,
            Err(RecvTimeoutError::Disconnected) => return,
        };
        is_log_long.store(is_long, Relaxed);
        if is_long && !is_nearly_done.load(Relaxed) {
            // Each pass is shorter than the last, which leaves the writer little to copy and sync.
            let copied = (0..3).try_for_each(|_| {
                checkpoint(connection, "PASSIVE").map(|_| sync_or_exit(main_file))
            });
            if let (Err(error), false) = (&copied, is_failing) {
                error!(%error, "cannot copy the store's log into its main file; the log grows until that works");
            }
            is_failing = copied.is_err();
            is_nearly_done.store(!is_failing, Relaxed);
        }
        thread::sleep(REST);
    }
}

/// Exits if the sync fails. The copied pages may then be lost, though SQLite counts them as copied
/// and a later sync would succeed. The log still has them, and the next start copies it all again.
fn sync_or_exit(main_file: &File) {
    if let Err(error) = main_file.sync_data() {
        error!(%error, "cannot sync the store's main file; exiting so that its log is kept");
        logging::flush();
        process::exit(1);
    }
}

/// Returns the size of the log, or 0 if another checkpoint is under way.
fn checkpoint(connection: &Connection, mode: &str) -> rusqlite::Result<u64> {
    let pages: i64 =
        connection.query_row(&format!("PRAGMA wal_checkpoint({mode})"), [], |row| row.get(1))?;
    let page_size: i64 = connection.query_row("PRAGMA page_size", [], |row| row.get(0))?;
    Ok(u64::try_from(pages * page_size).unwrap_or(0))
}
