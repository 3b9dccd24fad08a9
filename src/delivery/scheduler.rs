//! The loop of one destination, or of one of its partitions: take what is due, send it, and record what happened.
//!
//! An event is marked as delivered only after the destination has taken it, so a crash loses nothing.
//! After a crash, the events in flight are sent again, and so are those that were not yet recorded.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;
use tracing::{error, info, warn};

use super::Destination;
use super::breaker::{Breaker, Clearance};
use super::dispatcher::Dispatcher;
use super::message_pool::Delivery;
use super::queue::{DeliveryQueue, MAX_EVENTS};
use super::recorder::{Recorder, STORE_RETRY};
use super::sink::{Connection, EndpointPolicy, Outgoing, Reply, Services, Sink};
use crate::model::event::Event;
use crate::store::{Admission, Controls, Lease, Outcome, Partition, Receipt, Store, Switch};
use crate::support::rate::Bucket;
use crate::support::{backoff, text, time};
use crate::telemetry::metrics::DestinationMeters;
use crate::telemetry::spans::{Span, Tracer};

/// How many events a crash can cause to be sent again: those in flight, and those not yet recorded.
const MAX_IN_DOUBT: usize = 2 * MAX_EVENTS;
const DISABLED_EVENT: &str = "hookward.destination.disabled";
/// A stream that is told to stop goes on this long, so that the last requests' events still go out.
const LAST_BATCH_WITHIN: Duration = Duration::from_secs(1);

pub struct Scheduler {
    name: String,
    partition: Partition,
    /// This partition's share of the endpoint's limits. `None` for a stream.
    policy: Option<EndpointPolicy>,
    sink: Arc<dyn Sink>,
    store: Store,
    meters: DestinationMeters,
    tracer: Tracer,
    stop: CancellationToken,
    queue: DeliveryQueue,
    breaker: Breaker,
    recorder: Recorder,
    is_ordered: bool,
    bucket: Option<Bucket>,
    lease: Option<Box<dyn Lease>>,
    /// False after taking the lease, until the store is next read: its record of health may be
    /// newer than ours.
    is_health_ours: bool,
    sending: JoinSet<SentBatch>,
    /// The size of each event that is being sent.
    in_flight: HashMap<i64, u64>,
    /// Set by the rate limit, or by the slow start after an outage.
    paced_until: Option<Instant>,
    /// How often the connection has failed since it last worked, and the latest error.
    failures: (u32, String),
}

struct SentBatch {
    batch: Vec<(Delivery, Span)>,
    replies: Result<Vec<Reply>, String>,
}

impl Scheduler {
    pub fn new(
        Destination { name, sink, is_ordered, .. }: &Destination,
        partition: Partition,
        dispatcher: &Dispatcher,
        stop: CancellationToken,
    ) -> Self {
        let Dispatcher { store, metrics, tracer, buffers, .. } = dispatcher;
        let policy = sink.endpoint_policy().map(|it| it.share_of(partition));
        let read_ahead = policy.as_ref().map_or(MAX_EVENTS, |it| it.concurrency * 8);
        Self {
            name: name.to_owned(),
            partition,
            store: store.clone(),
            meters: metrics.destination(name),
            tracer: tracer.clone(),
            stop,
            queue: DeliveryQueue::new(
                name,
                partition,
                store.clone(),
                Arc::clone(buffers),
                read_ahead,
                *is_ordered,
            ),
            breaker: Breaker::new(&**sink, *is_ordered),
            recorder: Recorder::start(store.clone(), name.to_owned(), *is_ordered),
            is_ordered: *is_ordered,
            bucket: policy.as_ref().and_then(|it| it.rate).map(Bucket::new),
            policy,
            lease: None,
            is_health_ours: false,
            sending: JoinSet::new(),
            in_flight: HashMap::new(),
            paced_until: None,
            failures: Default::default(),
            sink: Arc::clone(sink),
        }
    }

