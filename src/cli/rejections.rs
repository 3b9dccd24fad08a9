//! `hookward rejections`.

use std::io::{self, Write};

use anyhow::ensure;

use super::client::Client;
use super::table;
use crate::admin::rejections::{Deleted, Deletion, RejectionDetail, Retry};
use crate::model::search::RejectionFilter;
use crate::rejections::Rescued;
use crate::store::Rejection;
use crate::support::text::printable;

#[derive(clap::Subcommand)]
pub enum Rejections {
    /// List refused requests with their diagnoses, newest first
    List {
        #[command(flatten)]
        filter: RejectionFilter,
        /// How many to show at most
        #[arg(long, short = 'n', default_value_t = 20)]
        limit: usize,
    },
    /// Show one rejection, with its saved headers and body
    Show { id: i64 },
    /// Rescue refused requests: verify them again, and store the events of those that pass
    Retry(Retry),
    /// Delete those that match, for good
    Delete {
        #[command(flatten)]
        filter: RejectionFilter,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
}

impl Rejections {
    pub fn run(self, client: &Client, out: &mut impl Write) -> anyhow::Result<()> {
        match self {
            Self::List { filter, limit } => {
                client.show(out, &client.list("rejections", &filter, limit)?, |out, page| {
                    let row = |it: &Rejection| {
                        vec![
                            it.id.to_string(),
                            it.received_at.into(),
                            it.source.clone(),
                            it.code.clone(),
                            it.diagnosis.clone(),
                        ]
                    };
                    table::print_page(
                        out,
                        &["ID", "RECEIVED", "SOURCE", "CODE", "DIAGNOSIS"],
                        page,
                        row,
                    )
                })
            }
            Self::Show { id } => {
                client.show(out, &client.call("GET", &format!("rejections/{id}"), &())?, show)
            }
            Self::Delete { filter, yes } => {
                let delete = |dry_run| {
                    client.call::<Deleted>(
                        "POST",
                        "rejections/delete",
                        &Deletion { filter: filter.clone(), dry_run },
                    )
                };
                super::confirm(
                    &format!("Delete {} refused requests for good?", delete(true)?.deleted),
                    yes,
                )?;
                client
                    .show(out, &delete(false)?, |out, it| writeln!(out, "Deleted {}.", it.deleted))
            }
            Self::Retry(retry) => {
                let rescued: Rescued = client.call("POST", "rejections/retry", &retry)?;
                client.show(out, &rescued, |out, it| {
                    let verb = if retry.dry_run { "would pass" } else { "admitted" };
                    writeln!(out, "Verified {} again: {} {verb}, {} already stored, {} still refused.", it.tried, it.admitted, it.duplicates, it.still_refused)?;
                    if it.not_rescuable > 0 {
                        writeln!(out, "{} more cannot be rescued: credentials, and bodies with redacted fields, are never kept. `rejections show` says why for each.", it.not_rescuable)?;
                    }
                    if it.doubtful > 0 {
                        writeln!(out, "{} doubtful duplicates were left. If they are new events, pass --code doubtful_duplicate, or --id for one.", it.doubtful)?;
                    }
                    if it.not_kept > 0 {
                        writeln!(out, "{} more are not in the rejection log: they arrived too fast, or exceeded the limits in [rejections]. Ask the provider to send again.", it.not_kept)?;
                    }
                    Ok(())
                })?;
                ensure!(
                    rescued.admitted + rescued.duplicates > 0
                        || rescued.tried + rescued.not_rescuable == 0,
                    "none of them passes"
                );
                Ok(())
            }
        }
    }
}

fn show(
    out: &mut impl Write,
    RejectionDetail { rejection: it, target, headers, body }: &RejectionDetail,
) -> io::Result<()> {
    let rescue = it.why_not.as_ref().map_or(
        format!("It can be rescued with `hookward rejections retry --id {}`.", it.id),
        |why| format!("It cannot be rescued: {why}."),
    );
    let mut lines = vec![
        format!(
            "{} at {}, from {}: {}",
            it.source,
            String::from(it.received_at),
            it.client,
            it.code
        ),
        it.diagnosis.clone(),
        rescue,
        String::new(),
        target.clone(),
    ];
    lines.extend(
        headers
            .iter()
            .map(|(name, value)| format!("{name}: {}", value.as_deref().unwrap_or("(not kept)"))),
    );
    lines.extend(
        body.iter().flat_map(|body| [""].into_iter().chain(body.lines())).map(str::to_owned),
    );
    lines.iter().try_for_each(|line| writeln!(out, "{}", printable(line)))
}
