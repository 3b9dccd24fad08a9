//! Admission on PostgreSQL. A group of new events takes two round trips: one to look them up, and
//! one to insert them and commit.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use async_trait::async_trait;
use jiff::Timestamp;

use super::value::{Typed, column, escape};
use super::{Lock, Transaction};
use crate::store::admit::{Admit, NewEvent};
use crate::store::backend::MARKS;
use crate::store::duplicates::{Found, Key, KeyQuery};
use crate::store::sql::Row;
use crate::store::{Error, Result};
use crate::support::sha256;

/// A single request with more keys than this locks everything at once, since the server's table of
/// locks is small.
pub const MAX_LOCKS: usize = 256;

/// `OFFSET 0` keeps the planner from merging a subquery into a join that would ignore its index.
const LOOK_UP: &str = "
    SELECT found.seq, found.id, found.signed_at
    FROM unnest($1::text[], $2::text[], $3::bytea[], $4::bigint[]) WITH ORDINALITY AS new (source, id, digest, since, n)
    LEFT JOIN LATERAL (SELECT * FROM (
        SELECT seq, id, signed_at FROM events e
        WHERE left(e.id, 200) = left(new.id, 200) AND e.id = new.id AND e.source = new.source
        UNION ALL
        SELECT seq, id, signed_at FROM fingerprints f, LATERAL (SELECT * FROM events WHERE seq = f.event OFFSET 0) AS e
        WHERE f.digest = new.digest AND e.source = new.source AND e.received_at >= new.since
        OFFSET 0
    ) AS any_match ORDER BY seq LIMIT 1) AS found ON true
    ORDER BY new.n";

/// Of a row with the columns `subject` and `seq`. Events with no subject are spread evenly. It has
/// only ten bits, so that it says nothing about a person whose events were erased.
pub const SUBJECT_HASH: &str = "(hashtext(coalesce(left(subject, 200), seq::text)) & 1023)";

