//! The index from an id, a subject or a reference to its events.
//!
//! Ids are random, so an ordinary index would rewrite a whole page for each event, which is several
//! times the event's own size. Here new keys gather in memory and are then written in order, many to
//! a page. Nothing depends on that memory lasting: a start rebuilds it from the newest events.
//!
//! A key only says where to look. Every reader compares the row itself, so a collision, or a key
//! left by a pruned or rolled-back event, is harmless.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, Result};
use tracing::info;

use super::HEAD;
use crate::model::reference;
use crate::support::sha256;

/// How many keys gather before they are written. More makes writing cheaper, but costs memory
/// and start-up time.
const GATHERED_KEYS: usize = 1 << 18;
/// Each write transaction writes this many keys, plus two for every key added since the last one.
const WRITTEN_ANYWAY: usize = 64;
/// How many keys are checked for each pruned event. This leaves about a tenth of the table's keys stale.
const SWEPT_PER_EVENT: usize = 30;

/// Each such commit rewrites most of the table, so there should be few.
const EARLIER_EVENTS_PER_COMMIT: i64 = 2_000_000;
const REPORT_EVERY: i64 = 250_000;

/// A key, and the number of an event that has it.
type Entry = (i64, i64);

/// The keys that are not yet in the `lookups` table, for the writer and the readers to share.
#[derive(Clone, Default)]
pub struct Recent(Arc<Mutex<Keys>>);

#[derive(Default)]
struct Keys {
    gathering: Gathering,
    /// Sorted, and on their way into the table.
    leaving: Vec<Entry>,
    /// How many of `leaving` are written, the open transaction included.
    written: usize,
    /// Keys added since some were last written.
    added: usize,
    newest_event: i64,
    /// The newest event that `leaving` covers.
    leaving_through: i64,
}

/// Nearly every key belongs to one event, and a hash table finds that several times faster than a tree.
#[derive(Default)]
struct Gathering {
    first_events: HashMap<i64, i64>,
    later_events: BTreeSet<Entry>,
}

impl Gathering {
    fn add(&mut self, (key, seq): Entry) {
        if *self.first_events.entry(key).or_insert(seq) != seq {
            self.later_events.insert((key, seq));
        }
    }

    fn events_with(&self, key: i64) -> impl Iterator<Item = i64> {
        let later = self.later_events.range((key, i64::MIN)..=(key, i64::MAX)).map(|it| it.1);
        self.first_events.get(&key).copied().into_iter().chain(later)
    }

    fn len(&self) -> usize {
        self.first_events.len() + self.later_events.len()
    }

    fn take_sorted(&mut self) -> Vec<Entry> {
        let later = std::mem::take(&mut self.later_events);
        let mut entries = Vec::from_iter(self.first_events.drain().chain(later));
        entries.sort_unstable();
        entries
    }
}

/// Stored keys depend on this, so it must never change. 48 bits take six bytes in SQLite.
pub fn key(text: &str) -> i64 {
    let [a, b, c, d, e, f, ..] = sha256(&[text]);
    i64::from_be_bytes([a, b, c, d, e, f, 0, 0]) >> 16
}

