//! The events that are in memory for delivery: one copy of each large one, and a budget for all.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::recent_events::RecentEvents;
use crate::model::message::Message;
use crate::store::{self, ContentKey, Due, Store};

const BUDGET: u64 = 64 << 20;
/// For a smaller event, looking for another destination's copy costs more than it saves.
const SHARED_FROM: u64 = 64 << 10;

#[derive(Default)]
pub struct MessagePool {
    pub recent: Mutex<RecentEvents>,
    used: Arc<AtomicU64>,
    large: Mutex<HashMap<ContentKey, Weak<Loaded>>>,
    /// Destinations that wake together would otherwise each read the same large event.
    loading_large: tokio::sync::Mutex<()>,
}

/// A message that counts against the budget until it is dropped.
pub struct Loaded {
    pub message: Arc<Message>,
    size: u64,
    used: Arc<AtomicU64>,
}

/// An event that one destination is owed.
pub struct Delivery {
    pub due: Due,
    pub loaded: Arc<Loaded>,
}

impl Drop for Loaded {
    fn drop(&mut self) {
        self.used.fetch_sub(self.size, Relaxed);
    }
}

impl MessagePool {
    pub fn room(&self) -> u64 {
        BUDGET.saturating_sub(self.used.load(Relaxed))
    }

    pub fn add(&self, due: &Due, message: Arc<Message>) -> Arc<Loaded> {
        self.used.fetch_add(due.size, Relaxed);
        let loaded = Arc::new(Loaded { message, size: due.size, used: Arc::clone(&self.used) });
        if is_shared(due) {
            let mut large = self.large.lock();
            large.retain(|_, other| other.strong_count() > 0);
            large.insert(due.content_key(), Arc::downgrade(&loaded));
        }
        loaded
    }

    /// Loads `wanted` in order, as far as the budget allows. The first `unbudgeted` bytes, rounded
    /// up to a whole event, are loaded even if the budget is spent. Also returns those whose stored
    /// event is damaged.
    pub async fn load(
        &self,
        store: &Store,
        wanted: &[Due],
        unbudgeted: u64,
    ) -> store::Result<(Vec<Delivery>, Vec<Due>)> {
        let _alone = match wanted.iter().any(is_shared) {
            true => Some(self.loading_large.lock().await),
            false => None,
        };
        let (mut chosen, mut missing, mut new_bytes) = (Vec::new(), Vec::new(), 0);
        for due in wanted {
            let known = is_shared(due)
                .then(|| self.large.lock().get(&due.content_key())?.upgrade())
                .flatten();
            if known.is_none() {
                if new_bytes >= unbudgeted && new_bytes + due.size > self.room() {
                    break;
                }
                new_bytes += due.size;
                missing.push(due);
            }
            chosen.push((due.clone(), known));
        }
        let mut read = self.read(store, &missing).await?;
        let (mut deliveries, mut damaged) = (Vec::new(), Vec::new());
        for (due, known) in chosen {
            match (known, read.remove(&due.seq)) {
                (Some(loaded), _) => deliveries.push(Delivery { due, loaded }),
                (None, Some(Some(message))) => {
                    deliveries.push(Delivery { loaded: self.add(&due, message), due })
                }
                (None, Some(None)) => damaged.push(due),
                // It was discarded and pruned since it was found due.
                (None, None) => {}
            }
        }
        Ok((deliveries, damaged))
    }

    /// The messages by sequence number, from memory where they are recent. A damaged event has none.
    async fn read(
        &self,
        store: &Store,
        wanted: &[&Due],
    ) -> store::Result<HashMap<i64, Option<Arc<Message>>>> {
        let (mut messages, mut older) = (HashMap::with_capacity(wanted.len()), Vec::new());
        for due in wanted {
            match self.recent.lock().get(due) {
                Some(message) => _ = messages.insert(due.seq, Some(message)),
                None => older.push(due.seq),
            }
        }
        if !older.is_empty() {
            let stored = store.messages(&older).await?.into_iter();
            messages.extend(stored.map(|(seq, message)| (seq, message.map(Arc::new))));
        }
        Ok(messages)
    }
}

/// An erased event is read again, since the copy in memory may still have its payload.
fn is_shared(due: &Due) -> bool {
    due.size >= SHARED_FROM && !due.is_erased
}