    /// Connects again after each failure, until it is told to stop.
    pub async fn run(mut self) {
        let services = Services { meters: self.meters.clone(), store: self.store.clone() };
        while let Some(connected) =
            self.stop.run_until_cancelled(self.sink.connect(&services)).await
        {
            let result = match connected {
                Ok(connection) => self.serve(connection).await,
                Err(error) => Err(error),
            };
            // Keep the lease until every outcome is recorded, or another gateway would send the same events.
            self.queue.rest();
            self.recorder.down_to(0).await;
            self.lease = None;
            let Err(error) = result else { return };
            self.meters.set_trouble(Some(&error));
            let (count, previous) = std::mem::take(&mut self.failures);
            if error != previous {
                error!(
                    destination = self.name,
                    error, "destination is down; its events are kept and it will be tried again"
                );
            }
            self.failures = (count + 1, error);
            let wait = backoff::doubling(Duration::from_millis(100), Duration::from_secs(5), count);
            self.stop.run_until_cancelled(sleep(backoff::jittered(wait))).await;
            self.queue.doubt();
        }
    }

    /// Returns `Ok` only when told to stop.
    async fn serve(&mut self, connection: Arc<dyn Connection>) -> Result<(), String> {
        let (is_stream, max_unrecorded) = (self.policy.is_none(), self.max_unrecorded());
        self.meters.set_trouble(None);
        if is_stream {
            info!(destination = self.name, "destination is connected");
        }
        let (grace, mut stops_at) =
            (if is_stream { LAST_BATCH_WITHIN } else { Duration::ZERO }, None);
        loop {
            assert!(!self.recorder.has_died(), "the recorder has stopped");
            stops_at =
                stops_at.or_else(|| self.stop.is_cancelled().then(|| Instant::now() + grace));
            let may_send = stops_at.is_none_or(|at| Instant::now() < at);
            let is_handing_over = self.lease.as_ref().is_some_and(|it| it.should_hand_over());
            while may_send && !is_handing_over && self.has_room() && self.refill().await {
                self.send_next(&connection);
            }
            // The next batch is read while this one is on its way.
            if may_send && !is_handing_over && self.queue.is_draining_a_backlog() {
                self.refill().await;
            }
            let (is_idle, unrecorded) = (self.sending.is_empty(), self.recorder.count());
            if is_idle && stops_at.is_some() && (unrecorded <= max_unrecorded || !may_send) {
                return Ok(());
            }
            if is_idle && unrecorded == 0 {
                self.failures = Default::default();
                // An idle stream gives up its lease, so that whichever gateway next has work can
                // take it. An endpoint's lease is kept, so that its limits hold for the whole fleet.
                self.lease.take_if(|_| is_handing_over || (is_stream && self.store.is_shared()));
            }
            tokio::select! {
                Some(sent) = self.sending.join_next() => self.conclude(sent.expect("a sink does not panic")).await?,
                () = self.queue.news(), if self.has_room() => {}
                () = self.recorder.down_to(max_unrecorded), if unrecorded > max_unrecorded => {}
                () = self.recorder.down_to(0), if is_idle && unrecorded > 0 => {}
                // What was recorded may have let a subject's next event go.
                () = self.recorder.progress(), if self.is_ordered => self.queue.doubt(),
                () = sleep_until(self.paced_until.unwrap_or_else(Instant::now)), if self.paced_until.is_some() => self.paced_until = None,
                () = self.stop.cancelled(), if stops_at.is_none() => {}
                error = connection.broken(), if is_idle => return Err(error),
            }
        }
    }

    fn has_room(&self) -> bool {
        let policy = self.policy.as_ref().filter(|_| !self.breaker.is_open());
        self.sending.len() < policy.map_or(1, |it| it.concurrency)
            && self.paced_until.is_none()
            && self.recorder.count() <= self.max_unrecorded()
    }

