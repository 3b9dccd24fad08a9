//! Subscriptions: HTTP destinations that are added while the gateway runs.

mod patch;

pub use patch::SubscriptionPatch;
use patch::{draft, patched};
pub(super) use patch::{pattern, sources};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tracing::info;

use super::Admin;
use super::destinations::{self, Test, Tested};
use super::route::{Answer, Call, Failure, Nothing, Page, Paged};
use crate::model::event::Format;
use crate::net::client::parse_url;
use crate::store::{Attempt, Controls, Subscription, Switch};
use crate::support::time::Moment;

const PAUSED: &str = "paused by an operator";

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Webhook {
    pub id: String,
    /// Its name among the destinations.
    pub destination: String,
    /// Without its user, password and query.
    pub url: String,
    pub events: Vec<String>,
    pub active: bool,
    pub disabled_reason: Option<String>,
    pub format: Format,
    pub sign_as: String,
    pub created_at: Moment,
    /// Empty takes every source.
    #[serde(default)]
    pub sources: Vec<String>,
    pub when: Option<String>,
    pub order_by: Option<String>,
    pub partitions: Option<u32>,
    pub template: Option<String>,
    /// The names of its `headers`.
    #[serde(default)]
    pub header_names: Vec<String>,
    #[serde(default)]
    pub uses_oauth2: bool,
    /// Only in the answer that sets it, and spelled as the receiver's library wants it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
    /// One for each of `events` that can match nothing.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Registration {
    /// A type or a pattern.
    pub event: String,
    pub url: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Removed {
    /// False if there was nothing to remove.
    pub removed: bool,
}

pub async fn list(call: Call, _: Nothing) -> Answer<Page<Webhook>> {
    let mut controls = call.admin.store.controls().await?;
    let subscriptions = call.admin.store.subscriptions().await?;
    let one = |it: &Subscription| {
        describe(&call.admin, it, controls.remove(&it.destination()).unwrap_or_default(), false)
    };
    Ok(Page::whole(subscriptions.iter().map(one).collect()))
}

pub async fn show(call: Call, _: Nothing) -> Answer<Webhook> {
    let subscription = find(&call).await?;
    let controls = call.admin.store.controls_of(&subscription.destination()).await?;
    Ok(describe(&call.admin, &subscription, controls, false))
}

pub async fn create(call: Call, patch: SubscriptionPatch) -> Answer<Webhook> {
    let new = draft(&call.admin, &patch).await?;
    // The state is set before the subscription exists, so that one created inactive is never sent anything.
    set_active(&call.admin, &new, patch.active).await?;
    let stored = new.clone();
    call.admin.store.edit_subscriptions(|all| all.push(stored)).await?;
    announce(&call.admin, &new, true).await
}

pub async fn change(call: Call, patch: SubscriptionPatch) -> Answer<Webhook> {
    let before = find(&call).await?;
    let after = patched(&call.admin, before.clone(), &patch).await?;
    let (shows_secret, stored) =
        (after.secret != before.secret || before.sign_as == "none", after.clone());
    let replaced = call.admin.store.edit_subscriptions(move |all| {
        all.iter_mut().find(|it| **it == before).map(|it| *it = stored)
    });
    replaced.await?.ok_or(Failure::Conflict("It was changed meanwhile; try again".into()))?;
    set_active(&call.admin, &after, patch.active).await?;
    announce(&call.admin, &after, shows_secret).await
}

pub async fn delete(call: Call, _: Nothing) -> Answer<Removed> {
    let id = find(&call).await?.id;
    info!(id, "subscription ended");
    call.admin.store.edit_subscriptions(move |all| all.retain(|it| it.id != id)).await?;
    call.admin.dispatcher.refresh().await?;
    call.admin.dispatcher.discard_orphaned_backlogs().await?;
    Ok(Removed { removed: true })
}

pub async fn test(call: Call, input: Test) -> Answer<Tested> {
    let name = find(&call).await?.destination();
    // The subscription may have been made on another gateway a moment ago.
    call.admin.dispatcher.refresh().await?;
    destinations::test_one(&call.admin, &name, input).await
}

pub async fn attempts(call: Call, input: Paged<Nothing>) -> Answer<Page<Attempt>> {
    destinations::attempts_of(&call, &find(&call).await?.destination(), &input).await
}

pub async fn register(call: Call, Registration { event, url }: Registration) -> Answer<Webhook> {
    let new = draft(
        &call.admin,
        &SubscriptionPatch {
            url: Some(url),
            events: Some(vec![event]),
            ..SubscriptionPatch::default()
        },
    )
    .await?;
    let add = move |all: &mut Vec<Subscription>| match all.iter_mut().find(|it| it.url == new.url) {
        Some(known) => {
            known.events.extend(Vec::from_iter(
                new.events.into_iter().filter(|it| !known.events.contains(it)),
            ));
            (known.clone(), false)
        }
        None => {
            all.push(new.clone());
            (new, true)
        }
    };
    let (subscription, is_new) = call.admin.store.edit_subscriptions(add).await?;
    announce(&call.admin, &subscription, is_new).await
}

pub async fn unregister(call: Call, Registration { event, url }: Registration) -> Answer<Removed> {
    let (event, url) = (pattern(&event)?, parse_url(&url).map_err(invalid)?.to_string());
    let remove = move |all: &mut Vec<Subscription>| {
        let at_url = all.iter_mut().filter(|it| it.url == url);
        let removed =
            at_url.map(|it| it.events.extract_if(.., |it| *it == event).count()).sum::<usize>() > 0;
        all.retain(|it| !it.events.is_empty());
        removed
    };
    let removed = call.admin.store.edit_subscriptions(remove).await?;
    call.admin.dispatcher.refresh().await?;
    call.admin.dispatcher.discard_orphaned_backlogs().await?;
    Ok(Removed { removed })
}

async fn find(call: &Call) -> Answer<Subscription> {
    call.admin
        .store
        .subscriptions()
        .await?
        .into_iter()
        .find(|it| it.id == call.path(0))
        .ok_or(Failure::NotFound("subscription"))
}

async fn set_active(
    admin: &Admin,
    subscription: &Subscription,
    active: Option<bool>,
) -> Answer<()> {
    if let Some(active) = active {
        let switch = if active { Switch::Enable } else { Switch::Disable(PAUSED) };
        admin.store.switch(&subscription.destination(), switch).await?;
    }
    Ok(())
}

async fn announce(
    admin: &Admin,
    subscription: &Subscription,
    shows_secret: bool,
) -> Answer<Webhook> {
    info!(id = subscription.id, "subscription saved");
    admin.dispatcher.refresh().await?;
    let controls = admin.store.controls_of(&subscription.destination()).await?;
    Ok(describe(admin, subscription, controls, shows_secret))
}

fn describe(
    admin: &Admin,
    subscription: &Subscription,
    controls: Controls,
    shows_secret: bool,
) -> Webhook {
    let options = &subscription.options;
    let disabled_reason = controls.disabled.or(controls.is_paused.then(|| PAUSED.into()));
    let without_credentials = |url: url::Url| {
        format!(
            "{}{}{}",
            url.origin().ascii_serialization(),
            url.path(),
            url.query().map_or("", |_| "?...")
        )
    };
    Webhook {
        id: subscription.id.clone(),
        destination: subscription.destination(),
        url: parse_url(&subscription.url).map(without_credentials).unwrap_or_default(),
        events: subscription.events.iter().map(ToString::to_string).collect(),
        active: disabled_reason.is_none(),
        disabled_reason,
        format: subscription.format,
        sign_as: subscription.sign_as.clone(),
        created_at: subscription.created_at.into(),
        sources: options.sources.clone(),
        when: options.when.clone().map(String::from),
        order_by: options.is_ordered.then(|| "subject".into()),
        partitions: options.partitions,
        template: options.template.clone(),
        header_names: options.headers.keys().cloned().collect(),
        uses_oauth2: options.oauth2.is_some(),
        secret: (shows_secret && subscription.sign_as != "none")
            .then(|| subscription.secret.expose_text().into_owned()),
        warnings: admin.config().warnings_about_patterns(&subscription.events),
    }
}

fn invalid(why: impl ToString) -> Failure {
    Failure::Invalid(why.to_string())
}
