//! One connection to a broker, on which every message is persistent, mandatory and confirmed.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;
use std::{iter, mem};

use futures_util::future::join_all;
use lapin::options::BasicPublishOptions;
use lapin::protocol::AMQPSoftError;
use lapin::{Channel, Confirmation, Connection};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::AbortOnDropHandle;
use tracing::{info, warn};

use super::broker::Broker;
use super::collector::Collector;
use super::error::{Error, is_about_size, soft_error};
use super::message::Publication;
use super::redelivery::{self, Redelivery};
use super::settings::Amqp;
use super::topology::confirming_channel;
use super::{bindings, topology, unrouted};
use crate::delivery::sink::{Fault, Outgoing, Reply, Services};
use crate::model::queue::QueueState;
use crate::store::Store;
use crate::telemetry::metrics::DestinationMeters;

const INSPECT_EVERY: Duration = Duration::from_secs(10);
const PROBE_EVERY: Duration = Duration::from_mins(1);
const MAX_ROUNDS_OF_DROPPING: usize = 16;
const MAY_BE_FULL: &str = "a queue that it goes to may be full";
const LOOK_EVERY: Duration = Duration::from_millis(250);

pub struct Publisher {
    settings: Amqp,
    connection: Arc<Connection>,
    channel: Channel,
    meters: DestinationMeters,
    store: Store,
    /// A message of this size or more is published alone. If the broker refuses it as too large and
    /// closes the channel, no other message is left unconfirmed.
    alone_from: usize,
    /// Routing keys that the broker last refused access to. Messages with these keys are
    /// also published alone.
    forbidden: HashSet<String>,
    /// A probe that the unrouted queue takes stays in it, so the next one waits until this time.
    probe_at: Instant,
    inspect_at: Instant,
    has_stale_bindings: bool,
    /// Queues that the broker does not let us look at.
    hidden_queues: HashSet<String>,
    redelivery: Option<Redelivery>,
    _collector: Option<AbortOnDropHandle<()>>,
}

impl Publisher {
    pub async fn open(
        broker: &Broker,
        settings: &Amqp,
        services @ Services { meters, store }: &Services,
    ) -> Result<Self, Error> {
        let connection = Arc::new(broker.connect(settings.ca.clone()).await?);
        if settings.declare {
            bindings::remember(settings, store, meters.name()).await;
        }
        topology::establish(&connection, settings).await.map_err(|error| {
            match soft_error(&error) {
                Some(_) => Error::Topology(error),
                None => error.into(),
            }
        })?;
        let collector = settings.collect_dead.then(|| Collector {
            connection: Arc::clone(&connection),
            settings: settings.clone(),
            services: services.clone(),
        });
        Ok(Self {
            _collector: collector.map(|it| AbortOnDropHandle::new(tokio::spawn(it.run()))),
            redelivery: None,
            settings: settings.clone(),
            channel: confirming_channel(&connection).await?,
            connection,
            meters: meters.clone(),
            alone_from: 1 << 20,
            forbidden: HashSet::new(),
            store: store.clone(),
            probe_at: Instant::now(),
            inspect_at: Instant::now(),
            has_stale_bindings: settings.declare,
            hidden_queues: HashSet::new(),
        })
    }

    pub async fn send(&mut self, batch: &[Outgoing]) -> Result<Vec<Reply>, Error> {
        self.inspect_if_due().await?;
        let mut replies = self.publish_in_runs(batch).await?;
        // A queue that is full by size may need several rounds, since each drops by count.
        for _ in 0..MAX_ROUNDS_OF_DROPPING {
            let overflowed = self.overflowed_unrouted(batch, &replies);
            if overflowed.is_empty() || !self.is_unrouted_full().await? {
                break;
            }
            let dropped =
                self.patiently(unrouted::drop_oldest(&self.connection, &self.settings)).await??;
            if dropped > 0 {
                warn!(
                    destination = self.meters.name(),
                    dropped,
                    "the unrouted queue is full, so its oldest messages were dropped; the store still has the events"
                );
            }
            // The broker remembers for each channel that the queue was full.
            self.channel = self.patiently(confirming_channel(&self.connection)).await??;
            let again = Vec::from_iter(overflowed.iter().map(|place| batch[*place].clone()));
            for (place, reply) in iter::zip(overflowed, self.publish_in_runs(&again).await?) {
                replies[place] = reply;
            }
        }
        Ok(replies)
    }

