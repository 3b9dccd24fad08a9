//! Appending events to a Redis stream.

mod node;
mod recent;
mod settings;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use node::{Error, Node};
use recent::Recent;
use redis::{Cmd, cmd};
use settings::Redis;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep_until};
use tracing::warn;

use super::SinkContext;
use crate::delivery::sink::{Connection, Fault, Outgoing, Reply, Services, Sink};
use crate::model::finding::Finding;
use crate::support::toml_reader::Table;

const CHECK_EVERY: Duration = Duration::from_secs(2);

struct Stream {
    settings: Redis,
    /// Outlasts a connection, and is filled only with Sentinel.
    recent: Arc<parking_lot::Mutex<Recent>>,
}

struct Appender {
    settings: Redis,
    recent: Arc<parking_lot::Mutex<Recent>>,
    node: Node,
    /// Kept here because `broken` is cancelled whenever the scheduler wakes, which would restart a local timer.
    check_at: Instant,
}

pub fn read(
    table: &mut Table<'_>,
    SinkContext { context, .. }: &SinkContext<'_>,
) -> Option<Arc<dyn Sink>> {
    Some(Arc::new(Stream { settings: Redis::read(table, context)?, recent: Arc::default() }))
}

impl PartialEq for Stream {
    fn eq(&self, other: &Self) -> bool {
        self.settings == other.settings
    }
}

#[async_trait]
impl Sink for Stream {
    async fn connect(&self, services: &Services) -> Result<Arc<dyn Connection>, String> {
        let (settings, recent) = (self.settings.clone(), Arc::clone(&self.recent));
        let (node, check_at) = (Node::find(&settings).await?, Instant::now() + CHECK_EVERY);
        let mut appender = Appender { settings, recent, node, check_at };
        let master = appender.node.address();
        if self.recent.lock().master != master {
            let again = self.recent.lock().entries();
            appender.append_all(&again).await?;
            self.recent.lock().master = master;
            if !again.is_empty() {
                warn!(
                    destination = services.meters.name(),
                    events = again.len(),
                    "Redis has a new master, so the events of the last seconds were appended again"
                );
            }
        }
        Ok(Arc::new(Mutex::new(appender)))
    }

    async fn examine(&self) -> Vec<Finding> {
        vec![match Node::find(&self.settings).await {
            Ok(_) => {
                Finding::Works(format!("Redis lets this user append to {}", self.settings.stream))
            }
            Err(error) => {
                Finding::of_error(error, "start Redis, or correct the URL and its password")
            }
        }]
    }
}

#[async_trait]
impl Connection for Mutex<Appender> {
    async fn send(&self, batch: &[Outgoing]) -> Result<Vec<Reply>, String> {
        let mut appender = self.lock().await;
        if Instant::now() >= appender.check_at {
            appender.check().await?;
        }
        let replies = appender.append_all(batch).await?;
        if appender.settings.sentinel.is_some() {
            let mut recent = appender.recent.lock();
            batch.iter().for_each(|outgoing| recent.add(outgoing));
        }
        Ok(replies)
    }

    async fn broken(&self) -> String {
        let mut appender = self.lock().await;
        loop {
            sleep_until(appender.check_at).await;
            if let Err(error) = appender.check().await {
                return error;
            }
        }
    }
}

impl Appender {
    async fn append_all(&mut self, batch: &[Outgoing]) -> Result<Vec<Reply>, String> {
        let (mut appends, mut replies) = (Vec::new(), Vec::new());
        for outgoing in batch {
            replies.push(match self.append(outgoing) {
                Ok(append) => {
                    appends.push(append);
                    Reply::taken()
                }
                Err(reason) => Reply::failed(Fault::Unsendable, reason),
            });
        }
        if !appends.is_empty() {
            let added = self.node.add_all(&appends).await;
            added.map_err(|error| format!("Redis did not take the events: {error}"))?;
        }
        Ok(replies)
    }

    fn append(&self, Outgoing { message, trace, .. }: &Outgoing) -> Result<Cmd, &'static str> {
        let Redis { stream, max_len, format, .. } = &self.settings;
        let ((body, _), mut append) = (message.body(*format)?, cmd("XADD"));
        append.arg(stream).arg(max_len.map(|length| ("MAXLEN", length))).arg("*");
        append.arg(&[("id", &message.id), ("source", &message.source), ("type", &message.kind)]);
        append.arg("event").arg(&body[..]).arg("traceparent").arg(trace.to_string());
        Ok(append)
    }

    /// A master that Sentinel has replaced may go on taking events, which are lost when it learns of that.
    async fn check(&mut self) -> Result<(), String> {
        let alive = self.node.ping().await;
        alive.map_err(|error: Error| format!("Redis does not answer a PING: {error}"))?;
        if let Some(Ok(master)) = node::master_by_sentinel(&self.settings).await {
            if !self.node.is_at(&master) {
                return Err("Sentinel names another master".into());
            }
            self.recent.lock().forget_old();
        }
        self.check_at = Instant::now() + CHECK_EVERY;
        Ok(())
    }
}
