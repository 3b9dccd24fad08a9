//! Admission on SQLite. `CROSS JOIN` tells its planner which table to start from.

use async_trait::async_trait;
use rusqlite::{Connection, OptionalExtension, params_from_iter};

use super::lookups::{self, Recent};
use super::transaction::{Transaction, read_row};
use crate::model::event::Event;
use crate::model::reference;
use crate::store::Result;
use crate::store::admit::{Admit, NewEvent};
use crate::store::duplicates::{Found, Key, KeyQuery};
use crate::store::sql::{Row, params};

#[async_trait]
impl Admit for Transaction<'_> {
    async fn originals(&mut self, queries: &[KeyQuery<'_>]) -> Result<Vec<Found>> {
        let recent = &self.store.recent;
        let mut rows = self.run(|connection| originals(connection, recent, queries))?;
        rows.iter_mut().map(|row| row.as_mut().map_or(Ok(Found::Nothing), Found::read)).collect()
    }

    async fn insert(&mut self, events: &[NewEvent<'_>]) -> Result<Vec<i64>> {
        let recent = &self.store.recent;
        self.run(|connection| insert(connection, recent, events))
    }
}

fn originals(
    connection: &Connection,
    recent: &Recent,
    queries: &[KeyQuery<'_>],
) -> rusqlite::Result<Vec<Option<Row>>> {
    let mut by_seq = connection.prepare_cached(
        "SELECT seq, id, signed_at FROM events WHERE seq = ?1 AND id = ?2 AND source = ?3",
    )?;
    let mut by_key = connection.prepare_cached("SELECT seq, id, signed_at FROM lookups CROSS JOIN events ON seq = event WHERE key = ?1 AND id = ?2 AND source = ?3")?;
    let mut by_fingerprint = connection.prepare_cached(
        "SELECT seq, id, signed_at FROM fingerprints f CROSS JOIN events e ON e.seq = f.event
         WHERE f.digest = ?1 AND e.source = ?2 AND e.received_at >= ?3 ORDER BY f.event LIMIT 1",
    )?;
    let original = |KeyQuery { source, key, since }: &KeyQuery<'_>| match key {
        Key::Id(id) => {
            let key = lookups::key(id);
            for seq in recent.events_with(key) {
                if let Some(found) = by_seq.query_row((seq, id, source), read_row).optional()? {
                    return Ok(Some(found));
                }
            }
            by_key.query_row((key, id, source), read_row).optional()
        }
        Key::Fingerprint(digest) => {
            by_fingerprint.query_row((digest, source, since.as_millisecond()), read_row).optional()
        }
    };
    queries.iter().map(original).collect()
}

fn insert(
    connection: &Connection,
    recent: &Recent,
    new: &[NewEvent<'_>],
) -> rusqlite::Result<Vec<i64>> {
    let mut events = connection.prepare_cached(
        "INSERT INTO events (source, id, type, subject, received_at, signed_at, traceparent, size, head, compressed_head)
         VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10)",
    )?;
    let mut fingerprints = connection.prepare_cached("INSERT INTO fingerprints VALUES (?1, ?2)")?;
    let mut payloads =
        connection.prepare_cached("INSERT INTO payloads VALUES (?1, ?2, ?3, ?4, ?5)")?;
    let mut deliveries = connection.prepare_cached(
        "INSERT INTO deliveries (event, destination, due_at, queued_at, order_key) VALUES (?1, ?2, ?3, ?4, substr(?5, 1, 200))",
    )?;
    let mut numbers = Vec::with_capacity(new.len());
    for NewEvent { event, compressed, routed, due_at, queued_at, trace } in new {
        let Event { source, id, kind, subject, received_at, signed_at, identity, envelope } =
            &**event;
        let seq = events.insert(params_from_iter(params![
            &**source,
            id,
            kind,
            subject.as_ref(),
            *received_at,
            *signed_at,
            &trace.to_string(),
            envelope.size(),
            if compressed.head.is_some() { "" } else { &envelope.head },
            compressed.head.as_deref()
        ]))?;
        recent.add(seq, &[Some(id), subject.as_deref(), reference::key_in(kind, &envelope.head)]);
        if let Some(fingerprint) = identity.fingerprint {
            fingerprints.execute((seq, fingerprint.digest))?;
        }
        let row = compressed.payload_row(envelope);
        payloads.execute((seq, row.flags, row.bytes, row.sent_bytes, row.sent_type))?;
        for destination in &routed.destinations {
            deliveries.execute((
                seq,
                &**destination,
                due_at.as_millisecond(),
                queued_at.as_millisecond(),
                routed
                    .ordered
                    .contains(destination)
                    .then(|| subject.as_deref().unwrap_or_default()),
            ))?;
        }
        numbers.push(seq);
    }
    Ok(numbers)
}