    /// The places in `batch` of the events that the unrouted queue may have refused for being full.
    fn overflowed_unrouted(&self, batch: &[Outgoing], replies: &[Reply]) -> Vec<usize> {
        let has_overflowed = |place: &usize| {
            replies[*place]
                .failure
                .as_ref()
                .is_some_and(|(_, reason)| reason.ends_with(MAY_BE_FULL))
                && self.settings.declare
                && !self.settings.has_queue_for(&self.key_of(&batch[*place]))
        };
        (0..replies.len()).filter(has_overflowed).collect()
    }

    /// The broker does not say which queue refused a message, and it may be one that a consumer bound.
    async fn is_unrouted_full(&mut self) -> Result<bool, Error> {
        if Instant::now() < self.probe_at {
            return Ok(false);
        }
        let is_full = self.patiently(unrouted::is_full(&self.channel, &self.settings)).await??;
        if !is_full {
            self.probe_at = Instant::now() + PROBE_EVERY;
        }
        Ok(is_full)
    }

    async fn publish_in_runs(&mut self, batch: &[Outgoing]) -> Result<Vec<Reply>, Error> {
        let is_safe = |it: &Outgoing| {
            it.message.cloudevent().len() < self.alone_from
                && !self.is_forbidden(it)
                && it.only_queues.is_empty()
        };
        let runs: Vec<_> = batch.chunk_by(|a, b| is_safe(a) && is_safe(b)).collect();
        let mut replies = Vec::with_capacity(batch.len());
        for run in runs {
            if let [only] = run
                && !only.only_queues.is_empty()
            {
                let mut kept = self.redelivery.take();
                let sending = redelivery::send(&mut kept, &self.connection, &self.settings, only);
                replies.push(self.patiently(sending).await??);
                self.redelivery = kept;
                continue;
            }
            match self.try_publish(run).await? {
                Some(settled) => replies.extend(settled),
                // One message made the broker close the channel. Only sending each alone shows which.
                None => {
                    for alone in run.chunks(1) {
                        replies.extend(self.try_publish(alone).await?.ok_or(Error::Lost)?);
                    }
                }
            }
        }
        Ok(replies)
    }

    pub async fn broken(&mut self) -> Error {
        loop {
            if !self.connection.status().connected() {
                return Error::Lost;
            }
            if let Err(error) = self.inspect_if_due().await {
                return error;
            }
            sleep(LOOK_EVERY).await;
        }
    }

    fn key_of(&self, Outgoing { message, .. }: &Outgoing) -> String {
        self.settings.routing_key.render(&message.source, &message.kind)
    }

    fn is_forbidden(&self, outgoing: &Outgoing) -> bool {
        !self.forbidden.is_empty() && self.forbidden.contains(&self.key_of(outgoing))
    }

    /// `None` if the broker refused one message of several, without saying which.
    async fn try_publish(&mut self, run: &[Outgoing]) -> Result<Option<Vec<Reply>>, Error> {
        let error = match self.patiently(self.publish(run)).await? {
            Ok(replies) => {
                if let [only] = run
                    && !self.forbidden.is_empty()
                {
                    self.forbidden.remove(&self.key_of(only));
                }
                return Ok(Some(replies));
            }
            Err(error) => error,
        };
        let reason = format!("the broker refused it: {error}");
        let reply = match (soft_error(&error), run) {
            (Some(AMQPSoftError::PRECONDITIONFAILED), [only]) if is_about_size(&error) => {
                self.alone_from = self.alone_from.min(only.message.cloudevent().len());
                Some(Reply::failed(Fault::Unsendable, reason))
            }
            (Some(AMQPSoftError::PRECONDITIONFAILED), [_]) => {
                Some(Reply::failed(Fault::FullQueue, reason))
            }
            // We lack permission for this routing key. An operator can grant it, so the event is retried.
            (Some(AMQPSoftError::ACCESSREFUSED), [only]) => {
                self.forbidden.insert(self.key_of(only));
                Some(Reply::failed(Fault::Event, reason))
            }
            (Some(AMQPSoftError::PRECONDITIONFAILED | AMQPSoftError::ACCESSREFUSED), _) => None,
            _ => return Err(error.into()),
        };
        self.channel = self.patiently(confirming_channel(&self.connection)).await??;
        Ok(reply.map(|reply| vec![reply]))
    }

