//! What SQLite and PostgreSQL each provide.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use jiff::Timestamp;
use parking_lot::Mutex;
use tracing::error;

use super::admit::{Admit, NewEvent};
use super::envelopes::Compression;
use super::outbox::Outbox;
use super::search::Search;
use super::sql::{Row, Sql};
use super::{Error, Partition, Result};
use crate::model::budgets::{Budgets, Charge};

/// What a connection is wanted for. Connections are set aside by purpose, so a slow search holds
/// up no delivery.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Admit,
    /// Writing how deliveries went. A power cut may lose the last second, and those events are
    /// then sent again.
    Record,
    /// Any other write. Only one runs at a time in a whole fleet, which rules out races such as
    /// replaying an event while it is being pruned.
    Upkeep,
    ReadForDelivery,
    ReadForOperator,
}

impl Access {
    pub fn writes(self) -> bool {
        matches!(self, Self::Admit | Self::Record | Self::Upkeep)
    }
}

#[async_trait]
pub trait Backend: Send + Sync {
    async fn begin(&self, access: Access) -> Result<Box<dyn Tx + '_>>;

    async fn lease(&self, name: &str, partition: Partition) -> Option<Box<dyn Lease>>;

    /// Draws on the source's budget for new events.
    async fn charge(&self, source: &Arc<str>, budgets: &Budgets) -> Result<Charge>;

    fn is_shared(&self) -> bool;

    fn compression(&self) -> Compression;

    /// How many ids and fingerprints a group should have at most.
    fn max_keys_per_commit(&self) -> usize {
        usize::MAX
    }

    async fn finish_upgrade(&self) {}

    /// Called once, when the gateway has stopped working.
    async fn close(&self);

    fn free_bytes(&self) -> Option<u64> {
        None
    }

    /// Whether the disk is above `store.min_free`.
    fn has_room(&self) -> bool {
        true
    }

    /// Removes old copies of erased data. Returns false if it must be tried again.
    fn scrub(&self) -> bool {
        true
    }
}

/// What every admission has to know.
pub struct Marks {
    /// The latest signed time of any pruned event.
    pub forgotten_through: Timestamp,
    pub subscriptions_revision: i64,
}

impl Marks {
    pub fn read(row: &mut Row) -> Result<Self> {
        Ok(Self { forgotten_through: row.next()?, subscriptions_revision: row.next()? })
    }
}

/// One row with the fields of [`Marks`].
pub const MARKS: &str = "SELECT f.value AS forgotten_through, s.value AS revision FROM marks f, marks s WHERE f.name = 'forgotten_through' AND s.name = 'subscriptions'";

pub async fn read_marks(tx: &mut (impl Sql + ?Sized)) -> Result<Marks> {
    Marks::read(tx.rows(MARKS, &[]).await?.first_mut().ok_or(Error::Unavailable)?)
}

/// A connection, in a transaction if it writes. Dropping it rolls that back.
///
/// While holding a write transaction, await nothing but its own methods: on SQLite it blocks
/// every other writer.
#[async_trait]
pub trait Tx: Sql + Admit + Outbox + Search {
    async fn commit(self: Box<Self>) -> Result<()>;

    /// A backend may do both in one round trip.
    async fn insert_and_commit(mut self: Box<Self>, events: &[NewEvent<'_>]) -> Result<Vec<i64>> {
        let numbers = self.insert(events).await?;
        self.commit().await.map(|()| numbers)
    }

    /// The marks, from no earlier than the moment when the last call of [`Admit::originals`] looked
    /// its keys up. A backend may have read them in that call.
    async fn marks(&mut self) -> Result<Marks> {
        read_marks(self).await
    }

    /// Fails unless the database can be written.
    async fn probe(&mut self) -> Result<()>;

    /// Lets the backend tidy its own indexes.
    async fn after_pruning(&mut self, events: &[i64]) -> Result<()>;

    /// Gives a little unused space back to the disk, if more than `share` of the store is unused.
    /// Returns whether it did.
    async fn shrink(&mut self, _share: f64) -> Result<bool> {
        Ok(false)
    }
}

/// The right to work on something that only one gateway may at a time. Dropping it gives it back.
pub trait Lease: Send + Sync {
    fn is_still_ours(&self) -> bool;

    /// Whether this gateway has more than its share of the partitions. It should then finish what
    /// it has begun, and drop the lease.
    fn should_hand_over(&self) -> bool {
        false
    }
}

/// Where a backend's errors are counted and logged, so that callers need only pass them on.
#[derive(Default)]
pub struct Faults {
    count: AtomicU64,
    last_logged: Mutex<Option<(String, Instant)>>,
}

impl Faults {
    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    /// The same cause is logged once a minute.
    pub fn report(&self, cause: &dyn Display, is_about_the_data: bool) -> Error {
        self.count.fetch_add(1, Relaxed);
        let (error, mut last) = (cause.to_string(), self.last_logged.lock());
        if !last
            .as_ref()
            .is_some_and(|(text, at)| *text == error && at.elapsed() < Duration::from_mins(1))
        {
            error!(error, "the store has failed");
            *last = Some((error, Instant::now()));
        }
        if is_about_the_data { Error::Refused } else { Error::Unavailable }
    }
}