impl Recent {
    pub fn rebuild(connection: &Connection) -> Result<Self> {
        let recent = Self::default();
        let mut statement = connection.prepare(&format!("SELECT seq, id, subject, type, {HEAD} FROM events e WHERE seq > (SELECT value FROM marks WHERE name = 'indexed_through')"))?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            let [id, kind, head] = [1, 3, 4]
                .map(|column| row.get_ref(column)?.as_str().map_err(rusqlite::Error::from));
            let subject = row.get_ref(2)?.as_str_or_null()?;
            recent.add(row.get(0)?, &[Some(id?), subject, reference::key_in(kind?, head?)]);
        }
        recent.0.lock().added = 0;
        Ok(recent)
    }

    pub fn add(&self, seq: i64, texts: &[Option<&str>; 3]) {
        let entries = texts.map(|text| Some((key(text?), seq)));
        let mut keys = self.0.lock();
        for entry in entries.into_iter().flatten() {
            keys.gathering.add(entry);
            keys.added += 1;
        }
        keys.newest_event = seq;
    }

    /// The events in memory that have `key`. Call this before querying the table: a key leaves
    /// memory only after it is committed there, so in that order none is missed.
    pub fn events_with(&self, key: i64) -> Vec<i64> {
        let keys = self.0.lock();
        let leaving = keys.leaving[keys.leaving.partition_point(|entry| entry.0 < key)..].iter();
        let leaving = leaving.take_while(|entry| entry.0 == key).map(|entry| entry.1);
        leaving.chain(keys.gathering.events_with(key)).collect()
    }

    /// Writes the next few keys. It is called first in each transaction, when all that came before
    /// is committed.
    pub fn write_some(&self, connection: &Connection) -> Result<()> {
        let mut keys = self.0.lock();
        if keys.written == keys.leaving.len() {
            let is_full = keys.gathering.len() >= GATHERED_KEYS;
            keys.leaving = if is_full { keys.gathering.take_sorted() } else { Vec::new() };
            (keys.written, keys.leaving_through) = (0, keys.newest_event);
        }
        let end = keys
            .leaving
            .len()
            .min(keys.written + WRITTEN_ANYWAY + std::mem::take(&mut keys.added) * 2);
        if keys.leaving.is_empty() {
            return Ok(());
        }
        let mut insert =
            connection.prepare_cached("INSERT OR IGNORE INTO lookups VALUES (?1, ?2)")?;
        for entry in &keys.leaving[keys.written..end] {
            insert.execute(*entry)?;
        }
        keys.written = end;
        if end == keys.leaving.len() {
            connection.execute(
                "UPDATE marks SET value = ?1 WHERE name = 'indexed_through' AND value < ?1",
                [keys.leaving_through],
            )?;
        }
        Ok(())
    }

    /// Called after a failed transaction. Its keys must be written again, and its sequence numbers
    /// will be reused.
    pub fn roll_back(&self) {
        let mut keys = self.0.lock();
        (keys.written, keys.newest_event) = (0, 0);
    }
}

/// Adds the references of the events that an earlier release indexed. If this is interrupted, the
/// next start does it again.
pub fn add_earlier_references(connection: &Connection) -> Result<()> {
    let sql = "SELECT value FROM marks WHERE name = 'references_indexed'";
    if connection.query_row(sql, [], |row| row.get(0))? {
        return Ok(());
    }
    let mut read = connection.prepare(&format!(
        "SELECT seq, type, {HEAD} FROM events e
         WHERE seq > ?1 AND seq <= (SELECT value FROM marks WHERE name = 'indexed_through') ORDER BY seq LIMIT ?2",
    ))?;
    let mut insert = connection.prepare("INSERT OR IGNORE INTO lookups VALUES (?1, ?2)")?;
    let last: Option<i64> =
        connection.query_row("SELECT max(seq) FROM events", [], |row| row.get(0))?;
    let mut reached = Some(0);
    while let Some(after) = reached.take() {
        let (mut rows, mut entries) = (read.query((after, EARLIER_EVENTS_PER_COMMIT))?, Vec::new());
        while let Some(row) = rows.next()? {
            let seq: i64 = row.get(0)?;
            let found = reference::key_in(row.get_ref(1)?.as_str()?, row.get_ref(2)?.as_str()?);
            entries.extend(found.map(|text| (key(text), seq)));
            reached = Some(seq);
            if seq % REPORT_EVERY == 0 {
                info!(
                    event = seq,
                    of = last,
                    "upgrading the store: indexing booking and candidate ids"
                );
            }
        }
        entries.sort_unstable();
        let transaction = connection.unchecked_transaction()?;
        entries.into_iter().try_for_each(|entry| insert.execute(entry).map(drop))?;
        transaction.commit()?;
        connection.execute_batch("PRAGMA wal_checkpoint(PASSIVE)")?;
    }
    connection.execute_batch("UPDATE marks SET value = 1 WHERE name = 'references_indexed'")
}

