//! Removing personal data: one payload, refused requests, or all about one person.

use std::sync::atomic::Ordering::Relaxed;

use super::backend::{Access, Tx};
use super::sql::{Row, params};
use super::{Result, Store, envelopes, retention};
use crate::model::event::Envelope;

impl Store {
    /// Erases an event's payload, and the bodies of refused requests that equal it or contain the event's id.
    pub async fn erase(&self, seq: i64, source: &str, id: &str) -> Result<()> {
        let mut tx = self.begin(Access::Upkeep).await?;
        let sql = format!(
            "UPDATE rejections SET body = NULL, compressed = NULL, event = NULL, why_not = 'its event was erased'
             WHERE source = ?1 AND (body = ?2 OR {})",
            tx.contains("body", "?3"),
        );
        let payload = envelopes::bodies(&mut *tx, &[seq]).await?.pop();
        let (payload, id) =
            (payload.as_ref().map(|(_, it)| it.bytes()), serde_json::json!(id).to_string());
        tx.execute(&sql, params![source, payload, id.as_bytes()]).await?;
        retention::erase_payloads(&mut *tx, &[seq]).await?;
        // A consumer's reason may quote the payload. A pending replay keeps its queues, and the
        // reasons go with them once it is delivered.
        let sql = "UPDATE deliveries SET detail = 'a consumer gave up on it', dead_letters = CASE state WHEN 'pending' THEN dead_letters END
                   WHERE event = ?1 AND dead_letters IS NOT NULL";
        tx.execute(sql, params![seq]).await?;
        self.commit_erasure(tx).await
    }

    /// Leaves only the ids, types and times of these events. Returns false, and changes nothing, if
    /// one of them is pending or dead somewhere: its consumer could make nothing of what is left.
    pub async fn anonymize(&self, events: &[i64]) -> Result<bool> {
        let mut tx = self.begin(Access::Upkeep).await?;
        let listed = tx.in_list();
        let sql = format!(
            "SELECT count(*) FROM deliveries WHERE event {listed} AND state IN ('pending', 'dead')"
        );
        if tx.value(&sql, params![events]).await? == Some(true) {
            return tx.commit().await.map(|()| false);
        }
        let sql = format!("SELECT seq, {} FROM events e WHERE seq {listed}", tx.head());
        let read = |row: &mut Row| Ok((row.next::<i64>()?, row.next::<String>()?));
        for (seq, head) in tx.query(&sql, params![events], read).await? {
            let sql = "UPDATE events SET subject = NULL, head = ?2 WHERE seq = ?1";
            tx.execute(sql, params![seq, &Envelope::anonymous_head(&head)]).await?;
        }
        retention::erase_payloads(&mut *tx, events).await?;
        for change in
            ["attempts SET headers = '[]'", "deliveries SET detail = NULL, order_key = NULL"]
        {
            tx.execute(&format!("UPDATE {change} WHERE event {listed}"), params![events]).await?;
        }
        self.commit_erasure(tx).await.map(|()| true)
    }

    /// Returns how many there were.
    pub async fn delete_rejections(&self, ids: &[i64]) -> Result<u64> {
        let mut tx = self.begin(Access::Upkeep).await?;
        let sql = format!("DELETE FROM rejections WHERE id {}", tx.in_list());
        let count = tx.execute(&sql, params![ids]).await?;
        self.commit_erasure(tx).await.map(|()| count)
    }

    async fn commit_erasure(&self, tx: Box<dyn Tx + '_>) -> Result<()> {
        self.commit_change(tx).await?;
        self.0.needs_scrubbing.store(true, Relaxed);
        self.scrub_if_needed();
        Ok(())
    }
}
