//! Forgetting what is old, in steps small enough to go between live commits.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::backend::{Access, Tx};
use super::sql::{Row, params};
use super::{Result, Store, traffic};
use crate::support::time;

const STEP_ROWS: usize = 256;
/// Removed bytes are overwritten, so they cost as much as stored ones.
const STEP_BYTES: u64 = 2 << 20;

/// Pruning takes a tenth of the writer's time. When it is this far behind, it stops resting between steps.
const UNHURRIED_FOR: Duration = Duration::from_hours(1);
const REST_PER_WORK: u32 = 9;
/// Caps the rest after a step, since a very slow step was waiting for a lock and not working.
const LONGEST_REST: Duration = Duration::from_secs(1);

/// The unused share of the store at which shrinking starts, and the one at which it stops.
const SHRINK_FROM: f64 = 0.25;
const SHRINK_TO: f64 = 0.1;
/// Pruning waits while the store shrinks. The next pass carries on.
const LONGEST_SHRINK: Duration = Duration::from_mins(5);

#[derive(Clone, Copy, PartialEq)]
enum Part {
    Event,
    Payload,
}

pub(super) async fn erase_payloads(tx: &mut (dyn Tx + '_), events: &[i64]) -> Result<()> {
    let listed = tx.in_list();
    tx.execute(&format!("DELETE FROM payloads WHERE event {listed}"), params![events]).await?;
    for change in [
        "attempts SET body = NULL, response = NULL WHERE event",
        "answers SET headers = NULL, body = NULL WHERE owner",
    ] {
        tx.execute(&format!("UPDATE {change} {listed}"), params![events]).await?;
    }
    Ok(())
}

impl Store {
    /// Removes events older than `retention`, and payloads older than `payload_retention`. An event
    /// with a pending or dead delivery is kept whole.
    pub async fn prune(
        &self,
        now: Timestamp,
        retention: Duration,
        payload_retention: Option<Duration>,
    ) -> Result<()> {
        for (part, keep) in [(Part::Event, Some(retention)), (Part::Payload, payload_retention)] {
            let Some(cutoff) = keep.map(|keep| time::before(now, keep)) else { continue };
            let mut cursor = Some(0);
            while let Some(after) = cursor {
                let (started, mut tx) = (Instant::now(), self.begin(Access::Upkeep).await?);
                let reached = prune_some(&mut *tx, part, cutoff, after).await?;
                tx.commit().await?;
                cursor = reached.map(|(seq, _)| seq);
                if reached.is_some_and(|(_, received_at)| {
                    time::between(received_at, cutoff) < UNHURRIED_FOR
                }) {
                    rest_after(started).await;
                }
            }
        }
        let mut tx = self.begin(Access::Upkeep).await?;
        tx.execute(
            "DELETE FROM attempts WHERE event = 0 AND at < ?1",
            params![time::before(now, retention)],
        )
        .await?;
        tx.execute(
            "DELETE FROM traffic WHERE minute < ?1",
            params![now.as_second() / 60 - traffic::KEPT_MINUTES],
        )
        .await?;
        tx.commit().await
    }

    /// Gives space back to the disk once much of the store is unused, as after `retention` was lowered.
    /// Some is kept, since new events would only take it again.
    pub async fn shrink(&self) -> Result<()> {
        let (began, mut share) = (Instant::now(), SHRINK_FROM);
        // PostgreSQL's own vacuum does this.
        while !self.is_shared() && began.elapsed() < LONGEST_SHRINK {
            let (started, mut tx) = (Instant::now(), self.begin(Access::Upkeep).await?);
            let has_shrunk = tx.shrink(share).await?;
            tx.commit().await?;
            if !has_shrunk {
                break;
            }
            share = SHRINK_TO;
            rest_after(started).await;
        }
        // The file is cut only when the log is folded into it.
        self.0.needs_scrubbing.fetch_or(share == SHRINK_TO, Relaxed);
        Ok(())
    }
}

async fn rest_after(started: Instant) {
    tokio::time::sleep((started.elapsed() * REST_PER_WORK).min(LONGEST_REST)).await;
}

/// Looks at the events just past `after`, and returns the last one that it dealt with.
async fn prune_some(
    tx: &mut (dyn Tx + '_),
    part: Part,
    cutoff: Timestamp,
    after: i64,
) -> Result<Option<(i64, Timestamp)>> {
    let numbers = match part {
        Part::Event => "SELECT seq FROM events WHERE seq > ?1 ORDER BY seq LIMIT ?2",
        Part::Payload => "SELECT event FROM payloads WHERE event > ?1 ORDER BY event LIMIT ?2",
    };
    let numbers: Vec<i64> = tx.query(numbers, params![after, STEP_ROWS], Row::next).await?;
    let listed = tx.in_list();
    let sql = format!(
        "SELECT seq, received_at, signed_at, size,
                (SELECT count(*) FROM deliveries WHERE event = seq AND state IN ('pending', 'dead'))
         FROM events WHERE seq {listed} ORDER BY seq"
    );
    let (mut doomed, mut bytes, mut cursor) = (Vec::new(), 0, None);
    // An event that was stored while the clock was ahead must not hide the older ones after it.
    let future = time::after(Timestamp::now(), Duration::from_mins(1));
    for mut row in tx.rows(&sql, params![&numbers]).await? {
        let (seq, received_at, signed_at): (i64, Timestamp, Option<Timestamp>) =
            (row.next()?, row.next()?, row.next()?);
        let (size, is_owed): (u64, bool) = (row.next()?, row.next()?);
        if (cutoff..future).contains(&received_at) {
            continue;
        }
        cursor = Some((seq, received_at));
        if received_at < cutoff && !is_owed && (part == Part::Payload || signed_at < Some(cutoff)) {
            doomed.push(seq);
            bytes += size;
        }
        if bytes >= STEP_BYTES {
            break;
        }
    }
    if doomed.is_empty() {
        return Ok(cursor);
    }
    erase_payloads(tx, &doomed).await?;
    if part == Part::Event {
        for table in ["answers", "attempts", "deliveries", "fingerprints"] {
            tx.execute(&format!("DELETE FROM {table} WHERE event {listed}"), params![&doomed])
                .await?;
        }
        // `signed_at` is read again as the rows are deleted, since a retry on another gateway may
        // have raised it.
        let sql = format!("DELETE FROM events WHERE seq {listed} RETURNING signed_at, received_at");
        let (mut signed, mut received) = (None, None);
        for mut row in tx.rows(&sql, params![&doomed]).await? {
            signed = signed.max(row.next::<Option<Timestamp>>()?);
            received = received.max(row.next::<Option<Timestamp>>()?);
        }
        tx.after_pruning(&doomed).await?;
        for (mark, latest) in [("forgotten_through", signed), ("pruned_through", received)] {
            let sql = "UPDATE marks SET value = ?2 WHERE name = ?1 AND value < ?2";
            tx.execute(sql, params![mark, latest]).await?;
        }
    }
    Ok(cursor)
}
