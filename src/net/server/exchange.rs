//! One request and its answer, with a deadline on every wait for the client.

use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, EXPECT};
use http::request::Parts;
use http::{HeaderValue, Method, StatusCode, Version};
use pingora_core::protocols::Stream;
use pingora_core::protocols::http::ServerSession;
use pingora_http::ResponseHeader;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::pool::{Permit, Pool};
use super::response::Response;

/// Charged for a request besides its bytes, so that many small ones are bounded too.
const REQUEST_OVERHEAD: usize = 4 << 10;
const WRITE_WITHIN: Duration = Duration::from_secs(10);
const LINGER_FOR: Duration = Duration::from_secs(5);
const LINGER_BYTES: usize = 256 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BodyError {
    TooLarge,
    TooSlow,
    /// The client hung up, or its chunks were malformed.
    Broken,
    Overloaded,
}

pub struct Exchange {
    /// Boxed, since it is large and changes hands often.
    session: Box<ServerSession>,
    peer: IpAddr,
    body_timeout: Duration,
    /// `None` when there is no room for this request.
    buffer: Option<Permit>,
    connection_evicted: CancellationToken,
    /// Whether the client asked for keep-alive. pingora forgets this upon sending "100 Continue".
    keep_alive: bool,
    /// Whether the client is likely to be sending a body that we have not read.
    is_uploading: bool,
}

impl Exchange {
    pub(super) async fn new(
        session: Box<ServerSession>,
        peer: IpAddr,
        body_timeout: Duration,
        buffers: Option<&Arc<Pool>>,
        connection_evicted: CancellationToken,
    ) -> Self {
        let head = session.req_header();
        let header_bytes: usize =
            head.headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
        let buffer = match buffers {
            Some(buffers) => buffers.permit(REQUEST_OVERHEAD + header_bytes).await,
            None => None,
        };
        let (keep_alive, is_uploading) =
            (session.get_keepalive().is_some(), !awaits_continue(head));
        Self { session, peer, body_timeout, buffer, connection_evicted, keep_alive, is_uploading }
    }

    pub fn head(&self) -> &Parts {
        self.session.req_header()
    }

    pub fn peer(&self) -> IpAddr {
        self.peer
    }

    pub async fn read_body(&mut self, limit: usize) -> Result<Bytes, BodyError> {
        let declared = self
            .head()
            .headers
            .get(CONTENT_LENGTH)
            .and_then(|length| length.to_str().ok()?.parse().ok());
        if declared.is_some_and(|length: usize| length > limit) {
            return Err(BodyError::TooLarge);
        }
        let evicted = self.buffer.as_ref().ok_or(BodyError::Overloaded)?.evicted().clone();
        let connection_evicted = self.connection_evicted.clone();
        let body = tokio::select! {
            biased;
            body = timeout(self.body_timeout, self.read_chunks(limit)) => body.unwrap_or(Err(BodyError::TooSlow)),
            () = evicted.cancelled() => Err(BodyError::Overloaded),
            () = connection_evicted.cancelled() => Err(BodyError::Overloaded),
        };
        self.is_uploading &= !matches!(body, Err(BodyError::TooSlow | BodyError::Broken));
        self.buffer.iter().for_each(Permit::keep);
        body
    }

    async fn read_chunks(&mut self, limit: usize) -> Result<Bytes, BodyError> {
        if !std::mem::replace(&mut self.is_uploading, true) {
            self.session.write_continue_response().await.map_err(|_| BodyError::Broken)?;
        }
        let mut body = Vec::new();
        while let Some(chunk) =
            self.session.read_request_body().await.map_err(|_| BodyError::Broken)?
        {
            if body.len() + chunk.len() > limit {
                return Err(BodyError::TooLarge);
            }
            // Memory is reserved as bytes arrive, because anyone can declare a huge length for free.
            self.reserve(chunk.len()).await?;
            // An HTTP/2 chunk is copied even if it is the only one, since it keeps a larger buffer alive.
            if body.is_empty() && !self.session.is_http2() && self.session.is_body_done() {
                return Ok(chunk);
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body.into())
    }

    /// Accounts for `bytes` more of memory until this request is answered.
    pub async fn reserve(&mut self, bytes: usize) -> Result<(), BodyError> {
        self.buffer
            .as_mut()
            .ok_or(BodyError::Overloaded)?
            .grow(bytes)
            .await
            .ok_or(BodyError::Overloaded)
    }

    /// Sends `response`, and gives the stream back if it can carry another request.
    pub(super) async fn finish(self, response: Response, close: bool) -> Option<Stream> {
        let Self { mut session, buffer, connection_evicted, keep_alive, is_uploading, .. } = self;
        drop(buffer);
        let is_read = session.is_body_done();
        let reuse = keep_alive && is_read && !close && !connection_evicted.is_cancelled();
        session.set_keepalive(reuse.then_some(0));
        let with_body = session.req_header().method != Method::HEAD;
        let written = pin!(async {
            write(&mut session, response, with_body).await?;
            if is_uploading && !is_read {
                connection_evicted
                    .run_until_cancelled(timeout(LINGER_FOR, discard_body(&mut session)))
                    .await;
            }
            Some(session.finish().await.ok()??.into_parts().0)
        });
        timeout(WRITE_WITHIN, written).await.ok()?
    }
}

/// Answers a request whose header was never read in full.
pub async fn refuse_unread(mut session: Box<ServerSession>, response: Response) {
    session.set_keepalive(None);
    let _ = timeout(Duration::from_secs(1), write(&mut session, response, true)).await;
}

fn awaits_continue(head: &Parts) -> bool {
    head.version == Version::HTTP_11
        && head
            .headers
            .get(EXPECT)
            .is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"))
}

async fn write(session: &mut ServerSession, response: Response, with_body: bool) -> Option<()> {
    let (mut head, body) = response.into_parts();
    if head.status != StatusCode::NO_CONTENT {
        head.headers.insert(CONTENT_LENGTH, HeaderValue::from(body.len()));
    }
    session.write_response_header(Box::new(ResponseHeader::from(head))).await.ok()?;
    if with_body && !body.is_empty() {
        session.write_response_body(body, true).await.ok()?;
    }
    session.finish_body().await.ok()
}

/// Reads and drops the rest of the body. Closing while the client is still sending would reset the
/// connection, and the client would never see the answer.
async fn discard_body(session: &mut ServerSession) {
    let mut discarded = 0;
    while discarded < LINGER_BYTES
        && let Ok(Some(chunk)) = session.read_request_body().await
    {
        discarded += chunk.len();
    }
}
