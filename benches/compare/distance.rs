//! Delivery with the database or the broker far away.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::event::id_in;
use crate::figures::Figures;
use crate::load::{Load, Run};
use crate::machine::{self, Database};
use crate::ours::NO_LIMIT;
use crate::queue;
use crate::support::broker::Broker;
use crate::support::endpoint::Endpoint;
use crate::support::gateway::{Gateway, Setup};
use crate::support::postgres::Postgres;
use crate::support::process::listener;
use crate::support::rig::{destination, new_exchange};

pub fn far_database(figures: &mut Figures) {
    for (name, round_trip) in
        [("HTTP, database next door: /s", 0), ("HTTP, database 3 ms away: /s", 3)]
    {
        let (database, endpoint) = (Database::new(), Endpoint::start());
        let config = format!(
            "{NO_LIMIT}destinations.app = {{ type = 'http', url = '{}', secrets = 'whsec_c2VjcmV0IG9mIHRoZSBiZW5jaG1hcms=' }}",
            endpoint.url
        );
        let near = Setup::new(&config).on_postgres(&database.url);
        let backlog = pile_up(&near, "app", 20_000);
        let port = Postgres::shared().port;
        let port =
            if round_trip == 0 { port } else { delaying(port, Duration::from_millis(round_trip)) };
        figures.add(name, drain(&[near.through(&[port]).start()], "app", &backlog));
        backlog.check(endpoint.received().iter().map(|request| id_in(&request.body)));
    }
}

pub fn far_broker(figures: &mut Figures) {
    let port = delaying(Broker::shared().nodes[0].port, Duration::from_millis(10));
    for (name, gateways) in
        [("broker 10 ms away, one gateway: /s", 1), ("broker 10 ms away, three gateways: /s", 3)]
    {
        let (database, exchange) = (Database::new(), new_exchange());
        let rabbitmq = destination(&format!("'amqp://127.0.0.1:{port}'"), &exchange);
        let config = format!("{NO_LIMIT}{rabbitmq}destinations.rabbitmq.partitions = {gateways}");
        let setup = Setup::new(&config).on_postgres(&database.url);
        let backlog = pile_up(&setup, "rabbitmq", 50_000);
        let fleet = Vec::from_iter((0..gateways).map(|_| setup.start()));
        figures.add(name, drain(&fleet, "rabbitmq", &backlog));
        backlog
            .check(queue::take(&format!("{exchange}.booking"), backlog.answers.len()).into_keys());
    }
}

/// Stores events for a paused destination.
fn pile_up(setup: &Setup, destination: &str, events: usize) -> Run {
    let mut gateway = setup.start();
    gateway.wait_for_destinations();
    gateway.post(&format!("destinations/{destination}/pause"), json!({}));
    let run = Load::on(gateway.public, events).run();
    gateway.stop();
    run
}

/// The rate from resuming the destination until all is recorded as delivered.
fn drain(fleet: &[Gateway], destination: &str, backlog: &Run) -> f64 {
    fleet.iter().for_each(Gateway::wait_for_destinations);
    machine::settle();
    let started = Instant::now();
    fleet[0].post(&format!("destinations/{destination}/resume"), json!({}));
    // Asking the gateway would make it count the whole backlog each time.
    let mut database = fleet[0].setup.database().unwrap();
    let pending = "SELECT min(destination) FROM deliveries WHERE state = 'pending'";
    while database.query_one(pending, &[]).unwrap().get::<_, Option<&str>>(0).is_some() {
        assert!(started.elapsed() < Duration::from_mins(2), "the backlog does not drain");
        thread::sleep(Duration::from_millis(50));
    }
    backlog.answers.len() as f64 / started.elapsed().as_secs_f64()
}

/// The port of a relay to `server` that adds `round_trip`, half in each direction.
fn delaying(server: u16, round_trip: Duration) -> u16 {
    let (listener, port) = listener();
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let server = TcpStream::connect(("127.0.0.1", server)).unwrap();
            carry(client.try_clone().unwrap(), server.try_clone().unwrap(), round_trip / 2);
            carry(server, client, round_trip / 2);
        }
    });
    port
}

/// On threads, since tokio's timers count in whole milliseconds.
fn carry(mut from: TcpStream, mut to: TcpStream, delay: Duration) {
    to.set_nodelay(true).unwrap();
    let (sender, in_transit) = mpsc::channel();
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 20];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let _ = sender.send((Instant::now() + delay, buffer[..length].to_vec()));
        }
    });
    thread::spawn(move || {
        for (due, bytes) in in_transit {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            let _ = to.write_all(&bytes);
        }
        to.shutdown(Shutdown::Both)
    });
}
