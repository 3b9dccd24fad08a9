//! What follows from each reply, for the event and for its destination.
//!
//! An event spends an attempt only on a failure that may be its own. When the destination itself is
//! failing, the circuit opens: one event at a time goes out as a probe, at growing intervals, and none
//! spends an attempt. The first answer closes it, and sending then speeds up from a slow start.
//!
//! Five 500s may also mean five bad events ahead of good ones. So while the circuit is open only on
//! such unclear failures, probes stay frequent as long as there are untried events, and every
//! second probe is the newest event instead of the oldest.
//!
//! A full broker queue holds back only events of the source and type that it refused. Other queues
//! may get a copy of each probe, so probes are few, and the batch size then grows again from one.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use jiff::Timestamp;

use super::queue::MAX_EVENTS;
use super::sink::{Fault, Reply, Sink};
use crate::model::message::Message;
use crate::store::{AT_ONCE, Due, Health, Order, Outcome};
use crate::support::backoff::{doubling, jittered};
use crate::support::time;

/// This many different events, failing with no success between them, open the circuit.
const FAILURES_TO_OPEN: usize = 5;
/// This many different events must fail before an endpoint is shown as down, or is disabled.
const FAILURES_TO_DISABLE: usize = 3;
const FIRST_PROBE: Duration = Duration::from_secs(1);
const LONGEST_PROBE: Duration = Duration::from_mins(1);
const LONGEST_RETRY_AFTER: Duration = Duration::from_hours(24);
/// The gap between events once the circuit has closed. It halves every second.
const FIRST_GAP: Duration = Duration::from_millis(100);
const LONGEST_STREAM_RETRY: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Breaker {
    pub health: Health,
    /// `None` for a stream.
    retry_schedule: Option<Vec<Duration>>,
    address: i64,
    /// Where order is kept, a few failing events hold back those behind them, and no untried event
    /// may be left to probe with. So unclear failures do not slow the probes beyond a few seconds.
    is_ordered: bool,
    /// Events that have failed since the last success, up to `FAILURES_TO_OPEN` of them.
    failing: HashSet<i64>,
    /// Like `failing`, but also cleared when the destination clearly refuses an event, which shows
    /// that it is up.
    unanswered: HashSet<i64>,
    /// Some of the events that have opened the circuit before.
    openers: HashSet<i64>,
    /// Whether the circuit is open on failures that may be the events' own.
    is_unsure: bool,
    probes: u32,
    /// The sum of the waits between probes. Unlike the time since the circuit opened, it ignores clock jumps.
    waited: Duration,
    last_wait: Duration,
    closed_at: Option<Timestamp>,
    /// By source and type.
    full_queues: HashMap<(String, String), FullQueue>,
}

struct FullQueue {
    reason: String,
    probes: u32,
    probe_at: Timestamp,
    /// How many events the queue has taken since it last refused one. The next batch may hold one
    /// more than that.
    taken: usize,
}

/// Whether an event may be sent, as far as full queues are concerned.
pub enum Clearance {
    /// The event may be sent, in a batch of up to this many.
    Free(usize),
    Held(Outcome),
}

impl Breaker {
    pub fn new(sink: &dyn Sink, is_ordered: bool) -> Self {
        let retry_schedule = sink.endpoint_policy().map(|it| it.retry_schedule.clone());
        Self { retry_schedule, address: sink.address(), is_ordered, ..Self::default() }
    }

    /// Takes the health from the store, after the destination was enabled or another gateway held its lease.
    pub fn adopt(&mut self, health: Health, now: Timestamp) {
        if health.generation != self.health.generation {
            self.closed_at = self.closed_at.max(self.health.failing_since.map(|_| now));
            (self.failing, self.unanswered, self.probes, self.waited, self.last_wait) =
                Default::default();
        }
        self.health = Health { address: self.address, ..health };
    }

    /// Takes from the stored health a wait that another partition began, and any later success.
    pub fn learn_from_other_partitions(&mut self, stored: Health, now: Timestamp) {
        if stored.succeeded_at > self.health.succeeded_at {
            self.health.succeeded_at = stored.succeeded_at;
            self.forget_failures(now);
        }
        if stored.wait_until > self.health.wait_until.max(Some(now)) {
            self.adopt(stored, now);
        }
    }

    pub fn is_open(&self) -> bool {
        self.health.failing_since.is_some()
    }

    pub fn is_waiting(&self, now: Timestamp) -> bool {
        self.health.wait_until > Some(now)
    }

