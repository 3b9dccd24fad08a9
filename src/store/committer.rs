//! The group commit, and whether the store can be written.
//!
//! One thread admits events. It takes every request that is waiting, commits them with one sync, and
//! only then answers any of them. That includes duplicates, whose first copy may be in the same
//! group. So a receipt always means "on disk".

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{io, iter, thread};

use parking_lot::Mutex;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::sync::oneshot;
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{error, info};

use super::admit::{Admission, Prepared, Receipt};
use super::backend::Access;
use super::filling::Filling;
use super::{Error, Result, Store};
use crate::support::backoff::doubling;

const MAX_REQUESTS: usize = 1024;
const MAX_BYTES: usize = 8 << 20;
/// How long a request waits for its commit before it is answered with 503.
const COMMIT_DEADLINE: Duration = Duration::from_secs(10);
const FIRST_POSTPONEMENT: Duration = Duration::from_millis(4);
const LONGEST_POSTPONEMENT: Duration = Duration::from_millis(500);
const CHECK_EVERY: Duration = Duration::from_millis(500);
/// A commit that takes this long means a hung disk, and new work is refused instead of queued.
const STALLED_AFTER: Duration = Duration::from_secs(5);

pub type Waiting = (Prepared, Waiter);

pub struct Waiter {
    reply: oneshot::Sender<Result<Receipt>>,
    /// How often another gateway's lock has made this request wait.
    postponements: u32,
}

pub struct Committer {
    queue: UnboundedSender<Waiting>,
    is_failing: AtomicBool,
    /// Set when a commit could not get a lock, so that a probe finds out whether any commit could.
    was_contended: AtomicBool,
    is_low_on_space: AtomicBool,
    busy_since: Mutex<Option<Instant>>,
    filling: Filling,
    commits: AtomicU64,
    closing: CancellationToken,
    /// Cancelled when the thread ends, for whatever reason.
    ended: CancellationToken,
}

impl Committer {
    pub fn new() -> (Self, UnboundedReceiver<Waiting>) {
        let (queue, waiting) = mpsc::unbounded_channel();
        let committer = Self {
            queue,
            is_failing: false.into(),
            was_contended: false.into(),
            is_low_on_space: false.into(),
            busy_since: Mutex::default(),
            filling: Filling::default(),
            commits: 0.into(),
            closing: CancellationToken::new(),
            ended: CancellationToken::new(),
        };
        (committer, waiting)
    }

    pub fn commits(&self) -> u64 {
        self.commits.load(Relaxed)
    }

    pub fn is_stalled(&self) -> bool {
        self.is_busy_for(STALLED_AFTER)
    }

    fn is_busy_for(&self, span: Duration) -> bool {
        self.busy_since.lock().is_some_and(|since| since.elapsed() > span)
    }
}

/// Starts the writer's thread, with a runtime of its own. On the gateway's runtime, each round trip
/// to the database would queue behind request tasks twice.
pub fn start(store: Store, queue: UnboundedReceiver<Waiting>) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let run = move || {
        let _even_on_panic = store.0.committer.ended.clone().drop_guard();
        runtime.block_on(store.keep_committing(queue));
        runtime.shutdown_background();
    };
    thread::Builder::new().name("store".into()).spawn(run).map(drop)
}

impl Store {
    /// The duplicate check, the rate charge, the events and their deliveries, as one commit.
    pub async fn admit(&self, admission: Admission) -> Result<Receipt> {
        let (committer, (reply, receipt)) = (&self.0.committer, oneshot::channel());
        let waiter = Waiter { reply, postponements: 0 };
        if committer.is_stalled()
            || committer.queue.send((self.prepare(admission), waiter)).is_err()
        {
            return Err(Error::Unavailable);
        }
        committer.filling.note_arrival();
        let answer = timeout(COMMIT_DEADLINE, receipt).await;
        answer.ok().and_then(|it| it.ok()).unwrap_or(Err(Error::Unavailable))
    }

    pub fn can_store(&self) -> bool {
        let committer = &self.0.committer;
        !(committer.is_failing.load(Relaxed)
            || committer.is_low_on_space.load(Relaxed)
            || committer.is_stalled())
    }

    /// Resolves once the store seems not to be answering, so that a reader can stop waiting for it.
    /// A read that is merely slow does not count, as long as commits go through.
    pub async fn unresponsive(&self) {
        const GRACE: Duration = Duration::from_millis(250);
        sleep(GRACE).await;
        while !(self.0.committer.is_failing.load(Relaxed)
            || self.0.committer.is_busy_for(GRACE * 6))
        {
            sleep(GRACE).await;
        }
    }

    /// Lets the thread finish what is waiting and stop.
    pub fn close(&self) {
        self.0.committer.closing.cancel();
    }

    /// Resolves when events can no longer be admitted, because of [`Self::close`] or a panic.
    pub async fn ended(&self) {
        self.0.committer.ended.cancelled().await;
    }

