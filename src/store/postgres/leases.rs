//! Which gateway delivers to a destination just now: the one named in its row of `leases`.
//!
//! A lease lasts ten seconds by the database's clock, and its holder renews it every two. The holder
//! stops using it a second before that, by its own clock, so two gateways never both think that they
//! have it. On a direct connection the row also names the holder's server process, and the lease is
//! free as soon as that process is gone.
//!
//! A destination with `partitions` has a lease for each. A gateway takes any that is free, so that no
//! event waits. If it then finds that it holds more than its share, it hands the rest over.
//!
//! Gateways of release 027c124 use session advisory locks instead, and know nothing of the rows. So
//! while one is connected they are left to deliver, except what they have not touched for ten seconds.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};
use tracing::info;

use super::connection::{Begin, Connection, Output, Statement, within};
use super::lease::{Held, LeaseName, Request};
use super::schema::COMPRESSED_FROM;
use super::{Error, Lock, Server};
use crate::store::backend::Faults;

const USABLE_FOR: Duration = Duration::from_secs(9);
const RENEW_EVERY: Duration = Duration::from_secs(2);
const RECONNECT_EVERY: Duration = Duration::from_millis(250);
const ANSWER_WITHIN: Duration = Duration::from_secs(7);
/// How long a lease that was handed over is left for the others, who look for work every 100 ms.
const LEFT_FOR: Duration = Duration::from_millis(300);

/// Each running gateway has a row too, so that an import can be sure that there are none.
pub const ANNOUNCE_GATEWAY: &str = "
    INSERT INTO leases VALUES ('(gateway ' || $1 || ')', $1, NULL, clock_timestamp() + interval '10 seconds')
    ON CONFLICT (name) DO UPDATE SET expires_at = excluded.expires_at";

/// `$7` is the work, and `$8` its number of partitions. While `partitions` is being changed, gateways
/// disagree on that number, and those who hold a lease under one keep out the others.
const TAKE: &str = "
    INSERT INTO leases AS old SELECT $1, $2, $3, clock_timestamp() + interval '10 seconds'
    WHERE pg_try_advisory_xact_lock_shared($4, $5) AND ($6 = 0 OR EXISTS (
        SELECT FROM deliveries WHERE destination = $7 AND state = 'pending'
            AND greatest(due_at, queued_at) < extract(epoch FROM now()) * 1000 - 10000))
      AND NOT EXISTS (
        SELECT FROM leases other WHERE name >= $7 AND name < $7 || '0' AND split_part(name, '/', 1) = $7
            AND coalesce(nullif(split_part(name, '/', 3), ''), '1') <> $8 AND expires_at >= clock_timestamp()
            AND (backend IS NULL OR EXISTS (SELECT FROM pg_stat_get_activity(other.backend))))
    ON CONFLICT (name) DO UPDATE SET holder = $2, backend = $3, expires_at = excluded.expires_at
    WHERE old.holder = $2 OR old.expires_at < clock_timestamp()
       OR (old.backend IS NOT NULL AND NOT EXISTS (SELECT FROM pg_stat_get_activity(old.backend)))";

const RENEW: &str = "
    UPDATE leases SET expires_at = clock_timestamp() + interval '10 seconds'
    WHERE name = ANY($1) AND holder = $2 AND pg_try_advisory_xact_lock_shared($3, $4[array_position($1, name)])
    RETURNING name";

/// How many gateways of release 027c124 there are, how many others, and the schema's version.
const SURVEY: &str = "
    SELECT (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND classid = $1::oid AND mode = 'ShareLock'
                AND database = (SELECT oid FROM pg_database WHERE datname = current_database())),
           (SELECT count(*) FROM leases WHERE name LIKE '(gateway %' AND expires_at >= clock_timestamp()),
           (SELECT version::bigint FROM schema_version)";

/// One task does all the asking, in order. So the release of a lease cannot overtake a later taking.
pub struct Leases {
    requests: mpsc::UnboundedSender<Request>,
    may_compress: Arc<AtomicBool>,
}

struct Keeper {
    server: Server,
    connection: Option<Connection>,
    held: HashMap<LeaseName, Weak<Held>>,
    /// When each lease that was handed over may be taken again.
    left_until: HashMap<LeaseName, Instant>,
    has_earlier_gateways: bool,
    has_advised_compacting: bool,
    may_compress: Arc<AtomicBool>,
    requests: mpsc::WeakUnboundedSender<Request>,
}

