//! Trying a PostgreSQL store for `hookward doctor`.

use jiff::Timestamp;

use super::connection::{ANSWER_WITHIN, within};
use super::{Error, Server, schema};
use crate::model::finding::Finding;
use crate::net::postgres_url::PostgresUrl;

const FACTS: &str = "
    SELECT (extract(epoch FROM clock_timestamp()) * 1000)::bigint, quote_ident(current_user), quote_ident(current_database()),
           pg_is_in_recovery() OR current_setting('transaction_read_only')::bool, current_setting('fsync')::bool,
           coalesce((SELECT has_schema_privilege(oid, 'CREATE') FROM pg_namespace WHERE nspname = 'hookward'),
                    has_database_privilege(current_database(), 'CREATE')),
           (SELECT bool_and(has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, privilege))
            FROM pg_namespace n JOIN pg_class c ON relnamespace = n.oid, unnest('{SELECT,INSERT,UPDATE,DELETE}'::text[]) AS privilege
            WHERE nspname = 'hookward' AND relkind = 'r')";

pub async fn examine(url: &PostgresUrl) -> Vec<Finding> {
    within(ANSWER_WITHIN, try_it(url)).await.unwrap_or_else(|error| {
        let fix = match error.is_outage() {
            true => "start the database, or correct the host and port in store.url",
            false => "correct the user, password and database in store.url",
        };
        vec![Finding::of_error(error, fix)]
    })
}

async fn try_it(url: &PostgresUrl) -> Result<Vec<Finding>, Error> {
    let connection = Server::new(url).connect_as_it_is().await?;
    let client = &connection.connected.client;
    let facts = client.query_typed_one(FACTS, &[]).await?;
    let clock = Timestamp::from_millisecond(facts.try_get(0)?)
        .map(|time| Finding::clock("the database", time));
    let (user, database): (&str, &str) = (facts.try_get(1)?, facts.try_get(2)?);
    let (is_read_only, syncs, may_create) =
        (facts.try_get(3)?, facts.try_get::<_, bool>(4)?, facts.try_get::<_, bool>(5)?);
    let may_use_tables: Option<bool> = facts.try_get(6)?;

    let store = match may_use_tables {
        _ if is_read_only => Finding::fails(
            "the database is a standby, or read-only",
            "point store.url at the primary",
        ),
        Some(false) => Finding::fails(
            format!("{user} may not use the tables in the schema hookward"),
            "connect as the user that owns them",
        ),
        None if !may_create => Finding::fails(
            format!("{user} may not create the schema hookward, or tables in it"),
            format!(
                "as an administrator of {database}, run: CREATE SCHEMA IF NOT EXISTS hookward; ALTER SCHEMA hookward OWNER TO {user}"
            ),
        ),
        None => Finding::Works(format!("{user} can create the tables in {database}")),
        Some(true) if schema::missing(client).await?.is_empty() => {
            Finding::Works(format!("{user} can read and write the tables in {database}"))
        }
        Some(true) => Finding::doubt(
            "the tables are from an earlier release, and the next start upgrades them",
            "read docs/tasks/upgrading.md first",
        ),
    };
    let unsynced = (!syncs).then(|| {
        Finding::doubt(
            "fsync is off, so a power cut can lose events that had their 200",
            "set fsync = on in the database",
        )
    });
    Ok([store].into_iter().chain(unsynced).chain(clock).collect())
}
