//! What an operator may set on a subscription, and the checks on it.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::admin::Admin;
use crate::admin::route::Answer;
use crate::delivery::sinks::http::{DEFAULT_SCHEME, Signing};
use crate::model::event::Format;
use crate::model::selection::check_source;
use crate::model::topic::Pattern;
use crate::net::client::parse_url;
use crate::net::egress_policy::EgressError;
use crate::net::oauth::OAuth2;
use crate::store::{Partition, Subscription, SubscriptionOptions};
use crate::support::json_argument::JsonArgument;
use crate::support::secret::Secret;

use super::invalid;

/// Of a new subscription only `url` is required. Of a change, what is absent stays as it is, and what is empty is removed.
#[derive(Clone, Default, Serialize, Deserialize, JsonSchema, clap::Args)]
pub struct SubscriptionPatch {
    /// Where events are posted
    #[arg(long)]
    pub url: Option<String>,
    /// Patterns over the event's type, like payment.# [default: all]
    #[arg(long, value_delimiter = ',', value_name = "PATTERNS")]
    pub events: Option<Vec<String>>,
    /// What requests are signed with [default: made for you, and shown once]
    #[arg(long)]
    pub secret: Option<String>,
    /// While false, its events are kept and nothing is sent
    #[arg(long)]
    pub active: Option<bool>,
    /// What the body is [default: cloudevent]
    #[arg(long)]
    pub format: Option<Format>,
    /// The provider whose signature to imitate, or none [default: standard-webhooks]
    #[arg(long, value_name = "PROVIDER")]
    pub sign_as: Option<String>,
    /// The sources whose events it takes [default: all]
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    pub sources: Option<Vec<String>>,
    /// A CEL expression that an event must meet
    #[arg(long, value_name = "CEL")]
    pub when: Option<String>,
    /// With `subject`, an event waits for earlier ones about the same thing
    #[arg(long, value_name = "subject")]
    pub order_by: Option<String>,
    /// How many gateways may deliver to it at once [default: 1]
    #[arg(long, value_name = "COUNT")]
    pub partitions: Option<u32>,
    /// The body, as JSON in which {{path}} stands for a value of the event
    #[arg(long, value_name = "JSON")]
    pub template: Option<String>,
    /// Headers to add, whose values are never shown. On the command line: a JSON object, or @FILE
    #[arg(long, value_name = "JSON", value_parser = JsonArgument::<BTreeMap<String, String>>::default())]
    pub headers: Option<BTreeMap<String, String>>,
    /// token_url, client_id and client_secret, and optionally scope and audience. On the command line: a JSON object, or @FILE
    #[arg(long, value_name = "JSON", value_parser = JsonArgument::<OAuth2>::default())]
    pub oauth2: Option<OAuth2>,
}

pub async fn draft(admin: &Admin, patch: &SubscriptionPatch) -> Answer<Subscription> {
    patch.url.as_ref().ok_or_else(|| invalid("url is required"))?;
    // An unset shell variable must not give a new subscriber everyone's events.
    let is_blank = |text: &String| text.trim().is_empty();
    if patch.when.as_ref().is_some_and(is_blank)
        || patch.sources.as_ref().is_some_and(|it| it.iter().all(is_blank))
    {
        return Err(invalid("sources or when is empty; leave it out to take every event"));
    }
    let blank = Subscription {
        id: format!("{:012x}", fastrand::u64(..1 << 48)),
        url: String::new(),
        events: vec![Pattern::everything()],
        secret: Secret::generate(),
        format: Format::default(),
        sign_as: DEFAULT_SCHEME.into(),
        created_at: Timestamp::now(),
        options: SubscriptionOptions::default(),
    };
    patched(admin, blank, patch).await
}

