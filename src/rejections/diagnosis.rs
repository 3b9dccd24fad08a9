//! Working out why a request was refused, mostly by finding the change that would let it pass.

use http::header::HOST;

use super::Refusal;
use super::{BodyState, Note};
use crate::config::Config;
use crate::model::request::Request;
use crate::provider::source::{Source, Verifier};
use crate::provider::verify::{VerifyError, verify};
use crate::provider::{Place, Proof};
use crate::support::json::{self, Json};
use crate::support::secret::Secret;
use crate::support::{text, time};

pub struct Diagnosis {
    pub finding: &'static str,
    pub text: String,
}

fn found(finding: &'static str, text: impl Into<String>) -> Diagnosis {
    Diagnosis { finding, text: text.into() }
}

/// Whether only [`in_depth`] can say why the request was refused.
pub fn takes_work(note: &Note) -> bool {
    use Refusal::{InvalidSignature, MissingSignature, Untimely};
    note.body == BodyState::Whole
        && matches!(note.refusal, Some(MissingSignature | InvalidSignature | Untimely))
}

pub fn in_depth(config: &Config, note: &Note) -> Diagnosis {
    match config.sources.get(&*note.source) {
        Some(source) => failed_proof(config, source, &note.request),
        None => unknown_source(config, &note.request),
    }
}

pub fn at_a_glance(config: &Config, note: &Note) -> Diagnosis {
    let (Some(refusal), Some(source)) = (note.refusal, config.sources.get(&*note.source)) else {
        return unknown_source(config, &note.request);
    };
    let request = &note.request;
    let plainly = |text: &str| found(refusal.code(), text);
    match refusal {
        Refusal::MissingSignature | Refusal::InvalidSignature | Refusal::Untimely => {
            match note.body {
                BodyState::Unread => {
                    plainly("The handshake's token is not the source's verify_token.")
                }
                BodyState::Whole => found(
                    "not_diagnosed",
                    "Verification failed. The cause has not been diagnosed yet, and under heavy load may never be.",
                ),
                BodyState::TooBigToKeep => {
                    plainly("Verification failed, and the body is too large to diagnose.")
                }
            }
        }
        Refusal::AddressNotAllowed if request.headers.contains_key("x-forwarded-for") => {
            plainly(&format!(
                "{} is not in allow_ips. If that is your proxy, add it to server.trusted_proxies.",
                note.client
            ))
        }
        Refusal::AddressNotAllowed => {
            plainly(&format!("{} is not in the source's allow_ips.", note.client))
        }
        Refusal::MethodNotAllowed if request.method == http::Method::GET => plainly(
            "It was a GET: a browser, or a POST that a redirect in front of the gateway turned into one.",
        ),
        Refusal::MethodNotAllowed => {
            plainly("Its method is not among the source's `methods`, which is POST by default.")
        }
        Refusal::UnsupportedEncoding => {
            plainly("The body was compressed with something other than gzip, deflate or br.")
        }
        Refusal::TooSlow => plainly("The body did not arrive within server.body_timeout."),
        Refusal::TooLarge => plainly(&format!(
            "The body is over the source's max_body of {} bytes.",
            source.max_body
        )),
        Refusal::BrokenBody => {
            plainly("The sender hung up in the middle of the body, or its chunks were malformed.")
        }
        Refusal::TooDeep => plainly("The JSON is nested too deeply. This limit is fixed."),
        Refusal::TooManyEvents | Refusal::TooManyValues => {
            plainly("The body has too many events or values. This limit is fixed.")
        }
        Refusal::RateLimited(_) => plainly(
            "The request was authentic, but the source's event budget (rate_limit) was empty.",
        ),
        Refusal::KeyUnavailable => key_unavailable(source),
        Refusal::Unavailable => plainly("The gateway could not store it."),
    }
}