impl Leases {
    pub fn start(server: Server, faults: Arc<Faults>) -> Self {
        let ((requests, queue), may_compress) = (mpsc::unbounded_channel(), Arc::default());
        let keeper = Keeper {
            server,
            connection: None,
            held: HashMap::new(),
            left_until: HashMap::new(),
            has_earlier_gateways: false,
            has_advised_compacting: false,
            may_compress: Arc::clone(&may_compress),
            requests: requests.downgrade(),
        };
        tokio::spawn(keeper.run(queue, faults));
        Self { requests, may_compress }
    }

    /// `None` while another gateway has it, or the database is unreachable.
    pub async fn take(&self, name: LeaseName) -> Option<Arc<Held>> {
        let (reply, taken) = oneshot::channel();
        self.requests.send(Request::Take(name, reply)).ok()?;
        taken.await.ok()
    }

    /// Whether every gateway that can use the database is known to read compressed payloads.
    pub fn may_compress(&self) -> bool {
        self.may_compress.load(Relaxed)
    }

    pub async fn leave(&self) {
        let (reply, done) = oneshot::channel();
        let _ = self.requests.send(Request::Leave(reply));
        let _ = done.await;
    }
}

impl Keeper {
    async fn run(mut self, mut queue: mpsc::UnboundedReceiver<Request>, faults: Arc<Faults>) {
        let mut renew_at = Instant::now();
        loop {
            let result = tokio::select! {
                biased;
                () = closed(&mut self.connection) => {
                    self.lose_all();
                    renew_at = Instant::now();
                    Ok(())
                }
                () = sleep_until(renew_at) => {
                    let renewed = self.renew().await;
                    renew_at = Instant::now() + RENEW_EVERY;
                    renewed
                }
                // A timer is never due at once, so without this a request could come before the first connection.
                request = queue.recv(), if renew_at > Instant::now() => match request {
                    Some(Request::Take(name, reply)) => self.take(name, reply).await,
                    Some(Request::Release { name, is_handed_over }) => self.release(name, is_handed_over).await,
                    Some(Request::Leave(_reply)) => return self.leave().await,
                    None => return,
                },
            };
            if let Err(error) = result {
                faults.report(&error, false);
                self.lose_all();
                renew_at = Instant::now() + RECONNECT_EVERY;
            }
        }
    }

