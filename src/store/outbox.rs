//! What is owed to each destination, and what became of it.

use async_trait::async_trait;
use jiff::Timestamp;

use super::backend::Access;
use super::destinations::{self, Controls, Health};
use super::sql::{Row, params};
use super::{Attempt, Order, Partition, Result, Store, envelopes, order};
use crate::model::event::{Body, Envelope};
use crate::model::message::Message;
use crate::model::search::DeadLetter;
use crate::model::trace;

/// The due time of a live delivery. Retries, replays and events over their source's rate are
/// "timed" instead: they have a real due time.
pub const AT_ONCE: Timestamp = Timestamp::UNIX_EPOCH;

/// The queries that every delivery goes through.
#[async_trait]
pub trait Outbox {
    /// Each row has the fields of [`Due`].
    async fn due(&mut self, wanted: &DueQuery<'_>) -> Result<Vec<Row>>;

    /// Changes only deliveries that are still pending, and returns how many those were.
    async fn settle(&mut self, destination: &str, settled: &[Settled]) -> Result<u64>;

    /// Stores an attempt without its request and response bodies if the event's payload was erased meanwhile.
    async fn add_attempts(&mut self, destination: &str, attempts: &[(i64, &Attempt)])
    -> Result<()>;
}

/// Asks for up to `count` live deliveries in `order`, and up to `count` timed ones that are due.
pub struct DueQuery<'a> {
    pub destination: &'a str,
    pub partition: Partition,
    pub order: Order,
    pub count: usize,
    /// The events to leave out.
    pub except: &'a [i64],
}

/// A pending delivery, without its content.
#[derive(Clone)]
pub struct Due {
    pub seq: i64,
    pub due_at: Timestamp,
    pub queued_at: Timestamp,
    /// How many attempts came before this one.
    pub attempts: u32,
    /// If there are any, only their queues are owed the event.
    pub dead_letters: Vec<DeadLetter>,
    pub size: u64,
    pub is_erased: bool,
}

/// Tells apart the events that are in memory. The sequence number alone does not, since a fail-over
/// of the database can give it to another event. Keys sort oldest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ContentKey {
    /// In milliseconds, as the store keeps it.
    queued_at: i64,
    seq: i64,
}

impl Due {
    /// The live delivery that admission has just stored.
    pub fn of_new_event(seq: i64, queued_at: Timestamp, size: u64) -> Self {
        let dead_letters = Vec::new();
        Self { seq, due_at: AT_ONCE, queued_at, attempts: 0, dead_letters, size, is_erased: false }
    }

    pub fn content_key(&self) -> ContentKey {
        ContentKey { queued_at: self.queued_at.as_millisecond(), seq: self.seq }
    }

    pub fn settled(&self, outcome: Outcome, attempt: Option<Box<Attempt>>) -> Settled {
        Settled { seq: self.seq, queued_at: self.queued_at, outcome, attempt }
    }
}

#[derive(Clone)]
pub struct Settled {
    pub seq: i64,
    /// As it was when the delivery was read. If the stored one differs, the event was replayed
    /// meanwhile, or a fail-over has given its number to another, and this outcome is not recorded.
    pub queued_at: Timestamp,
    pub outcome: Outcome,
    /// The request to add to the history of attempts. Only HTTP destinations have one.
    pub attempt: Option<Box<Attempt>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Delivered,
    Retry {
        due_at: Timestamp,
        reason: String,
    },
    /// The fault was the destination's, so the event has spent no attempt.
    Postponed {
        due_at: Timestamp,
        reason: String,
    },
    /// The event will not be tried again unless an operator replays or moves it.
    Dead {
        reason: String,
    },
}

impl Outcome {
    /// The delivery's new `state`, `due_at` and `detail`, and what to add to `attempts`.
    pub(super) fn columns(&self) -> (&'static str, i64, Option<&str>, i64) {
        match self {
            Self::Delivered => ("delivered", 0, None, 1),
            Self::Retry { due_at, reason } => ("pending", due_at.as_millisecond(), Some(reason), 1),
            Self::Postponed { due_at, reason } => {
                ("pending", due_at.as_millisecond(), Some(reason), 0)
            }
            Self::Dead { reason } => ("dead", 0, Some(reason), 1),
        }
    }
}

#[derive(Default)]
pub struct Backlog {
    pub destination: String,
    pub pending: u64,
    pub dead: u64,
    pub waiting_since: Option<Timestamp>,
}

