//! Bringing what consumers gave up on back into the store.
//!
//! A message leaves the dead queue only once the store has committed it as dead, or the broker has
//! confirmed a copy in the queue for unknown ones. A crash in between can only repeat the step.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use lapin::message::Delivery;
use lapin::options::BasicPublishOptions;
use lapin::types::{AMQPValue, FieldTable};
use lapin::{Channel, Confirmation, Connection};
use serde::Deserialize;
use tokio::time::{MissedTickBehavior, interval, sleep};
use tracing::{error, warn};

use super::error::Error;
use super::settings::Amqp;
use super::topology;
use crate::delivery::sink::Services;
use crate::model::reference;
use crate::model::search::DeadLetter;
use crate::store::{self, Collected};
use crate::support::text;

/// A consumer may set these on a message before it rejects it. docs/tasks/consuming.md says how.
const REASON_HEADER: &str = "handler-reason";
const RETRIES_HEADER: &str = "handler-retries";

const AT_ONCE: u16 = 32;
const LOOK_AGAIN_EVERY: Duration = Duration::from_millis(500);
const RESTART_AFTER: Duration = Duration::from_secs(10);

pub struct Collector {
    pub connection: Arc<Connection>,
    pub settings: Amqp,
    pub services: Services,
}

impl Collector {
    /// A failure here must not stop publishing, so it is logged and tried again.
    pub async fn run(self) {
        loop {
            let Err(error) = self.consume().await;
            if self.connection.status().connected() {
                warn!(destination = self.services.meters.name(), %error, "cannot collect dead letters; they stay in their queue");
            }
            sleep(RESTART_AFTER).await;
        }
    }

    async fn consume(&self) -> Result<std::convert::Infallible, Error> {
        let channel = topology::confirming_channel(&self.connection).await?;
        let [dead, _] = topology::side_queues(&self.settings);
        channel.basic_qos(AT_ONCE, Default::default()).await?;
        let mut messages = channel
            .basic_consume(dead.into(), "".into(), Default::default(), Default::default())
            .await?;
        let (mut waiting, mut ticks) = (Vec::new(), interval(LOOK_AGAIN_EVERY));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let due = tokio::select! {
                message = messages.next() => vec![message.ok_or(Error::Lost)??],
                _ = ticks.tick(), if !waiting.is_empty() => std::mem::take(&mut waiting),
            };
            for message in due {
                match self.collect(&message).await {
                    Ok(Collected::Dead) => {}
                    Ok(Collected::Unknown) if self.set_aside(&channel, &message).await? => {}
                    // The store has logged its own failure.
                    Ok(Collected::NotYet | Collected::Unknown) | Err(_) => {
                        waiting.push(message);
                        continue;
                    }
                }
                message.ack(Default::default()).await?;
            }
        }
    }

    /// A message is ours only if the store would send the very same bytes.
    async fn collect(&self, message: &Delivery) -> store::Result<Collected> {
        #[derive(Deserialize)]
        struct Named {
            source: String,
            id: String,
        }
        let Services { store, meters } = &self.services;
        let (Ok(Named { source, id }), Some(letter)) =
            (serde_json::from_slice(&message.data), self.read_headers(message))
        else {
            return Ok(Collected::Unknown);
        };
        let found = store.find(&source, &id).await?;
        let Some(record) = found.filter(|it| it.envelope.to_bytes() == message.data) else {
            return Ok(Collected::Unknown);
        };
        let collected =
            store.collect_dead_letter(record.summary.seq, meters.name(), &letter).await?;
        if collected == Collected::Dead {
            meters.dead.inc();
            // The reason is left out, since another team's consumer may quote the payload in it.
            error!(
                destination = meters.name(),
                source,
                id = text::clip(&id, 128),
                booking_id =
                    reference::booking_in(&record.envelope.head).map(|it| text::clip(it, 128)),
                queue = letter.queue,
                "a consumer gave up on this event, so its delivery is dead"
            );
        }
        Ok(collected)
    }

    /// `None` if the broker did not dead-letter it, and so there is no queue to send it back to.
    fn read_headers(&self, message: &Delivery) -> Option<DeadLetter> {
        let headers = message.properties.headers().as_ref()?;
        // The latest death comes first.
        let death =
            headers.inner().get("x-death")?.as_array()?.as_slice().first()?.as_field_table()?;
        let cause = text_in(death, "reason")?;
        let (tries, brokers_reason) = match cause.as_str() {
            "delivery_limit" => (
                self.settings.delivery_limit,
                "it was never acknowledged, and reached the delivery limit",
            ),
            "rejected" => {
                (number_in(headers, RETRIES_HEADER).unwrap_or(0), "the consumer rejected it")
            }
            "expired" => (0, "it expired in the queue"),
            other => (0, other),
        };
        let given = text_in(headers, REASON_HEADER).filter(|_| cause == "rejected");
        Some(DeadLetter {
            // Anyone who can publish can write this header, and it must be usable as a queue's name.
            queue: text_in(death, "queue").filter(|name| (1..=255).contains(&name.len()))?,
            count: tries.saturating_add(1),
            reason: given.unwrap_or_else(|| brokers_reason.to_owned()),
        })
    }

    /// Returns whether the broker took the copy.
    async fn set_aside(&self, channel: &Channel, message: &Delivery) -> lapin::Result<bool> {
        let queue = topology::unknown_queue(&self.settings);
        let options = BasicPublishOptions { mandatory: true, immediate: false };
        let (key, properties) = (message.routing_key.clone(), lasting(&message.properties));
        let confirm =
            channel.basic_publish(queue.as_str().into(), key, options, &message.data, properties);
        let is_taken = matches!(confirm.await?.await?, Confirmation::Ack(None));
        if is_taken {
            warn!(
                destination = self.services.meters.name(),
                queue,
                "a dead letter matches no replayable event in the store, so it was moved to this queue"
            );
        }
        Ok(is_taken)
    }
}

/// The properties without an expiry, and without a user id, which the broker takes only from that user.
fn lasting(all: &lapin::BasicProperties) -> lapin::BasicProperties {
    let mut kept = lapin::BasicProperties::default().with_delivery_mode(2);
    macro_rules! keep {
        ($($get:ident $set:ident,)*) => {$(
            if let Some(value) = all.$get() {
                kept = kept.$set(value.to_owned());
            }
        )*};
    }
    keep! {
        headers with_headers, content_type with_content_type, content_encoding with_content_encoding,
        priority with_priority, correlation_id with_correlation_id, reply_to with_reply_to,
        message_id with_message_id, timestamp with_timestamp, kind with_type, app_id with_app_id,
    }
    kept
}

fn text_in(table: &FieldTable, name: &str) -> Option<String> {
    let bytes = table.inner().get(name)?.as_long_string()?.as_bytes();
    Some(text::clip(&String::from_utf8_lossy(bytes), 512).to_owned())
}

/// Client libraries choose different widths for a small integer.
fn number_in(table: &FieldTable, name: &str) -> Option<u32> {
    match *table.inner().get(name)? {
        AMQPValue::LongLongInt(number) => number.try_into().ok(),
        AMQPValue::LongInt(number) => number.try_into().ok(),
        AMQPValue::ShortInt(number) => number.try_into().ok(),
        AMQPValue::ShortShortInt(number) => number.try_into().ok(),
        _ => None,
    }
}
