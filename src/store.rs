//! The durable record: events, the ids seen, and what is still owed to each destination.
//!
//! Each file here is one role, such as `admit`, `outbox` or `search`, and works through a
//! [`backend::Tx`]. SQLite and PostgreSQL have the same tables. They share the plain statements, and
//! each has its own SQL for every query whose speed matters.

mod admit;
mod answers;
mod attempts;
mod audit;
mod backend;
mod bindings;
mod catch_up;
mod committer;
mod compression;
mod dead_letters;
mod destinations;
mod doubtful;
mod duplicates;
mod envelopes;
mod erasure;
mod filling;
mod location;
mod order;
mod outbox;
mod overdue;
mod partition;
mod postgres;
mod rejections;
mod repair;
mod retention;
mod retention_clock;
mod routing;
mod search;
mod secret_matches;
mod sql;
mod sqlite;
mod subscriptions;
mod text_search;
pub mod traffic;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

pub use admit::{Admission, Admitted, NewEvent, Receipt};
pub use answers::{AnswerKey, Claim, Turn};
pub use attempts::{Attempt, Sent};
pub use audit::AuditEntry;
pub use backend::Lease;
use backend::{Access, Backend, Faults, Tx};
pub use bindings::Binding;
pub use catch_up::CatchUpState;
use committer::Committer;
pub use dead_letters::Collected;
pub use destinations::{Controls, Health, Switch};
pub use doubtful::DOUBTFUL_DUPLICATE;
pub use location::Location;
pub use outbox::{AT_ONCE, Backlog, ContentKey, Due, DueQuery, Outcome, Settled};
pub use overdue::OverdueCheck;
pub use partition::Partition;
pub use postgres::compact::compact as compact_postgres;
pub use postgres::import::{Imported, import};
pub use rejections::{Rejection, RejectionBounds, SavedRequest};
pub use repair::{Audience, Ending, Replay, Requeued};
pub use retention_clock::RetentionClock;
pub use search::{Order, Record};
pub use secret_matches::SecretMatches;
pub use sqlite::{backup, compact as compact_sqlite};
pub use subscriptions::{Subscription, SubscriptionOptions};
pub use traffic::Tally;

use crate::model::finding::Finding;

/// The cause was logged where it happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the store is unavailable")]
    Unavailable,
    /// The database works, but refuses something in this very data.
    #[error("the store refused the data")]
    Refused,
    /// Only admission meets this, and it tries again by itself.
    #[error("another gateway holds a lock that this needs")]
    Contended,
}

pub type Result<T> = std::result::Result<T, Error>;

/// Told of this gateway's own commits, so that it need not ask the store about each.
pub trait Watcher: Send + Sync {
    /// Called after a commit, with each new event and its sequence number.
    fn events_added(&self, events: &[(i64, NewEvent<'_>)]);

    /// Called when deliveries may have changed in some other way, such as by a replay or an erasure.
    fn outbox_changed(&self);
}

#[derive(Clone)]
pub struct Store(Arc<Parts>);

struct Parts {
    backend: Box<dyn Backend>,
    faults: Arc<Faults>,
    committer: Committer,
    routes: routing::Routes,
    watcher: OnceLock<Arc<dyn Watcher>>,
    /// Set from the erasure of a payload until no copy of the payload is left in the write-ahead log.
    needs_scrubbing: AtomicBool,
}

/// Tries the store without creating, upgrading or locking it, so that a gateway may be using it.
pub async fn examine(location: &Location, min_free: u64) -> Vec<Finding> {
    match location {
        Location::File(path) => sqlite::examine(path, min_free),
        Location::Postgres(url) => postgres::examine(url).await,
    }
}

/// What the operator's metrics show of the store.
pub struct StoreStats {
    pub errors: u64,
    pub commits: u64,
    pub free_bytes: Option<u64>,
}

impl Store {
    /// An unreachable database is not an error: the gateway starts, and reports that it is not ready.
    pub async fn open(location: &Location, min_free: u64) -> anyhow::Result<Self> {
        let faults = Arc::<Faults>::default();
        let backend: Box<dyn Backend> = match location {
            Location::File(path) => Box::new(sqlite::Sqlite::open(path, min_free, &faults)?),
            Location::Postgres(database) => {
                Box::new(postgres::Postgres::open(database, &faults).await?)
            }
        };
        let (committer, queue) = Committer::new();
        let store = Self(Arc::new(Parts {
            backend,
            faults,
            committer,
            routes: routing::Routes::default(),
            watcher: OnceLock::new(),
            needs_scrubbing: false.into(),
        }));
        committer::start(store.clone(), queue)?;
        // An empty commit tests the store, so that readiness is known before the first request.
        let _ = store.admit(Admission::own(Vec::new())).await;
        Ok(store)
    }

    /// Only the first watcher is kept.
    pub fn watch(&self, watcher: Arc<dyn Watcher>) {
        let _ = self.0.watcher.set(watcher);
    }

    /// Takes the lease on one partition of `name`. `None` while another gateway holds it, or the
    /// database is unreachable.
    pub async fn lease(&self, name: &str, partition: Partition) -> Option<Box<dyn Lease>> {
        self.0.backend.lease(name, partition).await
    }

    /// Does the part of an upgrade that is too slow to wait for at the start, if any is left.
    pub async fn finish_upgrade(&self) {
        self.0.backend.finish_upgrade().await;
    }

    /// Whether other gateways write to this store too. The [`Watcher`] is not told of their commits.
    pub fn is_shared(&self) -> bool {
        self.0.backend.is_shared()
    }

    pub fn kind(&self) -> &'static str {
        if self.is_shared() { "postgres" } else { "sqlite" }
    }

    pub fn stats(&self) -> StoreStats {
        let Parts { backend, faults, committer, .. } = &*self.0;
        StoreStats {
            errors: faults.count(),
            commits: committer.commits(),
            free_bytes: backend.free_bytes(),
        }
    }

    async fn begin(&self, access: Access) -> Result<Box<dyn Tx + '_>> {
        if access.writes() && self.0.committer.is_stalled() {
            return Err(Error::Unavailable);
        }
        self.0.backend.begin(access).await
    }

    /// Commits a change to deliveries and tells the watcher, even on an error, since the commit may
    /// still have taken effect.
    async fn commit_change(&self, tx: Box<dyn Tx + '_>) -> Result<()> {
        let result = tx.commit().await;
        self.0.watcher.get().inspect(|watcher| watcher.outbox_changed());
        result
    }
}
