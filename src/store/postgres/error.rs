//! What can go wrong with PostgreSQL.

use tokio_postgres::error::SqlState;

use crate::net::postgres::{ConnectError, describe};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error("{}", describe(.0))]
    Client(#[from] tokio_postgres::Error),
    #[error("the database did not answer in time")]
    Silent,
    #[error(
        "a commit was not confirmed in time; if the database is up, it is very slow, or its synchronous standby may be gone"
    )]
    Unconfirmed,
    #[error(
        "a commit's wait for the synchronous standby was cancelled, so only the primary has it"
    )]
    NotReplicated,
    #[error(
        "another session holds a lock on a table of events, as VACUUM FULL or ALTER TABLE would"
    )]
    TableLocked,
    #[error("the database is a standby, not the primary")]
    Standby,
    #[error("the database is read-only, since default_transaction_read_only is on")]
    ReadOnly,
    #[error(
        "the database's encoding is {0}, which cannot hold every event; use one created with ENCODING 'UTF8', and move any data to it with pg_dump"
    )]
    Encoding(String),
    #[error("the database has schema version {0}, from a newer Hookward; upgrade this gateway")]
    TooNew(i32),
    #[error("a `hookward migrate` into this database has not finished; let it, or run it again")]
    Importing,
    #[error(
        "gateways of an earlier release are connected, and cannot read compressed payloads; upgrade them first"
    )]
    EarlierGateways,
}

impl Error {
    fn code(&self) -> Option<&SqlState> {
        if let Self::Client(error) = self { error.code() } else { None }
    }

    /// Whether it is about what was to be stored: a bad value, a constraint, a limit or a trigger.
    pub fn is_about_the_data(&self) -> bool {
        self.code().is_some_and(|it| is_in_class(it, &["22", "23", "54", "P0"]))
    }

    pub fn is_lock_timeout(&self) -> bool {
        self.code() == Some(&SqlState::LOCK_NOT_AVAILABLE)
    }

    /// Whether waiting may cure it, as opposed to a wrong password or database name.
    pub fn is_outage(&self) -> bool {
        // A pooler that has lost its server, a lack of resources, a restart, or a read-only spell.
        let may_pass = |code: Option<&SqlState>| {
            code.is_none_or(|it| is_in_class(it, &["08", "53", "57", "25"]))
        };
        match self {
            Self::Connect(error) => error.codes().all(may_pass),
            Self::Client(error) => may_pass(error.code()),
            Self::Silent
            | Self::Unconfirmed
            | Self::NotReplicated
            | Self::TableLocked
            | Self::Standby
            | Self::ReadOnly => true,
            Self::Encoding(_) | Self::TooNew(_) | Self::Importing | Self::EarlierGateways => false,
        }
    }
}

fn is_in_class(code: &SqlState, classes: &[&str]) -> bool {
    classes.iter().any(|class| code.code().starts_with(class))
}
