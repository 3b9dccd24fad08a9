//! Keeping the routes up to date, and releasing the events that were held while there was no destination.
//!
//! Routes are read inside each commit. So an event cannot slip between a change of destinations and
//! the release of the held events, even if another gateway made the change.

use std::collections::HashMap;
use std::sync::Arc;

use jiff::Timestamp;
use parking_lot::Mutex;
use tracing::error;

use super::backend::{Access, Marks, Tx};
use super::sql::{Row, params};
use super::{Result, Store, envelopes, subscriptions};
use crate::model::event::Envelope;
use crate::model::expression::Undecided;
use crate::model::routing::{self, HELD, Route};
use crate::model::selection::Candidate;

#[derive(Default)]
pub struct Routes {
    known: Mutex<Known>,
    /// How often each destination's `when` has given no answer.
    undecided: Mutex<HashMap<String, u64>>,
}

/// A stored event, as far as routing needs it.
pub struct Routable {
    source: String,
    kind: String,
    envelope: Envelope,
}

impl Routable {
    pub(super) async fn read(
        tx: &mut (dyn Tx + '_),
        seq: i64,
        with_payload: bool,
    ) -> Result<Option<Self>> {
        let sql = format!(
            "SELECT source, type, {} FROM events e LEFT JOIN payloads ON event = seq AND ?2 = 1 WHERE seq = ?1",
            envelopes::columns(tx)
        );
        let read = |row: &mut Row| {
            let (source, kind) = (row.next()?, row.next()?);
            Ok(Self { source, kind, envelope: envelopes::read(seq, row)? })
        };
        Ok(tx.query(&sql, params![seq, with_payload], read).await?.pop())
    }

    pub fn candidate(&self) -> Candidate<'_> {
        Candidate::new(&self.source, &self.kind, &self.envelope)
    }
}

pub(super) fn need_payloads(routes: &[Route]) -> bool {
    routes.iter().any(|route| route.selection.needs_payload())
}

#[derive(Default)]
struct Known {
    configured: Vec<Route>,
    /// A cache of the configured routes plus the subscriptions' routes, with the subscriptions' revision.
    all: Option<(i64, Arc<[Route]>)>,
}

impl Store {
    /// Sets the routes of the configured destinations, for events admitted from now on.
    pub fn set_routes(&self, configured: Vec<Route>) {
        *self.0.routes.known.lock() = Known { configured, all: None };
    }

    /// The routes that the last commit used. The next commit may find that they have changed.
    pub(super) fn last_routes(&self) -> Option<Arc<[Route]>> {
        self.0.routes.known.lock().all.as_ref().map(|(_, routes)| Arc::clone(routes))
    }

    /// Returns the routes, and the latest signed time of any pruned event.
    /// That time only rises, so a request signed before it stays refused even if `retention` is raised.
    pub(super) async fn routes_and_horizon(
        &self,
        tx: &mut (dyn Tx + '_),
    ) -> Result<(Arc<[Route]>, Timestamp)> {
        let Marks { forgotten_through, subscriptions_revision: revision } = tx.marks().await?;
        let cached = self.0.routes.known.lock().all.clone();
        if let Some((_, routes)) = cached.filter(|(read_at, _)| *read_at == revision) {
            return Ok((routes, forgotten_through));
        }
        let subscribed = subscriptions::all(tx).await?.into_iter();
        let subscribed = subscribed.map(|it| it.route());
        let mut known = self.0.routes.known.lock();
        let routes: Arc<[_]> = known.configured.iter().cloned().chain(subscribed).collect();
        known.all = Some((revision, Arc::clone(&routes)));
        Ok((routes, forgotten_through))
    }

    pub async fn routable(&self, seq: i64, with_payload: bool) -> Result<Option<Routable>> {
        Routable::read(&mut *self.begin(Access::ReadForOperator).await?, seq, with_payload).await
    }

    pub fn count_undecided(&self, destination: &str) {
        *self.0.routes.undecided.lock().entry(destination.into()).or_default() += 1;
    }

    pub fn undecided_count(&self, destination: &str) -> u64 {
        self.0.routes.undecided.lock().get(destination).copied().unwrap_or(0)
    }

    /// Makes the event dead at each destination whose `when` gave no answer, unless it is pending or delivered there.
    pub(super) async fn park_undecided(
        &self,
        tx: &mut (dyn Tx + '_),
        seq: i64,
        undecided: &[(Arc<str>, Undecided)],
        now: Timestamp,
    ) -> Result<()> {
        let sql = "INSERT INTO deliveries (event, destination, state, due_at, queued_at, detail) VALUES (?1, ?2, 'dead', 0, ?3, ?4)
                   ON CONFLICT (event, destination) DO UPDATE SET state = 'dead', queued_at = ?3, detail = ?4
                   WHERE deliveries.state IN ('dead', 'discarded')";
        for (destination, cause) in undecided {
            let (destination, reason) = (&**destination, cause.to_string());
            if tx.execute(sql, params![seq, destination, now, &reason]).await? > 0 {
                error!(destination, reason, "delivery is dead and will not be retried");
            }
            self.count_undecided(destination);
        }
        Ok(())
    }

    /// Hands the held events to the destinations that there now are.
    pub async fn release_held(&self) -> Result<()> {
        const HELD_EVENTS: &str = "SELECT event FROM deliveries WHERE destination = ?1 AND state = 'pending' ORDER BY due_at, event LIMIT 500";
        while self
            .begin(Access::ReadForDelivery)
            .await?
            .value::<i64>(HELD_EVENTS, params![HELD])
            .await?
            .is_some()
        {
            let mut tx = self.begin(Access::Upkeep).await?;
            let (routes, _) = self.routes_and_horizon(&mut *tx).await?;
            if routes.is_empty() {
                return tx.commit().await;
            }
            let held: Vec<i64> = tx.query(HELD_EVENTS, params![HELD], |row| row.next()).await?;
            for &seq in &held {
                let Some(event) = Routable::read(&mut *tx, seq, need_payloads(&routes)).await?
                else {
                    continue;
                };
                let routed = routing::route(&routes, &event.candidate());
                self.park_undecided(&mut *tx, seq, &routed.undecided, Timestamp::now()).await?;
                for destination in routed.destinations {
                    let sql = "INSERT INTO deliveries (event, destination, due_at, queued_at)
                               SELECT event, ?2, due_at, queued_at FROM deliveries WHERE event = ?1 AND destination = ?3
                               ON CONFLICT DO NOTHING";
                    tx.execute(sql, params![seq, &*destination, HELD]).await?;
                }
            }
            let sql =
                format!("DELETE FROM deliveries WHERE event {} AND destination = ?2", tx.in_list());
            tx.execute(&sql, params![&held, HELD]).await?;
            self.commit_change(tx).await?;
        }
        Ok(())
    }
}
