//! One use of a SQLite connection.

use std::time::{Duration, Instant};

use async_trait::async_trait;
use jiff::Timestamp;
use parking_lot::FairMutexGuard;
use rusqlite::types::{Assign, Value};
use rusqlite::{Connection, ToSql, params_from_iter};
use tokio::sync::SemaphorePermit;

use super::{HEAD, Sqlite, Writer, blocking, file, lookups};
use crate::store::backend::{Access, Tx};
use crate::store::search::Search;
use crate::store::sql::{Cell, Param, Query, Row, Sql, params};
use crate::store::{Error, Result};

/// How long records of deliveries may go without a sync. Usually an admission syncs them sooner.
const SYNC_RECORDS_EVERY: Duration = Duration::from_secs(1);
/// How long the writer may spend on shrinking the file at a time.
const SHRINK_STEP: Duration = Duration::from_millis(5);
/// So few unused pages are not worth giving back.
const SPARE_PAGES: i64 = 1024;

pub struct Transaction<'a> {
    pub store: &'a Sqlite,
    /// Until it is dropped, exactly one of these two is set.
    writer: Option<FairMutexGuard<'a, Writer>>,
    reader: Option<Connection>,
    has_failed: bool,
    _permit: Option<SemaphorePermit<'a>>,
}

impl<'a> Transaction<'a> {
    pub fn begin(
        store: &'a Sqlite,
        access: Access,
        permit: Option<SemaphorePermit<'a>>,
    ) -> Result<Self> {
        let mut this =
            Self { store, writer: None, reader: None, has_failed: false, _permit: permit };
        if !access.writes() {
            let idle = store.idle_readers.lock().pop();
            let reader = idle.map_or_else(|| file::read_only(&store.file.path), Ok);
            this.reader = Some(reader.map_err(|error| store.report(&error))?);
            return Ok(this);
        }
        let writer = this.writer.insert(store.writer.lock());
        let must_sync = access != Access::Record || writer.synced_at.elapsed() > SYNC_RECORDS_EVERY;
        if must_sync != writer.is_syncing {
            let level = if must_sync { "FULL" } else { "NORMAL" };
            writer
                .connection
                .pragma_update(None, "synchronous", level)
                .map_err(|it| store.report(&it))?;
            writer.is_syncing = must_sync;
        }
        if must_sync {
            writer.synced_at = Instant::now();
        }
        this.run(|connection| {
            store.checkpoints.between_commits(connection);
            connection.prepare_cached("BEGIN IMMEDIATE")?.execute([])?;
            store.recent.write_some(connection)
        })?;
        Ok(this)
    }

    fn has_a_key_of(&self, texts: &[&str]) -> String {
        let keys = Vec::from_iter(texts.iter().map(|text| lookups::key(text)));
        let recent =
            Vec::from_iter(keys.iter().flat_map(|key| self.store.recent.events_with(*key)));
        let (keys, recent) = (serde_json::json!(keys), serde_json::json!(recent));
        format!(
            "e.seq IN (SELECT event FROM lookups WHERE key IN (SELECT value FROM json_each('{keys}'))
                       UNION ALL SELECT value FROM json_each('{recent}'))"
        )
    }

    pub fn run<T>(&mut self, work: impl FnOnce(&Connection) -> rusqlite::Result<T>) -> Result<T> {
        let connection = self.writer.as_ref().map(|it| &it.connection).or(self.reader.as_ref());
        let connection = connection.ok_or(Error::Unavailable)?;
        let result = blocking(|| work(connection));
        self.has_failed |= result.is_err();
        result.map_err(|error| self.store.report(&error))
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        // A reader that failed is closed, in case the fault was its own.
        self.store.idle_readers.lock().extend(self.reader.take().filter(|_| !self.has_failed));
        if let Some(Writer { connection, .. }) = self.writer.as_deref()
            && (self.has_failed || !connection.is_autocommit())
        {
            // Errors are ignored: SQLite has often rolled back already, and the disk may still be full.
            let _ = connection.execute_batch("ROLLBACK");
            let _ = connection.execute_batch("PRAGMA wal_checkpoint(PASSIVE)");
            self.store.recent.roll_back();
        }
    }
}

