//! Letting a group of requests fill before it is committed.
//!
//! A commit has a cost that does not depend on its size, so under load the writer waits for more.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// With fewer requests than this about, the writer never waits.
const BUSY_FROM: usize = 8;
const FULL_GROUP: usize = 32;
const LONGEST_WAIT: Duration = Duration::from_millis(2);

/// The writer is woken once, by the request that completes the group.
#[derive(Default)]
pub struct Filling {
    missing: Mutex<usize>,
    is_complete: Condvar,
}

impl Filling {
    /// Called once a request is in the writer's queue.
    pub fn note_arrival(&self) {
        let mut missing = self.missing.lock();
        if *missing == 1 {
            self.is_complete.notify_one();
        }
        *missing = missing.saturating_sub(1);
    }

    /// Blocks until most of the `concurrency` requests that are likely to come are waiting. Waiting
    /// for all would leave the other threads with nothing to do during the commit.
    pub fn wait(&self, concurrency: usize, count_waiting: impl FnOnce() -> usize) {
        if concurrency >= BUSY_FROM {
            let mut missing = self.missing.lock();
            *missing = (concurrency * 3 / 4).min(FULL_GROUP).saturating_sub(count_waiting());
            self.is_complete.wait_while_for(&mut missing, |missing| *missing > 0, LONGEST_WAIT);
        }
    }
}