    /// An endpoint has few events in flight, so more of its outcomes may wait for a distant database.
    fn max_unrecorded(&self) -> usize {
        MAX_IN_DOUBT - self.policy.as_ref().map_or(MAX_EVENTS, |it| it.concurrency.min(MAX_EVENTS))
    }

    /// Returns whether the queue now has an event that this gateway may send.
    async fn refill(&mut self) -> bool {
        if !self.queue.may_have_work() {
            return false;
        }
        if !self.lease.as_ref().is_some_and(|lease| lease.is_still_ours()) {
            (self.lease, self.is_health_ours) =
                (self.store.lease(&self.name, self.partition).await, false);
            self.queue.doubt();
        }
        let may_send = self.lease.is_some() && (!self.queue.refill() || self.read_store().await);
        if !may_send || self.breaker.is_waiting(Timestamp::now()) {
            self.queue.rest();
        }
        !self.queue.is_empty() && self.has_room()
    }

    /// Returns false if the store is unreachable, or says that the destination is stopped.
    async fn read_store(&mut self) -> bool {
        let mut on_their_way = self.recorder.events();
        on_their_way.extend(self.in_flight.keys());
        let Ok((controls, unsent)) = self
            .queue
            .read(self.breaker.order(), &on_their_way, self.in_flight.values().sum())
            .await
        else {
            return false;
        };
        if !unsent.is_empty() {
            let dead = unsent.iter().filter(|it| matches!(it.outcome, Outcome::Dead { .. }));
            self.meters.dead.inc_by(dead.count() as u64);
            self.recorder.add(unsent, None);
        }
        let may_send = !controls.is_stopped();
        // While something is unrecorded, the breaker knows more than the store does.
        if (!std::mem::replace(&mut self.is_health_ours, true) && on_their_way.is_empty())
            || controls.health.generation != self.breaker.health.generation
        {
            self.breaker.adopt(controls.health, Timestamp::now());
        } else if self.partition.count() > 1 {
            self.breaker.learn_from_other_partitions(controls.health, Timestamp::now());
        }
        may_send
    }

    /// Starts one request to an endpoint, or one batch to a stream.
    fn send_next(&mut self, connection: &Arc<dyn Connection>) {
        if let Some(Err(wait)) = self.bucket.as_ref().map(Bucket::take) {
            self.paced_until = Some(Instant::now() + wait);
            return;
        }
        let (now, mut size) = (Timestamp::now(), self.policy.as_ref().map_or(MAX_EVENTS, |_| 1));
        let (mut batch, mut held) = (Vec::new(), Vec::new());
        while batch.len() < size
            && let Some(delivery) = self.queue.pop()
        {
            match self.breaker.clearance(&delivery.loaded.message, now) {
                Clearance::Free(most) => size = size.min(most),
                Clearance::Held(outcome) => {
                    held.push(delivery.due.settled(outcome, None));
                    continue;
                }
            }
            self.in_flight.insert(delivery.due.seq, delivery.due.size);
            let span = Span::delivery(delivery.loaded.message.trace);
            batch.push((delivery, span));
        }
        if !held.is_empty() {
            self.recorder.add(held, None);
        }
        if batch.is_empty() {
            return;
        }
        self.paced_until = Some(self.breaker.gap(now))
            .filter(|gap| !gap.is_zero())
            .map(|gap| Instant::now() + gap);
        let outgoing =
            Vec::from_iter(batch.iter().map(|(Delivery { due, loaded }, span)| Outgoing {
                message: Arc::clone(&loaded.message),
                attempt: due.attempts + 1,
                trace: span.context,
                only_queues: due.dead_letters.iter().map(|it| it.queue.clone()).collect(),
            }));
        let connection = Arc::clone(connection);
        self.sending
            .spawn(async move { SentBatch { replies: connection.send(&outgoing).await, batch } });
    }

