//! Deciding what of a refused request may be kept: enough to judge it again, and nothing private.

use http::HeaderName;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, USER_AGENT};

use super::Refusal;
use super::{BodyState, Note};
use crate::config::Config;
use crate::model::request::Request;
use crate::provider::normalize::context;
use crate::provider::payload::Payload;
use crate::provider::source::Source;
use crate::provider::verify::jwt;
use crate::provider::{Coverage, Place, Proof, Provider, Scheme, Scope};
use crate::store::SavedRequest;
use crate::support::json::Path;
use crate::support::text;

const MAX_HEADERS: usize = 64;

/// The parts of the request to keep and, if they are too little for a rescue, the reason.
pub fn of(config: &Config, note: &Note) -> (SavedRequest, Option<&'static str>) {
    let request = &note.request;
    let source = config.sources.get(&*note.source);
    let shows_a_secret = |text: &str| config.secrets.finds_one_in(text);

    // Headers that any provider reads are kept, since the fix may be to choose another provider.
    // The header that carries this source's token never is.
    let is_kept = |name: &HeaderName| {
        let own = source.map(|it| &*it.provider);
        let is_token = |proof: &Proof| {
            proof.coverage() == Coverage::Token
                && proof.carriers().any(|place| is_header(place, name))
        };
        let is_context = source.is_some_and(|source| {
            let place = Place::Header(vec![name.clone()]);
            source.kept.headers.iter().flatten().any(|kept| kept == name)
                && !context::is_credential(source, &place, &[""])
        });
        (is_context || own.into_iter().chain(config.catalog.iter()).any(|it| is_needed(it, name)))
            && !own.is_some_and(|it| it.proofs.iter().any(is_token))
    };
    let header = |(name, value): (&HeaderName, &http::HeaderValue)| {
        let value = value.to_str().ok().filter(|value| is_kept(name) && !shows_a_secret(value));
        (text::clip(name.as_str(), 64).to_owned(), value.map(str::to_owned))
    };
    let mut headers: Vec<_> = request.headers.iter().map(header).collect();
    headers.sort_by_key(|(_, value)| value.is_none());
    headers.truncate(MAX_HEADERS);
    let is_by_token = source.is_some_and(|source| offers_a_token(source, request));
    let target = match source {
        Some(source) if signs_the_query(source) && !shows_a_secret(&request.target) => {
            request.target.clone()
        }
        // The rest of a URL is where senders that sign nothing put their token.
        _ => {
            let kept = request.parameters().filter(|(name, value)| {
                // A token may have come under the wrong name, and then it matches no known secret.
                source.filter(|_| !is_by_token).is_some_and(|source| {
                    context::keeps_parameter(source, name)
                        && !context::is_credential(
                            source,
                            &Place::Query(name.to_string()),
                            &[value],
                        )
                }) && !shows_a_secret(value)
            });
            let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(kept).finish();
            let question_mark = if query.is_empty() { "" } else { "?" };
            format!("/api/webhooks/{}{question_mark}{query}", source_segment(&request.target))
        }
    };

    let why_not = match (source, note.body, note.refusal) {
        (None, ..) | (_, BodyState::Unread, _) => Some("its body was not read"),
        (_, BodyState::TooBigToKeep, _) => Some("its body is over 1 MiB, and was not kept"),
        (_, _, Some(Refusal::TooDeep | Refusal::TooManyEvents | Refusal::TooManyValues)) => {
            Some("it is past a fixed limit")
        }
        _ if is_by_token => {
            Some("it was authenticated by a token or password, which is never saved")
        }
        _ if config.secrets.finds_one_in(&request.body) => {
            Some("its body holds a secret, and was not kept")
        }
        _ if holds_a_redacted_field(config, request) => {
            Some("its body holds a redacted field, and was not kept")
        }
        _ => None,
    };
    let body = why_not.is_none().then(|| request.body.to_vec());
    let compressed =
        request.compressed.as_ref().filter(|_| body.is_some()).map(|bytes| bytes.to_vec());
    (SavedRequest { target, headers, body, compressed, event: None }, why_not)
}

pub fn source_segment(target: &str) -> &str {
    let rest = target.strip_prefix("/api/webhooks/").unwrap_or_default();
    text::clip(rest.split(['/', '?']).next().unwrap_or_default(), 64)
}

