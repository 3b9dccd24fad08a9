//! Keeps `background_checks` and `professional_profiles` in step with `background_check.*` events.
//! See docs/tasks/background-checks.md.
//!
//! `AMQP_URL=amqp://localhost DATABASE_URL=postgres://localhost/app cargo run --example background_check`

mod check;
#[path = "../handler/mod.rs"]
mod handler;
mod profile;
mod rows;

use check::{Facts, Kind};
use clap::Parser;
use handler::{Effect, Event, Failure, Handler, Migration, Options, Unusable};
use profile::{MONITORING, Policy};
use tokio_postgres::Transaction;

/// Keeps background checks and professional profiles in step with their events
#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    policy: Policy,
}

struct Checks(Policy);

impl Handler for Checks {
    const QUEUE: &str = "webhooks.background_check";
    const MIGRATIONS: &[Migration] = &[Migration {
        path: "examples/background_check/upgrade_to_2.sql",
        sql: include_str!("upgrade_to_2.sql"),
        adds: ("background_checks", "check_kind"),
    }];

    async fn apply(&self, tx: &Transaction<'_>, event: &Event<'_>) -> Result<Effect, Failure> {
        let Some(kind) = Kind::from_word(&event.kind) else { return Ok(Effect::Ignored) };
        let facts: Facts<'_> = event.data()?;
        let check_id = facts.check_id.as_deref().ok_or(Unusable::Lacks("check_id"))?;
        let check_kind = facts.check_kind.as_deref();
        if let (Some(MONITORING), Some(candidate_id)) = (check_kind, facts.candidate_id.as_deref())
        {
            rows::add_monitoring_check(tx, &event.source, check_id, candidate_id).await?;
        }
        let mut profile = rows::lock(tx, &event.source, check_id).await?.ok_or(Failure::NoRow)?;
        let standing_before = self.0.standing(&profile.checks);
        let check = profile
            .checks
            .iter_mut()
            .find(|check| check.source == *event.source && check.id == check_id)
            .ok_or(Failure::NoRow)?;
        let candidates = check.candidate_id.as_deref().zip(facts.candidate_id.as_deref());
        if candidates.is_some_and(|(ordered, reported)| ordered != reported) {
            return Err(Unusable::Doubtful("its candidate_id is not the check's").into());
        }
        if !rows::record(tx, check, event, kind, &facts).await? {
            return Ok(Effect::Repeat);
        }

        let after = check::state(rows::history(tx, check).await?);
        let learns_its_kind = check.kind.is_none() && check_kind.is_some();
        if after == check.state && !learns_its_kind && kind != Kind::Alert {
            return Ok(Effect::Unchanged);
        }
        let (said_before, says) = (self.0.of_check(&check.state), self.0.of_check(&after));
        (check.state, check.kind) = (after, check.kind.take().or(check_kind.map(str::to_owned)));
        rows::update_check(tx, check).await?;
        let can_approve = profile::can_approve(check.kind.as_deref());

        // A person's decision stands until the checks call for something else, or this one brings a
        // new finding that the person has not seen.
        let standing = self.0.standing(&profile.checks);
        let is_new_finding = (says != said_before || kind == Kind::Alert)
            && says == Some(standing)
            && standing > profile.standing;
        let lifts_a_decision = profile.standing != standing_before && standing < profile.standing;
        let has_changed = standing != standing_before && (can_approve || !lifts_a_decision);
        if (has_changed || is_new_finding) && standing != profile.standing {
            rows::update_profile(tx, &profile.id, standing).await?;
            if let Some(notice) = profile::notice(&profile.id, check_id, standing) {
                notice.write(tx, &event.source, &event.id).await?;
            }
        }
        Ok(Effect::Applied)
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let Flags { options, policy } = Flags::parse();
    handler::run(Checks(policy), options).await
}
