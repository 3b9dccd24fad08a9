//! `hookward destinations` and `webhooks`.

use std::io::{self, Write};

use anyhow::ensure;
use serde_json::Value;

use super::client::{Client, segment};
use super::table;
use crate::admin::destinations::{Discarded, Move, Moved, Test, Tested};
use crate::admin::route::Page;
use crate::admin::status::Overview;
use crate::admin::webhooks::{SubscriptionPatch, Webhook};
use crate::delivery::DestinationState;
use crate::store::Attempt;
use crate::support::text::{clip, printable};

#[derive(clap::Subcommand)]
pub enum Destinations {
    /// List them with their backlogs
    List,
    /// Move deliveries to another destination: all of a removed destination's, or the dead ones of any other
    Move { name: String, to: String },
    /// Discard a destination's dead deliveries and, if it has been removed, its pending ones too
    Discard {
        name: String,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
    /// Start a disabled or waiting HTTP destination again
    Enable { name: String },
    /// Stop sending to a destination; its deliveries stay pending
    Pause { name: String },
    /// Send to a paused destination again
    Resume { name: String },
    /// Send a test event to an HTTP destination
    Test { name: String, event_type: Option<String> },
    /// List an HTTP destination's latest attempts
    Deliveries { name: String },
}

#[derive(clap::Subcommand)]
pub enum Webhooks {
    /// List the subscriptions
    List,
    /// Subscribe a URL to events
    Create(SubscriptionPatch),
    /// Change a subscription
    Update {
        id: String,
        #[command(flatten)]
        patch: SubscriptionPatch,
    },
    /// End a subscription, and discard its backlog
    Delete { id: String },
    /// Send a test event
    Test { id: String, event_type: Option<String> },
    /// List the latest attempts
    Deliveries { id: String },
    /// Send a ping to every HTTP destination
    Ping,
}

pub fn print_destinations(
    out: &mut impl Write,
    destinations: &[DestinationState],
) -> io::Result<()> {
    let row = |it: &DestinationState| {
        let (state, since) = (it.state.word().to_owned(), it.waiting_since.map(String::from));
        let [kind, since, reason] =
            [it.kind.clone(), since, it.reason.clone()].map(Option::unwrap_or_default);
        vec![
            it.name.clone(),
            kind,
            state,
            it.pending.to_string(),
            it.dead.to_string(),
            since,
            reason,
        ]
    };
    table::print(
        out,
        &["DESTINATION", "TYPE", "STATE", "PENDING", "DEAD", "WAITING SINCE", "REASON"],
        destinations.iter().map(row),
    )
}

impl Destinations {
    pub fn run(self, client: &Client, out: &mut impl Write) -> anyhow::Result<()> {
        let path = |name: &str, action| format!("destinations/{}/{action}", segment(name));
        match self {
            Self::List => client.show(
                out,
                &client.call::<Overview>("GET", "status", &())?.destinations,
                |out, all| print_destinations(out, all),
            ),
            Self::Move { name, to } => client.show(
                out,
                &client.call::<Moved>("POST", &path(&name, "move"), &Move { to })?,
                |out, it| writeln!(out, "Moved {} events.", it.moved),
            ),
            Self::Discard { name, yes } => {
                super::confirm("Give up on delivering these events?", yes)?;
                client.show(
                    out,
                    &client.call::<Discarded>("POST", &path(&name, "discard"), &())?,
                    |out, it| writeln!(out, "Discarded {} events.", it.discarded),
                )
            }
            Self::Enable { name } => switch(client, out, &path(&name, "enable"), "Enabled."),
            Self::Pause { name } => switch(client, out, &path(&name, "pause"), "Paused."),
            Self::Resume { name } => switch(client, out, &path(&name, "resume"), "Resumed."),
            Self::Test { name, event_type } => report(
                client,
                out,
                &Page::whole(vec![client.call(
                    "POST",
                    &path(&name, "test"),
                    &Test { event_type },
                )?]),
            ),
            Self::Deliveries { name } => attempts(client, out, &path(&name, "deliveries")),
        }
    }
}

impl Webhooks {
    pub fn run(self, client: &Client, out: &mut impl Write) -> anyhow::Result<()> {
        let path = |id: &str| format!("webhooks/{}", segment(id));
        let one = |out: &mut _, it: &Webhook| print_webhooks(out, std::slice::from_ref(it));
        match self {
            Self::List => client.show(
                out,
                &client.call::<Page<Webhook>>("GET", "webhooks", &())?,
                |out, page| print_webhooks(out, &page.items),
            ),
            Self::Create(patch) => client.show(out, &client.call("POST", "webhooks", &patch)?, one),
            Self::Update { id, patch } => {
                client.show(out, &client.call("PATCH", &path(&id), &patch)?, one)
            }
            Self::Delete { id } => {
                client.show(out, &client.call::<Value>("DELETE", &path(&id), &())?, |out, _| {
                    writeln!(out, "Deleted.")
                })
            }
            Self::Test { id, event_type } => report(
                client,
                out,
                &Page::whole(vec![client.call(
                    "POST",
                    &(path(&id) + "/test"),
                    &Test { event_type },
                )?]),
            ),
            Self::Deliveries { id } => attempts(client, out, &(path(&id) + "/deliveries")),
            Self::Ping => report(client, out, &client.call("POST", "ping", &())?),
        }
    }
}

fn switch(client: &Client, out: &mut impl Write, path: &str, done: &str) -> anyhow::Result<()> {
    client.show(out, &client.call::<Value>("POST", path, &())?, |out, _| writeln!(out, "{done}"))
}

fn print_webhooks(out: &mut impl Write, webhooks: &[Webhook]) -> io::Result<()> {
    let row = |it: &Webhook| {
        vec![
            it.id.clone(),
            it.url.clone(),
            Vec::from_iter(
                [it.events.join(",")]
                    .into_iter()
                    .chain(
                        (!it.sources.is_empty()).then(|| format!("from {}", it.sources.join(","))),
                    )
                    .chain(it.when.iter().map(|when| format!("when {when}"))),
            )
            .join(" "),
            it.format.word().into(),
            it.sign_as.clone(),
            it.disabled_reason.clone().unwrap_or("active".into()),
        ]
    };
    table::print(
        out,
        &["ID", "URL", "EVENTS", "FORMAT", "SIGNED AS", "STATE"],
        webhooks.iter().map(row),
    )?;
    table::print_warnings(out, webhooks.iter().flat_map(|it| &it.warnings))?;
    webhooks.iter().filter_map(|it| it.secret.as_deref()).try_for_each(|secret| {
        writeln!(out, "\nThe secret, which is not shown again: {}", printable(secret))
    })
}

pub fn result(attempt: &Attempt) -> [String; 2] {
    let outcome = attempt
        .error
        .clone()
        .unwrap_or_else(|| format!("answered {}", attempt.status.unwrap_or_default()));
    [format!("{} ms", attempt.duration_ms), outcome]
}

fn attempts(client: &Client, out: &mut impl Write, path: &str) -> anyhow::Result<()> {
    let row = |it: &Attempt| {
        let [took, mut result] = result(it);
        let first_line = it.response.as_deref().and_then(|body| body.trim().lines().next());
        result.extend(first_line.filter(|_| !it.ok).map(|line| format!(": {}", clip(line, 120))));
        vec![it.at.into(), it.kind.clone(), it.event_id.clone(), took, result]
    };
    let page = client.list(path, &crate::admin::route::Nothing {}, 50)?;
    client.show(out, &page, |out, page| {
        if page.items.is_empty() {
            return writeln!(out, "No attempt is recorded yet.");
        }
        table::print(out, &["TIME", "TYPE", "EVENT", "TOOK", "RESULT"], page.items.iter().map(row))
    })
}

fn report(client: &Client, out: &mut impl Write, tests: &Page<Tested>) -> anyhow::Result<()> {
    let row =
        |it: &Tested| [it.destination.clone()].into_iter().chain(result(&it.attempt)).collect();
    client.show(out, tests, |out, tests| {
        table::print_page(out, &["DESTINATION", "TOOK", "RESULT"], tests, row)
    })?;
    ensure!(tests.items.iter().all(|it| it.attempt.ok), "an endpoint did not take the test event");
    Ok(())
}
