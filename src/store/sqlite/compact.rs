//! Compressing what an earlier release stored, and rewriting the file without its unused space.
//!
//! Each step is a commit, so the store is whole wherever this is interrupted, and another run skips
//! the events that are done.

use std::path::Path;

use rusqlite::Connection;

use super::file::{AUTO_VACUUM, PAGE_SIZE};
use super::{File, OpenError};
use crate::store::envelopes::COMPRESSED;

const STEP_EVENTS: usize = 2000;
const STEP_BYTES: i64 = 8 << 20;

/// `progress` is told how many events are done, and of how many. The file is rewritten after the last.
pub fn compact(path: &Path, progress: impl Fn(u64, u64)) -> Result<(), OpenError> {
    let (file, connection) = File::open(path)?;
    compress(&connection, progress)?;

    // The page size cannot change while there is a write-ahead log. The next start brings the log back.
    let mode =
        connection.query_row("PRAGMA journal_mode = DELETE", [], |row| row.get::<_, String>(0));
    if !mode.is_ok_and(|mode| mode == "delete") {
        return Err(OpenError::OpenElsewhere);
    }
    // The file is rewritten in place. If a new file took its name, a program that still had the old
    // one open would share the new one's log, and could move acknowledged events into the old file.
    connection.pragma_update(None, "temp_store", "FILE")?;
    connection.pragma_update(
        None,
        "temp_store_directory",
        file.path.parent().and_then(Path::to_str),
    )?;
    connection.execute_batch(&format!("{AUTO_VACUUM}; VACUUM"))?;
    // A change of page size first copies the whole file into the journal, so it is left until the file is small.
    if connection.query_row("PRAGMA page_size", [], |row| row.get::<_, i64>(0))? != PAGE_SIZE {
        connection.execute_batch(&format!("PRAGMA page_size = {PAGE_SIZE}; VACUUM"))?;
    }
    Ok(())
}

fn compress(connection: &Connection, progress: impl Fn(u64, u64)) -> rusqlite::Result<()> {
    connection.execute_batch("PRAGMA wal_autocheckpoint = 2000")?;
    let total: i64 = connection.query_row("SELECT count(*) FROM events", [], |row| row.get(0))?;
    let mut next = connection.prepare(&format!(
        "SELECT seq, size FROM events WHERE seq > ?1 ORDER BY seq LIMIT {STEP_EVENTS}"
    ))?;
    let (mut done, mut after) = (0, 0_i64);
    loop {
        let (mut rows, mut last, mut bytes) = (next.query([after])?, after, 0);
        while bytes < STEP_BYTES
            && let Some(row) = rows.next()?
        {
            (last, bytes, done) = (row.get(0)?, bytes + row.get::<_, i64>(1)?, done + 1);
        }
        drop(rows);
        if last == after {
            return Ok(());
        }
        connection.execute_batch(&format!(
            "BEGIN;
             UPDATE payloads SET bytes = compress_payload(bytes), sent_bytes = compress_payload(sent_bytes), is_json = is_json | {COMPRESSED}
             WHERE event > {after} AND event <= {last} AND is_json & {COMPRESSED} = 0;
             UPDATE events SET compressed_head = compress_head(head), head = '' WHERE seq > {after} AND seq <= {last} AND head <> '';
             COMMIT"
        ))?;
        after = last;
        progress(done, total.unsigned_abs());
    }
}
