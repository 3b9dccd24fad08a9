//! `hookward status`.

use std::io::{self, Write};

use anyhow::ensure;

use super::client::Client;
use super::destinations::print_destinations;
use super::table;
use crate::admin::status::Overview;
use crate::model::queue::QueueState;
use crate::support::text::{counted, printable};

/// Fails if anything needs an operator, so that a script can use it as a check.
pub fn run(client: &Client, out: &mut impl Write) -> anyhow::Result<()> {
    let overview: Overview = client.call("GET", "status", &())?;
    client.show(out, &overview, print)?;
    ensure!(overview.ready, "the gateway cannot store events");
    for destination in &overview.destinations {
        let attention = format!("a destination needs attention: {}", printable(&destination.name));
        ensure!(!destination.is_stopped(), "{attention} is {}", destination.state.word());
        ensure!(
            destination.dead == 0,
            "{attention} has {}; see `hookward events list --status dead`",
            counted(destination.dead, "dead event", "dead events")
        );
    }
    ensure!(queues(&overview).all(|it| it.trouble.is_none()), "a queue needs attention");
    ensure!(
        overview.sources.iter().all(|it| it.catch_up_trouble.is_none()),
        "catch-up needs attention"
    );
    ensure!(proxy_troubles(&overview).next().is_none(), "a proxy's upstream needs attention");
    Ok(())
}

fn proxy_troubles(overview: &Overview) -> impl Iterator<Item = &String> {
    overview.sources.iter().filter_map(|it| it.proxy.as_ref()?.trouble.as_ref())
}

fn queues(overview: &Overview) -> impl Iterator<Item = &QueueState> {
    overview.destinations.iter().flat_map(|it| &it.queues)
}

fn print(out: &mut impl Write, overview: &Overview) -> io::Result<()> {
    let Overview { version, store, sources, destinations, warnings, .. } = overview;
    let ready = if overview.ready { "ready" } else { "NOT READY" };
    writeln!(
        out,
        "{}",
        printable(&format!("Hookward {version} is {ready}, storing in {}.", store.kind))
    )?;

    let rows = sources.iter().map(|it| {
        vec![
            it.name.clone(),
            it.provider.clone(),
            it.rate_limit.clone().unwrap_or("off".into()),
            it.url.clone(),
        ]
    });
    section(out, &["SOURCE", "PROVIDER", "RATE LIMIT", "URL"], rows)?;
    let rows = sources.iter().flat_map(|source| {
        source.secrets.iter().map(|it| {
            vec![
                source.name.clone(),
                it.label.clone(),
                it.matched_at.map_or("never".into(), String::from),
            ]
        })
    });
    section(out, &["SOURCE", "SECRET", "LAST MATCHED"], rows)?;
    let rows = sources.iter().filter_map(|source| {
        let it = source.catch_up.as_ref()?;
        Some(vec![
            source.name.clone(),
            it.through.into(),
            it.missed.to_string(),
            source.catch_up_trouble.clone().unwrap_or_default(),
        ])
    });
    section(out, &["SOURCE", "CAUGHT UP TO", "MISSED WEBHOOKS", "TROUBLE"], rows)?;

    writeln!(out)?;
    print_destinations(out, destinations)?;
    let rows = queues(overview)
        .map(|it| vec![it.name.clone(), it.messages.to_string(), it.consumers.to_string()]);
    section(out, &["QUEUE", "MESSAGES", "CONSUMERS"], rows)?;
    if queues(overview).any(|it| it.consumers == 0) {
        writeln!(out, "These counts are up to 10 s old.")?;
    }
    table::print_warnings(
        out,
        queues(overview).flat_map(|it| &it.trouble).chain(proxy_troubles(overview)).chain(warnings),
    )
}

/// Prints nothing if there are no rows.
fn section(
    out: &mut impl Write,
    headings: &[&str],
    rows: impl Iterator<Item = Vec<String>>,
) -> io::Result<()> {
    let mut rows = rows.peekable();
    match rows.peek() {
        Some(_) => writeln!(out).and_then(|()| table::print(out, headings, rows)),
        None => Ok(()),
    }
}
