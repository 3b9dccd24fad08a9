//! The time that retention goes by, which a wrong system clock cannot move far.
//!
//! Pruning cannot be undone, so the store remembers the time of its last pass. A clock that is more
//! than a day past that may be wrong, or the gateway may have been stopped for long. Either way
//! retention does not jump: it carries on from where it was, and catches up at ten times the speed.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use tracing::warn;

use super::backend::Access;
use super::sql::params;
use super::{Result, Store};
use crate::support::time;

const BELIEVED_JUMP: Duration = Duration::from_hours(24);
const CATCH_UP_SPEED: u32 = 10;
/// How far apart the clocks of two healthy gateways may be.
const SKEW: Duration = Duration::from_mins(5);

#[derive(Default)]
pub struct RetentionClock {
    /// When the last pass ran, by the monotonic clock and by the system clock.
    last_read: Option<(Instant, Timestamp)>,
    is_behind: bool,
}

impl RetentionClock {
    pub async fn now(&mut self, store: &Store) -> Result<Timestamp> {
        let (now, mut tx) = (Timestamp::now(), store.begin(Access::Upkeep).await?);
        let sql = "SELECT coalesce((SELECT value FROM marks WHERE name = 'pruned_at'), (SELECT max(received_at) FROM events))";
        let last_pass = tx.value(sql, &[]).await?.unwrap_or(now);
        let (was_behind, lag) = (self.is_behind, time::between(last_pass, now));
        self.is_behind = lag > BELIEVED_JUMP;
        if self.is_behind && !was_behind {
            let hours = lag.as_secs() / 3600;
            warn!(
                hours,
                "the clock is far ahead of the store's last activity, so old events are pruned only gradually; check the clock"
            );
        }
        let elapsed = self
            .last_read
            .map_or(Duration::ZERO, |(at, _)| at.elapsed().min(Duration::from_mins(2)));
        let trusted =
            if self.is_behind { time::after(last_pass, elapsed * CATCH_UP_SPEED) } else { now };
        let sql = "INSERT INTO marks VALUES ('pruned_at', ?1) ON CONFLICT (name) DO UPDATE SET value = ?1";
        tx.execute(sql, params![trusted]).await?;

        // Deliveries that were postponed while the clock was ahead would wait until that time really comes,
        // so they are made due now. This needs checking only at a start, or after the clock has stepped back.
        let future = time::after(now, SKEW);
        if self.last_read.is_none_or(|(_, then)| then > future) {
            let sql = "UPDATE deliveries SET due_at = ?1 WHERE state = 'pending' AND due_at > ?2 AND (queued_at > ?2 OR tried_at > ?2)";
            let events = tx.execute(sql, params![now, future]).await?;
            let sql = "UPDATE endpoints SET wait_until = NULL, failing_since = NULL, generation = generation + 1 WHERE failing_since > ?1 OR wait_until > ?2";
            tx.execute(sql, params![future, time::after(future, BELIEVED_JUMP)]).await?;
            if events > 0 {
                warn!(
                    events,
                    "these deliveries were put off while the clock was ahead, and are due now"
                );
            }
        }
        tx.commit().await?;
        self.last_read = Some((Instant::now(), now));
        Ok(trusted)
    }
}