    async fn publish(&self, run: &[Outgoing]) -> lapin::Result<Vec<Reply>> {
        let mut messages: Vec<_> = run
            .iter()
            .map(|outgoing| Publication::new(outgoing, &self.settings.routing_key))
            .collect();
        let options = BasicPublishOptions { mandatory: true, immediate: false };
        let exchange = self.settings.exchange.as_str();
        // All at once, in order: waiting for each to be written would cost two thread wake-ups.
        let publishes = messages.iter_mut().map(|it| {
            self.channel.basic_publish(
                exchange.into(),
                it.routing_key.clone(),
                options,
                &it.body,
                mem::take(&mut it.properties),
            )
        });
        let (mut confirms, mut stopped_by) = (Vec::with_capacity(run.len()), None);
        for written in join_all(Vec::from_iter(publishes)).await {
            match written {
                Ok(confirm) => confirms.push(confirm),
                Err(error) => stopped_by = stopped_by.or(Some(error)),
            }
        }
        // lapin hands a returned message to whichever confirm resolves next, so a clean ack proves
        // nothing yet. Once every confirm is in, though, so is every return, each with its own id.
        let (mut acks, mut returned) = (Vec::with_capacity(run.len()), HashSet::new());
        for confirm in confirms {
            let confirmation: Confirmation = confirm.await?;
            acks.push(confirmation.is_ack());
            returned.extend(
                confirmation
                    .take_message()
                    .and_then(|it| it.delivery.properties.message_id().clone()),
            );
        }
        // Checked last, because a confirm's error names the cause and a publish error only
        // says "channel closed".
        if let Some(error) = stopped_by {
            return Err(error);
        }
        let reply = |(message, acked): (&Publication, bool)| match () {
            () if returned.contains(&message.id) => {
                Reply::failed(Fault::Event, "no queue is bound for its routing key")
            }
            () if !acked => Reply::failed(
                Fault::FullQueue,
                format!("the broker does not take {}; {MAY_BE_FULL}", message.routing_key),
            ),
            () => Reply::taken(),
        };
        Ok(messages.iter().zip(acks).map(reply).collect())
    }

    /// Counts the messages and consumers of each queue. This also notices a deleted queue, whose events the alternate
    /// exchange would otherwise swallow, and reconnecting declares it again.
    async fn inspect_if_due(&mut self) -> Result<(), Error> {
        if Instant::now() >= self.inspect_at {
            if self.has_stale_bindings {
                let removal = bindings::remove_stale(
                    &self.connection,
                    &self.settings,
                    &self.store,
                    self.meters.name(),
                );
                // While the store is unreachable this is left for the next inspection.
                self.has_stale_bindings = !self.patiently(removal).await??;
            }
            for (name, purpose) in topology::queues(&self.settings) {
                if self.hidden_queues.contains(&name) {
                    continue;
                }
                match self.patiently(topology::inspect(&self.connection, &name)).await?? {
                    Some(it) => self.meters.set_queue(QueueState::new(
                        name,
                        purpose,
                        it.message_count(),
                        it.consumer_count(),
                    )),
                    None => {
                        warn!(
                            destination = self.meters.name(),
                            queue = name,
                            "the broker's user has no permission on this queue, so its depth is not watched"
                        );
                        self.hidden_queues.insert(name);
                    }
                }
            }
            self.inspect_at = Instant::now() + INSPECT_EVERY;
        }
        Ok(())
    }

    /// Gives the broker `confirm_timeout`, not counting the time that it says it is blocked:
    /// reconnecting would not end an alarm, only repeat the batch.
    async fn patiently<T>(&self, work: impl Future<Output = T>) -> Result<T, Error> {
        let mut work = std::pin::pin!(work);
        let (mut deadline, mut was_blocked) =
            (Instant::now() + self.settings.confirm_timeout, false);
        let result = loop {
            tokio::select! {
                result = &mut work => break result,
                () = sleep_until(deadline.min(Instant::now() + LOOK_EVERY)) => {}
            }
            let status = self.connection.status();
            if status.connected() && status.blocked() {
                deadline = Instant::now() + self.settings.confirm_timeout;
                if !std::mem::replace(&mut was_blocked, true) {
                    self.meters.set_trouble(Some("the broker has a memory or disk alarm"));
                    warn!(
                        destination = self.meters.name(),
                        "the broker has a memory or disk alarm and takes nothing; events are kept"
                    );
                }
            } else if Instant::now() >= deadline {
                return Err(Error::Silent);
            }
        };
        if was_blocked && self.connection.status().connected() {
            self.meters.set_trouble(None);
            info!(destination = self.meters.name(), "the broker's alarm is over");
        }
        Ok(result)
    }
}
