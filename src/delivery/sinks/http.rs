//! Forwarding events to an HTTP endpoint, each in a signed request of its own.

mod message;
mod settings;

use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use http::header::AUTHORIZATION;
use http::{HeaderMap, StatusCode};
use jiff::Timestamp;
pub use message::Composer;
pub use settings::{DEFAULT_SCHEME, Http, HttpPolicy, Signing};

use super::SinkContext;
use crate::delivery::sink::{Connection, EndpointPolicy, Fault, Outgoing, Reply, Services, Sink};
use crate::model::event::Format;
use crate::model::finding::Finding;
use crate::model::request::Request;
use crate::net::client::{self, Answer, Client, Options};
use crate::net::oauth::Tokens;
use crate::net::reachability;
use crate::net::secret_headers::{self, WITHHELD};
use crate::store::{Attempt, Sent};
use crate::support::sha256;
use crate::support::toml_reader::Table;

struct Forwarder {
    composer: Composer,
    client: Client,
    tokens: Option<Tokens>,
}

pub(super) fn read(table: &mut Table<'_>, around: &SinkContext<'_>) -> Option<Arc<dyn Sink>> {
    Some(Arc::new(Http::read(table, around.context, around.catalog)?))
}

impl Http {
    fn forwarder(&self) -> Forwarder {
        let HttpPolicy { endpoint, trust, client_certificate, egress, uses_proxy } =
            self.policy.clone();
        let timeout = endpoint.timeout;
        let client =
            Client::new(Options { timeout, trust, client_certificate, egress, uses_proxy });
        let tokens = self.oauth2.clone().map(Tokens::new);
        Forwarder { composer: self.composer.clone(), client, tokens }
    }
}

#[async_trait]
impl Sink for Http {
    async fn connect(&self, _: &Services) -> Result<Arc<dyn Connection>, String> {
        Ok(Arc::new(self.forwarder()))
    }

    async fn examine(&self) -> Vec<Finding> {
        let Forwarder { composer: Composer { url, .. }, client, tokens } = self.forwarder();
        let answer = client.send(reachability::probe(url.as_str()), 0).await;
        let mut findings = reachability::findings(&url, answer.map(|it| (it.status, it.headers)));
        if let Some(tokens) = tokens {
            findings.push(match tokens.get(&client, None).await {
                Ok(_) => Finding::Works("the OAuth server gives a token".into()),
                Err(error) => {
                    Finding::of_error(error, "correct token_url, client_id and client_secret")
                }
            });
        }
        findings
    }

    fn takes_originals(&self) -> bool {
        self.composer.format == Format::Original
    }

    fn signs_as(&self) -> Option<&str> {
        Some(&self.composer.signing.as_ref()?.provider)
    }

    fn endpoint_policy(&self) -> Option<&EndpointPolicy> {
        Some(&self.policy.endpoint)
    }

    /// A 24-bit digest of the URL, which is too short to reveal a credential in it.
    fn address(&self) -> i64 {
        let [a, b, c, ..] = sha256(&[self.composer.url.as_str()]);
        i32::from_be_bytes([0, a, b, c]).into()
    }
}

#[async_trait]
impl Connection for Forwarder {
    async fn send(&self, batch: &[Outgoing]) -> Result<Vec<Reply>, String> {
        let mut replies = Vec::new();
        for outgoing in batch {
            replies.push(self.forward(outgoing).await);
        }
        Ok(replies)
    }
}

impl Forwarder {
    async fn forward(&self, Outgoing { message, attempt, trace, .. }: &Outgoing) -> Reply {
        let (at, started) = (Timestamp::now(), Instant::now());
        let mut request = self.composer.compose(message, *attempt, *trace);
        let answer = match &mut request {
            Ok(request) => self.ask(request).await,
            Err(reason) => Err(Reply::failed(Fault::Unsendable, &*reason)),
        };
        let (reply, answer) =
            answer.map_or_else(|reply| (reply, None), |answer| (judge(&answer), Some(answer)));
        let (headers, body) =
            request.map_or((HeaderMap::new(), None), |it| (it.headers, Some(it.body)));
        let shown = headers.iter().map(|(name, value)| match value.is_sensitive() {
            true => (name.to_string(), WITHHELD.into()),
            false => (name.to_string(), Attempt::start_of(value.as_bytes())),
        });
        let attempt = Attempt {
            at: at.into(),
            source: message.source.clone(),
            event_id: message.id.clone(),
            kind: message.kind.clone(),
            status: answer.as_ref().map(|answer| answer.status.as_u16()),
            ok: reply.failure.is_none(),
            duration_ms: started.elapsed().as_millis().try_into().unwrap_or(u64::MAX),
            error: reply.failure.clone().map(|(_, reason)| reason),
            request: Sent {
                url: self.composer.url.origin().ascii_serialization(),
                headers: shown.collect(),
                body: body.map(|body| Attempt::start_of(&body)),
            },
            response: answer
                .map(|it| Attempt::start_of(&secret_headers::hide_echoes(&it.body, &headers))),
        };
        Reply { attempt: Some(attempt.into()), ..reply }
    }

    /// Sends the request. If its OAuth token is refused, sends it once more with a new one.
    async fn ask(&self, request: &mut Request) -> Result<Answer, Reply> {
        let mut refused = None;
        loop {
            if let Some(tokens) = &self.tokens {
                let token = tokens.get(&self.client, refused.as_ref()).await;
                request.headers.insert(
                    AUTHORIZATION,
                    token.map_err(|it| Reply::failed(Fault::Destination, it))?,
                );
            }
            let answer =
                self.client.send(request.to_http(self.composer.base()), Attempt::KEPT_BYTES).await;
            let answer =
                answer.map_err(|error| Reply::failed(fault_of(&error), error.to_string()))?;
            if answer.status != StatusCode::UNAUTHORIZED
                || self.tokens.is_none()
                || refused.is_some()
            {
                return Ok(answer);
            }
            refused = request.headers.get(AUTHORIZATION).cloned();
        }
    }
}

fn judge(answer: &Answer) -> Reply {
    let (status, retry_after) = (&answer.status, answer.retry_after());
    let fault = match *status {
        _ if status.is_success() => return Reply::taken(),
        StatusCode::GONE => Fault::Gone,
        StatusCode::TOO_MANY_REQUESTS => Fault::Destination,
        StatusCode::SERVICE_UNAVAILABLE if retry_after.is_some() => Fault::Destination,
        _ if status.is_client_error() => Fault::Event,
        _ => Fault::Unclear,
    };
    let note = if status.is_redirection() { ", and redirects are not followed" } else { "" };
    Reply {
        retry_after: retry_after.unwrap_or_default(),
        ..Reply::failed(fault, format!("answered {status}{note}"))
    }
}

fn fault_of(error: &client::Error) -> Fault {
    use client::Error::{Broken, Connect, Egress, Invalid, TimedOut, TooLarge};
    match error {
        Invalid | Egress(_) | Connect(_) => Fault::Destination,
        Broken(_) | TimedOut(_) | TooLarge(_) => Fault::Unclear,
    }
}
