//! Whether each destination is stopped, and how it has been doing.
//!
//! This is in the store so that a wait outlasts a restart, and holds for every gateway of a fleet.

use std::collections::HashMap;

use jiff::Timestamp;

use super::backend::{Access, Tx};
use super::sql::{Row, params};
use super::{Result, Store};

const COLUMNS: &str = "disabled, is_paused, switched_at, generation, trouble, failing_since, wait_until, succeeded_at, deaths, address";

#[derive(Clone, Default)]
pub struct Controls {
    /// Why the destination is disabled. `None` if it is not.
    pub disabled: Option<String>,
    pub is_paused: bool,
    pub switched_at: Option<Timestamp>,
    pub health: Health,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Health {
    /// Rises each time the destination is enabled, which resets its health. A `Health` that was
    /// read before that has an older generation, and is not saved.
    pub generation: i64,
    /// Why the destination is taking no events.
    pub trouble: Option<String>,
    /// Set while its circuit breaker is open.
    pub failing_since: Option<Timestamp>,
    pub wait_until: Option<Timestamp>,
    pub succeeded_at: Option<Timestamp>,
    /// How many events in a row became dead with no successful delivery since they were queued.
    pub deaths: u32,
    /// A short digest of the URL that this health applies to.
    pub address: i64,
}

#[derive(Clone, Copy)]
pub enum Switch<'a> {
    Pause,
    Resume,
    Disable(&'a str),
    /// Also resumes the destination, forgets its failures, and makes waiting retries due with
    /// no attempts spent.
    Enable,
}

impl Controls {
    pub fn is_stopped(&self) -> bool {
        self.is_paused || self.disabled.is_some()
    }

    fn read(row: &mut Row) -> Result<Self> {
        Ok(Self {
            disabled: row.next()?,
            is_paused: row.next()?,
            switched_at: row.next()?,
            health: Health {
                generation: row.next()?,
                trouble: row.next()?,
                failing_since: row.next()?,
                wait_until: row.next()?,
                succeeded_at: row.next()?,
                deaths: row.next()?,
                address: row.next()?,
            },
        })
    }
}

pub(super) async fn controls(tx: &mut (dyn Tx + '_), destination: &str) -> Result<Controls> {
    let sql = format!("SELECT {COLUMNS} FROM endpoints WHERE destination = ?1");
    Ok(tx.query(&sql, params![destination], Controls::read).await?.pop().unwrap_or_default())
}

pub(super) async fn save_health(
    tx: &mut (dyn Tx + '_),
    destination: &str,
    health: &Health,
) -> Result<()> {
    let Health { generation, trouble, failing_since, wait_until, succeeded_at, deaths, address } =
        health;
    // Each partition of a destination writes this row. So one's success must not end a wait that
    // another was asked for, and one's failure must not hide another's success.
    let sql = "INSERT INTO endpoints (destination, trouble, failing_since, wait_until, succeeded_at, deaths, address)
               VALUES (?1, ?2, ?3, CAST(?4 AS BIGINT), CAST(?5 AS BIGINT), ?6, ?8) ON CONFLICT (destination) DO UPDATE
               SET trouble = ?2, failing_since = ?3, wait_until = ?4, deaths = ?6, address = ?8,
                   succeeded_at = CASE WHEN endpoints.succeeded_at BETWEEN coalesce(?5, 0) AND ?9 THEN endpoints.succeeded_at ELSE ?5 END
               WHERE endpoints.generation = ?7
                 AND (endpoints.wait_until IS NULL OR endpoints.wait_until <= ?9 OR endpoints.wait_until <= ?4)";
    let params = params![
        destination,
        trouble.as_ref(),
        *failing_since,
        *wait_until,
        *succeeded_at,
        *deaths,
        *generation,
        *address,
        Timestamp::now()
    ];
    tx.execute(sql, params).await.map(drop)
}

impl Store {
    /// The controls by destination name. A destination with no entry has the defaults.
    pub async fn controls(&self) -> Result<HashMap<String, Controls>> {
        let sql = format!("SELECT destination, {COLUMNS} FROM endpoints");
        let mut tx = self.begin(Access::ReadForOperator).await?;
        let all = tx.query(&sql, &[], |row| Ok((row.next()?, Controls::read(row)?))).await?;
        Ok(HashMap::from_iter(all))
    }

    pub async fn controls_of(&self, destination: &str) -> Result<Controls> {
        controls(&mut *self.begin(Access::ReadForOperator).await?, destination).await
    }

    /// Records now as the time of a stop that has none. It changes nothing else, since an operator may
    /// have enabled the destination meanwhile.
    pub async fn date_stop(&self, destination: &str) -> Result<()> {
        let mut tx = self.begin(Access::Upkeep).await?;
        let sql =
            "UPDATE endpoints SET switched_at = ?2 WHERE destination = ?1 AND switched_at IS NULL";
        tx.execute(sql, params![destination, Timestamp::now()]).await?;
        tx.commit().await
    }

    pub async fn switch(&self, destination: &str, switch: Switch<'_>) -> Result<()> {
        let mut tx = self.begin(Access::Upkeep).await?;
        if let Switch::Enable = switch {
            let sql = "UPDATE deliveries SET due_at = 0, attempts = 0
                       WHERE destination = ?1 AND state = 'pending' AND due_at > 0 AND (attempts > 0 OR tried_at > queued_at)";
            tx.execute(sql, params![destination]).await?;
        }
        let sql = "INSERT INTO endpoints (destination, switched_at) VALUES (?1, ?2)
                   ON CONFLICT (destination) DO UPDATE SET switched_at = ?2";
        tx.execute(sql, params![destination, Timestamp::now()]).await?;
        let (change, params): (_, &[_]) = match switch {
            Switch::Pause => ("is_paused = 1", params![destination]),
            Switch::Resume => ("is_paused = 0", params![destination]),
            Switch::Disable(reason) => ("disabled = ?2", params![destination, reason]),
            Switch::Enable => (
                "generation = generation + 1, disabled = NULL, is_paused = 0, trouble = NULL, failing_since = NULL, wait_until = NULL, deaths = 0",
                params![destination],
            ),
        };
        tx.execute(&format!("UPDATE endpoints SET {change} WHERE destination = ?1"), params)
            .await?;
        self.commit_change(tx).await
    }
}