    /// An error means that the connection is lost.
    async fn conclude(&mut self, SentBatch { batch, replies }: SentBatch) -> Result<(), String> {
        batch.iter().for_each(|(delivery, _)| _ = self.in_flight.remove(&delivery.due.seq));
        let replies = replies.inspect_err(|_| self.meters.retried.inc_by(batch.len() as u64))?;
        self.failures = Default::default();
        let (now, before) = (Timestamp::now(), self.breaker.health.clone());
        let (mut settled, mut last_failure) = (Vec::new(), None);
        for ((delivery, span), reply) in batch.into_iter().zip(replies) {
            let outcome = self.breaker.judge(&delivery.due, &delivery.loaded.message, &reply, now);
            self.report(&delivery, span, &outcome, last_failure.is_none(), now);
            last_failure = reply
                .failure
                .map(|(_, reason)| {
                    (reason, reply.attempt.as_ref().map(|it| it.request.url.clone()))
                })
                .or(last_failure);
            settled.push(delivery.due.settled(outcome, reply.attempt));
        }
        let health = &self.breaker.health;
        match (before.failing_since, health.failing_since) {
            (None, Some(_)) => error!(
                destination = self.name,
                error = health.trouble,
                "destination is down; its events are kept and it will be tried again"
            ),
            (Some(_), None) => info!(destination = self.name, "destination takes events again"),
            _ => {}
        }
        self.recorder.add(settled, (*health != before).then(|| health.clone()));
        if let Some((failure, url)) = last_failure
            && let Some(reason) = self.breaker.reason_to_disable(&failure)
        {
            self.disable(&reason, url).await;
        }
        Ok(())
    }

    /// The notice is stored first, so that no destination is ever disabled in silence.
    async fn disable(&mut self, reason: &str, url: Option<String>) {
        let facts = vec![
            ("destination", self.name.as_str().into()),
            ("url", url.into()),
            ("reason", reason.into()),
        ];
        let notice = Event::own(DISABLED_EVENT, &self.name, &facts);
        self.recorder.down_to(0).await;
        // The destination may have been disabled or enabled while this request was in flight.
        let was_switched = |it: Controls| {
            it.health.generation != self.breaker.health.generation || it.disabled.is_some()
        };
        while !self.store.controls_of(&self.name).await.is_ok_and(was_switched) {
            if let Ok(Receipt::Judged(_)) =
                self.store.admit(Admission::own(vec![notice.clone()])).await
                && self.store.switch(&self.name, Switch::Disable(reason)).await.is_ok()
            {
                error!(
                    destination = self.name,
                    reason, "destination is disabled; its events are kept until it is enabled"
                );
                return;
            }
            sleep(STORE_RETRY).await;
        }
    }

    /// Only the first failure of a batch is worth a warning.
    fn report(
        &self,
        Delivery { due, loaded }: &Delivery,
        span: Span,
        outcome: &Outcome,
        may_warn: bool,
        now: Timestamp,
    ) {
        let (destination, source, id) =
            (&self.name, &loaded.message.source, text::clip(&loaded.message.id, 128));
        let booking_id = || loaded.message.booking_id().map(|it| text::clip(it, 128));
        let word = match outcome {
            Outcome::Delivered => {
                self.meters.count_delivered(time::between(due.queued_at, now));
                "delivered"
            }
            Outcome::Retry { reason, .. } | Outcome::Postponed { reason, .. } => {
                if may_warn && due.attempts == 0 && !self.breaker.is_open() {
                    warn!(
                        destination,
                        source,
                        id,
                        booking_id = booking_id(),
                        reason,
                        "delivery failed and will be retried"
                    );
                }
                self.meters.retried.inc();
                "retried"
            }
            Outcome::Dead { reason } => {
                error!(
                    destination,
                    source,
                    id,
                    booking_id = booking_id(),
                    reason,
                    "delivery is dead and will not be retried"
                );
                self.meters.dead.inc();
                "dead"
            }
        };
        self.tracer.finish(span, destination, word, *outcome == Outcome::Delivered);
    }
}
