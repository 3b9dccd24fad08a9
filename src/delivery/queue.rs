//! A destination's next events: from memory while it keeps up, and otherwise from the store.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::live_buffer::{LiveBuffer, LiveBuffers, State};
use super::message_pool::Delivery;
use crate::store::{
    self, AT_ONCE, Controls, Due, DueQuery, Order, Outcome, Partition, Settled, Store,
};

/// The most that is read or buffered at a time. One event may go past `MAX_BYTES`.
pub const MAX_EVENTS: usize = 256;
pub const MAX_BYTES: u64 = 4 << 20;
/// What a destination may hold when the pool's budget is spent, so that a slow one starves no other.
const UNBUDGETED_BYTES: u64 = 256 << 10;
/// While both kinds are waiting, one delivery in this many is a retry or a replay, and the rest are live.
const TIMED_SHARE: usize = 4;
/// How long a read is trusted when another gateway could pause the destination or erase an event.
const FRESH_FOR: Duration = Duration::from_millis(200);

pub struct DeliveryQueue {
    destination: String,
    partition: Partition,
    store: Store,
    buffers: Arc<LiveBuffers>,
    buffer: Arc<LiveBuffer>,
    /// How many events the next read asks for. It starts at `least_read_ahead`, so that little is
    /// read in vain for a slow endpoint, and doubles for one that takes events as fast as they are read.
    read_ahead: usize,
    least_read_ahead: usize,
    taken_before_read: usize,
    ready: VecDeque<Delivery>,
    read_at: Instant,
    taken: usize,
    /// The highest sequence number read from the store. On SQLite these grow in commit order, so a
    /// buffered event at or below this one was covered by that read, and is skipped.
    read_through: i64,
    /// Whether the last read loaded `MAX_EVENTS`, the most that one may.
    was_read_full: bool,
    is_ordered: bool,
    /// Whether the backlog from before this queue was made has been put in order.
    has_order_keys: bool,
}

impl DeliveryQueue {
    pub fn new(
        destination: &str,
        partition: Partition,
        store: Store,
        buffers: Arc<LiveBuffers>,
        read_ahead: usize,
        is_ordered: bool,
    ) -> Self {
        Self {
            destination: destination.to_owned(),
            partition,
            store,
            buffer: buffers.register(destination),
            buffers,
            read_ahead: read_ahead.min(MAX_EVENTS),
            least_read_ahead: read_ahead.min(MAX_EVENTS),
            taken_before_read: 0,
            ready: VecDeque::new(),
            read_at: Instant::now(),
            taken: 0,
            read_through: 0,
            was_read_full: false,
            is_ordered,
            has_order_keys: false,
        }
    }

    pub async fn news(&self) {
        self.buffer.has_news.notified().await;
    }

    pub fn may_have_work(&self) -> bool {
        match &*self.buffer.state() {
            State::Behind | State::Stale => true,
            State::Open { events, .. } if !events.is_empty() => true,
            State::Open { .. } | State::Idle | State::Resting => !self.ready.is_empty(),
        }
    }

    /// Drops the queued events, and ignores new ones until the dispatcher's poll finds work.
    pub fn rest(&mut self) {
        self.ready.clear();
        *self.buffer.state() = State::Resting;
    }

    /// Makes the next refill read the store.
    pub fn doubt(&self) {
        *self.buffer.state() = State::Stale;
    }

    pub fn pop(&mut self) -> Option<Delivery> {
        self.ready.pop_front().inspect(|_| self.taken += 1)
    }

    pub fn is_empty(&self) -> bool {
        self.ready.is_empty()
    }

    /// Whether all that was read has been taken, and the store is likely to have as much again.
    pub fn is_draining_a_backlog(&self) -> bool {
        self.was_read_full && self.ready.is_empty() && matches!(*self.buffer.state(), State::Behind)
    }

