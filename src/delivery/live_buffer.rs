//! Waking only the destinations that have work, and handing new events to those that keep up.
//!
//! This is only a short cut. Whatever is in a buffer is committed, on any doubt it is thrown away,
//! and the dispatcher's poll of the store finds anything that was missed.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use super::message_pool::{Delivery, MessagePool};
use super::queue::{MAX_BYTES, MAX_EVENTS};
use super::recent_events;
use crate::model::message::Message;
use crate::store::{AT_ONCE, Due, NewEvent, Watcher};

#[derive(Default)]
pub struct LiveBuffers {
    pub pool: MessagePool,
    /// One buffer for each of a destination's partitions.
    by_destination: Mutex<HashMap<String, Vec<Weak<LiveBuffer>>>>,
}

#[derive(Default)]
pub struct LiveBuffer {
    state: Mutex<State>,
    pub has_news: Notify,
}

#[derive(Default)]
pub enum State {
    /// The store had nothing more, and no new event has come since.
    #[default]
    Idle,
    /// The store had nothing more at the last read, and `events` holds every event that has come since.
    Open { events: Vec<Delivery>, bytes: u64 },
    /// The store has more than was read.
    Behind,
    /// What was read may be out of date.
    Stale,
    /// Nothing can be sent now, so new events do not wake the scheduler. The dispatcher's poll
    /// wakes it later.
    Resting,
}

impl LiveBuffer {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }
}

impl LiveBuffers {
    /// Makes a buffer for `destination`. It is forgotten once it is dropped.
    pub fn register(&self, destination: &str) -> Arc<LiveBuffer> {
        let (buffer, mut all) = (Arc::default(), self.by_destination.lock());
        all.retain(|_, buffers| {
            buffers.retain(|other| other.strong_count() > 0);
            !buffers.is_empty()
        });
        all.entry(destination.to_owned()).or_default().push(Arc::downgrade(&buffer));
        buffer
    }

    /// Tells the schedulers of `destination` that the store has something due. Unless it `must_reread`,
    /// one that is already getting the live deliveries keeps what it has read.
    pub fn wake(&self, destination: &str, must_reread: bool) {
        let all = self.by_destination.lock();
        for buffer in all.get(destination).into_iter().flatten().filter_map(Weak::upgrade) {
            match &mut *buffer.state() {
                State::Open { .. } | State::Behind if !must_reread => continue,
                state => *state = State::Stale,
            }
            buffer.has_news.notify_one();
        }
    }
}

impl Watcher for LiveBuffers {
    fn events_added(&self, added: &[(i64, NewEvent<'_>)]) {
        let (all, mut woken) = (self.by_destination.lock(), HashMap::new());
        for (seq, NewEvent { event, routed, queued_at, trace, .. }) in
            added.iter().filter(|(_, it)| it.due_at == AT_ONCE)
        {
            let size = event.envelope.size() as u64;
            let due = Due::of_new_event(*seq, *queued_at, size);
            let message = || Message::of(event, *trace);
            let (mut loaded, mut will_be_read) = (None, false);
            let buffers = routed.destinations.iter().filter_map(|name| all.get(&**name)).flatten();
            for buffer in buffers.filter_map(Weak::upgrade) {
                match &mut *buffer.state() {
                    State::Open { events, bytes }
                        if events.len() < MAX_EVENTS
                            && *bytes + size <= MAX_BYTES
                            && (loaded.is_some() || size <= self.pool.room()) =>
                    {
                        let loaded =
                            loaded.get_or_insert_with(|| self.pool.add(&due, message().into()));
                        events.push(Delivery { due: due.clone(), loaded: Arc::clone(loaded) });
                        *bytes += size;
                    }
                    state @ (State::Open { .. } | State::Idle | State::Behind) => {
                        (*state, will_be_read) = (State::Behind, true);
                    }
                    // A destination that cannot connect stays in this state, so a copy might never be used.
                    State::Stale => {}
                    State::Resting => continue,
                }
                woken.insert(Arc::as_ptr(&buffer), buffer);
            }
            if will_be_read && size <= recent_events::MAX_SIZE {
                self.pool.recent.lock().add(&due, message());
            }
        }
        woken.values().for_each(|buffer| buffer.has_news.notify_one());
    }

    fn outbox_changed(&self) {
        for buffer in self.by_destination.lock().values().flatten().filter_map(Weak::upgrade) {
            *buffer.state() = State::Stale;
        }
    }
}