    /// Which end of the backlog the next event comes from.
    pub fn order(&self) -> Order {
        let wants_newest = self.is_open() && self.is_unsure && self.probes % 2 == 1;
        if wants_newest { Order::NewestFirst } else { Order::OldestFirst }
    }

    /// The least time between this event and the next.
    pub fn gap(&self, now: Timestamp) -> Duration {
        match self.closed_at.map(|at| time::between(at, now).as_secs()) {
            Some(seconds @ 0..7) => FIRST_GAP / (1 << seconds),
            _ => Duration::ZERO,
        }
    }

    pub fn clearance(&self, message: &Message, now: Timestamp) -> Clearance {
        let is_any_full = !self.full_queues.is_empty();
        match is_any_full.then(|| self.full_queues.get(&lane(message))).flatten() {
            None => Clearance::Free(MAX_EVENTS),
            Some(full) if full.probe_at <= now => Clearance::Free(full.taken + 1),
            Some(full) => Clearance::Held(Outcome::Postponed {
                due_at: full.probe_at,
                reason: full.reason.clone(),
            }),
        }
    }

    pub fn judge(
        &mut self,
        due: &Due,
        message: &Message,
        reply: &Reply,
        now: Timestamp,
    ) -> Outcome {
        let retry_after = reply.retry_after.min(LONGEST_RETRY_AFTER);
        let Some((fault, reason)) = reply.failure.clone() else {
            self.note_success(message, now);
            return Outcome::Delivered;
        };
        for failed in [&mut self.failing, &mut self.unanswered] {
            if fault != Fault::Unsendable && failed.len() < FAILURES_TO_OPEN {
                failed.insert(due.seq);
            }
        }
        match fault {
            Fault::Unsendable => return Outcome::Dead { reason },
            Fault::FullQueue => return self.hold_its_type(message, reason, now),
            Fault::Unclear if !self.is_open() && self.unanswered.len() < FAILURES_TO_OPEN => {}
            Fault::Unclear | Fault::Destination => {
                self.is_unsure = fault == Fault::Unclear;
                return self.open(due, reason, retry_after, now);
            }
            Fault::Event | Fault::Gone => {
                self.close(now);
                self.unanswered.clear();
            }
        }
        if self.retry_schedule.is_some()
            && self.failing.len() >= FAILURES_TO_DISABLE
            && !self.is_open()
        {
            self.health.trouble = Some(reason.clone());
        }
        if fault == Fault::Gone {
            self.bury(due, reason)
        } else {
            self.retry(due, reason, retry_after, now)
        }
    }

    /// Why the endpoint should be disabled, if it should.
    pub fn reason_to_disable(&self, last_reason: &str) -> Option<String> {
        let whole_schedule = self
            .retry_schedule
            .as_ref()?
            .iter()
            .fold(Duration::ZERO, |sum, it| sum.saturating_add(*it));
        if self.health.deaths as usize >= FAILURES_TO_DISABLE {
            Some(format!(
                "{} events in a row are dead; the last: {last_reason}",
                self.health.deaths
            ))
        } else {
            (self.waited >= whole_schedule.max(LONGEST_PROBE) && self.failing.len() >= FAILURES_TO_DISABLE)
                .then(|| format!("it accepted no event for as long as a whole retry schedule; the last: {last_reason}"))
        }
    }

    fn note_success(&mut self, message: &Message, now: Timestamp) {
        if !self.full_queues.is_empty() {
            // A full queue that has not been probed for this long has no events waiting, and is forgotten.
            let abandoned = time::before(now, LONGEST_STREAM_RETRY);
            if let Some(full) = self.full_queues.get_mut(&lane(message)) {
                (full.taken, full.probes) = (full.taken + 1, 0);
            }
            self.full_queues.retain(|_, full| full.probe_at > abandoned && full.taken < MAX_EVENTS);
        }
        self.forget_failures(now);
        if self.retry_schedule.is_some() {
            self.health.succeeded_at = Some(now);
        }
    }

    fn forget_failures(&mut self, now: Timestamp) {
        self.close(now);
        self.failing.clear();
        self.unanswered.clear();
        self.health.deaths = 0;
    }

    /// Closes the circuit, unless a wait is running: the answer to an earlier request must not
    /// cut that short.
    fn close(&mut self, now: Timestamp) {
        if !self.is_waiting(now) {
            self.closed_at = self.health.failing_since.take().map(|_| now).or(self.closed_at);
            (self.health.wait_until, self.probes, self.waited, self.last_wait) = Default::default();
            self.health.trouble =
                self.full_queues.values().find(|it| it.taken == 0).map(|it| it.reason.clone());
        }
    }