#[async_trait]
impl Tx for Transaction<'_> {
    async fn commit(mut self: Box<Self>) -> Result<()> {
        self.execute("COMMIT", &[]).await.map(drop)
    }

    async fn probe(&mut self) -> Result<()> {
        let sql = "UPDATE marks SET value = ?1 WHERE name = 'probed_at'";
        self.execute(sql, params![Timestamp::now()]).await.map(drop)
    }

    async fn after_pruning(&mut self, events: &[i64]) -> Result<()> {
        self.run(|connection| lookups::sweep(connection, events))
    }

    async fn shrink(&mut self, share: f64) -> Result<bool> {
        self.run(|connection| {
            let sql = "SELECT auto_vacuum = 2 AND freelist_count > max(?1 * page_count, ?2)
                       FROM pragma_auto_vacuum, pragma_freelist_count, pragma_page_count";
            let should_shrink =
                connection.query_row(sql, (share, SPARE_PAGES), |row| row.get(0))?;
            if should_shrink {
                // Each row stands for one page, and the work is done as the rows are read.
                let mut vacuum = connection.prepare_cached("PRAGMA incremental_vacuum")?;
                let (mut pages, started) = (vacuum.query([])?, Instant::now());
                while started.elapsed() < SHRINK_STEP && pages.next()?.is_some() {}
            }
            Ok(should_shrink)
        })
    }
}

#[async_trait]
impl Sql for Transaction<'_> {
    async fn execute(&mut self, sql: &str, params: &[Param<'_>]) -> Result<u64> {
        self.run(|it| Ok(it.prepare_cached(sql)?.execute(params_from_iter(params))? as u64))
    }

    async fn rows(&mut self, sql: &str, params: &[Param<'_>]) -> Result<Vec<Row>> {
        self.run(|it| {
            it.prepare_cached(sql)?.query_map(params_from_iter(params), read_row)?.collect()
        })
    }

    fn in_list(&self) -> &'static str {
        "IN (SELECT value FROM json_each(?1))"
    }

    fn head(&self) -> &'static str {
        HEAD
    }
}

impl Search for Transaction<'_> {
    fn require_equal<'a>(&self, query: &mut Query<'a>, column: &str, text: &'a str) {
        let parameter = query.bind(text);
        query.require(format!("{column} = {parameter} AND {}", self.has_a_key_of(&[text])));
    }

    fn may_refer_to<'a>(&self, _: &mut Query<'a>, text: &'a str, key: &'a str) -> String {
        self.has_a_key_of(&[text, key])
    }

    fn contains(&self, column: &str, parameter: &str) -> String {
        format!("instr({column}, {parameter}) > 0")
    }

    fn time_without_index(&self) -> &'static str {
        "+e.received_at"
    }
}

impl ToSql for Param<'_> {
    fn to_sql(&self, to: Assign<'_>) -> rusqlite::Result<()> {
        match *self {
            Self::Null => Value::Null.to_sql(to),
            Self::Integer(number) => number.to_sql(to),
            Self::Text(text) => text.to_sql(to),
            Self::Blob(bytes) => bytes.to_sql(to),
            Self::List(list) => serde_json::json!(list).to_string().to_sql(to),
        }
    }
}

pub fn read_row(row: &rusqlite::Row<'_>) -> rusqlite::Result<Row> {
    let cell = |index| {
        row.get(index).map(|value| match value {
            Value::Integer(number) => Cell::Integer(number),
            Value::Text(text) => Cell::Text(text),
            Value::Blob(bytes) => Cell::Blob(bytes),
            Value::Null | Value::Real(_) => Cell::Null,
        })
    };
    (0..row.as_ref().column_count()).map(cell).collect::<rusqlite::Result<_>>().map(Row::new)
}
