//! Finding out whether an HTTP server can be reached, without sending it an event.

use bytes::Bytes;
use http::header::DATE;
use http::{HeaderMap, Request, StatusCode};
use jiff::fmt::rfc2822::DateTimeParser;
use url::Url;

use super::client::Error;
use crate::model::finding::Finding;

/// A handler that takes only POST refuses this, which shows that it is there.
pub fn probe(url: &str) -> http::Result<Request<Bytes>> {
    Request::head(url).body(Bytes::new())
}

/// What follows from the answer to a [`probe`]. Only the URL's origin is shown, since the rest may hold a secret.
pub fn findings(url: &Url, answer: Result<(StatusCode, HeaderMap), Error>) -> Vec<Finding> {
    let origin = url.origin().ascii_serialization();
    let (status, headers) = match answer {
        Ok(answer) => answer,
        Err(error) => {
            let fix = "start the server, or correct the URL";
            return vec![Finding::of_error(format!("{origin}: {error}"), fix)];
        }
    };
    let answers = format!("{origin} answers {} to HEAD", status.as_u16());
    let finding = match status.as_u16() {
        300..400 => Finding::doubt(
            answers,
            "redirects are not followed, so use the URL that it redirects to",
        ),
        502..=504 => {
            Finding::fails(answers, "start the application behind that proxy or load balancer")
        }
        _ => Finding::Works(format!(
            "{answers}, so it is reachable. Only an event can show that the path is right"
        )),
    };
    [finding].into_iter().chain(clock(&origin, &headers)).collect()
}

pub fn clock(server: &str, headers: &HeaderMap) -> Option<Finding> {
    let time = DateTimeParser::new().parse_timestamp(headers.get(DATE)?).ok()?;
    Some(Finding::clock(server, time))
}
