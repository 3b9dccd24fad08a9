//! Subscriptions as destinations, and how long they can be owed events.
//!
//! Any API user can make a subscription and then abandon it. So unlike a configured destination, a
//! subscription that is gone or stopped must not keep events past their retention for ever.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tracing::warn;

use super::sinks::http::{Composer, Http, HttpPolicy, Signing};
use super::{Destination, Dispatcher};
use crate::model::search::Status;
use crate::net::client::parse_url;
use crate::net::egress_policy::EgressPolicy;
use crate::net::secret_headers::SecretHeaders;
use crate::provider::Catalog;
use crate::store::{self, Ending, Subscription};
use crate::support::settings::{self, Context};
use crate::support::time;
use crate::support::toml_reader::{Table, Value};

const OWED: &[Status] = &[Status::Pending, Status::Dead];

/// The `[subscriptions]` section.
#[derive(Clone)]
pub struct SubscriptionSettings {
    pub egress: EgressPolicy,
    /// How long an event waits for a subscription that is disabled or paused.
    pub keep_backlog: Duration,
    policy: HttpPolicy,
    catalog: Catalog,
}

impl SubscriptionSettings {
    pub fn read(
        table: &mut Table<'_>,
        context: &Context<'_>,
        catalog: &Catalog,
        retention: Duration,
    ) -> Self {
        let allow_private = table.read("allow_private", |value| match value.is_flag() {
            true => value.flag()?.then(|| EgressPolicy::anywhere().allow_private),
            false => Some(value.each(settings::network)),
        });
        let allow_http = table.read("allow_http", Value::flag).unwrap_or(false);
        Self {
            egress: EgressPolicy { allow_http, allow_private: allow_private.unwrap_or_default() },
            keep_backlog: table.read("keep_backlog", Value::duration).unwrap_or(retention),
            policy: HttpPolicy::read(table, context),
            catalog: catalog.clone(),
        }
    }

    pub fn destination(&self, subscription: &Subscription) -> Result<Destination, String> {
        let (Subscription { url, secret, format, sign_as, options, .. }, route) =
            (subscription, subscription.route());
        let mut signing = Signing::named(sign_as, &self.catalog)?;
        signing.iter_mut().try_for_each(|it| it.add_key(secret))?;
        let mut headers = SecretHeaders::default();
        options.headers.iter().try_for_each(|(name, value)| headers.set(name, value))?;
        let template = options.template.as_deref().map(str::parse).transpose();
        let template = template.map_err(|fault| format!("template: {fault}"))?;
        let composer =
            Composer { url: parse_url(url)?, signing, format: *format, template, headers };
        let policy = HttpPolicy { egress: Some(self.egress.clone()), ..self.policy.clone() };
        let sink = Arc::new(Http::new(composer, options.oauth2.clone(), policy)?);
        let name = subscription.destination();
        Ok(Destination {
            name,
            kind: "http",
            selection: route.selection,
            is_ordered: route.is_ordered,
            partitions: options.partitions.unwrap_or(1),
            sink,
        })
    }

    /// What to tell the operator of a subscription that is stopped.
    pub fn warning_about(&self, destination: &str) -> String {
        let span = humantime::format_duration(self.keep_backlog);
        format!(
            "{destination} is stopped, so each of its events is discarded once it has waited {span}; see subscriptions.keep_backlog"
        )
    }
}

impl Dispatcher {
    /// Discards what is owed to subscriptions that were deleted.
    pub async fn discard_orphaned_backlogs(&self) -> store::Result<()> {
        // Backlogs are read first, so that a subscription made between the two reads is not taken
        // for a deleted one.
        let backlogs = self.store.backlogs().await?;
        let existing: HashSet<_> =
            self.store.subscriptions().await?.iter().map(Subscription::destination).collect();
        for backlog in backlogs {
            let destination = backlog.destination;
            if destination.starts_with(Subscription::PREFIX) && !existing.contains(&destination) {
                let ending = Ending::Expire {
                    before: Timestamp::MAX,
                    reason: "its subscription was deleted",
                };
                let events = self.store.end_backlog(&destination, OWED, ending).await?;
                warn!(
                    destination,
                    events, "this subscription was deleted, so its events are discarded"
                );
            }
        }
        Ok(())
    }

    /// Discards what has waited too long for a stopped subscription. `warned` holds the
    /// subscriptions that have already had a warning in the log.
    pub async fn expire_backlogs(
        &self,
        settings: &SubscriptionSettings,
        now: Timestamp,
        warned: &mut HashSet<String>,
    ) -> store::Result<()> {
        let (before, mut stopped) =
            (time::before(now, settings.keep_backlog), self.store.controls().await?);
        let existing: HashSet<_> =
            self.store.subscriptions().await?.iter().map(Subscription::destination).collect();
        stopped.retain(|name, controls| controls.is_stopped() && existing.contains(name));
        warned.retain(|name| stopped.contains_key(name));
        for (destination, controls) in stopped {
            if warned.insert(destination.clone()) {
                warn!("{}", settings.warning_about(&destination));
            }
            match (controls.switched_at, controls.disabled) {
                // An earlier release, which had no `keep_backlog`, disabled this subscription. So
                // the limit counts from now.
                (None, Some(_)) => self.store.date_stop(&destination).await?,
                (Some(stopped_at), _) if stopped_at < before => {
                    let ending = Ending::Expire {
                        before,
                        reason: "it waited longer than subscriptions.keep_backlog",
                    };
                    if let events @ 1.. = self.store.end_backlog(&destination, OWED, ending).await?
                    {
                        warn!(
                            destination,
                            events,
                            "these events waited too long for a stopped subscription, and are discarded"
                        );
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }
}
