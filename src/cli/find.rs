//! `hookward find`.

use std::io::{self, Write};

use anyhow::ensure;
use indexmap::IndexSet;

use super::client::Client;
use super::table;
use crate::admin::timeline::{Entry, Reference, Timeline, own_subject};
use crate::model::search::Status;
use crate::store::Rejection;
use crate::support::text::{printable, shell_word};

pub fn run(client: &Client, text: String, out: &mut impl Write) -> anyhow::Result<()> {
    let timeline: Timeline = client.call("GET", "timeline", &Reference { text })?;
    client.show(out, &timeline, print)?;
    ensure!(
        timeline.events.len() + timeline.rejections.len() > 0,
        "nothing has this id. If the provider has the event, `hookward catch-up SOURCE` fetches it"
    );
    Ok(())
}

fn print(
    out: &mut impl Write,
    Timeline { events, rejections, warnings }: &Timeline,
) -> io::Result<()> {
    let of_events = events.iter().map(|it| (it.summary.received_at.0, event_lines(it)));
    let of_refusals = rejections.iter().map(|it| (it.received_at.0, refusal_lines(it)));
    let mut all = Vec::from_iter(of_events.chain(of_refusals));
    all.sort_by_key(|(time, _)| *time);
    for (_, lines) in all {
        lines.iter().try_for_each(|line| writeln!(out, "{}", printable(line)))?;
    }
    table::print_warnings(out, warnings)?;
    let dead =
        events.iter().map(|it| &it.summary).filter(|it| it.status == Status::Dead && !it.erased);
    for reference in IndexSet::<_>::from_iter(dead.map(|it| own_subject(it).unwrap_or(&it.id))) {
        let command =
            format!("hookward events replay --status dead --ref {}", shell_word(reference));
        writeln!(out, "After you fix the cause, run: {}", printable(&command))?;
    }
    Ok(())
}

fn event_lines(Entry { summary: it, verified, data, deliveries, upstream }: &Entry) -> Vec<String> {
    let origin = if verified == "fetched" { "  (fetched; its webhook never came)" } else { "" };
    let mut lines = vec![format!(
        "{}  {}  {} {}{origin}",
        String::from(it.received_at),
        it.kind,
        it.source,
        it.id
    )];
    let fields = Vec::from_iter(data.iter().map(|(name, value)| format!("{name}={value}")));
    lines.extend((!fields.is_empty()).then(|| format!("    {}", fields.join(" "))));
    lines.extend(deliveries.iter().map(|it| {
        let detail = it.detail.as_ref().map(|it| format!(": {it}")).unwrap_or_default();
        format!("    {} {}{detail}", it.destination, it.state.word())
    }));
    lines.extend(upstream.iter().map(|it| format!("    proxied to the upstream: {it}")));
    lines.extend(
        (deliveries.is_empty() && upstream.is_none())
            .then(|| "    no destination wanted it".into()),
    );
    lines
}

fn refusal_lines(it: &Rejection) -> Vec<String> {
    vec![
        format!(
            "{}  REFUSED {}  {}, rejection {}",
            String::from(it.received_at),
            it.code,
            it.source,
            it.id
        ),
        format!("    {}", it.diagnosis),
    ]
}
