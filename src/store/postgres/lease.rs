//! One lease: its name in the table, and what its holder knows of it.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::mpsc::WeakUnboundedSender;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::store::{Lease, Partition};
use crate::support::sha256;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct LeaseName {
    /// A destination, or a chore such as retention. It has no slash.
    pub work: String,
    pub partition: Partition,
}

pub struct Held {
    pub name: LeaseName,
    pub usable_until: Mutex<Instant>,
    pub should_hand_over: AtomicBool,
    pub requests: WeakUnboundedSender<Request>,
}

/// What is asked of the task that keeps the leases.
pub enum Request {
    Take(LeaseName, oneshot::Sender<Arc<Held>>),
    Release {
        name: LeaseName,
        is_handed_over: bool,
    },
    /// Gives everything back, for a gateway that is stopping.
    Leave(oneshot::Sender<()>),
}

impl LeaseName {
    /// The advisory lock that release 027c124 takes in place of a lease on this work.
    pub fn key(&self) -> i32 {
        let [a, b, c, d, ..] = sha256(&[&self.work]);
        i32::from_be_bytes([a, b, c, d])
    }
}

/// `app` for the whole of a destination, and `app/0/3` for the first of its three partitions.
impl fmt::Display for LeaseName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.partition.count() {
            1 => write!(f, "{}", self.work),
            count => write!(f, "{}/{}/{count}", self.work, self.partition.index()),
        }
    }
}

impl Lease for Arc<Held> {
    fn is_still_ours(&self) -> bool {
        Instant::now() < *self.usable_until.lock()
    }

    fn should_hand_over(&self) -> bool {
        self.should_hand_over.load(Relaxed)
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if let Some(requests) = self.requests.upgrade() {
            let is_handed_over = *self.should_hand_over.get_mut();
            let _ = requests.send(Request::Release { name: self.name.clone(), is_handed_over });
        }
    }
}