    /// With no connection, nothing is asked and there is no output.
    async fn ask(&mut self, statements: &[Statement<'_>]) -> Result<Vec<Output>, Error> {
        let Some(connection) = &mut self.connection else { return Ok(Vec::new()) };
        within(ANSWER_WITHIN, connection.run(Some(Begin::Write), statements, true)).await
    }

    async fn take(
        &mut self,
        name: LeaseName,
        reply: oneshot::Sender<Arc<Held>>,
    ) -> Result<(), Error> {
        let (asked_at, gateway) = (Instant::now(), self.server.gateway);
        self.left_until.retain(|_, until| *until > asked_at);
        if self.left_until.contains_key(&name) {
            return Ok(());
        }
        let backend = self.connection.as_ref().and_then(|it| it.backend);
        let (lock, gives_way) = (Lock::Lease as i32, i32::from(self.has_earlier_gateways));
        let (row, key, count) = (name.to_string(), name.key(), name.partition.count().to_string());
        let statements: [Statement<'_>; _] = [
            ("SELECT count(pg_advisory_xact_lock($1, $2))", &[&(Lock::Partitioning as i32), &key]),
            (TAKE, &[&row, &gateway, &backend, &lock, &key, &gives_way, &name.work, &count]),
        ];
        if let [_, (_, 1)] = self.ask(&statements).await?[..] {
            let held = Arc::new(Held {
                name: name.clone(),
                usable_until: Mutex::new(asked_at + USABLE_FOR),
                should_hand_over: false.into(),
                requests: self.requests.clone(),
            });
            self.held.insert(name, Arc::downgrade(&held));
            let _ = reply.send(held);
        }
        Ok(())
    }

    async fn release(&mut self, name: LeaseName, is_handed_over: bool) -> Result<(), Error> {
        // The lease may have been taken again since.
        if self.held.get(&name).is_some_and(|it| it.strong_count() > 0) {
            return Ok(());
        }
        self.held.remove(&name);
        // An update, unlike a deletion, leaves no dead entry in the index.
        let sql = "UPDATE leases SET expires_at = now() WHERE name = $1 AND holder = $2";
        let (row, gateway) = (name.to_string(), self.server.gateway);
        if is_handed_over {
            self.left_until.insert(name, Instant::now() + LEFT_FOR);
        }
        self.ask(&[(sql, &[&row, &gateway])]).await.map(drop)
    }

    async fn renew(&mut self) -> Result<(), Error> {
        if self.connection.is_none() {
            self.connection = Some(self.server.connect().await?);
            let forget_old = "DELETE FROM leases WHERE name IN (
                SELECT name FROM leases WHERE expires_at < now() - interval '1 hour' FOR UPDATE SKIP LOCKED)";
            self.ask(&[(forget_old, &[])]).await?;
        }
        let (asked_at, gateway) = (Instant::now(), self.server.gateway);
        let (names, keys): (Vec<_>, Vec<_>) =
            self.held.keys().map(|it| (it.to_string(), it.key())).unzip();
        let statements: [Statement<'_>; _] = [
            (ANNOUNCE_GATEWAY, &[&gateway]),
            (RENEW, &[&names, &gateway, &(Lock::Lease as i32), &keys]),
            (SURVEY, &[&(Lock::InUse as i32)]),
        ];
        let [_, (renewed, _), (survey, _)] = &mut self.ask(&statements).await?[..] else {
            return Err(Error::Silent);
        };
        let renewed: HashSet<String> =
            renewed.iter_mut().filter_map(|row| row.next().ok()).collect();
        let lost = self.held.extract_if(|name, _| !renewed.contains(&name.to_string())).collect();
        set_usable_until(&self.held, asked_at + USABLE_FOR);
        set_usable_until(&lost, asked_at);

        let mut number =
            || survey.first_mut().and_then(|row| row.next::<u32>().ok()).ok_or(Error::Silent);
        let (earlier_gateways, gateways, version) = (number()?, number()?, number()?);
        self.hand_over_the_surplus(gateways);
        self.note_releases(earlier_gateways > 0, version.cast_signed() >= COMPRESSED_FROM);
        Ok(())
    }

    fn hand_over_the_surplus(&self, gateways: u32) {
        let mut kept = HashMap::<_, u32>::new();
        for (LeaseName { work, partition }, held) in &self.held {
            let Some(held) = held.upgrade().filter(|it| !it.should_hand_over.load(Relaxed)) else {
                continue;
            };
            let count = kept.entry(work).and_modify(|count| *count += 1).or_insert(1);
            held.should_hand_over
                .store(*count > partition.count().div_ceil(gateways.max(1)), Relaxed);
        }
    }

    fn note_releases(&mut self, has_earlier_gateways: bool, is_compacted: bool) {
        self.may_compress.store(is_compacted && !has_earlier_gateways, Relaxed);
        if !is_compacted
            && !has_earlier_gateways
            && !std::mem::replace(&mut self.has_advised_compacting, true)
        {
            info!(
                "payloads are stored uncompressed, so that the earlier release can still read them; run `hookward compact` once you will not go back to it"
            );
        }
        match (
            std::mem::replace(&mut self.has_earlier_gateways, has_earlier_gateways),
            has_earlier_gateways,
        ) {
            (false, true) => info!(
                "gateways of an earlier release are running, and deliver until they have stopped"
            ),
            (true, false) => info!("the last gateway of an earlier release has stopped"),
            _ => {}
        }
    }

    fn lose_all(&mut self) {
        set_usable_until(&std::mem::take(&mut self.held), Instant::now());
        self.connection = None;
    }

    /// If this fails, the leases run out by themselves.
    async fn leave(&mut self) {
        let gateway = self.server.gateway;
        let _ = self.ask(&[("DELETE FROM leases WHERE holder = $1", &[&gateway])]).await;
        self.lose_all();
    }
}

fn set_usable_until(leases: &HashMap<LeaseName, Weak<Held>>, time: Instant) {
    leases.values().filter_map(Weak::upgrade).for_each(|it| *it.usable_until.lock() = time);
}

async fn closed(connection: &mut Option<Connection>) {
    match connection {
        Some(connection) => drop((&mut connection.connected.socket).await),
        None => std::future::pending().await,
    }
}