/// `subscription` with the patch applied, if that is allowed.
pub async fn patched(
    admin: &Admin,
    mut subscription: Subscription,
    patch: &SubscriptionPatch,
) -> Answer<Subscription> {
    let config = &admin.config();
    if let Some(url) = &patch.url {
        subscription.url = allowed_url(admin, url).await?;
    }
    if let Some(events) = &patch.events {
        events
            .first()
            .ok_or_else(|| invalid("events is empty; list a pattern, or leave it out for all"))?;
        subscription.events = events.iter().map(|text| pattern(text)).collect::<Answer<_>>()?;
    }
    match patch.secret.as_deref().map(str::trim) {
        Some("") => return Err(invalid("secret is empty; leave it out to have one made")),
        Some(secret) => subscription.secret = Secret::new(secret),
        None => {}
    }
    subscription.format = patch.format.unwrap_or(subscription.format);
    subscription.sign_as = patch.sign_as.clone().unwrap_or(subscription.sign_as);

    if let Some(signing) =
        Signing::named(&subscription.sign_as, &config.catalog).map_err(invalid)?
    {
        subscription.secret = signing.spelled(subscription.secret);
    }
    patch_options(admin, &mut subscription.options, patch).await?;
    config.subscriptions.destination(&subscription).map_err(invalid)?;
    Ok(subscription)
}

async fn patch_options(
    admin: &Admin,
    options: &mut SubscriptionOptions,
    patch: &SubscriptionPatch,
) -> Answer<()> {
    let given = |text: &String| Some(text.trim().to_owned()).filter(|it| !it.is_empty());
    if let Some(names) = &patch.sources {
        options.sources = sources(admin, names.iter().map(String::as_str))?;
    }
    if let Some(when) = &patch.when {
        options.when = given(when)
            .map(|it| it.parse())
            .transpose()
            .map_err(|it| invalid(format!("when: {it}")))?;
    }
    options.is_ordered = match patch.order_by.as_deref() {
        None => options.is_ordered,
        Some(word @ ("" | "subject")) => word == "subject",
        Some(_) => return Err(invalid("order_by must be \"subject\", or empty")),
    };
    options.partitions = patch.partitions.or(options.partitions);
    if options.partitions.is_some_and(|it| !(1..=Partition::MAX_COUNT).contains(&it)) {
        return Err(invalid(format!("partitions must be from 1 to {}", Partition::MAX_COUNT)));
    }
    options.template = patch.template.as_ref().map_or(options.template.take(), given);
    options.headers = patch.headers.clone().unwrap_or(std::mem::take(&mut options.headers));
    options.oauth2 = match &patch.oauth2 {
        None => options.oauth2.take(),
        Some(empty) if *empty == OAuth2::default() => None,
        Some(it) if it.client_id.is_empty() || it.client_secret.is_empty() => {
            return Err(invalid("oauth2 needs token_url, client_id and client_secret"));
        }
        Some(it) => {
            Some(OAuth2 { token_url: allowed_url(admin, &it.token_url).await?, ..it.clone() })
        }
    };
    Ok(())
}

async fn allowed_url(admin: &Admin, text: &str) -> Answer<String> {
    let (url, egress) = (parse_url(text).map_err(invalid)?, &admin.config().subscriptions.egress);
    egress.check_url(&url).map_err(invalid)?;
    // A name that does not resolve yet is let through, since every connection checks it again.
    if let Some(name) = url.domain()
        && let Ok(Err(barred @ EgressError::NotPublic(_))) =
            tokio::time::timeout(Duration::from_secs(3), egress.look_up(name)).await
    {
        return Err(invalid(barred));
    }
    Ok(url.into())
}

pub fn sources<'a>(admin: &Admin, names: impl Iterator<Item = &'a str>) -> Answer<Vec<String>> {
    let config = admin.config();
    let known = |name: &str| {
        check_source(name, config.sources.keys()).map(|()| name.to_owned()).map_err(invalid)
    };
    names.map(str::trim).filter(|name| !name.is_empty()).map(known).collect()
}

/// No type is a single word, so a lone `*` can only be meant as "all".
pub fn pattern(text: &str) -> Answer<Pattern> {
    if text.trim() == "*" {
        Ok(Pattern::everything())
    } else {
        text.trim().parse().map_err(invalid)
    }
}
