//! Copying a SQLite store into an empty PostgreSQL database.
//!
//! Rows keep their keys and are copied in order, one chunk to a commit, so the target itself shows how
//! far the copy has got. Until the copy is done, the row `importing` in `marks` keeps gateways out.

use std::path::Path;
use std::pin::pin;

use rusqlite::types::ValueRef;
use tokio_postgres::binary_copy::BinaryCopyInWriter;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Transaction};

use super::{Lock, Server, schema};
use crate::net::postgres_url::PostgresUrl;
use crate::store::sql::Param;
use crate::store::sqlite::{self, OpenError};

const CHUNK: usize = 2000;

/// The tables that are copied in chunks, each with the integer column that orders its rows.
const LARGE_TABLES: [(&str, &str); 8] = [
    ("events", "seq"),
    ("fingerprints", "event"),
    ("payloads", "event"),
    ("deliveries", "event"),
    ("answers", "event"),
    ("attempts", "id"),
    ("rejections", "id"),
    ("traffic", "minute"),
];
const SMALL_TABLES: [&str; 5] =
    ["subscriptions", "endpoints", "catch_ups", "secret_matches", "audit"];

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot open the SQLite store: {0}")]
    Source(#[from] OpenError),
    #[error("cannot read the SQLite store: {0}")]
    Read(#[from] rusqlite::Error),
    #[error("the database: {0}")]
    Target(#[from] super::Error),
    #[error(
        "a gateway or another migration is using the database; stop it first. If it was killed, wait 10 s"
    )]
    TargetInUse,
    #[error("the database already holds events or subscriptions; name an empty one")]
    TargetNotEmpty,
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Target(error.into())
    }
}

pub enum Imported {
    Now { events: i64 },
    Before,
}

/// `progress` is told how many rows are done, and of how many.
pub async fn import(
    from: &Path,
    to: &PostgresUrl,
    progress: impl Fn(u64, u64),
) -> Result<Imported, Error> {
    let (_locked, source) = sqlite::File::open_still(from)?;
    let mut connection = Server::new(to).connect_and_upgrade().await?;
    let target = &mut connection.connected.client;
    let number = |sql: &str| source.query_row(sql, [], |row| row.get::<_, i64>(0));
    // Every start of a gateway changes `probed_at`, so it shows whether the source was used since
    // an earlier run.
    let source_version = number("SELECT value FROM marks WHERE name = 'probed_at'")?;
    if !begin(target, source_version).await? {
        return Ok(Imported::Before);
    }

    // A store from an earlier release lacks the newer tables.
    let exists = |table: &str| source.table_exists(None, table).unwrap_or(true);
    let large_tables = Vec::from_iter(LARGE_TABLES.into_iter().filter(|(table, _)| exists(table)));
    let total = large_tables
        .iter()
        .map(|(table, _)| number(&format!("SELECT count(*) FROM {table}")))
        .sum::<Result<i64, _>>()? as u64;
    let mut done = 0;
    for (table, key) in large_tables {
        let tx = resume(target, source_version).await?;
        let sql = format!("SELECT coalesce(max({key}), -1) FROM {table}");
        let mut reached: i64 = tx.query_one(&sql, &[]).await?.get(0);
        tx.commit().await?;
        done += number(&format!("SELECT count(*) FROM {table} WHERE {key} <= {reached}"))? as u64;
        while reached < i64::MAX {
            let next = format!(
                "SELECT {key} FROM {table} WHERE {key} > {reached} ORDER BY {key} LIMIT 1 OFFSET {CHUNK}"
            );
            let end = number(&format!("SELECT coalesce(({next}), {})", i64::MAX))?;
            let (tx, chunk) = (
                resume(target, source_version).await?,
                format!("WHERE {key} > {reached} AND {key} <= {end}"),
            );
            done += copy(&source, &tx, table, &chunk).await?;
            tx.commit().await?;
            reached = end;
            progress(done, total);
        }
    }

    let last = resume(target, source_version).await?;
    for table in SMALL_TABLES.into_iter().filter(|table| exists(table)) {
        copy(&source, &last, table, "").await?;
    }
    for (table, key) in
        [("events", "seq"), ("attempts", "id"), ("rejections", "id"), ("audit", "id")]
    {
        last.execute(&format!("SELECT setval('{table}_{key}_seq', coalesce(max({key}), 0) + 1, false) FROM {table}"), &[]).await?;
    }
    for mark in ["forgotten_through", "pruned_through"] {
        let value =
            number(&format!("SELECT coalesce(max(value), 0) FROM marks WHERE name = '{mark}'"))?;
        last.execute("UPDATE marks SET value = $2 WHERE name = $1", &[&mark, &value]).await?;
    }
    last.batch_execute("UPDATE marks SET name = 'imported' WHERE name = 'importing'; ANALYZE events, payloads, deliveries").await?;
    last.commit().await?;
    Ok(Imported::Now { events: number("SELECT count(*) FROM events")? })
}

