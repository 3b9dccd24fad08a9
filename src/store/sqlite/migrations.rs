//! The versions of the schema, and bringing a store up to the latest.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use rusqlite::fallible_iterator::FallibleIterator;
use rusqlite::{Batch, Connection, TransactionBehavior};
use tracing::info;

use super::{OpenError, lookups};

/// Applied in order; `user_version` counts how many have been. A released migration is never edited.
pub const MIGRATIONS: &[&str] = &[
    include_str!("001_events.sql"),
    include_str!("002_duplicates_and_health.sql"),
    include_str!("003_operations.sql"),
    include_str!("004_compression.sql"),
];

/// "HOOK", in the header field that SQLite keeps for telling applications' files apart.
const APPLICATION_ID: i32 = 0x484f_4f4b;

/// A statement that takes this long is reported as progress.
const SLOW: Duration = Duration::from_millis(200);

/// An upgrade that is interrupted leaves a whole store, and the next start does what is missing.
pub fn upgrade(connection: &mut Connection, version: usize) -> Result<(), OpenError> {
    let is_from_an_earlier_release = (1..MIGRATIONS.len()).contains(&version);
    if is_from_an_earlier_release {
        info!(from = version, to = MIGRATIONS.len(), "upgrading the store; it is safe to stop");
    }
    migrate(connection, version, MIGRATIONS)?;
    lookups::add_earlier_references(connection)?;
    if is_from_an_earlier_release {
        info!("the store is upgraded; `hookward compact` would compress the events that it has");
    }
    Ok(())
}

pub fn version(connection: &Connection) -> Result<usize, OpenError> {
    let sql = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
               FROM pragma_application_id, pragma_user_version";
    let found: (i32, u32, u32) = connection.query_row(sql, [], |row| row.try_into())?;
    match found {
        (0, 0, 0) => Ok(0),
        (APPLICATION_ID, version, _) => Ok(version as usize),
        _ => Err(OpenError::Foreign),
    }
}

fn migrate(
    connection: &mut Connection,
    version: usize,
    migrations: &[&str],
) -> Result<(), OpenError> {
    let missing = migrations.get(version..).ok_or(OpenError::TooNew(version))?;
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    for (migration, sql) in (version + 1..).zip(missing) {
        let (mut statements, mut step) = (Batch::new(&transaction, sql), 0);
        while let Some(mut statement) = statements.next()? {
            let started = Instant::now();
            statement.query([])?.next()?;
            step += 1;
            if started.elapsed() >= SLOW {
                info!(migration, of = migrations.len(), step, "upgrading the store");
            }
        }
    }
    transaction.execute_batch(&format!(
        "PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {}",
        migrations.len()
    ))?;
    // This write forces a sync at every start. A killed process can leave a commit that is readable
    // but not yet on disk, and a retry of its events is about to be answered as a duplicate.
    transaction.execute(
        "UPDATE marks SET value = ?1 WHERE name = 'probed_at'",
        [Timestamp::now().as_millisecond()],
    )?;
    Ok(transaction.commit()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_migrations(connection: &mut Connection, more: &[&str]) -> Result<(), OpenError> {
        let version = version(connection)?;
        migrate(connection, version, &[MIGRATIONS, more].concat())
    }

    #[test]
    fn migrations_apply_once_and_all_or_nothing() {
        let mut connection = Connection::open_in_memory().unwrap();
        with_migrations(&mut connection, &[]).unwrap();
        let next = "CREATE TABLE next (n)";
        assert!(with_migrations(&mut connection, &[next, "not sql"]).is_err());
        assert_eq!(version(&connection).unwrap(), MIGRATIONS.len());

        with_migrations(&mut connection, &[next]).unwrap();
        with_migrations(&mut connection, &[next]).unwrap();
        assert_eq!(version(&connection).unwrap(), MIGRATIONS.len() + 1);
        assert!(matches!(with_migrations(&mut connection, &[]), Err(OpenError::TooNew(_))));
    }
}