fn unknown_source(config: &Config, request: &Request) -> Diagnosis {
    let name = super::saved_request::source_segment(&request.target);
    let cure = match text::nearest(name, config.sources.keys().map(String::as_str)) {
        Some(meant) => format!("The sender's URL should probably end in /api/webhooks/{meant}."),
        None => "Add the source, or correct the sender's URL.".to_owned(),
    };
    found("unknown_source", format!("No source is at this URL. {cure}"))
}

fn key_unavailable(source: &Source) -> Diagnosis {
    let cause = source
        .keys
        .cache
        .last_failure()
        .map(|it| format!(" The latest failure: {it}."))
        .unwrap_or_default();
    let text = format!(
        "The key that it names could not be fetched. The provider cannot be reached, or the request is forged and names no real key.{cause}"
    );
    found(Refusal::KeyUnavailable.code(), text)
}

pub fn failed_proof(config: &Config, source: &Source, request: &Request) -> Diagnosis {
    let reason = match verify(source, request) {
        Err(VerifyError::Untimely(signed_at)) => return untimely(source, request, signed_at),
        Err(VerifyError::KeyUnavailable) => return key_unavailable(source),
        Err(reason) => reason,
        Ok(_) => {
            return found(
                "too_old",
                "The signature is valid now. Either the configuration has changed, or the request is so old that the ids needed to detect a duplicate have been pruned.",
            );
        }
    };
    another_sources_secret(config, source, request)
        .or_else(|| quoted_secret(source, request))
        .or_else(|| reserialized(source, request))
        .or_else(|| another_url(source, request))
        .or_else(|| another_providers_header(config, source, request).filter(|_| reason == VerifyError::Missing))
        .or_else(|| source.doubtful_secret().filter(|_| reason != VerifyError::Missing).map(|(finding, text)| found(finding, format!("No secret matches, and one {text}."))))
        .unwrap_or_else(|| match reason {
            VerifyError::Missing => found("no_proof", "The request has no signature or token where this provider puts one. It is not from the provider, or something on the way drops the header."),
            _ if source.has_published_keys() => found("wrong_secret", "It is not signed by a key that the provider publishes, or it is for another account than the source's secrets name."),
            _ => found("wrong_secret", "The signature or token matches none of the source's secrets. The secret is wrong or was rolled, the body was changed on the way, or it is a forgery."),
        })
}

/// Whether the proof itself is good, leaving its time aside.
fn passes(source: &Source, request: &Request) -> bool {
    matches!(verify(source, request), Ok(_) | Err(VerifyError::Untimely(_)))
}

fn with_secrets(source: &Source, secrets: &[Secret]) -> Source {
    Source { verifiers: Verifier::all(&source.provider.proofs, secrets), ..source.clone() }
}

fn untimely(source: &Source, request: &Request, signed_at: Option<jiff::Timestamp>) -> Diagnosis {
    let Some(signed_at) = signed_at else {
        return found(
            "bad_time",
            "The signature is good, but the signed time is absent or is no time at all.",
        );
    };
    if time::between(signed_at, request.received_at) > source.retention {
        let text = format!(
            "The signature is good, but its time, {}, is older than `retention` ({}). Ids that old are pruned, so a replay attack could not be detected. To accept it, raise store.retention{} and rescue it.",
            time::format(signed_at),
            humantime::format_duration(source.retention),
            if source.has_tolerance() { " and the source's `tolerance`," } else { "" },
        );
        return found("too_old", text);
    }
    let seconds = request.received_at.as_second() - signed_at.as_second();
    let (direction, or) =
        if seconds > 0 { ("before", ", or it is a late retry or a replay") } else { ("after", "") };
    let text = format!(
        "The signature is good, but its time, {}, is {} seconds {direction} ours. One of the clocks is off by that much{or}. Check NTP before you raise `tolerance`.",
        time::format(signed_at),
        seconds.unsigned_abs(),
    );
    found("clock_skew", text)
}