/// Removes stale keys from the next stretch of the table, in proportion to what was just pruned.
/// Deleting each event's own keys would rewrite a page for each.
pub fn sweep(connection: &Connection, pruned: &[i64]) -> Result<()> {
    let from: i64 =
        connection
            .query_row("SELECT value FROM marks WHERE name = 'swept_to'", [], |row| row.get(0))?;
    let stretch = (pruned.len() * SWEPT_PER_EVENT) as i64;
    let sql = "SELECT key FROM lookups WHERE key > ?1 ORDER BY key LIMIT 1 OFFSET ?2";
    let to: Option<i64> =
        connection.query_row(sql, (from, stretch), |row| row.get(0)).optional()?;
    connection.execute(
        "DELETE FROM lookups WHERE key > ?1 AND key <= ?2 AND event <= ?3 AND NOT EXISTS (SELECT 1 FROM events WHERE seq = event)",
        (from, to.unwrap_or(i64::MAX), pruned.iter().max()),
    )?;
    connection
        .execute("UPDATE marks SET value = ?1 WHERE name = 'swept_to'", [to.unwrap_or(i64::MIN)])
        .map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn store() -> Connection {
        let connection = Connection::open_in_memory().unwrap();
        connection.execute_batch(&super::super::migrations::MIGRATIONS.concat()).unwrap();
        super::super::functions::add_to(&connection).unwrap();
        connection
    }

    fn add(connection: &Connection, recent: &Recent, seq: i64) {
        let sql = "INSERT INTO events VALUES (?1, 's', ?2, 't', ?3, 0, NULL, '', 0, '', NULL)";
        let (id, subject) = (seq.to_string(), format!("of {seq}"));
        connection.prepare_cached(sql).unwrap().execute((seq, &id, &subject)).unwrap();
        recent.add(seq, &[Some(&id), Some(&subject), None]);
    }

    fn finds(connection: &Connection, recent: &Recent, seq: i64) -> bool {
        let mut in_table = connection
            .prepare_cached("SELECT 1 FROM lookups WHERE key = ?1 AND event = ?2")
            .unwrap();
        let keys = [key(&seq.to_string()), key(&format!("of {seq}"))];
        keys.iter().all(|key| {
            recent.events_with(*key).contains(&seq) || in_table.exists((key, seq)).unwrap()
        })
    }

    #[test]
    fn the_key_is_the_start_of_the_sha256() {
        // printf '{}' | sha256sum
        assert_eq!(key("{}"), 0x4413_6fa3_55b3);
    }

    #[test]
    fn every_event_is_found_through_writes_rollbacks_and_restarts() {
        let (connection, mut recent, mut newest) = (store(), Recent::default(), 0);
        for step in 0..110 {
            connection.execute_batch("BEGIN").unwrap();
            recent.write_some(&connection).unwrap();
            (newest + 1..=newest + 2000).for_each(|seq| add(&connection, &recent, seq));
            // Keys start to be written at step 66, so the rollback and the restart both
            // interrupt the writing.
            if step == 69 {
                connection.execute_batch("ROLLBACK").unwrap();
                recent.roll_back();
            } else {
                connection.execute_batch("COMMIT").unwrap();
                newest += 2000;
            }
            if step == 71 {
                recent = Recent::rebuild(&connection).unwrap();
            }
            assert!(
                (1..=newest).rev().step_by(1009).all(|seq| finds(&connection, &recent, seq)),
                "at step {step}"
            );
        }
        let recent = Recent::rebuild(&connection).unwrap();
        assert!(recent.0.lock().gathering.len() < GATHERED_KEYS, "the first keys have left memory");
        assert!((1..=newest).step_by(7).all(|seq| finds(&connection, &recent, seq)));
    }

    #[test]
    fn sweeping_removes_the_keys_of_pruned_events_and_no_others() {
        let connection = store();
        for seq in 1..=100 {
            add(&connection, &Recent::default(), seq);
            connection
                .execute("INSERT INTO lookups VALUES (?1, ?2)", (key(&seq.to_string()), seq))
                .unwrap();
        }
        connection.execute_batch("DELETE FROM events WHERE seq BETWEEN 2 AND 50").unwrap();
        (0..5).for_each(|_| sweep(&connection, &[50]).unwrap());
        let left: (i64, i64) = connection
            .query_row("SELECT count(*), min(event) FROM lookups", [], |row| row.try_into())
            .unwrap();
        assert_eq!(left, (51, 1));
    }
}
