//! Checking a signature that a provider file describes.

use super::{Evidence, VerifyError, bound_secret, crypto};
use crate::model::request::Request;
use crate::provider::keys::{self, Clue};
use crate::provider::payload::Payload;
use crate::provider::source::Source;
use crate::provider::{Proof, Scope, Signature, TemplateValues};
use crate::support::secret::Secret;
use crate::support::sha256;

pub fn check<'a>(
    source: &Source,
    proof: &Proof,
    signature: &Signature,
    keys: &'a [Secret],
    request: &Request,
    payload: &Payload<'_>,
) -> Result<Evidence<'a>, VerifyError> {
    if signature.place.is_in_body() || !(signature.pins_bytes() || signature.signs_a_checksum()) {
        payload.check_unproved().map_err(VerifyError::Excess)?;
    }
    let scope = Scope::new(request, payload);
    let check = |scope| check_one(source, proof, signature, keys, scope);
    if !signature.is_per_event() {
        return check(scope);
    }
    // A signature over fields belongs to one event, so every event of a batch needs its own.
    let mut all = Evidence::default();
    for element in payload.events().map_err(VerifyError::Excess)? {
        let mut one = check(scope.at(element))?;
        all.digests.append(&mut one.digests);
        all = Evidence { digests: all.digests, ..one };
    }
    // An empty batch has no signature.
    all.key.map(|_| all).ok_or(VerifyError::Missing)
}

fn check_one<'a>(
    source: &Source,
    proof: &Proof,
    signature: &Signature,
    keys: &'a [Secret],
    scope: Scope<'_>,
) -> Result<Evidence<'a>, VerifyError> {
    let Signature { algorithm, place, format, encoding, texts, body_sha256, when, .. } = signature;
    let request = scope.request();
    let lines = scope.find_all(place);
    if lines.iter().all(|line| line.is_empty()) {
        return Err(VerifyError::Missing);
    }
    let written = lines.iter().flat_map(|line| format.signatures(line));
    let offered: Vec<_> = written.filter_map(|text| encoding.decode(text)).collect();
    if offered.is_empty() || !when.hold(&scope) {
        return Err(VerifyError::Invalid);
    }
    if let Some(place) = body_sha256 {
        let claimed = scope.find(place).and_then(|digest| hex::decode(&*digest).ok());
        if !request.bodies().any(|body| claimed.as_deref() == Some(&sha256(&[body]))) {
            return Err(VerifyError::Invalid);
        }
    }
    let keys = bound_secret(proof, keys, &scope)?.map_or(keys, std::slice::from_ref);
    let published = proof
        .key_origin
        .as_ref()
        .map(|it| keys::find(source, it, Clue::Request(&scope), request.received_at));
    let published = published.transpose()?;
    // The timestamp is looked up only if a signed text uses it, since that may mean parsing
    // an unverified body.
    let needed = texts.iter().any(|text| text.has_timestamp());
    let elsewhere =
        needed.then(|| scope.find(proof.signed_time.as_ref()?.place.as_ref()?)).flatten();
    // Each timestamp means hashing the body again, so only the first two different ones are tried.
    let mut written = lines.iter().flat_map(|it| format.timestamps(it));
    let first = written.next().or(elsewhere.as_deref()).unwrap_or_default();
    let timestamps = [Some(first), written.find(|it| *it != first)];

    for (text, key) in texts.iter().flat_map(|text| keys.iter().map(move |key| (text, key))) {
        let timestamps = timestamps.iter().flatten();
        for (timestamp, body) in
            timestamps.flat_map(|it| request.bodies().map(move |body| (*it, body)))
        {
            let with = TemplateValues {
                scope,
                body,
                timestamp,
                secret: key.expose(),
                public_url: &source.public_url,
            };
            let Some(message) = text.render(with) else { continue };
            let signed_it = |key: &[u8]| crypto::verifies(*algorithm, key, &message, &offered);
            if !published
                .as_ref()
                .map_or_else(|| signed_it(key.expose()), |all| all.iter().any(|it| signed_it(it)))
            {
                continue;
            }
            // The secret is left out of this stored digest, which could otherwise equal the signature.
            let digest = || Some(sha256(&text.render(TemplateValues { secret: b"", ..with })?));
            return Ok(Evidence {
                key: Some(key),
                timestamp: format.has_timestamp().then(|| timestamp.to_owned()),
                digests: (!signature.pins_bytes()).then(digest).flatten().into_iter().collect(),
            });
        }
    }
    Err(VerifyError::Invalid)
}
