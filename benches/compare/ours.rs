//! Hookward, on its default settings but for the rate limit.

use std::fs;
use std::time::Instant;

use crate::event::id_in;
use crate::figures::Figures;
use crate::load::{Load, Run, p99_in_ms};
use crate::machine::{self, Database};
use crate::support::broker::Broker;
use crate::support::gateway::{Gateway, Setup, with_sources};
use crate::support::process::free_port;
use crate::support::rig::{destination, new_exchange};
use crate::support::wait_until;
use crate::{FULL_LOAD, STEADY_LOAD, STEADY_PACE, queue};

pub const NO_LIMIT: &str = "sources.stripe.rate_limit = 'off'\n";

pub fn broker_away() -> String {
    with_sources(&(destination(&format!("'amqp://127.0.0.1:{}'", free_port()), "away") + NO_LIMIT))
}

/// The gateway, and the queue that its payments go to.
pub fn publishing(more: &str, store: impl FnOnce(Setup) -> Setup) -> (Gateway, String) {
    let exchange = new_exchange();
    let rabbitmq = destination(&format!("'{}'", Broker::shared().url()), &exchange);
    let gateway = store(Setup::new(&format!("{rabbitmq}{NO_LIMIT}{more}"))).start();
    gateway.wait_for_metric("destination_up", 1);
    (gateway, format!("{exchange}.booking"))
}

/// From the first request until the broker has confirmed the last event.
pub fn to_the_queue(gateway: &Gateway, queue: &str, load: Load<'_>) -> (f64, Run) {
    let run = load.run();
    gateway.wait_until_delivered();
    let rate = load.events as f64 / run.started.elapsed().as_secs_f64();
    run.check(queue::take(queue, load.events).into_keys());
    (rate, run)
}

/// Runs `part` for this build, and for the executable that `BASELINE` names, if it is set. They take
/// turns to go first, since the first pays for memory and log files that the servers then reuse.
fn for_each_build(round: usize, mut part: impl FnMut(&str, &str)) {
    let mut builds = vec![("Hookward", env!("CARGO_BIN_EXE_hookward").to_owned())];
    builds.extend(std::env::var("BASELINE").map(|program| ("baseline", program)));
    if round.is_multiple_of(2) {
        builds.reverse();
    }
    for (place, (name, program)) in builds.iter().enumerate() {
        if place > 0 {
            machine::settle();
        }
        part(name, program);
    }
}

pub fn sqlite(figures: &mut Figures) {
    for_each_build(figures.round, |name, program| {
        let (gateway, queue) = publishing("", |setup| setup.on_sqlite().with_program(program));
        figures.add(format!("{name}: idle memory, MB"), memory_in_mb(&gateway, "VmRSS"));
        let (rate, run) = to_the_queue(&gateway, &queue, Load::on(gateway.public, FULL_LOAD));
        figures.add(format!("{name}: to the queue, /s"), rate);
        figures.add(format!("{name}: p99 of the answer, ms"), run.p99_in_ms());
        let written = number_in(&gateway, "io", "write_bytes");
        let kept = gateway
            .setup
            .count("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size");
        figures.add(format!("{name}: written for an event, bytes"), written / FULL_LOAD as f64);
        figures.add(format!("{name}: kept for an event, bytes"), kept as f64 / FULL_LOAD as f64);
        figures.add("an event's body, bytes", run.size() / FULL_LOAD as f64);
    });
}

pub fn postgres(figures: &mut Figures) {
    const EVENTS: usize = FULL_LOAD / 5;
    for_each_build(figures.round, |name, program| {
        let database = Database::new();
        let (gateway, queue) =
            publishing("", |setup| setup.on_postgres(&database.url).with_program(program));
        let (rate, _) = to_the_queue(&gateway, &queue, Load::on(gateway.public, EVENTS));
        figures.add(format!("{name} on PostgreSQL: to the queue, /s"), rate);
        let kept = gateway.setup.count(
            "SELECT sum(pg_total_relation_size(tablename::text::regclass))::bigint FROM pg_tables WHERE schemaname = 'hookward'",
        );
        figures.add(
            format!("{name} on PostgreSQL: kept for an event, bytes"),
            kept as f64 / EVENTS as f64,
        );
    });
}

