//! What Hookward is measured against.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use tempfile::TempDir;

use crate::event::{id_in, ids_in};
use crate::figures::Figures;
use crate::load::{Load, Run, p99_in_ms};
use crate::machine::Database;
use crate::support::broker::Broker;
use crate::support::in_repository;
use crate::support::postgres::connect;
use crate::support::process::{Tethered, free_port, tethered};
use crate::support::rig::new_exchange;
use crate::support::senders::STRIPE_SECRET;
use crate::tls::Tls;
use crate::{FULL_LOAD, STEADY_LOAD, STEADY_PACE, queue};

fn start(name: &str, command: &mut Command, folder: &TempDir, port: u16) -> (Tethered, SocketAddr) {
    let mut process = Tethered::spawn(command, &folder.path().join("log"));
    process.wait_for_port(name, port);
    (process, ([127, 0, 0, 1], port).into())
}

pub fn node(figures: &mut Figures) {
    let run = run_node(15_000, None);
    figures.add("Node handler: to the queue, /s", run.rate());
    figures.add("Node handler: p99 of the answer, ms", run.p99_in_ms());
}

pub fn run_node(events: usize, tls: Option<&Tls>) -> Run {
    let (folder, port, queue) = (TempDir::new().unwrap(), free_port(), new_exchange());
    let (database, mut command) = (Database::new(), tethered("node"));
    command
        .arg(in_repository("benches/compare/handler.mjs"))
        .env("NODE_ENV", "production")
        .env("PORT", port.to_string());
    command.envs(tls.map(|it| ("CERTIFICATES", it.folder.path())));
    command.env("SECRET", STRIPE_SECRET).env("DATABASE_URL", &database.url);
    let (_process, address) = start(
        "the Node handler",
        command.env("AMQP_URL", Broker::shared().url()).env("QUEUE", &queue),
        &folder,
        port,
    );
    let load = |events| Load { tls: tls.map(|it| &it.connector), ..Load::on(address, events) };
    // Lets its compiler warm up.
    let (warm_up, run) = (load(events / 3).run(), load(events).run());
    run.check(queue::take(&queue, warm_up.answers.len() + run.answers.len()).into_keys());
    run
}

/// The part of the steady latency that no gateway could save.
pub fn broker(figures: &mut Figures) {
    let (queue, client) = (new_exchange(), Broker::shared().client());
    queue::declare(&client, &queue);
    let consumer = queue::consume(&queue, STEADY_LOAD);
    let started = queue::fill_steadily(&client, &queue);
    let arrivals = consumer.join().unwrap();
    let times = arrivals.into_iter().map(|(id, at)| at - (started + STEADY_PACE * id as u32));
    figures.add("the broker alone at 1,000/s: p99, ms", p99_in_ms(times.collect()));
}

pub fn qhook(figures: &mut Figures) {
    let (folder, port, database) = (TempDir::new().unwrap(), free_port(), Database::new());
    let url = &database.url;
    // It stores only what something wants. A queue that nobody pulls is the least work it can be given.
    let config = format!(
        "database: {{ driver: postgres, url: '{url}', max_connections: 20 }}\nserver: {{ port: {port} }}\nsources:\n  stripe: {{ type: webhook, verify: stripe, secret: {STRIPE_SECRET} }}\nqueues:\n  all: {{ source: stripe, idempotency_key: $.id }}\n"
    );
    fs::write(folder.path().join("qhook.yaml"), config).unwrap();
    let (_process, address) =
        start("qhook", tethered("qhook").arg("start").current_dir(&folder), &folder, port);
    let load = |events| Load { path: "/webhooks/stripe", ..Load::on(address, events) };
    load(5000).run();
    let run = load(15_000).run();
    figures.add("qhook: durable 200s, /s", run.rate());
    run.check(
        connect(url)
            .query("SELECT payload FROM events", &[])
            .unwrap()
            .iter()
            .map(|row| id_in(row.get::<_, &str>(0).as_bytes())),
    );
}

pub fn ceiling(figures: &mut Figures) {
    let (folder, port) = (TempDir::new().unwrap(), free_port());
    let file = folder.path().join("events");
    let mut command = tethered(std::env::current_exe().unwrap());
    let (_process, address) = start(
        "the ceiling",
        command.args(["serve-ceiling", &format!("127.0.0.1:{port}")]).arg(&file),
        &folder,
        port,
    );
    let run = Load::on(address, FULL_LOAD).run();
    figures.add("ceiling: durable 200s, /s", run.rate());
    run.check(ids_in(&fs::read(file).unwrap()));
}
