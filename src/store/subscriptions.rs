//! HTTP destinations that were added through the API.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::backend::{Access, Tx};
use super::sql::{Row, params};
use super::{Result, Store};
use crate::model::event::Format;
use crate::model::expression::Expression;
use crate::model::routing::Route;
use crate::model::selection::Selection;
use crate::model::topic::Pattern;
use crate::net::oauth::OAuth2;
use crate::support::secret::Secret;

/// Has no `Debug`, since its URL and options may hold credentials.
#[derive(Clone, PartialEq)]
pub struct Subscription {
    pub id: String,
    pub url: String,
    pub events: Vec<Pattern>,
    pub secret: Secret,
    pub format: Format,
    pub sign_as: String,
    pub created_at: Timestamp,
    pub options: SubscriptionOptions,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SubscriptionOptions {
    pub sources: Vec<String>,
    pub when: Option<Expression>,
    pub is_ordered: bool,
    pub partitions: Option<u32>,
    pub template: Option<String>,
    pub headers: BTreeMap<String, String>,
    pub oauth2: Option<OAuth2>,
}

impl Subscription {
    /// The prefix of a subscription's destination name. A configured name cannot contain a colon.
    pub const PREFIX: &str = "webhook:";

    pub fn destination(&self) -> String {
        format!("{}{}", Self::PREFIX, self.id)
    }

    pub fn route(&self) -> Route {
        let SubscriptionOptions { sources, when, is_ordered, .. } = &self.options;
        let selection =
            Selection { events: self.events.clone(), sources: sources.clone(), when: when.clone() };
        Route { destination: self.destination().into(), selection, is_ordered: *is_ordered }
    }
}

pub(super) async fn all(tx: &mut (dyn Tx + '_)) -> Result<Vec<Subscription>> {
    let sql = "SELECT id, url, events, secret, format, sign_as, created_at, options FROM subscriptions ORDER BY created_at, id";
    let format = |word: String| {
        if word == Format::Original.word() { Format::Original } else { Format::CloudEvent }
    };
    let read = |row: &mut Row| {
        Ok(Subscription {
            id: row.next()?,
            url: row.next()?,
            events: row.next::<String>()?.split(',').filter_map(|it| it.parse().ok()).collect(),
            secret: Secret::new(row.next::<String>()?),
            format: format(row.next()?),
            sign_as: row.next()?,
            created_at: row.next()?,
            options: row.next_json()?,
        })
    };
    tx.query(sql, &[], read).await
}

impl Store {
    pub async fn subscriptions(&self) -> Result<Vec<Subscription>> {
        all(&mut *self.begin(Access::ReadForDelivery).await?).await
    }

    /// Changes whenever the subscriptions do.
    pub async fn subscriptions_revision(&self) -> Result<Option<i64>> {
        let sql = "SELECT value FROM marks WHERE name = 'subscriptions'";
        self.begin(Access::ReadForDelivery).await?.value(sql, &[]).await
    }

    /// Lets `change` edit the whole list, with no other change in between on any gateway.
    pub async fn edit_subscriptions<T>(
        &self,
        change: impl FnOnce(&mut Vec<Subscription>) -> T,
    ) -> Result<T> {
        let mut tx = self.begin(Access::Upkeep).await?;
        // The revision is random, so that one which was rolled back cannot be mistaken for a later one.
        let sql = "UPDATE marks SET value = ?1 WHERE name = 'subscriptions'";
        tx.execute(sql, params![fastrand::i64(..)]).await?;
        let before = all(&mut *tx).await?;
        let mut after = before.clone();
        let result = change(&mut after);
        for old in Vec::from_iter(before.iter().filter(|old| !after.contains(old))) {
            tx.execute("DELETE FROM subscriptions WHERE id = ?1", params![&old.id]).await?;
        }
        for new in Vec::from_iter(after.iter().filter(|new| !before.contains(new))) {
            let events = Vec::from_iter(new.events.iter().map(Pattern::as_str)).join(",");
            let sql = "INSERT INTO subscriptions (id, url, events, secret, format, sign_as, created_at, options) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)";
            let secret = new.secret.expose_text();
            tx.execute(
                sql,
                params![
                    &new.id,
                    &new.url,
                    &events,
                    &*secret,
                    new.format.word(),
                    &new.sign_as,
                    new.created_at,
                    &serde_json::json!(new.options).to_string()
                ],
            )
            .await?;
        }
        tx.commit().await.map(|()| result)
    }
}