    async fn keep_committing(&self, mut queue: UnboundedReceiver<Waiting>) {
        let (mut checks, mut is_idle) = (interval(CHECK_EVERY), false);
        // How many requests were in the last commit, or waiting when it ended.
        let mut concurrency = 0;
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                _ = checks.tick() => self.check(std::mem::replace(&mut is_idle, true)).await,
                Some(first) = queue.recv() => {
                    is_idle = false;
                    self.check_space();
                    self.0.committer.filling.wait(concurrency, || queue.len() + 1);
                    let group = gather(first, &mut queue);
                    concurrency = group.len();
                    self.commit_group(group).await;
                    concurrency += queue.len();
                }
                () = self.0.committer.closing.cancelled() => break,
            }
            // A check that waited for an unresponsive database must not be followed at once by another.
            if is_idle {
                checks.reset();
            }
        }
        self.0.backend.close().await;
    }

    /// If the database refuses something in the group, or it needs a lock that another gateway holds,
    /// each half is tried separately, and so on. Only the request at fault is then held up.
    async fn commit_group(&self, group: Vec<Waiting>) {
        let mut groups = vec![group.into_iter().unzip::<_, _, Vec<_>, Vec<_>>()];
        while let Some((mut admissions, mut waiters)) = groups.pop() {
            let (has_room, can_split) =
                (!self.0.committer.is_low_on_space.load(Relaxed), admissions.len() > 1);
            let keys: usize = admissions.iter().map(|it| it.admission.count_keys()).sum();
            if !can_split || keys <= self.0.backend.max_keys_per_commit() {
                match self.watched(self.admit_all(&admissions, has_room)).await {
                    Err(Error::Refused | Error::Contended) if can_split => {}
                    result => {
                        self.answer(iter::zip(admissions, waiters), result);
                        continue;
                    }
                }
            }
            let half = admissions.len() / 2;
            groups.push((admissions.split_off(half), waiters.split_off(half)));
            groups.push((admissions, waiters));
        }
    }

    fn answer(&self, group: impl Iterator<Item = Waiting>, result: Result<Vec<Option<Receipt>>>) {
        let mut receipts = result.map(Vec::into_iter);
        for (admission, waiter) in group {
            match receipts.as_mut().map(|receipts| receipts.next().flatten()) {
                Ok(Some(receipt)) => drop(waiter.reply.send(Ok(receipt))),
                Err(Error::Contended) if self.0.committer.is_failing.load(Relaxed) => {
                    drop(waiter.reply.send(Err(Error::Unavailable)))
                }
                Ok(None) | Err(Error::Contended) => self.postpone(admission, waiter),
                Err(error) => drop(waiter.reply.send(Err(*error))),
            }
        }
    }

    /// The wait is random, or two gateways that each hold a key that the other needs would meet again.
    fn postpone(&self, admission: Prepared, mut waiter: Waiter) {
        let longest = doubling(FIRST_POSTPONEMENT, LONGEST_POSTPONEMENT, waiter.postponements);
        waiter.postponements += 1;
        let queue = self.0.committer.queue.clone();
        tokio::spawn(async move {
            sleep(longest.mul_f64(fastrand::f64())).await;
            let _ = queue.send((admission, waiter));
        });
    }

    /// Runs one commit, and records whether the store is stalled or failing.
    async fn watched<T>(&self, commit: impl Future<Output = Result<T>>) -> Result<T> {
        let committer = &self.0.committer;
        *committer.busy_since.lock() = Some(Instant::now());
        let result = commit.await;
        *committer.busy_since.lock() = None;
        committer.commits.fetch_add(result.is_ok().into(), Relaxed);
        committer.was_contended.fetch_or(matches!(result, Err(Error::Contended)), Relaxed);
        if matches!(result, Err(Error::Unavailable)) {
            // The commit may have taken effect despite the error.
            self.0.watcher.get().inspect(|watcher| watcher.outbox_changed());
            if !committer.is_failing.swap(true, Relaxed) {
                error!("cannot write to the store; answering 503 until it recovers");
            }
        }
        result
    }

    /// The periodic health check. A gateway that is not ready gets no traffic, so it must probe the
    /// store to notice recovery. An idle gateway probes PostgreSQL too, to notice an outage.
    async fn check(&self, is_idle: bool) {
        self.check_space();
        self.scrub_if_needed();
        let is_failing = &self.0.committer.is_failing;
        let probe = async {
            let mut tx = self.0.backend.begin(Access::Admit).await?;
            tx.probe().await?;
            tx.commit().await
        };
        let was_contended = self.0.committer.was_contended.swap(false, Relaxed);
        if (is_failing.load(Relaxed) || was_contended || (is_idle && self.is_shared()))
            && self.watched(probe).await.is_ok()
            && is_failing.swap(false, Relaxed)
        {
            info!("the store can be written again");
        }
    }

    fn check_space(&self) {
        let is_low = !self.0.backend.has_room();
        match (self.0.committer.is_low_on_space.swap(is_low, Relaxed), is_low) {
            (false, true) => {
                error!("free space is below store.min_free; answering 503 until there is more")
            }
            (true, false) => info!("free space is above store.min_free again"),
            _ => {}
        }
    }

    pub(super) fn scrub_if_needed(&self) {
        if self.0.needs_scrubbing.swap(false, Relaxed) && !self.0.backend.scrub() {
            self.0.needs_scrubbing.store(true, Relaxed);
        }
    }
}

/// Takes `first` and whatever waits behind it.
fn gather(first: Waiting, queue: &mut UnboundedReceiver<Waiting>) -> Vec<Waiting> {
    let (mut group, mut bytes) = (Vec::new(), 0);
    let waiting = iter::once(first).chain(iter::from_fn(|| queue.try_recv().ok()));
    // A sender that has stopped waiting was told 503, and will retry.
    for (prepared, waiter) in waiting.filter(|(_, it)| !it.reply.is_closed()).take(MAX_REQUESTS) {
        bytes += prepared.admission.events.iter().map(|event| event.envelope.size()).sum::<usize>();
        group.push((prepared, waiter));
        if bytes >= MAX_BYTES {
            break;
        }
    }
    group
}
