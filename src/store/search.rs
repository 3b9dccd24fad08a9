//! Finding stored events.
//!
//! A search that no index serves walks the events in short stretches, each with a connection of its
//! own. SQLite cannot start its write-ahead log over while anyone is reading.

use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::backend::{Access, Tx};
use super::sql::{Query, Row, params};
use super::{Result, Store, envelopes};
use crate::model::event::Envelope;
use crate::model::reference;
use crate::model::search::{DeliveryState, Filter, Status, Summary};

const STRETCH: usize = 5000;
/// The stretch for a text search, which is shorter because it reads every payload.
const TEXT_STRETCH: usize = 500;
const TIME_BUDGET: Duration = Duration::from_secs(2);

/// The parts of a search over `events e` that depend on a database's indexes and planner.
pub trait Search {
    /// Requires that `column`, which is the event's id or subject, is `text`.
    fn require_equal<'a>(&self, query: &mut Query<'a>, column: &str, text: &'a str);

    /// A test that holds at least for the events whose id or subject is `text`, or whose reference has
    /// the index key `key`. It reads only indexes.
    fn may_refer_to<'a>(&self, query: &mut Query<'a>, text: &'a str, key: &'a str) -> String;

    /// A test of whether the blob `column` holds the bytes of `parameter`.
    fn contains(&self, column: &str, parameter: &str) -> String;

    /// The time of receipt, written so that the planner does not use its index.
    fn time_without_index(&self) -> &'static str;
}

pub struct Record {
    pub summary: Summary,
    pub traceparent: String,
    pub envelope: Envelope,
    pub deliveries: Vec<DeliveryState>,
}

/// A place in the order of arrival: milliseconds, then sequence number.
pub type Position = (i64, i64);

#[derive(Clone, Copy, PartialEq)]
pub enum Order {
    NewestFirst,
    OldestFirst,
}

impl Order {
    pub(super) fn direction(self) -> &'static str {
        if self == Self::NewestFirst { "DESC" } else { "ASC" }
    }
}

impl Status {
    const BY_RANK: [Self; 5] =
        [Self::Dead, Self::Pending, Self::Delivered, Self::Discarded, Self::Unwanted];
    /// The index in [`Self::BY_RANK`] of a row of `deliveries d`.
    const RANK: &str =
        "CASE d.state WHEN 'dead' THEN 0 WHEN 'pending' THEN 1 WHEN 'delivered' THEN 2 ELSE 3 END";

    fn read(row: &mut Row) -> Result<Self> {
        Ok(Self::BY_RANK[row.next::<Option<u32>>()?.map_or(4, |rank| rank.min(3) as usize)])
    }
}

impl Store {
    /// Up to `limit` events past `from`, and where to go on from. The page is short, or even empty,
    /// if time ran out first.
    pub async fn search(
        &self,
        filter: &Filter,
        order: Order,
        mut from: Option<Position>,
        limit: usize,
    ) -> Result<(Vec<Summary>, Option<Position>)> {
        let (started, mut found) = (Instant::now(), Vec::new());
        let is_narrow = is_indexed(filter) || self.has_few_in_state(filter).await?;
        loop {
            let mut tx = self.begin(Access::ReadForOperator).await?;
            let mut end = if is_narrow {
                None
            } else {
                end_of_stretch(&mut *tx, filter, order, from).await?
            };
            // Asking for one event more than the page holds shows whether there is a next page.
            let wanted = limit + 1 - found.len();
            let most = if filter.q.is_some() { TEXT_STRETCH } else { wanted };
            let mut matches =
                matching(&mut *tx, filter, order, (from, end), is_narrow, most).await?;
            drop(tx);
            if let Some(text) = &filter.q {
                end = matches.get(most - 1).map(position).or(end);
                matches = self.containing(text, matches, wanted).await?;
            }
            found.extend(matches);
            if found.len() > limit {
                found.truncate(limit);
                let last = found.last().map(position);
                return Ok((found, last));
            }
            if end.is_none() || started.elapsed() > TIME_BUDGET {
                return Ok((found, end));
            }
            from = end;
        }
    }

