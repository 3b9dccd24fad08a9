//! `hookward events`.

use std::io::{self, IsTerminal, Write};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::client::{Client, print_json, segment};
use super::erase::Erase;
use super::follow::{Follower, POLL_EVERY};
use super::table;
use crate::admin::destinations::Discarded;
use crate::admin::events::{DiscardOne, Progress, Queued, ReplayMany, ReplayOne, Replayed};
use crate::admin::matches::{Judged, Trial};
use crate::admin::timeline::Overdue;
use crate::model::routing::HELD;
use crate::model::search::{DeliveryState, Filter, Summary};
use crate::store::{Attempt, OverdueCheck};
use crate::support::{json, text};

#[derive(clap::Subcommand)]
pub enum Events {
    /// Search events, newest first
    List {
        #[command(flatten)]
        filter: Filter,
        /// How many to show at most
        #[arg(long, short = 'n', default_value_t = 50)]
        limit: usize,
    },
    /// Show an event and its deliveries
    Show { source: String, id: String },
    /// Print events as they arrive
    Tail(Filter),
    /// Show which stored events a filter would take
    Match {
        #[command(flatten)]
        trial: Trial,
        /// How many of the newest events to look at
        #[arg(long, short = 'n', default_value_t = 1000)]
        limit: usize,
    },
    /// Send one event again, or all that match a filter
    Replay(Replay),
    /// Discard an event's pending and dead deliveries
    Discard {
        source: String,
        id: String,
        /// Only the delivery to this destination
        #[arg(long)]
        destination: Option<String>,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
    /// Erase one event's payload, or all about one person, for good
    Erase(Erase),
    /// List the background checks that have had no result for too long
    Overdue(Overdue),
}

#[derive(clap::Args)]
pub struct Replay {
    /// One event's source and id
    #[arg(num_args = 2, value_names = ["SOURCE", "ID"], conflicts_with_all = ["Filter", "dry_run"])]
    event: Vec<String>,
    #[command(flatten)]
    filter: Filter,
    /// Send to this destination only
    #[arg(long, value_name = "DESTINATION")]
    to: Option<String>,
    /// Only count the events that match
    #[arg(long)]
    dry_run: bool,
    /// Events a second [default: 500]
    #[arg(long)]
    rate: Option<u32>,
    /// Return once they are queued, instead of once they are sent
    #[arg(long)]
    no_wait: bool,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

pub const HEADINGS: &[&str] = &["RECEIVED", "SOURCE", "TYPE", "ID", "SUBJECT", "STATUS"];

pub fn row(event: &Summary) -> Vec<String> {
    let subject = event.subject.clone().unwrap_or_default();
    vec![
        event.received_at.into(),
        event.source.clone(),
        event.kind.clone(),
        event.id.clone(),
        subject,
        event.status.word().into(),
    ]
}

pub fn path(source: &str, id: &str) -> String {
    format!("events/{}/{}", segment(source), segment(id))
}

impl Events {
    pub fn run(self, client: &Client, out: &mut impl Write) -> anyhow::Result<()> {
        match self {
            Self::List { filter, limit } => {
                client.show(out, &client.list("events", &filter, limit)?, |out, page| {
                    table::print_page(out, HEADINGS, page, row)
                })
            }
            Self::Show { source, id } => {
                show(client, &client.text("GET", &path(&source, &id), &())?, out)
            }
            Self::Tail(filter) => tail(client, filter, out),
            Self::Match { trial, limit } => {
                client.show(out, &client.list("matches", &trial, limit)?, |out, page| {
                    print_matches(out, &page.items)
                })
            }
            Self::Replay(replay) => replay.run(client, out),
            Self::Discard { source, id, destination, yes } => {
                super::confirm("Give up on delivering this event?", yes)?;
                let done: Discarded = client.call(
                    "POST",
                    &(path(&source, &id) + "/discard"),
                    &DiscardOne { destination },
                )?;
                client.show(out, &done, |out, it| {
                    writeln!(out, "Discarded {} deliveries.", it.discarded)
                })
            }
            Self::Erase(erase) => erase.run(client, out),
            Self::Overdue(age) => {
                let row = |it: &OverdueCheck| {
                    vec![it.since.into(), it.source.clone(), it.check_id.clone()]
                };
                client.show(out, &client.call("GET", "overdue-checks", &age)?, |out, page| {
                    table::print_page(out, &["OPEN SINCE", "SOURCE", "CHECK"], page, row)
                })
            }
        }
    }
}

fn show(client: &Client, answer: &str, out: &mut impl Write) -> anyhow::Result<()> {
    #[derive(Deserialize)]
    struct Parts<'a> {
        deliveries: Vec<DeliveryState>,
        #[serde(default)]
        proxy_attempts: Vec<Attempt>,
        #[serde(borrow)]
        event: Option<&'a RawValue>,
    }
    if client.wants_json {
        return Ok(print_json(out, answer)?);
    }
    let Parts { deliveries, proxy_attempts, event } = serde_json::from_str(answer)?;
    let laid_out = event.map_or("This token's role may not see payloads.".into(), |event| {
        json::lay_out(event.get(), Some(2), 64 << 20).unwrap_or_else(|| event.get().to_owned())
    });
    laid_out.lines().try_for_each(|line| writeln!(out, "{}", text::printable(line)))?;
    writeln!(out)?;
    for attempt in proxy_attempts {
        let [took, result] = super::destinations::result(&attempt);
        writeln!(
            out,
            "Proxied at {}: {}, after {took}.",
            String::from(attempt.at),
            text::printable(&result)
        )?;
    }
    let rows = deliveries.into_iter().map(|it| {
        let [tried_at, due_at] =
            [it.tried_at, it.due_at].map(|at| at.map(String::from).unwrap_or_default());
        vec![
            it.destination,
            it.state.word().into(),
            it.attempts.to_string(),
            tried_at,
            due_at,
            it.detail.unwrap_or_default(),
        ]
    });
    Ok(table::print(
        out,
        &["DESTINATION", "STATE", "ATTEMPTS", "LAST TRIED", "DUE", "DETAIL"],
        rows,
    )?)
}

fn tail(client: &Client, mut filter: Filter, out: &mut impl Write) -> anyhow::Result<()> {
    let mut follower = Follower::from(filter.since.map_or_else(Timestamp::now, Into::into));
    loop {
        filter.since = Some(follower.since());
        for event in follower.news(client.list("events", &filter, usize::MAX)?.items, |it| it) {
            client.show(out, &event, |out, event| {
                writeln!(out, "{}", text::printable(&row(event).join("  ")))
            })?;
        }
        sleep(POLL_EVERY);
    }
}

fn print_matches(out: &mut impl Write, all: &[Judged]) -> io::Result<()> {
    let (taken, failed) =
        (all.iter().filter(|it| it.taken), all.iter().filter(|it| it.error.is_some()));
    table::print(out, HEADINGS, taken.clone().map(|it| row(&it.summary)))?;
    for Judged { summary, error, .. } in failed.clone() {
        let line =
            format!("{} {}: {}", summary.source, summary.id, error.as_deref().unwrap_or_default());
        writeln!(out, "{}", text::printable(&line))?;
    }
    writeln!(
        out,
        "\nOf {} events, the filter matches {} and cannot be evaluated for {}.",
        all.len(),
        taken.count(),
        failed.count()
    )
}

impl Replay {
    fn run(self, client: &Client, out: &mut impl Write) -> anyhow::Result<()> {
        if let [source, id] = &self.event[..] {
            let queued: Queued = client.call(
                "POST",
                &format!("{}/replay", path(source, id)),
                &ReplayOne { destination: self.to },
            )?;
            return client.show(out, &queued, |out, it| match it.destinations == [HELD] {
                true => writeln!(
                    out,
                    "Held until you add a destination. A replay never goes to a proxy's upstream."
                ),
                false => {
                    writeln!(out, "Queued for {}.", text::printable(&it.destinations.join(", ")))
                }
            });
        }
        let events = |count| text::counted(count, "event", "events");
        let is_everything = self.filter == Filter::default();
        let request =
            ReplayMany { filter: self.filter, to: self.to, dry_run: true, rate: self.rate };
        let counted: Replayed = client.call("POST", "replays", &request)?;
        if self.dry_run {
            return client.show(out, &counted, |out, it| {
                writeln!(
                    out,
                    "{} events match; {} of them are erased and would be skipped.",
                    it.matched, it.erased
                )
            });
        }
        ensure!(counted.matched > counted.erased, "no event that can be sent again matches");
        // A script is not asked to confirm if it gives a filter. With no filter it needs `--yes`,
        // since the cause is probably an unset variable.
        super::confirm(
            &format!("Send {} again?", events(counted.matched - counted.erased)),
            self.yes || !(is_everything || io::stdin().is_terminal()),
        )?;

        let replayed: Replayed =
            client.call("POST", "replays", &ReplayMany { dry_run: false, ..request })?;
        client.show(out, &replayed, |out, it| {
            writeln!(
                out,
                "Queued {} of {}.",
                text::counted(it.queued, "delivery", "deliveries"),
                events(it.matched - it.erased)
            )?;
            if it.filtered > 0 {
                writeln!(out, "Filters left out {} deliveries.", it.filtered)?;
            }
            Ok(())
        })?;
        ensure!(
            replayed.undecided == 0,
            "a `when` could not be evaluated for {} deliveries; `hookward events match` says why",
            replayed.undecided
        );
        match replayed.id {
            Some(id) if !self.no_wait => follow(client, &id, replayed.queued),
            Some(_) => Ok(()),
            None if replayed.filtered > 0 => Ok(()),
            None => bail!("no destination wants these events; name one with --to"),
        }
    }
}

/// The bar is drawn on stderr, and only on a terminal.
fn follow(client: &Client, id: &str, total: u64) -> anyhow::Result<()> {
    const PATIENCE: Duration = Duration::from_secs(30);
    let bar = ProgressBar::new(total)
        .with_style(ProgressStyle::with_template("{bar:40} {pos}/{len}, {eta} left")?);
    let (mut left, mut moved_at) = (total, std::time::Instant::now());
    loop {
        let Progress { pending, dead } = client.call("GET", &format!("replays/{id}"), &())?;
        bar.set_position(total.saturating_sub(pending));
        if pending == 0 {
            bar.finish_and_clear();
            ensure!(
                dead == 0,
                "{dead} deliveries are dead; see `hookward events list --status dead`"
            );
            return Ok(());
        }
        if pending < left {
            (left, moved_at) = (pending, std::time::Instant::now());
        }
        ensure!(
            moved_at.elapsed() < PATIENCE,
            "{pending} deliveries are not moving; they stay queued, and `hookward status` says why"
        );
        sleep(Duration::from_millis(250));
    }
}
