//! The small events that this gateway has just stored, so that delivering one need not read it back.
//!
//! This holds only content. The store still says what is due, in what order, and what was erased.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::model::message::Message;
use crate::store::{ContentKey, Due};

const MAX_BYTES: u64 = 4 << 20;
/// Most of the cost of reading back is for each event, so the room goes to many small ones.
pub const MAX_SIZE: u64 = 64 << 10;
/// Events are dropped after this time even if there is room, so that an erased payload does not linger.
const KEPT_FOR: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct RecentEvents {
    by_key: BTreeMap<ContentKey, Recent>,
    bytes: u64,
}

struct Recent {
    message: Arc<Message>,
    size: u64,
    added_at: Instant,
}

impl RecentEvents {
    pub fn add(&mut self, due: &Due, message: Message) {
        let recent = Recent { message: message.into(), size: due.size, added_at: Instant::now() };
        self.bytes += recent.size;
        self.bytes -= self.by_key.insert(due.content_key(), recent).map_or(0, |old| old.size);
        while self.bytes > MAX_BYTES {
            self.bytes -= self.by_key.pop_first().map_or(0, |(_, oldest)| oldest.size);
        }
    }

    pub fn get(&self, due: &Due) -> Option<Arc<Message>> {
        let recent = self.by_key.get(&due.content_key()).filter(|_| !due.is_erased)?;
        Some(Arc::clone(&recent.message))
    }

    pub fn forget_old(&mut self, now: Instant) {
        self.by_key.retain(|_, recent| now < recent.added_at + KEPT_FOR);
        self.bytes = self.by_key.values().map(|recent| recent.size).sum();
    }
}

#[cfg(test)]
mod tests {
    use jiff::{SignedDuration, Timestamp};

    use super::*;
    use crate::model::event::Event;
    use crate::model::trace;

    fn due(seq: i64) -> Due {
        Due::of_new_event(seq, Timestamp::UNIX_EPOCH, MAX_BYTES / 100)
    }

    fn holding(count: i64) -> RecentEvents {
        let mut recent = RecentEvents::default();
        for seq in 0..count {
            let event = Event::own(&seq.to_string(), "it", &Vec::new());
            recent.add(&due(seq), Message::of(&event, trace::Context::new(false)));
        }
        recent
    }

    #[test]
    fn an_erased_event_and_another_with_the_same_number_are_left_to_the_store() {
        let recent = holding(3);
        assert_eq!(recent.get(&due(1)).unwrap().kind, "1");
        assert!(recent.get(&Due { is_erased: true, ..due(1) }).is_none());
        let queued_at = Timestamp::UNIX_EPOCH + SignedDuration::from_millis(1);
        assert!(recent.get(&Due { queued_at, ..due(1) }).is_none());
    }

    #[test]
    fn the_oldest_make_room_and_all_are_forgotten_in_time() {
        let (before, mut recent) = (Instant::now(), holding(250));
        recent.forget_old(before);
        let kept = (0..250).filter(|seq| recent.get(&due(*seq)).is_some());
        assert!(kept.eq(150..250));
        recent.forget_old(Instant::now() + KEPT_FOR);
        assert_eq!((recent.by_key.len(), recent.bytes), (0, 0));
    }
}