    /// Refills from memory if it can. Returns whether the store must be read.
    pub fn refill(&mut self) -> bool {
        match &mut *self.buffer.state() {
            State::Stale => true,
            _ if !self.ready.is_empty() => {
                self.store.is_shared() && self.read_at.elapsed() > FRESH_FOR
            }
            State::Behind => true,
            State::Open { events, bytes } => {
                self.ready.extend(
                    mem::take(events).into_iter().filter(|it| it.due.seq > self.read_through),
                );
                *bytes = 0;
                false
            }
            State::Idle | State::Resting => false,
        }
    }

    /// Refills from the store, leaving out the events that are `on_their_way`. Also returns the
    /// outcomes of those that cannot be sent: they must wait for an earlier event, or are damaged.
    pub async fn read(
        &mut self,
        order: Order,
        on_their_way: &[i64],
        bytes_in_flight: u64,
    ) -> store::Result<(Controls, Vec<Settled>)> {
        self.ready.clear();
        let taken = self.taken - mem::replace(&mut self.taken_before_read, self.taken);
        self.read_ahead = match self.read_at.elapsed() < FRESH_FOR {
            true => (taken * 2).clamp(self.least_read_ahead, MAX_EVENTS),
            false => self.least_read_ahead,
        };
        // The buffer opens before the read, so that every commit is seen by one or the other. In a
        // fleet it never opens, since another gateway may already have sent what this one committed.
        // Nor does it where order is kept, which only the store can judge.
        *self.buffer.state() = if self.store.is_shared() || self.is_ordered {
            State::Idle
        } else {
            State::Open { events: Vec::new(), bytes: 0 }
        };
        let count = if order == Order::NewestFirst { 1 } else { self.read_ahead };
        let (destination, partition) = (&*self.destination, self.partition);
        let wanted = DueQuery { destination, partition, order, count, except: on_their_way };
        let (controls, mut due) = self.store.due(&wanted).await?;
        if controls.is_stopped() {
            return Ok((controls, Vec::new()));
        }
        let (found, mut unsent) = (due.len(), self.hold_back(&mut due).await?);
        let wanted = self.choose(due);
        let unbudgeted = UNBUDGETED_BYTES.saturating_sub(bytes_in_flight);
        let (loaded, damaged) = self.buffers.pool.load(&self.store, &wanted, unbudgeted).await?;
        let dead = || Outcome::Dead { reason: "the stored event is damaged".into() };
        unsent.extend(damaged.iter().map(|due| due.settled(dead(), None)));
        self.ready = loaded.into();
        (self.read_at, self.was_read_full) = (Instant::now(), self.ready.len() >= MAX_EVENTS);
        self.read_through =
            self.ready.iter().map(|it| it.due.seq).fold(self.read_through, i64::max);
        if let state @ (State::Open { .. } | State::Idle) = &mut *self.buffer.state()
            && (found >= count || self.ready.len() < found)
        {
            *state = State::Behind;
        }
        Ok((controls, unsent))
    }

    async fn hold_back(&mut self, due: &mut Vec<Due>) -> store::Result<Vec<Settled>> {
        if !self.is_ordered {
            return Ok(Vec::new());
        }
        if !self.has_order_keys {
            self.store.assign_order_keys(&self.destination).await?;
            self.has_order_keys = true;
        }
        self.store.hold_back(&self.destination, due).await
    }

    /// Picks the deliveries to load, within the limits on count and bytes, in the order to send them.
    fn choose(&self, due: Vec<Due>) -> Vec<Due> {
        let (mut live, mut timed): (VecDeque<_>, VecDeque<_>) =
            due.into_iter().partition(|it| it.due_at == AT_ONCE);
        let mut bytes = 0;
        let next = |place: usize| {
            let (first, second) = if place.is_multiple_of(TIMED_SHARE) {
                (&mut timed, &mut live)
            } else {
                (&mut live, &mut timed)
            };
            let due =
                first.pop_front().or_else(|| second.pop_front()).filter(|_| bytes < MAX_BYTES)?;
            bytes += due.size;
            Some(due)
        };
        (self.taken + 1..).take(self.read_ahead).map_while(next).collect()
    }
}

#[cfg(test)]
mod tests;
