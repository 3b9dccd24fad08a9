//! PostgreSQL: the store that several gateways share.
//!
//! Gateways coordinate only through the database: by locks that last for one transaction, and by
//! leases that run out. So a gateway that dies or freezes holds the others up for a bounded time, and
//! a transaction pooler can stand in between.

mod admit;
pub mod compact;
mod connection;
mod error;
mod examine;
pub mod import;
mod indexes;
mod lease;
mod leases;
mod outbox;
mod pooler;
mod schema;
mod server;
mod shared_rate_limit;
mod transaction;
mod value;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use connection::Begin;
use deadpool::managed::{Pool, PoolError};
use error::Error;
pub use examine::examine;
use lease::LeaseName;
use leases::Leases;
use server::Server;
use shared_rate_limit::SharedRateLimit;
use tracing::warn;
use transaction::Transaction;

use super::backend::{Access, Backend, Faults, Lease, Tx};
use super::envelopes::Compression;
use super::{Partition, Result};
use crate::model::budgets::{Budgets, Charge};
use crate::net::postgres_url::PostgresUrl;

/// The first key of each kind of advisory lock. They spell "HOO" and a number. Gateways of different
/// releases must agree on them, so new ones go at the end.
#[derive(Clone, Copy)]
enum Lock {
    Schema = 0x484f_4f00,
    /// Held by every connection of release 027c124.
    InUse,
    Upkeep,
    AllEvents,
    OneEvent,
    /// What release 027c124 has in place of leases.
    Lease,
    /// Keeps a gateway from joining at the moment that an import begins.
    Import,
    /// Held while a lease is taken, so that a destination is never divided in two ways at once.
    Partitioning,
}

pub struct Postgres {
    faults: Arc<Faults>,
    /// One connection for the group's transaction, and one for drawing on rate budgets.
    admission: Pool<Server>,
    delivery: Pool<Server>,
    upkeep: Pool<Server>,
    operators: Pool<Server>,
    leases: Leases,
    rate_limit: SharedRateLimit,
    has_indexes: AtomicBool,
}

impl Postgres {
    pub async fn open(url: &PostgresUrl, faults: &Arc<Faults>) -> anyhow::Result<Self> {
        let server = Server::new(url);
        match server.connect().await {
            Ok(_) => {}
            Err(error) if error.is_outage() => {
                warn!(%error, "cannot use the database; answering 503 until that changes")
            }
            Err(error) => anyhow::bail!("{error}"),
        }
        let pool = |size| Pool::builder(server.clone()).max_size(size).build();
        Ok(Self {
            faults: Arc::clone(faults),
            admission: pool(2)?,
            delivery: pool(4)?,
            upkeep: pool(1)?,
            operators: pool(3)?,
            leases: Leases::start(server.clone(), Arc::clone(faults)),
            rate_limit: SharedRateLimit::default(),
            has_indexes: false.into(),
        })
    }

    async fn transaction(&self, pool: &Pool<Server>, begin: Begin) -> Result<Transaction<'_>> {
        match pool.get().await {
            Ok(connection) => Ok(Transaction::new(connection, begin, &self.faults)),
            Err(PoolError::Backend(error)) => Err(self.faults.report(&error, false)),
            Err(other) => Err(self.faults.report(&other, false)),
        }
    }
}

#[async_trait]
impl Backend for Postgres {
    async fn begin(&self, access: Access) -> Result<Box<dyn Tx + '_>> {
        let (pool, begin) = match access {
            Access::Admit => (&self.admission, Begin::Admit),
            Access::Record => (&self.delivery, Begin::Write),
            Access::Upkeep => (&self.upkeep, Begin::Upkeep),
            Access::ReadForDelivery => (&self.delivery, Begin::Read),
            Access::ReadForOperator => (&self.operators, Begin::Read),
        };
        Ok(Box::new(self.transaction(pool, begin).await?))
    }

    async fn lease(&self, name: &str, partition: Partition) -> Option<Box<dyn Lease>> {
        Some(Box::new(self.leases.take(LeaseName { work: name.into(), partition }).await?))
    }

    async fn charge(&self, source: &Arc<str>, budgets: &Budgets) -> Result<Charge> {
        // Outside the group's transaction, so that the budget's row is locked only for an instant.
        let connection = async {
            Ok(self.transaction(&self.admission, Begin::Admit).await?.committing_each_call())
        };
        self.rate_limit.charge(source, budgets, connection).await
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn compression(&self) -> Compression {
        if self.leases.may_compress() { Compression::Payloads } else { Compression::Nothing }
    }

    fn max_keys_per_commit(&self) -> usize {
        admit::MAX_LOCKS
    }

    async fn finish_upgrade(&self) {
        let build = async {
            let connection = self.upkeep.manager().connect().await?;
            indexes::build_missing(&connection.connected.client).await
        };
        if !self.has_indexes.load(Relaxed) {
            match build.await {
                Ok(()) => self.has_indexes.store(true, Relaxed),
                Err(error) => {
                    warn!(%error, "cannot build the missing indexes; this will be tried again")
                }
            }
        }
    }

    async fn close(&self) {
        self.leases.leave().await;
    }
}
