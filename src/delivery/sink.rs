//! What a kind of destination must provide.

use std::any::Any;
use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use crate::model::finding::Finding;
use crate::model::message::Message;
use crate::model::topic::Pattern;
use crate::model::trace;
use crate::provider::source::Source;
use crate::store::{Attempt, Partition, Store};
use crate::support::rate::Rate;
use crate::telemetry::metrics::DestinationMeters;

/// A destination's settings. A reload keeps its connection if they are equal.
#[async_trait]
pub trait Sink: Comparable + Send + Sync {
    /// An error is a sentence for the operator.
    async fn connect(&self, services: &Services) -> Result<Arc<dyn Connection>, String>;

    /// Tries what delivery needs, without delivering anything.
    async fn examine(&self) -> Vec<Finding> {
        Vec::new()
    }

    /// `None` for a stream, which takes batches in order and is retried without limit.
    fn endpoint_policy(&self) -> Option<&EndpointPolicy> {
        None
    }

    /// Whether a test event should be a provider's sample, and not one of Hookward's own.
    fn takes_originals(&self) -> bool {
        false
    }

    fn signs_as(&self) -> Option<&str> {
        None
    }

    /// Changes when the destination moves, so that its failures are not held against the new place.
    fn address(&self) -> i64 {
        0
    }

    /// What its settings allow but its operator is unlikely to want, given the events it is sent.
    fn warnings(&self, _events: &[Pattern], _sources: &BTreeMap<String, Source>) -> Vec<String> {
        Vec::new()
    }
}

/// What the gateway offers a connection.
#[derive(Clone)]
pub struct Services {
    pub meters: DestinationMeters,
    pub store: Store,
}

#[async_trait]
pub trait Connection: Send + Sync {
    /// Returns one reply for each event. After an error no outcome is known, and the connection is dropped.
    async fn send(&self, batch: &[Outgoing]) -> Result<Vec<Reply>, String>;

    /// Resolves if the connection breaks while there is nothing to send.
    async fn broken(&self) -> String {
        std::future::pending().await
    }
}

/// How to treat a destination that takes each event in a request of its own.
#[derive(Clone, PartialEq)]
pub struct EndpointPolicy {
    pub timeout: Duration,
    pub concurrency: usize,
    pub rate: Option<Rate>,
    /// The waits between an event's attempts. After the last attempt it is dead.
    pub retry_schedule: Vec<Duration>,
}

impl EndpointPolicy {
    /// What one partition may do, so that all of them together keep to this policy.
    pub fn share_of(&self, partition: Partition) -> Self {
        let rate = self.rate.map(|Rate { period, burst }| Rate {
            period: period.saturating_mul(partition.count()),
            burst: NonZeroU32::new(burst.get() / partition.count()).unwrap_or(NonZeroU32::MIN),
        });
        Self { concurrency: partition.share_of(self.concurrency), rate, ..self.clone() }
    }
}

/// One attempt to deliver an event.
#[derive(Clone)]
pub struct Outgoing {
    pub message: Arc<Message>,
    /// From 1.
    pub attempt: u32,
    pub trace: trace::Context,
    /// The queues whose consumers gave up on the event. If there are any, no other may get it again.
    pub only_queues: Vec<String>,
}

#[derive(Clone, Default)]
pub struct Reply {
    /// `None` if the event was taken.
    pub failure: Option<(Fault, String)>,
    /// How long the destination asked to be left alone.
    pub retry_after: Duration,
    /// The request to add to the history of attempts. Only HTTP destinations have one.
    pub attempt: Option<Box<Attempt>>,
}

/// Why an event was not taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The destination works, and does not take this event now.
    Event,
    /// The destination works, and will never take this event.
    Gone,
    /// The event cannot be put into the form that the destination needs.
    Unsendable,
    /// One of the broker queues that the event is routed to is full, and the others may have
    /// taken it. Or the broker refuses it for another reason that is likely to pass.
    FullQueue,
    /// The destination takes nothing now.
    Destination,
    /// The fault may be the event's or the destination's, as with a 500.
    Unclear,
}

impl Reply {
    pub fn taken() -> Self {
        Self::default()
    }

    pub fn failed(fault: Fault, reason: impl Into<String>) -> Self {
        Self { failure: Some((fault, reason.into())), ..Self::default() }
    }
}

/// `PartialEq` for trait objects.
pub trait Comparable: Any {
    fn equals(&self, other: &dyn Any) -> bool;
}

impl<T: Any + PartialEq> Comparable for T {
    fn equals(&self, other: &dyn Any) -> bool {
        other.downcast_ref() == Some(self)
    }
}
