//! Publishing to RabbitMQ.
//!
//! lapin's own recovery stays off, because it can leave confirms hanging and gives up after a few
//! tries. On any doubt the whole connection is dropped and the scheduler makes a new one.

mod bindings;
mod broker;
mod collector;
mod error;
mod examine;
mod message;
mod publisher;
mod redelivery;
mod settings;
mod topology;
mod unrouted;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use error::Error;
use futures_util::future::join_all;
use publisher::Publisher;
use settings::Amqp;
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::SinkContext;
use crate::delivery::sink::{Connection, Outgoing, Reply, Services, Sink};
use crate::model::finding::Finding;
use crate::model::topic::Pattern;
use crate::provider::source::Source;
use crate::support::toml_reader::Table;

const CONNECT_WITHIN: Duration = Duration::from_secs(10);

struct Brokers {
    settings: Amqp,
    /// Chooses the broker to try next, so that one which accepts connections and then fails is not
    /// returned to while there are others.
    tries: AtomicUsize,
}

pub fn read(table: &mut Table<'_>, around: &SinkContext<'_>) -> Option<Arc<dyn Sink>> {
    let settings = Amqp::read(table, around)?;
    Some(Arc::new(Brokers { settings, tries: 0.into() }))
}

impl PartialEq for Brokers {
    fn eq(&self, other: &Self) -> bool {
        self.settings == other.settings
    }
}

#[async_trait]
impl Sink for Brokers {
    async fn connect(&self, services: &Services) -> Result<Arc<dyn Connection>, String> {
        let (brokers, mut failures) = (&self.settings.brokers, Vec::new());
        for _ in brokers {
            let broker = &brokers[self.tries.fetch_add(1, Relaxed) % brokers.len()];
            let opened =
                timeout(CONNECT_WITHIN, Publisher::open(broker, &self.settings, services)).await;
            match opened.unwrap_or(Err(Error::Silent)) {
                Ok(publisher) => return Ok(Arc::new(Mutex::new(publisher))),
                Err(error) => failures.push(format!("{broker}: {error}")),
            }
        }
        Err(format!("cannot connect to {}", failures.join("; nor to ")))
    }

    async fn examine(&self) -> Vec<Finding> {
        let brokers = self.settings.brokers.iter();
        join_all(brokers.map(|broker| examine::examine(broker, &self.settings))).await
    }

    fn warnings(&self, events: &[Pattern], sources: &BTreeMap<String, Source>) -> Vec<String> {
        Vec::from_iter(self.settings.warning_about_unbound_types(events, sources))
    }
}

#[async_trait]
impl Connection for Mutex<Publisher> {
    async fn send(&self, batch: &[Outgoing]) -> Result<Vec<Reply>, String> {
        self.lock().await.send(batch).await.map_err(|error| error.to_string())
    }

    async fn broken(&self) -> String {
        self.lock().await.broken().await.to_string()
    }
}