impl Store {
    /// The destinations that have something due, and are not stopped or waiting. With each
    /// comes whether a timed delivery is among what is due.
    pub async fn destinations_with_work(&self) -> Result<Vec<(String, bool)>> {
        // The recursion steps through the index from one destination to the next, so that the cost
        // does not grow with the backlog.
        let sql = "WITH RECURSIVE owed (name) AS (
                       SELECT min(destination) FROM deliveries WHERE state = 'pending'
                       UNION ALL
                       SELECT (SELECT min(destination) FROM deliveries WHERE state = 'pending' AND destination > name)
                       FROM owed WHERE name IS NOT NULL
                   )
                   SELECT name, coalesce((SELECT min(due_at) FROM deliveries WHERE state = 'pending' AND destination = name AND due_at > 0) <= ?1, false)
                   FROM owed
                   WHERE (SELECT min(due_at) FROM deliveries WHERE state = 'pending' AND destination = name) <= ?1
                     AND name NOT IN (SELECT destination FROM endpoints WHERE disabled IS NOT NULL OR is_paused = 1 OR wait_until > ?1)";
        let mut tx = self.begin(Access::ReadForDelivery).await?;
        tx.query(sql, params![Timestamp::now()], |row| Ok((row.next()?, row.next()?))).await
    }

    /// The destination's controls, and its deliveries that are due: live ones first, each oldest first.
    pub async fn due(&self, wanted: &DueQuery<'_>) -> Result<(Controls, Vec<Due>)> {
        // Both at once, which saves a round trip to a distant database.
        let begin = || self.begin(Access::ReadForDelivery);
        let (controls, rows) = tokio::join!(
            async { destinations::controls(&mut *begin().await?, wanted.destination).await },
            async { begin().await?.due(wanted).await },
        );
        let read = |row: &mut Row| {
            Ok(Due {
                seq: row.next()?,
                due_at: row.next()?,
                queued_at: row.next()?,
                attempts: row.next()?,
                dead_letters: row.next_json()?,
                size: row.next()?,
                is_erased: row.next()?,
            })
        };
        let mut due = rows?.iter_mut().map(read).collect::<Result<Vec<_>>>()?;
        due.sort_by_key(|it| (it.due_at, it.seq));
        Ok((controls?, due))
    }

    /// Loads the events with these sequence numbers, and returns each with its number, in any order.
    /// A damaged event has no message.
    pub async fn messages(&self, events: &[i64]) -> Result<Vec<(i64, Option<Message>)>> {
        let mut tx = self.begin(Access::ReadForDelivery).await?;
        let sql = format!(
            "SELECT seq, source, id, type, traceparent, {}
             FROM events e LEFT JOIN payloads ON event = seq WHERE seq {}",
            envelopes::columns(&*tx),
            tx.in_list()
        );
        let read = |row: &mut Row| {
            let (seq, source, id, kind) = (row.next()?, row.next()?, row.next()?, row.next()?);
            let trace =
                row.next::<String>()?.parse().unwrap_or_else(|()| trace::Context::new(false));
            Ok(match envelopes::read(seq, row)? {
                Envelope { body: Body::Damaged, .. } => (seq, None),
                envelope => (seq, Some(Message::new(source, id, kind, trace, &envelope))),
            })
        };
        tx.query(&sql, params![events], read).await
    }

    /// Records how deliveries went, and the destination's health if that has changed.
    pub async fn record(
        &self,
        destination: &str,
        settled: &[Settled],
        health: Option<&Health>,
        is_ordered: bool,
    ) -> Result<()> {
        let mut tx = self.begin(Access::Record).await?;
        let is_all_settled = tx.settle(destination, settled).await? == settled.len() as u64;
        if is_ordered {
            order::release(&mut *tx, destination, &Vec::from_iter(settled.iter().map(|it| it.seq)))
                .await?;
        }
        let attempts =
            Vec::from_iter(settled.iter().filter_map(|it| Some((it.seq, it.attempt.as_deref()?))));
        if !attempts.is_empty() {
            tx.add_attempts(destination, &attempts).await?;
        }
        if let Some(health) = health {
            destinations::save_health(&mut *tx, destination, health).await?;
        }
        // An event that was replayed while it was in flight is due again.
        if is_all_settled { tx.commit().await } else { self.commit_change(tx).await }
    }

    /// One entry for each destination that is owed something, configured or not.
    pub async fn backlogs(&self) -> Result<Vec<Backlog>> {
        let sql = "SELECT destination, CAST(sum(pending) AS BIGINT), CAST(sum(dead) AS BIGINT), min(since) FROM (
                       SELECT destination, count(*) AS pending, 0 AS dead, min(queued_at) AS since
                       FROM deliveries WHERE state = 'pending' GROUP BY destination
                       UNION ALL
                       SELECT destination, 0, count(*), NULL FROM deliveries WHERE state = 'dead' GROUP BY destination
                   ) AS owed GROUP BY destination ORDER BY destination";
        let read = |row: &mut Row| {
            Ok(Backlog {
                destination: row.next()?,
                pending: row.next()?,
                dead: row.next()?,
                waiting_since: row.next()?,
            })
        };
        self.begin(Access::ReadForOperator).await?.query(sql, &[], read).await
    }
}