fn another_sources_secret(
    config: &Config,
    source: &Source,
    request: &Request,
) -> Option<Diagnosis> {
    let mut others = config
        .sources
        .values()
        .filter(|other| other.name != source.name && !other.secrets.is_empty());
    let name = &others
        .find(|other| {
            passes(other, request) || passes(&with_secrets(source, &other.secrets), request)
        })?
        .name;
    Some(found(
        "other_sources_secret",
        format!(
            "It matches a secret of source {name}. Either the sender should use /api/webhooks/{name}, or the secrets are swapped."
        ),
    ))
}

fn quoted_secret(source: &Source, request: &Request) -> Option<Diagnosis> {
    let unquoted: Vec<_> = source.secrets.iter().filter_map(Secret::unquoted).collect();
    passes(&with_secrets(source, &unquoted), request)
        .then(|| found("quoted_secret", "It matches once the quotes around the configured secret are taken off. Remove them; env files often keep them."))
}

fn reserialized(source: &Source, request: &Request) -> Option<Diagnosis> {
    let body = str::from_utf8(&request.body).ok().filter(|body| Json::parse(body).is_ok())?;
    // Indenting deep JSON can multiply its size, and this body is unverified, so the result is capped.
    let limit = body.len() * 4 + 4096;
    let layouts = [
        Some(body.trim().to_owned()),
        Some(json::compact(body)),
        json::lay_out(body, None, limit),
        json::lay_out(body, Some(2), limit),
        json::lay_out(body, Some(4), limit),
    ];
    let endings = |layout: String| {
        [
            format!("{layout}\n"),
            layout.replace("\r\n", "\n"),
            layout.replace('\n', "\r\n"),
            layout.replace('/', "\\/"),
            layout,
        ]
    };
    let mut originals = layouts.into_iter().flatten().flat_map(endings);
    originals
        .any(|original| passes(source, &Request { body: original.into(), compressed: None, ..request.clone() }))
        .then(|| found("reserialized_body", "The signature fits the same JSON laid out another way, so something between the provider and the gateway rewrote the body. It must pass the bytes through."))
}

fn another_url(source: &Source, request: &Request) -> Option<Diagnosis> {
    source.provider.proofs.iter().find(|proof| proof.needs_public_url())?;
    let (path, query) =
        request.target.split_at(request.target.find('?').unwrap_or(request.target.len()));
    let other_slash = path.strip_suffix('/').map_or_else(|| format!("{path}/"), str::to_owned);
    let named = [request.headers.get("x-forwarded-host"), request.headers.get(HOST)]
        .into_iter()
        .flatten()
        .filter_map(|host| host.to_str().ok());
    let hosts = named.chain(source.public_url.split_once("://").map(|(_, rest)| rest));
    let bases = hosts.flat_map(|host| ["https", "http"].map(|scheme| format!("{scheme}://{host}")));
    let (base, path) = bases.flat_map(|base| [(base.clone(), path), (base, &other_slash)]).find(
        |(base, path)| {
            passes(
                &Source { public_url: base.clone(), ..source.clone() },
                &Request { target: format!("{path}{query}"), ..request.clone() },
            )
        },
    )?;
    Some(found(
        "other_url",
        format!(
            "It was signed for {base}{path}, but public_url is {}. Make the two agree.",
            source.public_url
        ),
    ))
}

fn another_providers_header(
    config: &Config,
    source: &Source,
    request: &Request,
) -> Option<Diagnosis> {
    let carried = |proof: &Proof| match &proof.signature()?.place {
        Place::Header(names) => {
            names.iter().find(|name| request.headers.contains_key(*name)).cloned()
        }
        _ => None,
    };
    let others = config.catalog.iter().filter(|other| other.name != source.provider.name);
    let matches: Vec<_> = others
        .filter_map(|other| Some((other.name.as_str(), other.proofs.iter().find_map(carried)?)))
        .collect();
    let (header, names) =
        (&matches.first()?.1, Vec::from_iter(matches.iter().map(|(name, _)| *name)).join(" or "));
    Some(found(
        "other_providers_header",
        format!(
            "It carries {header}, which is how {names} signs, but this source's provider is {}. Correct the sender's URL or the source's `provider`.",
            source.provider.name
        ),
    ))
}
