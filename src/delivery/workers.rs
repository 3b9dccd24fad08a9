//! One scheduler task for each destination, started and stopped as the list of destinations changes.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{join_all, select_all};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::scheduler::Scheduler;
use super::{Destination, Dispatcher};
use crate::store::Partition;

/// How long a stopping scheduler may wait for replies. Events with no reply stay pending, and are sent again.
const FINISH_WITHIN: Duration = Duration::from_secs(5);

pub struct Workers {
    dispatcher: Arc<Dispatcher>,
    running: HashMap<String, Running>,
    /// The tasks of schedulers that were told to stop, by destination.
    leaving: HashMap<String, AbortOnDropHandle<()>>,
}

struct Running {
    destination: Destination,
    stop: CancellationToken,
    task: AbortOnDropHandle<()>,
}

impl Workers {
    pub fn new(dispatcher: Arc<Dispatcher>) -> Self {
        Self { dispatcher, running: HashMap::new(), leaving: HashMap::new() }
    }

    /// Makes `destinations` the ones that are served. An unchanged one keeps its connection.
    pub fn apply(&mut self, destinations: &[Destination]) {
        let wanted: HashMap<_, _> = destinations.iter().map(|it| (&it.name, it)).collect();
        let is_unwanted = |name: &String, running: &mut Running| {
            !wanted.get(name).is_some_and(|it| it.is_scheduled_like(&running.destination))
        };
        self.leaving.retain(|_, task| !task.is_finished());
        for (name, Running { stop, task, .. }) in self.running.extract_if(is_unwanted) {
            stop.cancel();
            self.leaving.insert(name, task);
        }
        for destination in destinations {
            self.running.entry(destination.name.clone()).or_insert_with(|| {
                let (stop, predecessor) =
                    (CancellationToken::new(), self.leaving.remove(&destination.name));
                let work = work(
                    Arc::clone(&self.dispatcher),
                    destination.clone(),
                    predecessor,
                    stop.clone(),
                );
                Running {
                    destination: destination.clone(),
                    stop,
                    task: AbortOnDropHandle::new(tokio::spawn(work)),
                }
            });
        }
    }

    /// Resolves, with its destination's name, if a scheduler ends without being told to.
    pub async fn death(&mut self) -> String {
        if self.running.is_empty() {
            return std::future::pending().await;
        }
        let (_, position, _) =
            select_all(self.running.values_mut().map(|running| &mut running.task)).await;
        let name = self.running.keys().nth(position).cloned().unwrap_or_default();
        self.running.remove(&name);
        name
    }

    pub async fn stop(mut self) {
        self.apply(&[]);
        let _ = timeout(FINISH_WITHIN, join_all(self.leaving.into_values())).await;
    }
}

async fn work(
    dispatcher: Arc<Dispatcher>,
    destination: Destination,
    predecessor: Option<AbortOnDropHandle<()>>,
    stop: CancellationToken,
) {
    // Two schedulers for one destination would send the same events, so wait for the old one to end.
    if let Some(predecessor) = predecessor {
        let _ = predecessor.await;
    }
    let patience =
        FINISH_WITHIN + destination.sink.endpoint_policy().map_or(Duration::ZERO, |it| it.timeout);
    let count = if dispatcher.store.is_shared() { destination.usable_partitions() } else { 1 };
    let schedulers = Partition::all(count)
        .map(|partition| Scheduler::new(&destination, partition, &dispatcher, stop.clone()).run());
    tokio::select! {
        _ = join_all(schedulers) => {}
        () = stop.cancelled().then(|()| sleep(patience)) => {}
    }
    dispatcher.metrics.forget_destination(&destination.name);
}
