//! Every way a webhook request can end, and the answer that each gets.

use std::sync::Arc;
use std::time::Duration;

use http::header::ALLOW;
use http::{HeaderValue, Method, StatusCode};
use serde::Serialize;

use super::proxy::Forward;
use crate::model::event::Event;
use crate::net::server::BodyError;
use crate::net::server::response::{self, Response};
use crate::provider::FixedResponse;
use crate::provider::payload::{
    Excess, MAX_BATCH_GROWTH, MAX_EVENTS, MAX_UNPROVED_VALUES, Unparsable,
};
use crate::provider::source::Source;
use crate::provider::verify::VerifyError;
use crate::rejections::{Refusal, UNKNOWN_SOURCE};
use crate::store::{self, Admitted};
use crate::support::json::MAX_DEPTH;

pub const ACCEPTED: &str = "accepted";
pub const DUPLICATE: &str = "duplicate";

/// The outcomes that dashboards and alerts expect from every source.
pub const OUTCOMES: &[&str] = &[
    ACCEPTED,
    DUPLICATE,
    "missing_signature",
    "invalid_signature",
    "outside_replay_window",
    "address_not_allowed",
    "timeout",
    "body_too_large",
    "rate_limited",
    "key_unavailable",
    "unavailable",
];

pub enum Accepted {
    Events {
        events: Arc<[Event]>,
        outcomes: Vec<Admitted>,
        unparsable: Option<Unparsable>,
        forward: Option<Box<Forward>>,
    },
    Handshake(Response),
    /// Providers send these to test the endpoint.
    EmptyBatch,
}

impl Accepted {
    pub fn outcome(&self) -> &'static str {
        match self {
            Self::Events { outcomes, .. } if outcomes.iter().any(Admitted::is_stored) => ACCEPTED,
            Self::Events { .. } => DUPLICATE,
            Self::Handshake(_) | Self::EmptyBatch => "handshake",
        }
    }
}

impl Refusal {
    fn respond(self, source: &Source) -> Response {
        let wording = &source.provider.refusal;
        let error = |status, text: &str| response::error(status, self.code(), text);
        let unproven = |theirs: &Option<String>, ours| {
            error(wording.status, theirs.as_deref().unwrap_or(ours))
        };
        match self {
            Self::AddressNotAllowed => {
                error(StatusCode::FORBIDDEN, "This address may not send to this source")
            }
            Self::MethodNotAllowed => method_not_allowed(
                &Vec::from_iter(source.provider.methods.iter().map(Method::as_str)).join(", "),
            ),
            Self::UnsupportedEncoding => error(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "The Content-Encoding must be gzip, deflate, br or absent",
            ),
            Self::TooSlow => error(StatusCode::REQUEST_TIMEOUT, "The body took too long to arrive"),
            Self::TooLarge => error(
                StatusCode::PAYLOAD_TOO_LARGE,
                &format!("The body is over {} bytes", source.max_body),
            ),
            Self::BrokenBody => {
                error(StatusCode::BAD_REQUEST, "The body ended early or its chunks are malformed")
            }
            Self::MissingSignature => unproven(&wording.missing, "Missing signature"),
            Self::InvalidSignature => unproven(&wording.invalid, "Invalid signature"),
            Self::Untimely => {
                unproven(&wording.invalid, "The signed time is outside the replay window")
            }
            Self::TooDeep => error(
                StatusCode::UNPROCESSABLE_ENTITY,
                &format!("The body is nested more than {MAX_DEPTH} levels deep"),
            ),
            Self::TooManyEvents => error(
                StatusCode::UNPROCESSABLE_ENTITY,
                &format!(
                    "The batch has more than {MAX_EVENTS} events, or would expand by over {} MiB when split into events",
                    MAX_BATCH_GROWTH >> 20
                ),
            ),
            Self::TooManyValues => error(
                StatusCode::UNPROCESSABLE_ENTITY,
                &format!(
                    "A body that is signed field by field may have at most {MAX_UNPROVED_VALUES} values"
                ),
            ),
            Self::RateLimited(wait) => response::retry_after(
                error(StatusCode::TOO_MANY_REQUESTS, "Rate limit exceeded"),
                wait,
            ),
            Self::KeyUnavailable => response::retry_after(
                error(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "The key that signed this cannot be fetched now",
                ),
                Duration::from_secs(5),
            ),
            Self::Unavailable => response::unavailable(),
        }
    }
}

pub fn respond(source: &Source, result: Result<Accepted, Refusal>) -> Response {
    #[derive(Serialize)]
    struct Received {
        received: bool,
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        duplicate: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        warning: Option<String>,
    }
    let (duplicate, warning) = match result {
        Ok(accepted) if accepted.outcome() == DUPLICATE => (true, None),
        Ok(Accepted::Events { unparsable, .. }) => {
            (false, unparsable.map(|cause| cause.to_string()))
        }
        Ok(Accepted::EmptyBatch) => (false, None),
        Ok(Accepted::Handshake(response)) => return response,
        Err(refusal) => return refusal.respond(source),
    };
    match &source.provider.reply {
        Some(reply) => fixed(reply),
        None => response::json(StatusCode::OK, &Received { received: true, duplicate, warning }),
    }
}

pub fn fixed(reply: &FixedResponse) -> Response {
    response::with_type(reply.status, reply.content_type.clone(), reply.body.clone())
}

pub fn unknown_source() -> Response {
    response::error(StatusCode::NOT_FOUND, UNKNOWN_SOURCE, "No source of this name is configured")
}

pub fn method_not_allowed(allowed: &str) -> Response {
    let mut response = response::error(
        StatusCode::METHOD_NOT_ALLOWED,
        Refusal::MethodNotAllowed.code(),
        &format!("Use {allowed}"),
    );
    response.headers_mut().extend(HeaderValue::from_str(allowed).map(|it| (ALLOW, it)));
    response
}

impl From<BodyError> for Refusal {
    fn from(error: BodyError) -> Self {
        match error {
            BodyError::TooLarge => Self::TooLarge,
            BodyError::TooSlow => Self::TooSlow,
            BodyError::Broken => Self::BrokenBody,
            BodyError::Overloaded => Self::Unavailable,
        }
    }
}

impl From<VerifyError> for Refusal {
    fn from(reason: VerifyError) -> Self {
        match reason {
            VerifyError::Missing => Self::MissingSignature,
            VerifyError::Invalid => Self::InvalidSignature,
            VerifyError::KeyUnavailable => Self::KeyUnavailable,
            VerifyError::Excess(excess) => excess.into(),
            VerifyError::Untimely(_) => Self::Untimely,
        }
    }
}

impl From<Excess> for Refusal {
    fn from(excess: Excess) -> Self {
        match excess {
            Excess::Depth => Self::TooDeep,
            Excess::Events => Self::TooManyEvents,
            Excess::Values => Self::TooManyValues,
        }
    }
}

impl From<store::Error> for Refusal {
    fn from(_: store::Error) -> Self {
        Self::Unavailable
    }
}