/// Everything happens in such transactions, so that an import can go through a pooler.
async fn transaction(target: &mut Client) -> Result<Transaction<'_>, Error> {
    let transaction = target.transaction().await?;
    let sql = format!(
        "SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
         SET LOCAL search_path = hookward; SET LOCAL statement_timeout = 0; SELECT pg_advisory_xact_lock({}, 0)",
        Lock::Import as i32
    );
    Ok(transaction.batch_execute(&sql).await.map(|()| transaction)?)
}

/// Fails if an import of another store has begun since this one did.
async fn resume(target: &mut Client, source_version: i64) -> Result<Transaction<'_>, Error> {
    let transaction = transaction(target).await?;
    let sql = "SELECT FROM marks WHERE name = 'importing' AND value = $1";
    transaction.query_opt(sql, &[&source_version]).await?.ok_or(Error::TargetInUse)?;
    Ok(transaction)
}

/// Readies the target. Returns false if this very source is in it already.
async fn begin(target: &mut Client, source_version: i64) -> Result<bool, Error> {
    let transaction = transaction(target).await?;
    let sql = format!(
        "SELECT name, value = $1, EXISTS (SELECT FROM events) OR EXISTS (SELECT FROM subscriptions),
                EXISTS (SELECT FROM leases WHERE expires_at > now()) OR NOT pg_try_advisory_xact_lock({}, 0)
         FROM (SELECT) AS one LEFT JOIN marks ON name IN ('importing', 'imported')",
        Lock::InUse as i32
    );
    let state = transaction.query_typed_one(&sql, &[(&source_version, Type::INT8)]).await?;
    let (is_used, has_gateways) = (state.get(2), state.get(3));
    match (state.get(0), state.get(1)) {
        (Some("imported"), Some(true)) => return Ok(false),
        (Some("importing"), Some(true)) => return Ok(true),
        // The source has changed since, so what was copied of it is stale.
        (Some("importing"), _) => {}
        _ if is_used => return Err(Error::TargetNotEmpty),
        _ if has_gateways => return Err(Error::TargetInUse),
        _ => {}
    }
    let tables =
        Vec::from_iter(LARGE_TABLES.iter().map(|(table, _)| *table).chain(SMALL_TABLES)).join(", ");
    let reset = format!(
        "TRUNCATE {tables}; DELETE FROM marks WHERE name LIKE 'import%'; INSERT INTO marks VALUES ('importing', {source_version})"
    );
    transaction.batch_execute(&reset).await?;
    schema::allow_compression(&transaction).await?;
    Ok(transaction.commit().await.map(|()| true)?)
}

async fn copy(
    source: &rusqlite::Connection,
    target: &Transaction<'_>,
    table: &str,
    condition: &str,
) -> Result<u64, Error> {
    let layout = target.prepare(&format!("SELECT * FROM {table}")).await?;
    // A store from an earlier release lacks the newer columns, which then take their defaults.
    let known = source.prepare(&format!("SELECT * FROM {table}"))?;
    let shared = layout.columns().iter().filter(|it| known.column_index(it.name()).is_ok());
    let (names, types): (Vec<_>, Vec<_>) = shared.map(|it| (it.name(), it.type_().clone())).unzip();
    // PostgreSQL has an index on a part of the head, and so keeps it as text.
    let has_compressed_heads = known.column_index("compressed_head").is_ok();
    let values = names
        .iter()
        .map(|name| if has_compressed_heads && *name == "head" { sqlite::HEAD } else { name });
    let (values, names) = (Vec::from_iter(values).join(", "), names.join(", "));
    let mut statement = source.prepare(&format!("SELECT {values} FROM {table} e {condition}"))?;
    let mut rows = statement.query([])?;
    let sink = target.copy_in(&format!("COPY {table} ({names}) FROM STDIN BINARY")).await?;
    let mut writer = pin!(BinaryCopyInWriter::new(sink, &types));
    while let Some(row) = rows.next()? {
        let cell = |index| {
            Ok(match row.get_ref(index)? {
                ValueRef::Integer(number) => Param::Integer(number),
                ValueRef::Blob(bytes) => Param::Blob(bytes),
                ValueRef::Null => Param::Null,
                text => Param::Text(text.as_str()?),
            })
        };
        writer
            .as_mut()
            .write_raw((0..types.len()).map(cell).collect::<rusqlite::Result<Vec<_>>>()?)
            .await?;
    }
    Ok(writer.finish().await?)
}
