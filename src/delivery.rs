//! Carrying stored events to their destinations.
//!
//! Each destination has a `scheduler`, which takes what is due from its `queue`, hands that to its
//! sink, and gives the outcome to its `recorder`. A sink only speaks its protocol: retries, pacing and
//! the circuit `breaker` are the scheduler's, and are the same code for all of them.

mod breaker;
mod dispatcher;
mod live_buffer;
mod message_pool;
mod queue;
mod recent_events;
mod recorder;
mod scheduler;
mod sink;
pub mod sinks;
mod status;
mod subscriptions;
mod workers;

pub use dispatcher::Dispatcher;
pub use sinks::{Destination, SinkContext};
pub use status::{Condition, DestinationState};
pub use subscriptions::SubscriptionSettings;
pub use workers::Workers;
