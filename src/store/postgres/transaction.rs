//! One use of a pooled PostgreSQL connection, with a deadline on every call.

use async_trait::async_trait;
use deadpool::managed::Object;

use super::connection::{ANSWER_WITHIN, Begin, Output, Statement, within};
use super::indexes::REFERENCE_KEY;
use super::value::Typed;
use super::{Error, Server};
use crate::store::admit::NewEvent;
use crate::store::backend::{Faults, Marks, Tx, read_marks};
use crate::store::search::Search;
use crate::store::sql::{Param, Query, Row, Sql};
use crate::store::{self, Result};

/// A commit waits for a synchronous standby only if its transaction wrote something. These write
/// and leave nothing behind, and only if there is such a standby.
const WRITE_FOR_THE_STANDBY: [Statement<'static>; 2] = [
    (
        "INSERT INTO marks SELECT 'probe ' || pg_backend_pid(), 0 WHERE current_setting('synchronous_standby_names') <> ''",
        &[],
    ),
    ("DELETE FROM marks WHERE name = 'probe ' || pg_backend_pid()", &[]),
];

/// Needs the same privileges and table locks as storing an event.
const INSERT_NOTHING: &str = "
    WITH a AS (INSERT INTO events (seq) SELECT 0 WHERE false), b AS (INSERT INTO payloads (event) SELECT 0 WHERE false),
         c AS (INSERT INTO fingerprints (event) SELECT 0 WHERE false)
    INSERT INTO deliveries (event) SELECT 0 WHERE false";

pub struct Transaction<'a> {
    /// Taken only when this is dropped.
    connection: Option<Object<Server>>,
    begin: Begin,
    /// Whether each call is a whole transaction, so that nothing is held between calls.
    commits_each_call: bool,
    /// Stays set if a call fails or is given up halfway.
    is_open: bool,
    pub(super) has_stored_events: bool,
    /// Set if they were read along with the duplicates.
    pub(super) marks: Option<Marks>,
    faults: &'a Faults,
}

impl<'a> Transaction<'a> {
    pub fn new(connection: Object<Server>, begin: Begin, faults: &'a Faults) -> Self {
        Self {
            connection: Some(connection),
            begin,
            commits_each_call: begin == Begin::Read,
            is_open: false,
            has_stored_events: false,
            marks: None,
            faults,
        }
    }

    pub fn committing_each_call(mut self) -> Self {
        self.commits_each_call = true;
        self
    }

    /// Sends the statements together, to be run in order, and returns the output of each.
    pub async fn run(&mut self, statements: &[Statement<'_>]) -> Result<Vec<Output>> {
        self.send(statements, self.commits_each_call).await
    }

    pub async fn run_one(&mut self, statement: Statement<'_>) -> Result<Output> {
        Ok(self.run(&[statement]).await?.pop().unwrap_or_default())
    }

    pub(super) async fn send(
        &mut self,
        statements: &[Statement<'_>],
        commits: bool,
    ) -> Result<Vec<Output>> {
        let connection = self.connection.as_deref_mut().ok_or(store::Error::Unavailable)?;
        let begin = (!std::mem::replace(&mut self.is_open, true)).then_some(self.begin);
        match within(ANSWER_WITHIN, connection.run(begin, statements, commits)).await {
            Ok(outputs) => {
                self.is_open = !commits;
                Ok(outputs)
            }
            Err(error) if self.begin == Begin::Admit && error.is_lock_timeout() => {
                Err(store::Error::Contended)
            }
            Err(Error::Silent) if commits && !self.commits_each_call => {
                Err(self.faults.report(&Error::Unconfirmed, false))
            }
            Err(error) => Err(self.faults.report(&error, error.is_about_the_data())),
        }
    }

    async fn run_plain(&mut self, sql: &str, params: &[Param<'_>]) -> Result<Output> {
        let values = Vec::from_iter(params.iter().map(|param| param as &dyn Typed));
        self.run_one((&sql.replace('?', "$"), &values)).await
    }
}

impl Drop for Transaction<'_> {
    /// Closing the socket is the one way to end a transaction that cannot itself hang.
    fn drop(&mut self) {
        drop(self.connection.take().filter(|_| self.is_open).map(Object::take));
    }
}

#[async_trait]
impl Tx for Transaction<'_> {
    /// An admission waits for the standby even if it stored nothing. Otherwise the answer "duplicate"
    /// could rest on an event that only the primary has, and a probe would pass while every event fails.
    async fn commit(mut self: Box<Self>) -> Result<()> {
        let must_write = self.begin == Begin::Admit && !self.has_stored_events;
        self.send(if must_write { &WRITE_FOR_THE_STANDBY } else { &[] }, true).await.map(drop)
    }

    async fn insert_and_commit(mut self: Box<Self>, events: &[NewEvent<'_>]) -> Result<Vec<i64>> {
        self.insert_events(events, true).await
    }

    async fn marks(&mut self) -> Result<Marks> {
        match self.marks.take() {
            Some(marks) => Ok(marks),
            None => read_marks(self).await,
        }
    }

    /// Beginning checks that the server can be written, and committing that its standby follows.
    async fn probe(&mut self) -> Result<()> {
        match self.run_one((INSERT_NOTHING, &[])).await {
            Err(store::Error::Contended) => Err(self.faults.report(&Error::TableLocked, false)),
            other => other.map(drop),
        }
    }

    async fn after_pruning(&mut self, _: &[i64]) -> Result<()> {
        Ok(())
    }
}

#[async_trait]
impl Sql for Transaction<'_> {
    async fn execute(&mut self, sql: &str, params: &[Param<'_>]) -> Result<u64> {
        Ok(self.run_plain(sql, params).await?.1)
    }

    async fn rows(&mut self, sql: &str, params: &[Param<'_>]) -> Result<Vec<Row>> {
        Ok(self.run_plain(sql, params).await?.0)
    }

    fn in_list(&self) -> &'static str {
        "= ANY(?1)"
    }

    fn head(&self) -> &'static str {
        "e.head"
    }
}

impl Search for Transaction<'_> {
    fn require_equal<'a>(&self, query: &mut Query<'a>, column: &str, text: &'a str) {
        let parameter = query.bind(text);
        query.require(format!(
            "{column} = {parameter} AND left({column}, 200) = left({parameter}, 200)"
        ));
    }

    fn may_refer_to<'a>(&self, query: &mut Query<'a>, text: &'a str, key: &'a str) -> String {
        let (text, key) = (query.bind(text), query.bind(key));
        format!(
            "e.seq = ANY(ARRAY(
                SELECT seq FROM events WHERE left(id, 200) = left({text}, 200)
                UNION ALL SELECT seq FROM events WHERE left(subject, 200) = left({text}, 200) AND subject IS NOT NULL
                UNION ALL SELECT seq FROM events WHERE ({REFERENCE_KEY}) = left({key}, 200)))"
        )
    }

    fn contains(&self, column: &str, parameter: &str) -> String {
        format!("position({parameter} IN {column}) > 0")
    }

    fn time_without_index(&self) -> &'static str {
        "(e.received_at + 0)"
    }
}
