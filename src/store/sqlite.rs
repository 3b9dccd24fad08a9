//! SQLite: the store of a single gateway, with one connection that writes and a few that read.
//!
//! Every call into SQLite blocks, so none of the `async` methods here ever yields. That is what lets
//! a transaction hold a blocking lock.

mod admit;
mod checkpoints;
mod compact;
mod examine;
mod file;
mod functions;
mod lookups;
mod migrations;
mod outbox;
mod transaction;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use checkpoints::Checkpoints;
pub use compact::compact;
pub use examine::examine;
pub use file::{File, OpenError, backup};
pub use functions::HEAD;
use lookups::Recent;
use parking_lot::{FairMutex, Mutex};
use rusqlite::{Connection, ErrorCode};
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::Semaphore;
use transaction::Transaction;

use super::backend::{Access, Backend, Faults, Lease, Tx};
use super::envelopes::Compression;
use super::{Error, Partition, Result};
use crate::model::budgets::{Budgets, Charge};

pub struct Sqlite {
    file: File,
    min_free: u64,
    faults: Arc<Faults>,
    recent: Recent,
    checkpoints: Checkpoints,
    /// A fair lock, so that neither admission nor upkeep can starve the other.
    writer: FairMutex<Writer>,
    idle_readers: Mutex<Vec<Connection>>,
    /// Writers other than admission queue on this, so that at most one of them blocks a thread on `writer`.
    other_writes: Semaphore,
    delivery_reads: Semaphore,
    operator_reads: Semaphore,
}

struct Writer {
    connection: Connection,
    synced_at: Instant,
    is_syncing: bool,
}

/// The lease on SQLite, which is always granted because there is only one gateway.
struct Unshared;

impl Lease for Unshared {
    fn is_still_ours(&self) -> bool {
        true
    }
}

impl Sqlite {
    pub fn open(
        path: &Path,
        min_free: u64,
        faults: &Arc<Faults>,
    ) -> std::result::Result<Self, OpenError> {
        let (file, connection) = File::open(path)?;
        Ok(Self {
            min_free,
            faults: Arc::clone(faults),
            recent: Recent::rebuild(&connection)?,
            checkpoints: Checkpoints::start(
                Connection::open(&file.path)?,
                Arc::clone(&file.main_file),
            )?,
            writer: FairMutex::new(Writer {
                connection,
                synced_at: Instant::now(),
                is_syncing: true,
            }),
            idle_readers: Mutex::default(),
            other_writes: Semaphore::new(1),
            delivery_reads: Semaphore::new(4),
            operator_reads: Semaphore::new(3),
            file,
        })
    }

    fn report(&self, error: &rusqlite::Error) -> Error {
        let code = error.sqlite_error_code();
        self.faults
            .report(error, matches!(code, Some(ErrorCode::ConstraintViolation | ErrorCode::TooBig)))
    }
}

#[async_trait]
impl Backend for Sqlite {
    async fn begin(&self, access: Access) -> Result<Box<dyn Tx + '_>> {
        if access == Access::ReadForOperator {
            self.checkpoints.let_the_log_start_over().await;
        }
        let permit = match access {
            Access::Admit => None,
            Access::Record | Access::Upkeep => self.other_writes.acquire().await.ok(),
            Access::ReadForDelivery => self.delivery_reads.acquire().await.ok(),
            Access::ReadForOperator => self.operator_reads.acquire().await.ok(),
        };
        let begin = || Transaction::begin(self, access, permit);
        Ok(Box::new(if access.writes() { blocking(begin) } else { begin() }?))
    }

    async fn lease(&self, _: &str, _: Partition) -> Option<Box<dyn Lease>> {
        Some(Box::new(Unshared))
    }

    async fn charge(&self, _: &Arc<str>, budgets: &Budgets) -> Result<Charge> {
        Ok(budgets.charge_event())
    }

    fn is_shared(&self) -> bool {
        false
    }

    fn compression(&self) -> Compression {
        Compression::PayloadsAndHeads
    }

    async fn close(&self) {
        self.scrub();
    }

    fn free_bytes(&self) -> Option<u64> {
        self.file.free_on_disk()
    }

    /// Pages that retention has freed count too, since the file reuses them.
    fn has_room(&self) -> bool {
        let short = self.free_bytes().map_or(0, |free| self.min_free.saturating_sub(free));
        let sql = "SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size";
        let reusable =
            || self.writer.lock().connection.query_row(sql, [], |row| row.get::<_, i64>(0));
        short == 0 || reusable().is_ok_and(|reusable| reusable.unsigned_abs() >= short)
    }

    /// Folds the log into the main file and empties it. A reader or a checkpoint can be in the way.
    fn scrub(&self) -> bool {
        blocking(|| {
            let connection = &self.writer.lock().connection;
            let _ = connection.busy_timeout(Duration::from_millis(100));
            let was_blocked =
                connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0));
            let _ = connection.busy_timeout(Duration::from_secs(5));
            was_blocked == Ok(false)
        })
    }
}

/// Runs blocking work, and lets the runtime's other tasks move to another thread meanwhile. The
/// committer's single-threaded runtime has no other tasks.
fn blocking<T>(work: impl FnOnce() -> T) -> T {
    match Handle::current().runtime_flavor() {
        RuntimeFlavor::CurrentThread => work(),
        _ => tokio::task::block_in_place(work),
    }
}