static INSERT: LazyLock<String> = LazyLock::new(|| {
    format!("
    WITH new AS MATERIALIZED (
        SELECT nextval('events_seq_seq') AS seq, * FROM unnest(
            $1::text[], $2::text[], $3::text[], $4::text[], $5::bigint[], $6::bigint[], $7::text[], $8::bigint[], $9::text[],
            $10::bytea[], $11::bigint[], $12::bytea[], $13::bytea[], $14::text[], $15::text[], $16::bigint[], $17::bigint[], $18::text[]
        ) AS new (source, id, type, subject, received_at, signed_at, traceparent, size, head,
                  digest, is_json, bytes, sent_bytes, sent_type, destinations, due_at, queued_at, ordered)
    ), events AS (
        INSERT INTO events SELECT seq, source, id, type, subject, received_at, signed_at, traceparent, size, head FROM new
    ), fingerprints AS (
        INSERT INTO fingerprints SELECT seq, digest FROM new WHERE digest IS NOT NULL
    ), payloads AS (
        INSERT INTO payloads SELECT seq, is_json, bytes, sent_bytes, sent_type FROM new
    ), deliveries AS (
        INSERT INTO deliveries (event, destination, due_at, queued_at, order_key, subject_hash)
        SELECT seq, name, due_at, queued_at, CASE WHEN name = ANY(string_to_array(ordered, ',')) THEN coalesce(substr(subject, 1, 200), '') END,
               {SUBJECT_HASH}
        FROM (SELECT seq, subject, due_at, queued_at, ordered, unnest(string_to_array(destinations, ',')) AS name FROM new) AS owed
    )
    SELECT seq FROM new ORDER BY seq")
});

#[async_trait]
impl Admit for Transaction<'_> {
    /// Each id and fingerprint is locked before it is looked up. A lock is only tried and not waited
    /// for, since the gateway that has it may be frozen.
    async fn originals(&mut self, queries: &[KeyQuery<'_>]) -> Result<Vec<Found>> {
        let keys = column(queries, lock_key);
        let distinct = Vec::from_iter(BTreeSet::from_iter(keys.iter().copied()));
        let (all, one) = (Lock::AllEvents as i32, Lock::OneEvent as i32);
        // Either gives the keys that another transaction holds.
        let lock = match distinct.len() > MAX_LOCKS {
            true => format!("SELECT $1[1] FROM pg_advisory_xact_lock({all}, 0) AS taken WHERE taken IS NULL"),
            false => format!(
                "SELECT key FROM unnest($1) AS key
                 WHERE NOT ((SELECT pg_try_advisory_xact_lock_shared({all}, 0)) AND pg_try_advisory_xact_lock({one}, key))"
            ),
        };
        let columns: [&dyn Typed; _] = [
            &column(queries, |it| it.source),
            &column(queries, |it| if let Key::Id(id) = it.key { Some(escape(id)) } else { None }),
            &column(
                queries,
                |it| if let Key::Fingerprint(it) = &it.key { Some(&it[..]) } else { None },
            ),
            &column(queries, |it| it.since.as_millisecond()),
        ];
        // The look-up is a statement of its own, so that it takes its snapshot once the locks are held.
        let [(locked, _), (found, _), (marks, _)] =
            &mut self.run(&[(&lock, &[&distinct]), (LOOK_UP, &columns), (MARKS, &[])]).await?[..]
        else {
            return Err(Error::Unavailable);
        };
        self.marks = Some(std::mem::take(marks));
        let locked: BTreeSet<i64> = locked.iter_mut().map(Row::next).collect::<Result<_>>()?;
        let read = |(key, row): (i32, &mut Row)| match locked.contains(&key.into()) {
            true => Ok(Found::Locked),
            false => Found::read(row),
        };
        keys.into_iter().zip(found).map(read).collect()
    }

    async fn insert(&mut self, new: &[NewEvent<'_>]) -> Result<Vec<i64>> {
        self.insert_events(new, false).await
    }
}

impl Transaction<'_> {
    pub(super) async fn insert_events(
        &mut self,
        new: &[NewEvent<'_>],
        commits: bool,
    ) -> Result<Vec<i64>> {
        let events = column(new, |it| &*it.event);
        let payloads = column(new, |it| it.compressed.payload_row(&it.event.envelope));
        let columns: [&dyn Typed; _] = [
            &column(&events, |it| &*it.source),
            &column(&events, |it| escape(&it.id)),
            &column(&events, |it| escape(&it.kind)),
            &column(&events, |it| it.subject.as_deref().map(escape)),
            &column(&events, |it| it.received_at.as_millisecond()),
            &column(&events, |it| it.signed_at.map(Timestamp::as_millisecond)),
            &column(new, |it| it.trace.to_string()),
            &column(&events, |it| it.envelope.size() as i64),
            &column(&events, |it| escape(&it.envelope.head)),
            &column(&events, |it| it.identity.fingerprint.as_ref().map(|it| &it.digest[..])),
            &column(&payloads, |it| it.flags),
            &column(&payloads, |it| it.bytes),
            &column(&payloads, |it| it.sent_bytes),
            &column(&payloads, |it| it.sent_type),
            &column(new, |it| it.routed.destinations.join(",")),
            &column(new, |it| it.due_at.as_millisecond()),
            &column(new, |it| it.queued_at.as_millisecond()),
            &column(new, |it| it.routed.ordered.join(",")),
        ];
        self.has_stored_events = true;
        let (mut numbers, _) =
            self.send(&[(&INSERT, &columns)], commits).await?.pop().unwrap_or_default();
        numbers.iter_mut().map(Row::next).collect()
    }
}

/// The advisory lock for a query's key. It must not change, since gateways of different releases
/// share the locks.
fn lock_key(KeyQuery { source, key, .. }: &KeyQuery<'_>) -> i32 {
    let name = match key {
        Key::Id(id) => id.as_bytes(),
        Key::Fingerprint(digest) => digest,
    };
    let [a, b, c, d, ..] = sha256(&[source.as_bytes(), name]);
    i32::from_be_bytes([a, b, c, d])
}
