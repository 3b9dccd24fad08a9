//! Opening a connection that is ready for a gateway to use.

use std::sync::Arc;
use std::time::Duration;

use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};

use super::connection::{ANSWER_WITHIN, Begin, COMMIT, Connection, within};
use super::{Error, Lock, leases, pooler, schema};
use crate::net::postgres::Connector;
use crate::net::postgres_url::PostgresUrl;

const CONNECT_WITHIN: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Server {
    connector: Arc<Connector>,
    /// Stands for this process in the table of leases.
    pub gateway: i64,
}

impl Manager for Server {
    type Type = Connection;
    type Error = Error;

    async fn create(&self) -> Result<Connection, Error> {
        let mut connection = self.connect().await?;
        within(CONNECT_WITHIN, connection.keep_settings()).await?;
        Ok(connection)
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<Error> {
        let is_closed = connection.connected.client.is_closed() || *connection.is_stale.get_mut();
        if is_closed { Err(RecycleError::message("closed")) } else { Ok(()) }
    }
}

impl Server {
    pub fn new(url: &PostgresUrl) -> Self {
        let connector = Connector::new(url, "hookward", CONNECT_WITHIN).into();
        Self { connector, gateway: fastrand::i64(0..) }
    }

    /// A gateway's connection, to a database whose schema is ready for it.
    pub async fn connect(&self) -> Result<Connection, Error> {
        let mut connection = self.connect_and_upgrade().await?;
        within(CONNECT_WITHIN, self.join(&mut connection)).await?;
        Ok(connection)
    }

    pub async fn connect_and_upgrade(&self) -> Result<Connection, Error> {
        let connection = self.connect_as_it_is().await?;
        let client = &connection.connected.client;
        if !within(CONNECT_WITHIN, schema::missing(client)).await?.is_empty() {
            schema::upgrade(client).await?;
        }
        Ok(connection)
    }

    /// Changes nothing in the database.
    pub async fn connect_as_it_is(&self) -> Result<Connection, Error> {
        let connected = self.connector.connect().await?;
        let client = &connected.client;
        let sql = "SELECT current_setting('server_encoding'), pg_backend_pid()";
        let facts = within(CONNECT_WITHIN, client.query_typed_one(sql, &[])).await?;
        let (encoding, backend): (String, i32) = (facts.try_get(0)?, facts.try_get(1)?);
        // SQL_ASCII converts nothing, so it holds any text too.
        if !matches!(&*encoding, "UTF8" | "SQL_ASCII") {
            return Err(Error::Encoding(encoding));
        }
        let backend = pooler::announced_process_id(client).await.filter(|it| *it == backend);
        Ok(Connection::new(connected, backend))
    }

    /// Fails during an import, and otherwise keeps one from starting.
    async fn join(&self, connection: &mut Connection) -> Result<(), Error> {
        // A commit that waits for a synchronous standby does not notice that its client has given up.
        // Each would keep its process and its locks for as long as the standby is gone.
        let end_abandoned_commits = format!(
            "SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity
             WHERE wait_event = 'SyncRep' AND query = $1 AND datname = current_database() AND usename = current_user
               AND query_start < clock_timestamp() - interval '{} seconds'",
            ANSWER_WITHIN.as_secs() - 1,
        );
        let wait_for_import =
            format!("SELECT count(pg_advisory_xact_lock_shared({}, 0))", Lock::Import as i32);
        let state = "SELECT EXISTS (SELECT FROM marks WHERE name = 'importing'), current_setting('transaction_read_only') = 'on'";
        let statements =
            [(&*end_abandoned_commits, &[&COMMIT as _][..]), (&wait_for_import, &[]), (state, &[])];
        let mut outputs = connection.run(Some(Begin::Read), &statements, false).await?;
        let mut state = outputs.pop().and_then(|(mut rows, _)| rows.pop()).ok_or(Error::Silent)?;
        let (is_importing, is_read_only) = (state.next() == Ok(true), state.next() == Ok(true));
        if is_importing {
            return Err(Error::Importing);
        }
        let announce = [(leases::ANNOUNCE_GATEWAY, &[&self.gateway as _][..])];
        connection.run(None, if is_read_only { &[] } else { &announce }, true).await.map(drop)
    }
}
