//! Deliveries on PostgreSQL, a whole batch to each round trip.

use async_trait::async_trait;
use jiff::Timestamp;

use super::Transaction;
use super::admit::SUBJECT_HASH;
use super::value::{Typed, column, escape};
use crate::store::outbox::{DueQuery, Outbox, Settled};
use crate::store::sql::{Row, Sql, params};
use crate::store::{Attempt, Result};

#[async_trait]
impl Outbox for Transaction<'_> {
    async fn due(&mut self, wanted: &DueQuery<'_>) -> Result<Vec<Row>> {
        let DueQuery { destination, order, count, except, partition } = *wanted;
        let direction = order.direction();
        // Only admission sets `subject_hash`, and release 027c124 does not.
        let in_partition = match partition.count() {
            1 => String::new(),
            count => format!(
                "AND coalesce(subject_hash, (SELECT {SUBJECT_HASH} FROM events WHERE seq = event)) % {count} = {}",
                partition.index()
            ),
        };
        let sql = format!("WITH pending AS NOT MATERIALIZED (
                       SELECT event, due_at, queued_at, attempts, dead_letters FROM deliveries
                       WHERE destination = $1 AND state = 'pending' AND event NOT IN (SELECT unnest($2)) {in_partition}
                   )
                   SELECT d.*, coalesce((SELECT size FROM events WHERE seq = d.event), 0),
                          (SELECT event FROM payloads WHERE event = d.event) IS NULL
                   FROM (
                       (SELECT * FROM pending WHERE due_at <= 0 ORDER BY due_at {direction}, event {direction} LIMIT $3)
                       UNION ALL
                       (SELECT * FROM pending WHERE due_at BETWEEN 1 AND $4 ORDER BY due_at, event LIMIT $3)
                   ) AS d");
        self.rows(&sql, params![destination, except, count, Timestamp::now()]).await
    }

    async fn settle(&mut self, destination: &str, settled: &[Settled]) -> Result<u64> {
        // `|| ''` hides the index of pending deliveries, which the planner would walk whole.
        // `width_bucket` finds an event's place in the sorted `$1` by binary search.
        let sql = "UPDATE deliveries SET state = $3, due_at = $4, detail = $5, attempts = attempts + $6, tried_at = $7,
                       dead_letters = CASE WHEN $3 <> 'delivered' THEN dead_letters END
                   WHERE event = ANY($1) AND destination = $2 AND state || '' = 'pending' AND queued_at = $8[width_bucket(event, $1)]";
        let now = Timestamp::now().as_millisecond();
        // One statement for each run of equal outcomes. Usually all were delivered, which makes a single run.
        let alike = Vec::from_iter(settled.chunk_by(|a, b| a.outcome == b.outcome).map(|run| {
            let (state, due_at, detail, spent) = run[0].outcome.columns();
            let mut sorted = column(run, |it| (it.seq, it.queued_at.as_millisecond()));
            sorted.sort_unstable();
            let (events, queued_at): (Vec<_>, Vec<_>) = sorted.into_iter().unzip();
            (events, state, due_at, detail.map(escape), spent, queued_at)
        }));
        let values: Vec<[&dyn Typed; _]> =
            column(&alike, |(events, state, due_at, detail, spent, queued_at)| {
                [
                    events as _,
                    &destination as _,
                    state as _,
                    due_at as _,
                    detail as _,
                    spent as _,
                    &now as _,
                    queued_at as _,
                ]
            });
        Ok(self
            .run(&column(&values, |it| (sql, &it[..])))
            .await?
            .iter()
            .map(|(_, count)| count)
            .sum())
    }

    async fn add_attempts(
        &mut self,
        destination: &str,
        attempts: &[(i64, &Attempt)],
    ) -> Result<()> {
        // The lock makes an erasure wait for this commit, so that it then finds these rows.
        let sql = "INSERT INTO attempts (destination, event, at, source, event_id, type, status, duration_ms, error, url, headers, body, response)
                   SELECT $1, seq, at, source, event_id, type, status, duration_ms, error, url, headers,
                          CASE WHEN seq = 0 OR is_kept THEN body END, CASE WHEN seq = 0 OR is_kept THEN response END
                   FROM unnest($2::bigint[], $3::bigint[], $4::text[], $5::text[], $6::text[], $7::bigint[], $8::bigint[],
                               $9::text[], $10::text[], $11::text[], $12::text[], $13::text[])
                        AS new (seq, at, source, event_id, type, status, duration_ms, error, url, headers, body, response)
                   LEFT JOIN LATERAL (SELECT true AS is_kept FROM payloads WHERE event = seq FOR KEY SHARE) AS payload ON true";
        let columns: [&dyn Typed; _] = [
            &destination,
            &column(attempts, |(seq, _)| *seq),
            &column(attempts, |(_, it)| it.at.0.as_millisecond()),
            &column(attempts, |(_, it)| it.source.as_str()),
            &column(attempts, |(_, it)| escape(&it.event_id)),
            &column(attempts, |(_, it)| escape(&it.kind)),
            &column(attempts, |(_, it)| it.status.map(i64::from)),
            &column(attempts, |(_, it)| it.duration_ms.cast_signed()),
            &column(attempts, |(_, it)| it.error.as_deref().map(escape)),
            &column(attempts, |(_, it)| it.request.url.as_str()),
            &column(attempts, |(_, it)| serde_json::json!(it.request.headers).to_string()),
            &column(attempts, |(_, it)| it.request.body.as_deref().map(escape)),
            &column(attempts, |(_, it)| it.response.as_deref().map(escape)),
        ];
        self.run_one((sql, &columns)).await.map(drop)
    }
}
