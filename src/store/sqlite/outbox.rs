//! Deliveries on SQLite.

use async_trait::async_trait;
use jiff::Timestamp;

use super::transaction::Transaction;
use crate::store::outbox::{DueQuery, Outbox, Settled};
use crate::store::sql::{Row, Sql, params};
use crate::store::{Attempt, Result};

#[async_trait]
impl Outbox for Transaction<'_> {
    async fn due(&mut self, wanted: &DueQuery<'_>) -> Result<Vec<Row>> {
        let DueQuery { destination, order, count, except, .. } = *wanted;
        let direction = order.direction();
        let sql = format!("WITH pending AS NOT MATERIALIZED (
                       SELECT event, due_at, queued_at, attempts, dead_letters FROM deliveries INDEXED BY deliveries_pending
                       WHERE destination = ?1 AND state = 'pending' AND event NOT IN (SELECT value FROM json_each(?2))
                   )
                   SELECT d.*, e.size, NOT EXISTS (SELECT 1 FROM payloads p WHERE p.event = d.event) FROM (
                       SELECT * FROM (SELECT * FROM pending WHERE due_at = 0 ORDER BY event {direction} LIMIT ?3)
                       UNION ALL
                       SELECT * FROM (SELECT * FROM pending WHERE due_at BETWEEN 1 AND ?4 ORDER BY due_at, event LIMIT ?3)
                   ) d CROSS JOIN events e ON e.seq = d.event");
        self.rows(&sql, params![destination, except, count, Timestamp::now()]).await
    }

    async fn settle(&mut self, destination: &str, settled: &[Settled]) -> Result<u64> {
        let now = Timestamp::now().as_millisecond();
        self.run(|connection| {
            let mut update = connection.prepare_cached(
                "UPDATE deliveries SET state = ?3, due_at = ?4, detail = ?5, attempts = attempts + ?6, tried_at = ?7,
                     dead_letters = CASE WHEN ?3 <> 'delivered' THEN dead_letters END
                 WHERE event = ?1 AND destination = ?2 AND state = 'pending' AND queued_at = ?8",
            )?;
            settled.iter().map(|Settled { seq, queued_at, outcome, .. }| {
                let (state, due_at, detail, spent) = outcome.columns();
                let queued_at = queued_at.as_millisecond();
                update.execute((seq, destination, state, due_at, detail, spent, now, queued_at)).map(|count| count as u64)
            }).sum()
        })
    }

    async fn add_attempts(
        &mut self,
        destination: &str,
        attempts: &[(i64, &Attempt)],
    ) -> Result<()> {
        let sql = "INSERT INTO attempts (destination, event, at, source, event_id, type, status, duration_ms, error, url, headers, body, response)
                   SELECT ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, iif(is_kept, ?12, NULL), iif(is_kept, ?13, NULL)
                   FROM (SELECT ?2 = 0 OR EXISTS (SELECT 1 FROM payloads WHERE event = ?2) AS is_kept)";
        for (seq, it) in attempts {
            let (status, headers) =
                (it.status.map(i64::from), serde_json::json!(it.request.headers).to_string());
            let params = params![
                destination,
                *seq,
                it.at.0,
                &it.source,
                &it.event_id,
                &it.kind,
                status,
                it.duration_ms,
                it.error.as_ref(),
                &it.request.url,
                &headers,
                it.request.body.as_ref(),
                it.response.as_ref()
            ];
            self.execute(sql, params).await?;
        }
        Ok(())
    }
}
