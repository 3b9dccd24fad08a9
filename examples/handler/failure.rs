//! Why an event was not applied, sorted by whose fault it is, since that decides its fate.

use tokio_postgres::error::SqlState;

use super::net::postgres::{ConnectError, describe};

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// Goes to the dead queue at once.
    #[error(transparent)]
    Unusable(#[from] Unusable),
    /// Retried a limited number of times.
    #[error("its booking or check is not in the database")]
    NoRow,
    /// Retried a limited number of times.
    #[error("the database refused the change with SQLSTATE {0}")]
    Refused(String),
    /// Retried without limit.
    #[error("another transaction holds the row")]
    Busy,
    /// Retried without limit, and nothing more is consumed until the database is back.
    #[error(transparent)]
    Outage(#[from] Outage),
}

/// Trying again cannot help, unless a flag or a row is changed first.
#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    #[error("not a Hookward event")]
    NotAnEvent,
    #[error("its `verified` is not among --accept-verified")]
    Unverified,
    #[error("it has no {0}")]
    Lacks(&'static str),
    #[error("{0}")]
    Doubtful(&'static str),
}

#[derive(Debug, thiserror::Error)]
pub enum Outage {
    #[error("database: {0}")]
    Database(String),
    #[error("database: {0}")]
    DatabaseAway(#[from] ConnectError),
    #[error("cannot upgrade the tables ({1}); as their owner, run psql -1 -f {0}")]
    Migration(&'static str, Box<Self>),
    #[error("database: the connection was lost")]
    DatabaseLost,
    #[error("database: no answer in time")]
    DatabaseSilent,
    #[error("broker: {0}")]
    Broker(#[from] lapin::Error),
    #[error("broker: the subscription ended")]
    BrokerLost,
    #[error("broker: no answer in time")]
    BrokerSilent,
    #[error("broker: the retry queue did not take a message")]
    RetryRefused,
}

impl Outage {
    pub fn is_the_databases(&self) -> bool {
        !matches!(
            self,
            Self::Broker(_) | Self::BrokerLost | Self::BrokerSilent | Self::RetryRefused
        )
    }
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(state) = error.code() else { return Outage::from(error).into() };
        match state.code().get(..2) {
            // Bad data, a constraint, a size limit or a trigger. The message may quote the data.
            Some("22" | "23" | "54" | "P0") => Self::Refused(state.code().to_owned()),
            // A deadlock or a serialization failure.
            Some("40") => Self::Busy,
            _ if *state == SqlState::LOCK_NOT_AVAILABLE => Self::Busy,
            // A full disk, a standby, a missing table or grant: no fault of this event.
            _ => Outage::from(error).into(),
        }
    }
}

impl From<tokio_postgres::Error> for Outage {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Database(describe(&error))
    }
}
