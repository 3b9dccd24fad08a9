//! Which destinations there are, and which of them have work.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, watch};

use super::live_buffer::LiveBuffers;
use super::sink::{Outgoing, Services};
use super::{Destination, SubscriptionSettings};
use crate::model::event::Event;
use crate::model::message::Message;
use crate::model::trace;
use crate::store::{self, Attempt, Store, Subscription, Switch};
use crate::telemetry::metrics::Metrics;
use crate::telemetry::spans::Tracer;

const POLL_EVERY: Duration = Duration::from_millis(100);
/// A busy scheduler is made to read the store again this often, in case it has missed a live delivery.
const POLLS_TO_A_REREAD: u32 = 10;

pub struct Dispatcher {
    pub(super) store: Store,
    pub(super) metrics: Arc<Metrics>,
    pub(super) tracer: Tracer,
    pub(super) buffers: Arc<LiveBuffers>,
    /// Held through each change, so that a slow one cannot overwrite a later one.
    inputs: Mutex<Inputs>,
    /// The configured destinations and the subscriptions.
    served: watch::Sender<Arc<[Destination]>>,
}

struct Inputs {
    configured: Vec<Destination>,
    settings: SubscriptionSettings,
    subscribed: Vec<Subscription>,
    /// The revision of the subscriptions being served. `None` makes the next refresh
    /// rebuild the destinations.
    revision: Option<i64>,
}

impl Dispatcher {
    /// No destination is served until the first [`Self::refresh`].
    pub fn new(
        store: Store,
        metrics: Arc<Metrics>,
        tracer: Tracer,
        configured: &[Destination],
        settings: &SubscriptionSettings,
    ) -> Self {
        let buffers = Arc::<LiveBuffers>::default();
        store.watch(buffers.clone());
        store.set_routes(configured.iter().map(Destination::route).collect());
        let inputs = Inputs {
            configured: configured.into(),
            settings: settings.clone(),
            subscribed: Vec::new(),
            revision: None,
        };
        Self {
            store,
            metrics,
            tracer,
            buffers,
            inputs: inputs.into(),
            served: watch::Sender::default(),
        }
    }

    pub async fn reconfigure(&self, configured: &[Destination], settings: &SubscriptionSettings) {
        let mut inputs = self.inputs.lock().await;
        self.store.set_routes(configured.iter().map(Destination::route).collect());
        (inputs.configured, inputs.settings, inputs.revision) =
            (configured.into(), settings.clone(), None);
        self.release_held(&inputs).await;
        self.serve(&inputs).await;
    }

    /// Catches up with the subscriptions in the store.
    pub async fn refresh(&self) -> store::Result<()> {
        let mut inputs = self.inputs.lock().await;
        let served_revision = inputs.revision;
        let read = async {
            let revision = self.store.subscriptions_revision().await?;
            if revision != served_revision {
                inputs.subscribed = self.store.subscriptions().await?;
            }
            Ok(revision)
        };
        let revision = read.await;
        // Done on every refresh, since another gateway that has no destination may have held more events.
        self.release_held(&inputs).await;
        if served_revision.is_none() || revision.is_ok_and(|it| it != served_revision) {
            self.serve(&inputs).await;
        }
        inputs.revision = revision?;
        Ok(())
    }

    pub fn destinations(&self) -> Arc<[Destination]> {
        self.served.borrow().clone()
    }

    pub fn watch_destinations(&self) -> watch::Receiver<Arc<[Destination]>> {
        self.served.subscribe()
    }

    /// Wakes the destinations whose work came due with time, or was stored by another gateway. One
    /// query serves them all, so a destination with no work costs nothing.
    pub async fn keep_polling(self: Arc<Self>) {
        for must_reread in (0..POLLS_TO_A_REREAD).map(|poll| poll == 0).cycle() {
            for (destination, has_timed) in
                self.store.destinations_with_work().await.unwrap_or_default()
            {
                self.buffers.wake(&destination, must_reread || has_timed);
            }
            self.buffers.pool.recent.lock().forget_old(Instant::now());
            tokio::time::sleep(POLL_EVERY).await;
        }
    }

    /// Sends one event now, outside the queue. `None` if the destination keeps no history.
    pub async fn test(&self, destination: &Destination, event: Event) -> Option<Attempt> {
        let (trace, meters) =
            (trace::Context::new(false), self.metrics.destination(&destination.name));
        let message = Message::of(&event, trace);
        let services = Services { meters, store: self.store.clone() };
        let connection = destination.sink.connect(&services).await.ok()?;
        let mut replies = connection
            .send(&[Outgoing {
                message: message.into(),
                attempt: 1,
                trace,
                only_queues: Vec::new(),
            }])
            .await
            .ok()?;
        Some(*replies.pop()?.attempt?)
    }

    /// Called before new destinations' schedulers start, so that held events go out ahead of new ones.
    async fn release_held(&self, inputs: &Inputs) {
        if !(inputs.configured.is_empty() && inputs.subscribed.is_empty()) && self.store.can_store()
        {
            let _ = self.store.release_held().await;
        }
    }

    async fn serve(&self, Inputs { configured, settings, subscribed, .. }: &Inputs) {
        // A subscription whose `sign_as` provider is gone cannot be signed for. It is left out, and
        // shows as removed.
        let usable = subscribed.iter().filter_map(|it| settings.destination(it).ok());
        self.served.send_replace(configured.iter().cloned().chain(usable).collect());
        // A new URL need not sit out a wait that the old one asked for.
        let known = self.store.controls().await.unwrap_or_default();
        for Destination { name, sink, .. } in self.destinations().iter() {
            let waiting =
                known.get(name).filter(|it| it.health.failing_since.is_some() && !it.is_stopped());
            if waiting.is_some_and(|it| it.health.address != sink.address()) {
                let _ = self.store.switch(name, Switch::Enable).await;
            }
        }
    }
}
