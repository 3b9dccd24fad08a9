//! `hookward events erase`.

use std::io::{self, IsTerminal, Write};

use anyhow::ensure;
use serde_json::Value;

use super::client::Client;
use super::{confirm, events, table};
use crate::admin::erasures::{Erasure, ErasureReport};
use crate::store::Rejection;
use crate::support::text::printable;

#[derive(clap::Args)]
pub struct Erase {
    /// One event's source and id. Only its payload is erased
    #[arg(num_args = 2, value_names = ["SOURCE", "ID"], required_unless_present = "reference", conflicts_with_all = ["reference", "scan", "dry_run"])]
    event: Vec<String>,
    /// Erase all about this booking, candidate, payment or check
    #[arg(long = "ref", value_name = "REF")]
    reference: Option<String>,
    /// Also read every payload, for events that name it only there
    #[arg(long)]
    scan: bool,
    /// Only show what would be erased
    #[arg(long)]
    dry_run: bool,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

impl Erase {
    pub fn run(self, client: &Client, out: &mut impl Write) -> anyhow::Result<()> {
        if let [source, id] = &self.event[..] {
            confirm(
                "Erase this event's payload for good?",
                self.yes || !io::stdin().is_terminal(),
            )?;
            let done: Value = client.call("DELETE", &events::path(source, id), &())?;
            return client.show(out, &done, |out, _| writeln!(out, "Erased."));
        }
        let erasure = Erasure {
            reference: self.reference.unwrap_or_default(),
            scan: self.scan,
            dry_run: true,
        };
        if self.dry_run || !self.yes {
            let trial: ErasureReport = client.call("POST", "erasures", &erasure)?;
            client.show(out, &trial, print)?;
            if self.dry_run {
                return Ok(());
            }
            confirm("Erase all of this for good?", false)?;
        }
        let done: ErasureReport =
            client.call("POST", "erasures", &Erasure { dry_run: false, ..erasure })?;
        client.show(out, &done, print)?;
        ensure!(
            !done.events.is_empty() || !done.rejections.is_empty(),
            "nothing has this id, so nothing was erased"
        );
        Ok(())
    }
}

fn print(out: &mut impl Write, report: &ErasureReport) -> io::Result<()> {
    let ErasureReport { events: found, rejections, undelivered, out_of_reach, dry_run } = report;
    if !found.is_empty() {
        table::print(out, events::HEADINGS, found.iter().map(events::row))?;
    }
    if !rejections.is_empty() {
        let row = |it: &Rejection| {
            vec![it.received_at.into(), it.source.clone(), it.id.to_string(), it.code.clone()]
        };
        table::print(out, &["RECEIVED", "SOURCE", "REFUSAL", "CODE"], rejections.iter().map(row))?;
    }
    let verb = if *dry_run { "Would erase" } else { "Erased" };
    writeln!(
        out,
        "{verb} {} events and {} refused requests. The events' ids, types and times stay.",
        found.len(),
        rejections.len()
    )?;
    if *undelivered > 0 {
        writeln!(
            out,
            "{undelivered} of the events are pending or dead, and must first be delivered or discarded."
        )?;
    }
    writeln!(out, "This does not erase:")?;
    out_of_reach.iter().try_for_each(|place| writeln!(out, "  - {}", printable(place)))
}
