//! Keeps `bookings` in step with `payment.*` events. See docs/tasks/bookings.md.
//!
//! `AMQP_URL=amqp://localhost DATABASE_URL=postgres://localhost/app cargo run --example booking`

mod dispute;
mod entry;
#[path = "../handler/mod.rs"]
mod handler;
mod notice;
mod payment;
mod rows;
mod state;
mod vetting;

use clap::Parser;
use entry::{Extras, Facts, Kind};
use handler::{Effect, Event, Failure, Handler, Migration, Options, Unusable};
use payment::Payment;
use rows::Booking;
use tokio_postgres::Transaction;
use vetting::{Objection, Policy};

/// Keeps bookings in step with payment events
#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    policy: Policy,
}

struct Bookings(Policy);

impl Handler for Bookings {
    const QUEUE: &str = "webhooks.booking";
    const MIGRATIONS: &[Migration] = &[Migration {
        path: "examples/booking/upgrade_to_2.sql",
        sql: include_str!("upgrade_to_2.sql"),
        adds: ("payment_events", "recorded_at"),
    }];

    async fn apply(&self, tx: &Transaction<'_>, event: &Event<'_>) -> Result<Effect, Failure> {
        let Some(kind) = Kind::from_word(&event.kind) else { return Ok(Effect::Ignored) };
        let facts: Facts = event.data()?;
        let payment_id = facts.payment_id.as_deref().ok_or(Unusable::Lacks("payment_id"))?;
        let booking =
            rows::lock(tx, &event.source, payment_id, facts.booking_id.as_deref()).await?;
        if booking.is_none() && facts.booking_id.is_some() {
            return Err(Failure::NoRow);
        }
        if !rows::record(tx, event, kind, &facts).await? {
            return Ok(Effect::Repeat);
        }
        match booking {
            Some(booking) => {
                self.settle(tx, &booking, &event.source, payment_id, Some(&event.id)).await
            }
            None => Ok(Effect::Unmatched),
        }
    }

    /// Matches the payments that came before their booking's `expected_payment_id` was set, and
    /// vets again those that waited for a flag.
    async fn tend(&self, tx: &Transaction<'_>) -> Result<(), Failure> {
        for (source, payment_id) in rows::waiting_payments(tx).await? {
            if let Some(booking) = rows::lock(tx, &source, &payment_id, None).await?
                && self.settle(tx, &booking, &source, &payment_id, None).await? == Effect::Applied
            {
                tracing::info!(booking = booking.id, "applied a payment that had waited");
            }
        }
        Ok(())
    }
}

impl Bookings {
    /// Gives the payment's unmatched events to the booking, and works the booking out again.
    /// `in_hand` is the id of the event that was just recorded, if there is one.
    async fn settle(
        &self,
        tx: &Transaction<'_>,
        booking: &Booking,
        source: &str,
        payment_id: &str,
        in_hand: Option<&str>,
    ) -> Result<Effect, Failure> {
        let earlier = rows::history(tx, &booking.id, source, payment_id).await?;
        let (mut later, mut cause) = (earlier.clone(), in_hand.map(str::to_owned));
        let of_payment: Vec<_> = later
            .iter_mut()
            .filter(|it| it.source == source && it.payment_id == payment_id)
            .collect();
        let extras = Extras::of(of_payment.iter().map(|entry| &**entry));
        for entry in of_payment.into_iter().filter(|entry| entry.is_open_to_vetting(&extras)) {
            entry.objection = match self.0.vet(&booking.terms, entry, &extras) {
                Ok(objection) => objection,
                // This one can still go to the dead queue. The others were acked already.
                Err(lack) if in_hand == Some(&entry.event_id) => return Err(lack.into()),
                Err(_) => Some(Objection::NeedsFlag),
            };
            entry.is_matched = true;
            rows::assign(tx, &booking.id, entry).await?;
            cause.get_or_insert_with(|| entry.event_id.clone());
        }

        let [was, is] = [&earlier, &later].map(|it| Payment::all(it, &booking.terms, &self.0));
        let slot_is_lost =
            booking.state.canceled_by_payment && rows::slot_is_lost(tx, booking).await?;
        let after = state::next(&booking.state, &was, &is, slot_is_lost);
        for notice in notice::of_change(booking, &after) {
            notice.write(tx, source, cause.as_deref().unwrap_or_default()).await?;
        }
        for (notice, event_id) in notice::of_entries(booking, &after, &earlier, &later) {
            notice.write(tx, source, event_id).await?;
        }
        if after == booking.state {
            return Ok(Effect::Unchanged);
        }
        rows::update(tx, booking, &after).await?;
        Ok(Effect::Applied)
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let Flags { options, policy } = Flags::parse();
    handler::run(Bookings(policy), options).await
}
