//! Creating the schema, and bringing it up to date.

use std::time::Duration;

use tokio::time::sleep;
use tokio_postgres::{Client, GenericClient};
use tracing::warn;

use super::{Error, Lock, indexes};

/// Applied in order. A released one is never edited.
const MIGRATIONS: &[&str] = &[
    include_str!("001_events.sql"),
    include_str!("002_duplicates_and_health.sql"),
    include_str!("003_operations.sql"),
    include_str!("004_compression.sql"),
];

/// `schema_version` holds how many migrations a gateway must know to use the database, and the mark
/// `migrations` counts all that were applied. A migration only adds what an earlier release can do
/// without, so a fleet can be upgraded one gateway at a time.
///
/// Payloads are compressed from this version on, which release 027c124 refuses. A new database starts
/// with it, and an upgraded one gets it from `hookward compact`.
pub const COMPRESSED_FROM: i32 = 4;

/// The migrations that the database lacks.
pub async fn missing(client: &Client) -> Result<&'static [&'static str], Error> {
    // Asked first, since a missing table would end the transaction that this may run in.
    let sql = "SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = 'hookward' AND tablename = 'marks')";
    if !client.query_typed_one(sql, &[]).await?.try_get::<_, bool>(0)? {
        return Ok(MIGRATIONS);
    }
    let sql = "SELECT version, greatest(version, (SELECT value FROM hookward.marks WHERE name = 'migrations'))
               FROM hookward.schema_version";
    let row = client.query_typed_one(sql, &[]).await?;
    let (required, applied): (i32, i64) = (row.try_get(0)?, row.try_get(1)?);
    match required as usize > MIGRATIONS.len() {
        true => Err(Error::TooNew(required)),
        false => Ok(MIGRATIONS.get(applied as usize..).unwrap_or_default()),
    }
}

/// Gateways that start together take turns here, and all but the first find nothing to do. After an
/// error the connection must be dropped, which rolls the upgrade back.
pub async fn upgrade(client: &Client) -> Result<(), Error> {
    let begin = format!(
        "BEGIN ISOLATION LEVEL READ COMMITTED;
         SET LOCAL search_path = hookward, pg_temp; SET LOCAL statement_timeout = 0;
         SET LOCAL idle_in_transaction_session_timeout = '8s';
         SELECT pg_advisory_xact_lock({}, 0)",
        Lock::Schema as i32
    );
    client.batch_execute(&begin).await?;
    // Asked first, because creating the schema needs a right that the owner of a ready-made one may lack.
    let sql = "SELECT FROM pg_namespace WHERE nspname = 'hookward'";
    if client.query_typed(sql, &[]).await?.is_empty() {
        client.batch_execute("CREATE SCHEMA hookward").await?;
    }
    let missing = missing(client).await?;
    if !missing.is_empty() {
        // Under a publication FOR ALL TABLES, a table with no key can be updated only with this identity.
        let sql = format!(
            "CREATE TABLE IF NOT EXISTS schema_version AS SELECT 0 AS version;
             ALTER TABLE schema_version REPLICA IDENTITY FULL;
             {}
             UPDATE schema_version SET version = {COMPRESSED_FROM} WHERE version = 0;
             INSERT INTO marks VALUES ('migrations', {}) ON CONFLICT (name) DO UPDATE SET value = excluded.value",
            missing.concat(),
            MIGRATIONS.len(),
        );
        without_blocking_others(client, &sql).await?;
        client.batch_execute("SET LOCAL lock_timeout = 0").await?;
        indexes::build_if_quick(client).await?;
    }
    Ok(client.batch_execute("COMMIT").await?)
}

/// Keeps release 027c124 out from now on. To be run in a transaction.
pub async fn allow_compression(client: &impl GenericClient) -> Result<(), Error> {
    let sql = format!("SELECT pg_try_advisory_xact_lock({}, 0)", Lock::InUse as i32);
    if !client.query_typed_one(&sql, &[]).await?.try_get::<_, bool>(0)? {
        return Err(Error::EarlierGateways);
    }
    let sql = format!(
        "UPDATE hookward.schema_version SET version = greatest(version, {COMPRESSED_FROM})"
    );
    Ok(client.batch_execute(&sql).await?)
}

/// Every query of the running gateways queues behind an `ALTER TABLE` that waits for its lock, so
/// this waits only briefly each time.
async fn without_blocking_others(client: &Client, sql: &str) -> Result<(), Error> {
    let sql = format!("SAVEPOINT migration; SET LOCAL lock_timeout = '200ms'; {sql}");
    loop {
        match client.batch_execute(&sql).await.map_err(Error::from) {
            Err(error) if error.is_lock_timeout() => {
                warn!(
                    "the schema upgrade waits for another session, such as a backup, to let go of the tables"
                );
                client.batch_execute("ROLLBACK TO migration").await?;
                sleep(Duration::from_secs(2)).await;
            }
            other => return other,
        }
    }
}