    /// Every match, oldest first, up to about `most`.
    pub async fn search_all(&self, filter: &Filter, most: usize) -> Result<Vec<Summary>> {
        let (mut all, mut from) = (Vec::new(), None);
        loop {
            let (found, next) = self.search(filter, Order::OldestFirst, from, 500).await?;
            all.extend(found);
            from = next;
            if from.is_none() || all.len() >= most {
                return Ok(all);
            }
        }
    }

    pub async fn find(&self, source: &str, id: &str) -> Result<Option<Record>> {
        let filter =
            Filter { source: Some(source.into()), id: Some(id.into()), ..Filter::default() };
        let mut tx = self.begin(Access::ReadForOperator).await?;
        let found =
            matching(&mut *tx, &filter, Order::NewestFirst, (None, None), true, 1).await?.pop();
        let Some(summary) = found else { return Ok(None) };
        let sql = format!(
            "SELECT traceparent, {} FROM events e LEFT JOIN payloads ON event = seq WHERE seq = ?1",
            envelopes::columns(&*tx)
        );
        let Some(mut row) = tx.rows(&sql, params![summary.seq]).await?.pop() else {
            return Ok(None);
        };
        let (traceparent, envelope) = (row.next()?, envelopes::read(summary.seq, &mut row)?);
        let sql = format!(
            "SELECT destination, {}, attempts, nullif(due_at, 0), tried_at, detail, dead_letters FROM deliveries d WHERE event = ?1 ORDER BY destination",
            Status::RANK
        );
        let read = |row: &mut Row| {
            Ok(DeliveryState {
                destination: row.next()?,
                state: Status::read(row)?,
                attempts: row.next()?,
                due_at: row.next()?,
                tried_at: row.next()?,
                detail: row.next()?,
                dead_letters: row.next_json()?,
            })
        };
        let deliveries = tx.query(&sql, params![summary.seq], read).await?;
        Ok(Some(Record { summary, traceparent, envelope, deliveries }))
    }

    pub async fn has_events(&self) -> Result<bool> {
        let mut tx = self.begin(Access::ReadForOperator).await?;
        Ok(tx.value::<i64>("SELECT max(seq) FROM events", &[]).await?.is_some())
    }

    async fn has_few_in_state(&self, filter: &Filter) -> Result<bool> {
        let Some(state) = owed_state(filter) else { return Ok(false) };
        let sql = format!(
            "SELECT destination FROM deliveries WHERE state = '{state}' LIMIT 1 OFFSET {}",
            stretch(filter)
        );
        Ok(self.begin(Access::ReadForOperator).await?.value::<String>(&sql, &[]).await?.is_none())
    }
}

fn position(event: &Summary) -> Position {
    (event.received_at.0.as_millisecond(), event.seq)
}

fn is_indexed(filter: &Filter) -> bool {
    filter.id.is_some() || filter.subject.is_some() || filter.reference.is_some()
}

fn stretch(filter: &Filter) -> usize {
    if filter.q.is_some() { TEXT_STRETCH } else { STRETCH }
}

fn owed_state(filter: &Filter) -> Option<&'static str> {
    filter
        .status
        .filter(|status| matches!(status, Status::Pending | Status::Dead))
        .map(Status::word)
}

