//! A quorum queue, seen from outside the gateway.

use std::collections::HashMap;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use lapin::BasicProperties;
use lapin::options::BasicAckOptions;
use lapin::types::{AMQPValue, FieldTable, ShortString};

use crate::event::id_in;
use crate::support::broker::{Broker, Client, block_on};
use crate::{STEADY_LOAD, STEADY_PACE};

pub fn declare(client: &Client, queue: &str) {
    let mut arguments = FieldTable::default();
    arguments.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
    client.declare_queue(queue, arguments);
}

/// Publishes events numbered from 0, as large as the gateway's. Returns when the first was due.
pub fn fill_steadily(client: &Client, queue: &str) -> Instant {
    let started = Instant::now();
    block_on(async {
        for number in 0..STEADY_LOAD as u32 {
            tokio::time::sleep_until((started + STEADY_PACE * number).into()).await;
            let body = format!("evt_{number:016x}{:2500}", "");
            let persistent = BasicProperties::default().with_delivery_mode(2);
            let (exchange, options) = ("".into(), Default::default());
            let publish = client.channel.basic_publish(
                exchange,
                queue.into(),
                options,
                body.as_bytes(),
                persistent,
            );
            publish.await.unwrap();
        }
    });
    started
}

/// Consumes `count` messages and deletes the queue. Returns when each event arrived.
pub fn take(queue: &str, count: usize) -> HashMap<u64, Instant> {
    consume(queue, count).join().unwrap()
}

/// The same in the background. It has subscribed by the time this returns.
pub fn consume(queue: &str, count: usize) -> JoinHandle<HashMap<u64, Instant>> {
    let (client, queue) = (Broker::shared().client(), ShortString::from(queue));
    block_on(client.channel.basic_qos(1000, Default::default())).unwrap();
    let (options, arguments) = Default::default();
    let subscribe = client.channel.basic_consume(queue.clone(), "".into(), options, arguments);
    let mut messages = block_on(subscribe).unwrap();
    let consume = async move {
        let (client, mut arrivals) = (client, HashMap::new());
        for _ in 0..count {
            let message = tokio::time::timeout(Duration::from_mins(1), messages.next()).await;
            let message = message.expect("a message is missing").unwrap().unwrap();
            arrivals.insert(id_in(&message.data), Instant::now());
            if message.delivery_tag % 100 == 0 {
                message.ack(BasicAckOptions { multiple: true }).await.unwrap();
            }
        }
        client.channel.queue_delete(queue, Default::default()).await.unwrap();
        arrivals
    };
    thread::spawn(|| block_on(consume))
}