pub fn steady(figures: &mut Figures) {
    let (gateway, queue) = publishing("", Setup::on_sqlite);
    let consumer = queue::consume(&queue, STEADY_LOAD);
    let run = Load { pace: Some(STEADY_PACE), ..Load::on(gateway.public, STEADY_LOAD) }.run();
    let arrivals = consumer.join().unwrap();
    figures.add(
        "request to consumer at 1,000/s: p99, ms",
        p99_in_ms(run.answers.iter().map(|it| arrivals[&it.id] - it.sent).collect()),
    );
}

/// Runs the load, and checks it against the newest rows of the store.
pub fn stored(gateway: &Gateway, load: Load<'_>) -> Run {
    let run = load.run();
    let store = rusqlite::Connection::open(gateway.setup.path("data/hookward.db")).unwrap();
    let mut newest = store
        .prepare("SELECT id FROM events JOIN payloads ON event = seq ORDER BY seq DESC LIMIT ?1")
        .unwrap();
    run.check(
        newest
            .query_map([load.events as i64], |row| Ok(id_in(row.get::<_, String>(0)?.as_bytes())))
            .unwrap()
            .map(Result::unwrap),
    );
    run
}

pub fn durable(figures: &mut Figures) {
    for_each_build(figures.round, |name, program| {
        let gateway = Setup::exactly(&broker_away()).on_sqlite().with_program(program).start();
        let run = stored(&gateway, Load::on(gateway.public, FULL_LOAD));
        figures.add(format!("{name}: durable 200s, /s"), run.rate());
    });
}

pub fn sizes(figures: &mut Figures) {
    for (name, size, events) in [
        ("20 KB body: ms each", 20_000, 1000),
        ("200 KB body: ms each", 200_000, 300),
        ("2 MB body: ms each", 2_000_000, 60),
    ] {
        let gateway = Setup::exactly(&broker_away()).on_sqlite().start();
        figures.add(
            name,
            1000.0
                / stored(
                    &gateway,
                    Load { size, connections: 1, ..Load::on(gateway.public, events) },
                )
                .rate(),
        );
    }
}

/// The backlog is built once, and grows with each round.
pub fn backlog(figures: &mut Figures, kept: &mut Option<Setup>) {
    let setup = kept.get_or_insert_with(|| {
        let gateway = Setup::exactly(&broker_away()).on_sqlite().start();
        stored(&gateway, Load::on(gateway.public, 1_000_000));
        figures.add("memory: peak while the million came in, MB", memory_in_mb(&gateway, "VmHWM"));
        gateway.setup.clone()
    });
    let gateway = setup.start();
    stored(&gateway, Load::on(gateway.public, FULL_LOAD));
    wait_until("the backlog to show", || gateway.metric("backlog_events") >= Some(1e6));
    figures.add(
        "memory: peak at full load with a million waiting, MB",
        memory_in_mb(&gateway, "VmHWM"),
    );
}

pub fn in_ms<T>(work: impl FnOnce() -> T) -> (f64, T) {
    let (started, result) = (Instant::now(), work());
    (started.elapsed().as_secs_f64() * 1000.0, result)
}

pub fn memory_in_mb(gateway: &Gateway, field: &str) -> f64 {
    number_in(gateway, "status", field) * 1024.0 / 1e6
}

/// One of the kernel's figures for the gateway's process.
fn number_in(gateway: &Gateway, file: &str, field: &str) -> f64 {
    let figures = fs::read_to_string(format!("/proc/{}/{file}", gateway.pid())).unwrap();
    let line = figures.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}