/// The position at which the stretch after `from` ends. `None` if less than a whole stretch is left.
async fn end_of_stretch(
    tx: &mut (dyn Tx + '_),
    filter: &Filter,
    order: Order,
    from: Option<Position>,
) -> Result<Option<Position>> {
    let mut query = Query::default();
    let ordering = confine(&mut query, filter, order, (from, None), "e.received_at");
    let sql = format!(
        "SELECT e.received_at, e.seq FROM events e {} {ordering} LIMIT 1 OFFSET {}",
        query.conditions(),
        stretch(filter)
    );
    Ok(tx.query(&sql, query.params(), |row| Ok((row.next()?, row.next()?))).await?.pop())
}

/// Limits `query` to the events after `from`, up to and including `end`. Returns the `ORDER BY` clause.
fn confine(
    query: &mut Query<'_>,
    filter: &Filter,
    order: Order,
    (from, end): (Option<Position>, Option<Position>),
    time: &str,
) -> String {
    let (past, up_to) = if order == Order::NewestFirst { ("<", ">=") } else { (">", "<=") };
    for (bound, comparison) in [(from, past), (end, up_to)] {
        if let Some((at, seq)) = bound {
            let (at, seq) = (query.bind(at), query.bind(seq));
            query.require(format!("({time}, e.seq) {comparison} ({at}, {seq})"));
        }
    }
    // `since` and `until` are left out where a position already bounds that side, or the planner
    // might scan from the looser bound.
    let (has_lower, has_upper) = if order == Order::NewestFirst {
        (end.is_some(), from.is_some())
    } else {
        (from.is_some(), end.is_some())
    };
    query.compare(&format!("{time} >="), filter.since.map(Timestamp::from).filter(|_| !has_lower));
    query.compare(&format!("{time} <"), filter.until.map(Timestamp::from).filter(|_| !has_upper));
    format!("ORDER BY {time} {0}, e.seq {0}", order.direction())
}

/// Applies all of `filter` but its text.
async fn matching(
    tx: &mut (dyn Tx + '_),
    filter: &Filter,
    order: Order,
    bounds: (Option<Position>, Option<Position>),
    is_narrow: bool,
    limit: usize,
) -> Result<Vec<Summary>> {
    let referred = filter.reference.as_deref().map(|text| {
        let members =
            reference::FIELDS.map(|field| format!(r#""{field}":{}"#, serde_json::json!(text)));
        (text, reference::key_of(text), members)
    });
    let mut query = Query::default();
    if let Some((text, key, members)) = &referred {
        let (by_index, text) = (tx.may_refer_to(&mut query, text, key), query.bind(*text));
        let in_head =
            members.each_ref().map(|it| tx.contains(tx.head(), &query.bind(it))).join(" OR ");
        query.require(format!("{by_index} AND (e.id = {text} OR e.subject = {text} OR {in_head})"));
    }
    let ordering = confine(
        &mut query,
        filter,
        order,
        bounds,
        if is_narrow { tx.time_without_index() } else { "e.received_at" },
    );
    query.compare("e.source =", filter.source.as_ref());
    for (column, value) in [("e.id", &filter.id), ("e.subject", &filter.subject)] {
        if let Some(value) = value {
            tx.require_equal(&mut query, column, value);
        }
    }
    match filter.kind.as_ref().map(|kind| (kind, kind.strip_suffix(['*', '#']))) {
        Some((_, Some(start))) => {
            let start = query.bind(start);
            query.require(format!("substr(e.type, 1, length({start})) = {start}"));
        }
        exact => query.compare("e.type =", exact.map(|(kind, _)| kind)),
    }

    let only = filter
        .destination
        .as_ref()
        .map(|name| format!("AND d.destination = {}", query.bind(name)))
        .unwrap_or_default();
    let deliveries = format!("FROM deliveries d WHERE d.event = e.seq {only}");
    let rank = format!("(SELECT min({}) {deliveries})", Status::RANK);
    match (owed_state(filter), filter.status) {
        (Some(state), _) if is_narrow && !is_indexed(filter) => {
            query.require(format!(
                "e.seq IN (SELECT event FROM deliveries d WHERE state = '{state}' {only})"
            ));
        }
        (Some(state), _) => {
            query.require(format!("EXISTS (SELECT 1 {deliveries} AND d.state = '{state}')"))
        }
        (None, Some(status)) => query.require(format!("coalesce({rank}, 4) = {}", status as usize)),
        (None, None) if filter.destination.is_some() => {
            query.require(format!("{rank} IS NOT NULL"))
        }
        (None, None) => {}
    }
    let sql = format!(
        "SELECT e.seq, e.source, e.id, e.type, e.subject, e.received_at, {rank},
                NOT EXISTS (SELECT 1 FROM payloads p WHERE p.event = e.seq)
         FROM events e {} {ordering} LIMIT {limit}",
        query.conditions(),
    );
    tx.query(&sql, query.params(), |row| {
        Ok(Summary {
            seq: row.next()?,
            source: row.next()?,
            id: row.next()?,
            kind: row.next()?,
            subject: row.next()?,
            received_at: row.next()?,
            status: Status::read(row)?,
            erased: row.next()?,
        })
    })
    .await
}