/// Whether the provider reads this header for anything but a credential.
fn is_needed(provider: &Provider, name: &HeaderName) -> bool {
    if context::CREDENTIAL_HEADERS.contains(&name.as_str()) {
        return false;
    }
    let shape = &provider.shape;
    let for_events = [&shape.id, &shape.kind, &shape.time, &shape.subject, &shape.distinct_by]
        .into_iter()
        .flat_map(|selector| selector.places());
    let mut places =
        for_events.chain(provider.proofs.iter().flat_map(|proof| proof.public_places()));
    [CONTENT_TYPE, CONTENT_ENCODING, USER_AGENT].contains(name)
        || places.any(|place| is_header(place, name))
}

fn is_header(place: &Place, name: &HeaderName) -> bool {
    matches!(place, Place::Header(names) if names.contains(name))
}

fn signs_the_query(source: &Source) -> bool {
    let proofs = &source.provider.proofs;
    proofs.iter().all(|proof| proof.coverage() != Coverage::Token)
        && proofs.iter().any(|proof| {
            proof.signs_url() || proof.public_places().any(|place| matches!(place, Place::Query(_)))
        })
}

/// Whether only a token or password could prove this request, because it carries no signature.
fn offers_a_token(source: &Source, request: &Request) -> bool {
    let payload = Payload::of(request, &source.provider.shape);
    let scope = Scope::new(request, &payload);
    let is_offered = |scheme: &Scheme| match scheme {
        Scheme::Signature(signature) => {
            signature.place.is_in_body() || scope.find(&signature.place).is_some()
        }
        Scheme::JwtBody { field, .. } => {
            field.is_some() || jwt::unverified_claims(&request.body).is_some()
        }
        Scheme::None => true,
        Scheme::Jwt { .. } | Scheme::Token { .. } | Scheme::Basic => false,
    };
    let proofs = &source.provider.proofs;
    proofs.iter().any(|proof| proof.coverage() == Coverage::Token)
        && !proofs.iter().any(|proof| is_offered(&proof.scheme))
}

/// Checks the `redact` paths of every source and provider, since a refused request may well have
/// been sent to the wrong source.
fn holds_a_redacted_field(config: &Config, request: &Request) -> bool {
    let of_sources = config.sources.values().map(|source| (&source.provider.shape, &source.redact));
    let of_providers = config.catalog.iter().map(|provider| (&provider.shape, &provider.redact));
    let claims = jwt::unverified_claims(&request.body);
    // Each pair of shape and paths means parsing the body. So repeats are dropped, as are pairs whose
    // keys are not in a body that has no way to spell them differently.
    let is_spelt_out = claims.is_none()
        && request.body.is_ascii()
        && memchr::memchr3(b'\\', b'%', 0, &request.body).is_none();
    let may_be_there = |path: &Path| {
        let word = path
            .last_key()
            .filter(|key| key.bytes().all(|it| it.is_ascii_alphabetic() || it == b'_'));
        word.is_none_or(|key| memchr::memmem::find(&request.body, key.as_bytes()).is_some())
    };
    let mut distinct = Vec::new();
    for rules in of_sources.chain(of_providers).filter(|(_, paths)| !paths.is_empty()) {
        if !distinct.contains(&rules) {
            distinct.push(rules);
        }
    }
    // Decoding and multipart both make keys that the body does not show.
    distinct.retain(|(shape, paths)| {
        !is_spelt_out
            || !shape.decode.is_empty()
            || shape.multipart
            || paths.iter().any(may_be_there)
    });
    distinct.into_iter().any(|(shape, paths)| {
        let payload = claims
            .clone()
            .map_or_else(
                || Payload::of(request, shape),
                |claims| Payload::new(claims.into(), shape),
            )
            .decoded();
        let by_name = || {
            let text = String::from_utf8_lossy(payload.bytes());
            paths.iter().any(|path: &Path| text.contains(path.last_key().unwrap_or_default()))
        };
        payload.events().map_or(true, |events| {
            events.into_iter().any(|element| {
                element.map_or_else(by_name, |it| !payload.reached(it.event, paths).is_empty())
            })
        })
    })
}
