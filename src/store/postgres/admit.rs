//! Admission on PostgreSQL. A group of new events takes two round trips: one to look them up, and
//! one to insert them and commit.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};
use std::sync::LazyLock;

use async_trait::async_trait;
use jiff::Timestamp;

use super::value::{Typed, column, escape};
use super::{Lock, Transaction};
use crate::store::admit::{Admit, NewEvent};
use crate::store::backend::{MARKS, Marks};
use crate::store::duplicates::{Found, Key, KeyQuery};
use crate::store::sql::Row;
use crate::store::{Error, Result};
use crate::support::{sha256, text};

/// A single request with more keys than this locks everything at once, since the server's table of
/// locks is small.
pub const MAX_LOCKS: usize = 256;

/// Each row has the columns of [`MARKS`], and then a stored key's place among those asked for, with its
/// event. If every key is new there is one row, which has only the marks.
///
/// `OFFSET 0` keeps the planner from merging a subquery into a join that would ignore its index.
static LOOK_UP: LazyLock<String> = LazyLock::new(|| {
    format!("
    SELECT * FROM ({MARKS}) AS marks LEFT JOIN (
        SELECT DISTINCT ON (place) place, found.*
        FROM (
            SELECT generate_series(0, cardinality($1) - 1) AS place,
                   unnest($1) AS source, unnest($2) AS id, unnest($3) AS digest, unnest($4) AS since
        ) AS new, LATERAL (
            SELECT seq, id, signed_at FROM events e
            WHERE left(e.id, 200) = left(new.id, 200) AND e.id = new.id AND e.source = new.source
            UNION ALL
            SELECT seq, id, signed_at FROM fingerprints f, LATERAL (SELECT * FROM events WHERE seq = f.event OFFSET 0) AS e
            WHERE new.digest IS NOT NULL AND f.digest = new.digest AND e.source = new.source AND e.received_at >= new.since
            OFFSET 0
        ) AS found
        ORDER BY place, seq
    ) AS originals ON true")
});

/// Of a row with the columns `subject` and `seq`. Events with no subject are spread evenly. It has
/// only ten bits, so that it says nothing about a person whose events were erased.
pub const SUBJECT_HASH: &str = "(hashtext(coalesce(left(subject, 200), seq::text)) & 1023)";

/// Each parameter is one column of a table's new rows. A fingerprint or a delivery names its event by
/// its place in the group. The arrays are unnested in the select list, since in `FROM` the server
/// would first copy each into a table of its own.
static INSERT: LazyLock<String> = LazyLock::new(|| {
    format!("
    WITH new AS MATERIALIZED (
        SELECT ARRAY(SELECT nextval('events_seq_seq') FROM generate_series(1, cardinality($1))) AS seqs
    ), events AS (
        INSERT INTO events (seq, source, id, type, subject, received_at, signed_at, traceparent, size, head)
        SELECT unnest(seqs), unnest($1), unnest($2), unnest($3), unnest($4), unnest($5), unnest($6), unnest($7), unnest($8), unnest($9) FROM new
    ), payloads AS (
        INSERT INTO payloads (event, is_json, bytes, sent_bytes, sent_type)
        SELECT unnest(seqs), unnest($10), unnest($11), unnest($12), unnest($13) FROM new
    ), fingerprints AS (
        INSERT INTO fingerprints (event, digest) SELECT seqs[unnest($14)], unnest($15) FROM new
    ), deliveries AS (
        INSERT INTO deliveries (event, destination, due_at, queued_at, order_key, subject_hash)
        SELECT seq, name, due_at, queued_at, CASE WHEN is_ordered THEN coalesce(left(subject, 200), '') END, {SUBJECT_HASH} FROM (
            SELECT seqs[unnest($16)] AS seq, unnest($17) AS name, unnest($18) AS due_at, unnest($19) AS queued_at,
                   unnest($20) AS is_ordered, unnest($21) AS subject FROM new
        ) AS owed
    )
    SELECT unnest(seqs) FROM new")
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
        let [(locked, _), (rows, _)] =
            &mut self.run(&[(&lock, &[&distinct]), (&LOOK_UP, &columns)]).await?[..]
        else {
            return Err(Error::Unavailable);
        };
        let locked: BTreeSet<i64> = locked.iter_mut().map(Row::next).collect::<Result<_>>()?;
        let mut found = HashMap::<u64, Found>::new();
        for row in rows {
            self.marks = Some(Marks::read(row)?);
            if let Some(place) = row.next()? {
                found.insert(place, Found::read(row)?);
            }
        }
        let answer = |(place, key): (u64, i32)| match locked.contains(&key.into()) {
            true => Found::Locked,
            false => found.remove(&place).unwrap_or(Found::Nothing),
        };
        Ok((0..).zip(keys).map(answer).collect())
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
        // PostgreSQL counts an array's places from 1.
        let placed = || (1_i32..).zip(new);
        let fingerprints = Vec::from_iter(placed().filter_map(|(place, it)| {
            Some((place, &it.event.identity.fingerprint.as_ref()?.digest[..]))
        }));
        let deliveries = Vec::from_iter(placed().flat_map(|(place, it)| {
            it.routed.destinations.iter().map(move |name| (place, it, name))
        }));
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
            &column(&payloads, |it| it.flags),
            &column(&payloads, |it| it.bytes),
            &column(&payloads, |it| it.sent_bytes),
            &column(&payloads, |it| it.sent_type),
            &column(&fingerprints, |(place, _)| *place),
            &column(&fingerprints, |(_, digest)| *digest),
            &column(&deliveries, |(place, _, _)| *place),
            &column(&deliveries, |(_, _, name)| &***name),
            &column(&deliveries, |(_, it, _)| it.due_at.as_millisecond()),
            &column(&deliveries, |(_, it, _)| it.queued_at.as_millisecond()),
            &column(&deliveries, |(_, it, name)| it.routed.ordered.contains(name)),
            &column(&deliveries, |(_, it, _)| it.event.subject.as_deref().map(start_of_subject)),
        ];
        self.has_stored_events = true;
        let (mut numbers, _) =
            self.send(&[(&INSERT, &columns)], commits).await?.pop().unwrap_or_default();
        numbers.iter_mut().map(Row::next).collect()
    }
}

/// At least the 200 characters that a delivery's columns are made from. The whole of a long subject
/// would be sent again for each destination.
fn start_of_subject(subject: &str) -> Cow<'_, str> {
    escape(text::clip(subject, 200 * char::MAX.len_utf8()))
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