    fn open(
        &mut self,
        due: &Due,
        reason: String,
        retry_after: Duration,
        now: Timestamp,
    ) -> Outcome {
        // An event that opens the circuit repeatedly may be the cause. It is postponed, so that
        // others are the probes.
        if self.openers.len() >= MAX_EVENTS {
            self.openers.clear();
        }
        let is_suspect = !self.is_open() && !self.openers.insert(due.seq);
        let age = time::between(due.queued_at, now).clamp(FIRST_PROBE * 4, LONGEST_PROBE);
        let due_at = if is_suspect { time::after(now, age) } else { now };

        let mut wait = retry_after;
        if !self.is_waiting(now) {
            let doublings = if self.is_unsure && due.due_at == AT_ONCE { 0 } else { self.probes };
            let doublings =
                doublings.min(if self.is_unsure && self.is_ordered { 2 } else { u32::MAX });
            wait = wait.max(jittered(doubling(FIRST_PROBE, LONGEST_PROBE, doublings)));
            self.probes = self.probes.saturating_add(1);
            self.waited += std::mem::replace(&mut self.last_wait, wait);
        }
        self.health.wait_until = self.health.wait_until.max(Some(time::after(now, wait)));
        self.health.failing_since.get_or_insert(now);
        self.health.trouble = Some(reason.clone());
        Outcome::Postponed { due_at, reason }
    }

    fn hold_its_type(&mut self, message: &Message, reason: String, now: Timestamp) -> Outcome {
        let unknown = FullQueue { reason: reason.clone(), probes: 0, probe_at: now, taken: 0 };
        let full = self.full_queues.entry(lane(message)).or_insert(unknown);
        full.taken = 0;
        if full.probe_at <= now {
            full.probe_at = time::after(now, stream_retry(full.probes));
            full.probes = full.probes.saturating_add(1);
        }
        self.health.trouble = Some(reason.clone());
        Outcome::Retry { due_at: full.probe_at, reason }
    }

    fn retry(
        &mut self,
        due: &Due,
        reason: String,
        retry_after: Duration,
        now: Timestamp,
    ) -> Outcome {
        let wait = match self.retry_schedule.as_ref().map(|it| it.get(due.attempts as usize)) {
            None => stream_retry(due.attempts),
            Some(Some(wait)) => jittered(retry_after.max(*wait)),
            Some(None) => return self.bury(due, reason),
        };
        Outcome::Retry { due_at: time::after(now, wait), reason }
    }

    fn bury(&mut self, due: &Due, reason: String) -> Outcome {
        self.health.deaths += u32::from(self.health.succeeded_at < Some(due.queued_at));
        Outcome::Dead { reason }
    }
}

fn lane(message: &Message) -> (String, String) {
    (message.source.clone(), message.kind.clone())
}

fn stream_retry(failures: u32) -> Duration {
    doubling(Duration::from_millis(500), LONGEST_STREAM_RETRY, failures)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::event::Event;
    use crate::model::trace;

    const HOUR: Duration = Duration::from_hours(1);

    /// Fails the events in rotation for three hours, each as soon as it may be sent. Returns how
    /// long it took for the endpoint to be disabled.
    fn disabled_after(events: i64, fault: Fault) -> Option<Duration> {
        let mut breaker = Breaker { retry_schedule: Some(vec![HOUR, HOUR]), ..Breaker::default() };
        let event = Event::own("a", "b", &Vec::new());
        let (message, start) = (Message::of(&event, trace::Context::new(false)), event.received_at);
        let mut now = start;
        for seq in (0..events).cycle() {
            let due = Due {
                seq,
                due_at: now,
                queued_at: start,
                attempts: 0,
                dead_letters: Vec::new(),
                size: 0,
                is_erased: false,
            };
            let outcome = breaker.judge(&due, &message, &Reply::failed(fault, "no"), now);
            assert_eq!(matches!(outcome, Outcome::Postponed { .. }), breaker.is_open());
            let elapsed = time::between(start, now);
            if breaker.reason_to_disable("no").is_some() || elapsed > 3 * HOUR {
                return Some(elapsed).filter(|it| *it <= 3 * HOUR);
            }
            now = breaker.health.wait_until.unwrap_or(time::after(now, LONGEST_PROBE));
        }
        None
    }

    #[test]
    fn an_outage_disables_an_endpoint_after_a_whole_schedule_and_only_with_several_events() {
        for (events, fault) in [(3, Fault::Destination), (5, Fault::Unclear)] {
            assert_eq!(disabled_after(events, fault).map(|it| it.as_secs() / 600), Some(12));
            assert_eq!(disabled_after(2, fault), None);
        }
    }
}
