//! What can go wrong with a broker, and how to read its refusals.

use lapin::ErrorKind;
use lapin::protocol::{AMQPErrorKind, AMQPSoftError};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "{0}; change the broker or the configuration so that they agree, or see `declare` in docs/tasks/rabbitmq.md"
    )]
    Topology(lapin::Error),
    #[error("the broker did not answer in time")]
    Silent,
    #[error("the connection was lost")]
    Lost,
    #[error("{}", in_plain_words(.0))]
    Amqp(#[from] lapin::Error),
}

/// The kind of error that closes a channel and leaves the connection open.
pub fn soft_error(error: &lapin::Error) -> Option<AMQPSoftError> {
    match error.kind() {
        ErrorKind::ProtocolError(error) => match error.kind() {
            AMQPErrorKind::Soft(kind) => Some(kind.clone()),
            AMQPErrorKind::Hard(_) => None,
        },
        _ => None,
    }
}

fn in_plain_words(error: &lapin::Error) -> String {
    match error.kind() {
        _ if error.to_string().contains("CaUsedAsEndEntity") => {
            "its certificate is marked as an authority's; make it again with -addext basicConstraints=critical,CA:FALSE".into()
        }
        _ if error.to_string().contains("InvalidContentType") => {
            "it does not speak TLS on this port; use amqp://, or the broker's TLS port, usually 5671".into()
        }
        ErrorKind::IOError(cause) if cause.raw_os_error().is_some() => cause.kind().to_string(),
        _ => error.to_string(),
    }
}

/// Brokers answer 406 for many reasons, such as LavinMQ's "Server low on disk space". Only the text
/// tells them apart. RabbitMQ and LavinMQ word this one differently, but both use these phrases.
pub fn is_about_size(error: &lapin::Error) -> bool {
    let text = error.to_string();
    text.contains("message size ") && text.contains(" larger than ")
}
