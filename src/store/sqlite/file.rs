//! The SQLite file: opening it safely, its free space and its backup.

use std::fs::{self, DirBuilder, OpenOptions, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rusqlite::{Connection, OpenFlags};

use super::checkpoints::LOG_BYTES;
use super::functions;
use super::migrations::{self, MIGRATIONS, version};

/// Every commit rewrites the last page of each table and index, so small pages write less.
pub const PAGE_SIZE: i64 = 4096;
/// Lets the file shrink. Like the page size, it takes effect only in a file that is new or is compacted.
pub const AUTO_VACUUM: &str = "PRAGMA auto_vacuum = INCREMENTAL";

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("another hookward is using it; stop that one, or give this one its own store.url")]
    InUse,
    #[error("it is not a Hookward store; point store.url at another file")]
    Foreign,
    #[error("it has schema version {0}, from a newer Hookward; upgrade, or restore a backup")]
    TooNew(usize),
    #[error("another program has it open; close that first")]
    OpenElsewhere,
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
}

pub struct File {
    pub path: PathBuf,
    /// Locked to keep a second gateway out, since both would deliver every event.
    lock: fs::File,
    /// It must stay open for as long as the store does: closing any descriptor of a file drops the
    /// locks that SQLite holds on it.
    pub main_file: Arc<fs::File>,
}

impl File {
    /// Creates or upgrades the store, and returns the connection that writes.
    pub fn open(path: &Path) -> Result<(Self, Connection), OpenError> {
        if let Some(folder) = path.parent() {
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        }
        // SQLite gives its -wal and -shm files the mode of this one.
        let main_file = Arc::new(owner_only(path)?);
        let path = path.canonicalize()?;
        let lock = lock(&path)?;

        let mut connection = Connection::open(&path)?;
        let version = version(&connection)?;
        for file in ["", "-wal", "-shm"]
            .map(|suffix| beside(&path, suffix))
            .iter()
            .filter(|file| file.exists())
        {
            fs::set_permissions(file, Permissions::from_mode(0o600))?;
        }
        // FULL syncs the log at every commit; the usual NORMAL can lose commits to a power cut.
        connection.execute_batch(&format!(
            "PRAGMA page_size = {PAGE_SIZE};
             {AUTO_VACUUM};
             PRAGMA journal_mode = WAL;
             PRAGMA synchronous = FULL;
             PRAGMA fullfsync = ON;
             PRAGMA secure_delete = ON;
             PRAGMA temp_store = MEMORY; -- or a DELETE would copy its payloads to a file first
             PRAGMA cache_size = -8192; -- KiB, enough to keep the inner pages of `lookups`
             PRAGMA wal_autocheckpoint = 0;
             PRAGMA journal_size_limit = {};",
            LOG_BYTES * 2,
        ))?;
        connection.set_prepared_statement_cache_capacity(64);
        functions::add_to(&connection)?;
        migrations::upgrade(&mut connection, version)?;
        sync_folder_of(&path)?;
        Ok((Self { path, lock, main_file }, connection))
    }

    /// Opens an existing store for copying, keeping gateways out and leaving it unchanged.
    pub fn open_still(path: &Path) -> Result<(fs::File, Connection), OpenError> {
        let path = path.canonicalize()?;
        let (lock, connection) = (lock(&path)?, read_only(&path)?);
        match version(&connection)? {
            0 => Err(OpenError::Foreign),
            newer if newer > MIGRATIONS.len() => Err(OpenError::TooNew(newer)),
            _ => Ok((lock, connection)),
        }
    }

    pub fn free_on_disk(&self) -> Option<u64> {
        let disk = rustix::fs::fstatvfs(&self.lock).ok()?;
        Some(disk.f_bavail.saturating_mul(disk.f_frsize))
    }
}

/// Copies the store as of one moment, while a gateway goes on writing to it.
pub fn backup(store: &Path, to: &Path) -> Result<(), OpenError> {
    let connection = read_only(store)?;
    if version(&connection)? == 0 {
        return Err(OpenError::Foreign);
    }
    // Under another name until it is whole, so that a crash leaves nothing that looks like a backup.
    let partial = std::path::absolute(beside(to, &format!(".partial-{}", std::process::id())))?;
    let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&partial)?;
    let copy = || {
        connection.execute("VACUUM INTO ?1", [partial.to_string_lossy()])?;
        file.sync_all()?;
        fs::rename(&partial, to)?;
        Ok(sync_folder_of(&partial)?)
    };
    copy().inspect_err(|_| drop(fs::remove_file(&partial)))
}

fn owner_only(path: &Path) -> io::Result<fs::File> {
    OpenOptions::new().create(true).append(true).mode(0o600).open(path)
}

fn lock(store: &Path) -> Result<fs::File, OpenError> {
    let lock = owner_only(&beside(store, "-lock"))?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => Err(OpenError::InUse),
        Err(TryLockError::Error(error)) => Err(error.into()),
    }
}

pub fn read_only(path: &Path) -> rusqlite::Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags)?;
    functions::add_to(&connection).map(|()| connection)
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// A new file is not durable until the folder that names it is.
fn sync_folder_of(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), |folder| fs::File::open(folder)?.sync_all())
}
