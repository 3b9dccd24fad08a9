//! Running statements on one connection, in a way that is safe behind a transaction pooler.
//!
//! A pooler such as PgBouncer may give each transaction another server process, and shares those
//! with other applications. So nothing here outlasts a transaction: each begins with its own
//! `SET LOCAL`s, in the same round trip as its first statement. Only a connection that is known to
//! be direct keeps its settings, and prepares statements by name.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::TryStreamExt;
use futures_util::future::try_join_all;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, SimpleQueryMessage};

use super::value::{self, Typed};
use super::{Error, Lock};
use crate::net::postgres::Connected;
use crate::store::sql::Row;

/// `statement_timeout` below is the same, so the server gives up when we do.
pub const ANSWER_WITHIN: Duration = Duration::from_secs(20);
const MAX_PREPARED: usize = 256;

/// The comment lets `Server::connect` find our commits among the server's processes.
pub const COMMIT: &str = "COMMIT /* hookward */";

/// The idle time-out frees the locks of a gateway that has frozen, before a request that waits for
/// them has to be answered.
///
/// Every query here is written for an index. The planner is held to that, since a plan made while
/// the tables were empty would otherwise be kept as they fill.
const SETTINGS: &str = "
    SET LOCAL search_path = hookward; SET LOCAL client_min_messages = warning;
    SET LOCAL idle_in_transaction_session_timeout = '8s'; SET LOCAL statement_timeout = '20s';
    SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL enable_hashjoin = off;
    SET LOCAL enable_mergejoin = off; SET LOCAL enable_material = off;
    SET LOCAL plan_cache_mode = force_generic_plan; SET LOCAL jit = off;";

const CHECK_SERVER: &str = "
    SELECT pg_is_in_recovery(), current_setting('transaction_read_only'),
           CASE current_setting('synchronous_commit') WHEN 'off' THEN set_config('synchronous_commit', 'on', true) END";

/// SQL with `$1`, `$2`, and the values for them.
pub type Statement<'a> = (&'a str, &'a [&'a dyn Typed]);

/// The rows of a statement, and how many it changed.
pub type Output = (Vec<Row>, u64);

/// How a transaction begins.
#[derive(Clone, Copy, PartialEq)]
pub enum Begin {
    Read,
    Write,
    /// Waits only a moment for any lock, since every request to this gateway waits meanwhile.
    Admit,
    /// Waits until no other gateway is in such a transaction.
    Upkeep,
}

pub struct Connection {
    pub connected: Connected,
    /// The id of the server process, if the connection is direct and so always has the same one.
    pub backend: Option<i32>,
    /// Set when the server was found read-only. After a switch-over it would go on answering with
    /// old data, so the connection is not used again.
    pub is_stale: AtomicBool,
    /// Whether the session has `SETTINGS` and a prepared `CHECK_SERVER`, so that its transactions
    /// need not repeat them.
    has_settings: bool,
    prepared: HashMap<(String, Vec<Type>), tokio_postgres::Statement>,
}

impl Connection {
    pub fn new(connected: Connected, backend: Option<i32>) -> Self {
        Self {
            connected,
            backend,
            is_stale: false.into(),
            has_settings: false,
            prepared: HashMap::new(),
        }
    }

    /// Makes `SETTINGS` last for the whole session, if the connection is direct. They include a
    /// time-out, so this is not for a connection that migrates or builds an index.
    pub async fn keep_settings(&mut self) -> Result<(), Error> {
        if self.backend.is_some() {
            let settings = SETTINGS.replace("SET LOCAL", "SET");
            let sql = format!("{settings} PREPARE check_server AS {CHECK_SERVER}");
            self.connected.client.batch_execute(&sql).await?;
            self.has_settings = true;
        }
        Ok(())
    }

    /// Sends `begin`, the statements and, if asked, the commit in one round trip. Returns the output
    /// of each statement. After an error the connection must be dropped.
    pub async fn run(
        &mut self,
        mut begin: Option<Begin>,
        statements: &[Statement<'_>],
        commits: bool,
    ) -> Result<Vec<Output>, Error> {
        if self.prepared.len() >= MAX_PREPARED {
            self.prepared.clear();
        }
        let (client, mut calls) = (&self.connected.client, Vec::new());
        for (sql, values) in statements {
            let key = ((*sql).to_owned(), values.iter().map(|it| it.sql_type()).collect());
            let mut prepared = self.prepared.get(&key).cloned();
            if prepared.is_none() && self.backend.is_some() {
                // Preparing needs the transaction's `search_path`.
                self.start(begin.take()).await?;
                let statement = client.prepare_typed(sql, &key.1).await?;
                prepared = Some(self.prepared.entry(key).or_insert(statement).clone());
            }
            calls.push(call(client, (sql, values), prepared));
        }
        let commit =
            async { if commits { Ok(client.batch_execute(COMMIT).await?) } else { Ok(()) } };
        // A call is sent when it is first polled, and both joins poll in order.
        let ((), outputs, ()) =
            tokio::try_join!(biased; self.start(begin), try_join_all(calls), commit)?;
        if self.connected.has_skipped_standby() { Err(Error::NotReplicated) } else { Ok(outputs) }
    }

    /// The role of the server is checked each time, because a pooler may have moved to another.
    async fn start(&self, begin: Option<Begin>) -> Result<(), Error> {
        let Some(begin) = begin else { return Ok(()) };
        let (settings, check) =
            if self.has_settings { ("", "EXECUTE check_server") } else { (SETTINGS, CHECK_SERVER) };
        let more = match begin {
            Begin::Read | Begin::Write => String::new(),
            Begin::Admit => "SET LOCAL lock_timeout = '250ms'".into(),
            Begin::Upkeep => format!("SELECT pg_advisory_xact_lock({}, 0)", Lock::Upkeep as i32),
        };
        let sql = format!("BEGIN ISOLATION LEVEL READ COMMITTED; {settings} {check}; {more}");
        let answers = self.connected.client.simple_query(&sql).await?;
        let role = answers.iter().find_map(|answer| match answer {
            SimpleQueryMessage::Row(row) => row.try_get(0).ok()?.zip(row.try_get(1).ok()?),
            _ => None,
        });
        match role {
            Some(("f", "on")) if begin != Begin::Read => Err(Error::ReadOnly),
            Some(("f", read_only)) => {
                self.is_stale.fetch_or(read_only == "on", Relaxed);
                Ok(())
            }
            _ => Err(Error::Standby),
        }
    }
}

async fn call(
    client: &Client,
    (sql, values): Statement<'_>,
    prepared: Option<tokio_postgres::Statement>,
) -> Result<Output, Error> {
    let typed = Vec::from_iter(values.iter().map(|it| (*it as &(dyn ToSql + Sync), it.sql_type())));
    let stream = match &prepared {
        Some(statement) => {
            client.query_raw(statement, Vec::from_iter(typed.into_iter().map(|it| it.0))).await?
        }
        None => client.query_typed_raw(sql, typed).await?,
    };
    let (mut stream, mut rows) = (std::pin::pin!(stream), Vec::new());
    while let Some(row) = stream.try_next().await? {
        rows.push(value::row(&row)?);
    }
    Ok((rows, stream.rows_affected().unwrap_or(0)))
}

pub async fn within<T, E: Into<Error>>(
    deadline: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, Error> {
    tokio::time::timeout(deadline, work).await.map_err(|_| Error::Silent)?.map_err(Into::into)
}
