//! The seeded fault test: what was answered 200 is held against what the queue received, and
//! against the order in which an HTTP destination received it.
//!
//! Each round sends a calm half and a stormy half. A fault strikes in the middle of the stormy one,
//! and only its events may arrive twice. `make soak` runs this at length.

mod database;
mod ledger;
pub mod load;
mod order;
mod world;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ledger::Ledger;
use load::Load;
use world::{Fault, World};

use crate::support::wait_until;

/// The most that one fault can leave in doubt: a window being sent, and one being recorded.
const IN_DOUBT: usize = 512;

pub fn setting(name: &str, default: usize) -> usize {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[test]
fn one_gateway_on_sqlite_loses_and_invents_nothing() {
    run(World::single());
}

#[test]
fn a_fleet_on_postgres_loses_and_invents_nothing() {
    run(World::fleet(setting("FAULT_GATEWAYS", 2), setting("FAULT_BROKERS", 1)));
}

fn run(mut world: World) {
    let deck = world.deck();
    let (events, faults, seed) = (
        setting("FAULT_EVENTS", 4000),
        setting("FAULT_COUNT", deck.len()),
        setting("FAULT_SEED", 1),
    );
    let (half, started) = (events.div_ceil(faults * 2), Instant::now());
    let mut random = fastrand::Rng::with_seed(seed as u64);
    let load = Load::start(world.addresses(), seed as u64);
    let (mut ledger, mut struck, mut hand) =
        (Ledger::new(half * 2 * faults), BTreeMap::<Fault, usize>::new(), Vec::new());

    for round in 0..faults {
        let (calm, stormy) = (round * 2 * half, (round * 2 + 1) * half);
        load.allow(calm + half);
        world.settle(&load);
        ledger.collect(&world.client());
        world.order.iter().for_each(|it| it.has_in_order(stormy));

        if hand.is_empty() {
            hand = deck.clone();
            random.shuffle(&mut hand);
        }
        let fault = hand.pop().unwrap();
        // The last tenth is held back until the fault is in place, however long that takes.
        load.allow_with_reserve(stormy + half, half / 10);
        let strikes_at = stormy + random.usize(half / 10..half / 2);
        wait_until("the moment to strike", || load.acknowledged() >= strikes_at);
        world.strike(fault, &load, &mut random);
        world.settle(&load);
        *struck.entry(fault).or_default() += 1;
    }
    ledger.collect(&world.client());

    let tally = load.stop();
    let verdict = ledger.judge(|event| (event / half).is_multiple_of(2));
    let took = Duration::from_secs(started.elapsed().as_secs());
    println!("seed {seed}, {took:?}\nfaults: {struck:?}\n{tally:?}\n{verdict:?}");
    world.order.iter().for_each(|it| it.has_in_order(ledger.expected()));
    assert_eq!(tally.acknowledged, ledger.expected());
    assert_eq!((verdict.missing, verdict.invented, verdict.repeated_in_calm), (0, 0, 0));
    assert!(verdict.repeated_around_faults <= faults * IN_DOUBT * world.addresses().len());
    assert_eq!(tally.forgotten, 0, "an acknowledged event was later taken as new");
}
