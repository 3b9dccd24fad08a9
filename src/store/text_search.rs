//! Looking for text in payloads. They are compressed, so the database cannot do it.

use std::collections::{HashMap, HashSet};

use memchr::memmem::Finder;

use super::backend::Access;
use super::sql::params;
use super::{Result, Store, envelopes};
use crate::model::search::Summary;

/// How much is read and decompressed at a time. One payload may go past it.
const STEP_BYTES: u64 = 2 << 20;

impl Store {
    /// The first `wanted` of `events` whose payloads hold `text`.
    pub(super) async fn containing(
        &self,
        text: &str,
        mut events: Vec<Summary>,
        wanted: usize,
    ) -> Result<Vec<Summary>> {
        let numbers = Vec::from_iter(events.iter().filter(|it| !it.erased).map(|it| it.seq));
        let sizes = self.sizes(&numbers).await?;
        let (finder, mut found, mut rest) = (Finder::new(text), HashSet::new(), &numbers[..]);
        while !rest.is_empty() && found.len() < wanted {
            let mut bytes = 0;
            let fills_the_step = |seq| {
                bytes += sizes.get(seq).unwrap_or(&0);
                bytes >= STEP_BYTES
            };
            let step;
            (step, rest) = rest
                .split_at(rest.iter().position(fills_the_step).map_or(rest.len(), |last| last + 1));
            let mut tx = self.begin(Access::ReadForOperator).await?;
            let bodies = envelopes::bodies(&mut *tx, step).await?.into_iter();
            found.extend(bodies.filter_map(|(seq, body)| finder.find(body.bytes()).map(|_| seq)));
        }
        events.retain(|it| found.contains(&it.seq));
        events.truncate(wanted);
        Ok(events)
    }

    async fn sizes(&self, events: &[i64]) -> Result<HashMap<i64, u64>> {
        let mut tx = self.begin(Access::ReadForOperator).await?;
        let sql = format!("SELECT seq, size FROM events WHERE seq {}", tx.in_list());
        let sizes = tx.query(&sql, params![events], |row| Ok((row.next()?, row.next()?))).await?;
        Ok(HashMap::from_iter(sizes))
    }
}
