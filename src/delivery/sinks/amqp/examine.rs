//! Trying a broker for `hookward doctor`: logging in, declaring, and publishing.

use lapin::protocol::AMQPSoftError;
use lapin::{BasicProperties, Connection};
use tokio::time::timeout;

use super::broker::Broker;
use super::error::{Error, soft_error};
use super::settings::Amqp;
use super::{CONNECT_WITHIN, message, topology};
use crate::model::finding::Finding;

const GRANT: &str = "give the user the permissions that docs/tasks/rabbitmq.md lists";

pub async fn examine(broker: &Broker, settings: &Amqp) -> Finding {
    let fails = |error: Error, fix| Finding::of_error(format!("{broker}: {error}"), fix);
    let steps = async {
        let connection = match broker.connect(settings.ca.clone()).await {
            Ok(connection) => connection,
            Err(error) if error.to_string().contains("ACCESS_REFUSED") => {
                return fails(
                    error.into(),
                    "correct the user and password in the URL. The user guest can log in only from the broker's own machine",
                );
            }
            Err(error) if error.to_string().contains("NOT_ALLOWED") => {
                return fails(
                    error.into(),
                    "correct the virtual host at the end of the URL, or give the user permissions on it",
                );
            }
            Err(error) => {
                return fails(
                    error.into(),
                    "start the broker, or correct the host and port in the URL",
                );
            }
        };
        let tried = match topology::establish(&connection, settings).await {
            Ok(()) => publish_nothing(&connection, settings).await,
            Err(error) => Err(error),
        };
        let _ = connection.close(200, "done".into()).await;
        match tried {
            Ok(()) => Finding::Works(format!(
                "{broker} has the queues, and lets this user publish to {}",
                settings.exchange
            )),
            Err(error) if soft_error(&error) == Some(AMQPSoftError::ACCESSREFUSED) => {
                fails(error.into(), GRANT)
            }
            Err(error) if soft_error(&error).is_some() => fails(Error::Topology(error), ""),
            Err(error) => fails(error.into(), "look in the broker's log"),
        }
    };
    let fix =
        "check the host, port and firewall, and whether the broker has a memory or disk alarm";
    timeout(CONNECT_WITHIN, steps).await.unwrap_or_else(|_| fails(Error::Silent, fix))
}

/// The broker checks permissions when a message is published, and the rollback keeps it from any queue.
async fn publish_nothing(connection: &Connection, settings: &Amqp) -> lapin::Result<()> {
    let channel = connection.create_channel().await?;
    channel.tx_select().await?;
    let (exchange, key) =
        (settings.exchange.as_str(), settings.routing_key.render("hookward", "hookward.test"));
    channel
        .basic_publish(
            exchange.into(),
            message::fit(&key),
            Default::default(),
            &[],
            BasicProperties::default(),
        )
        .await?;
    channel.tx_rollback().await
}
