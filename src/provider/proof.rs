//! A `[verify]` table: one way in which a sender proves a request.

mod algorithm;
mod format;
mod jwt_rules;
mod key;

use std::time::Duration;

pub use algorithm::{Algorithm, Family};
use format::Format;
pub use jwt_rules::JwtRules;
pub use key::Encoding;
use key::KeyFormat;

use super::keys::KeyOrigin;
use super::{Conditions, Place, SignedText};
use crate::model::event::Coverage;
use crate::support::secret::Secret;
use crate::support::time::Unit;
use crate::support::toml_reader::{Table, Value};

#[derive(Clone, Debug, PartialEq)]
pub struct Proof {
    pub name: String,
    pub scheme: Scheme,
    pub signed_time: Option<SignedTime>,
    key: KeyFormat,
    /// Set if the provider signs for all its customers with keys that it publishes. The source's
    /// secrets are then no keys: they tie a request to this customer.
    pub key_origin: Option<KeyOrigin>,
    /// Signed places, of which the first that is present must equal one of the source's secrets.
    pub bound_to: Vec<Place>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Scheme {
    Signature(Signature),
    /// The body, or one field of it, is a token whose claims are the payload.
    JwtBody {
        field: Option<Place>,
        rules: JwtRules,
    },
    Jwt {
        place: Place,
        prefix: String,
        rules: JwtRules,
    },
    Token {
        place: Place,
        prefix: String,
    },
    Basic,
    None,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Signature {
    pub algorithm: Algorithm,
    pub place: Place,
    pub format: Format,
    pub encoding: Encoding,
    /// The texts that the sender may have signed; never empty.
    pub texts: Vec<SignedText>,
    /// Where the signed text carries the body's digest instead of the body.
    pub body_sha256: Option<Place>,
    /// Conditions that the request must also meet. Where fields are signed with no separator, they
    /// stop a forger from moving the boundaries between fields to make another kind of event.
    pub when: Conditions,
    /// Whether receivers expect a signature for each of several keys.
    pub several: bool,
}

/// The signed time of a request, and how old it may be.
#[derive(Clone, Debug, PartialEq)]
pub struct SignedTime {
    /// Where the time is. `None` if it comes with the signature: in its header, as in `t=...,v1=...`, or among a JWT's claims.
    pub place: Option<Place>,
    pub unit: Unit,
    pub window: Window,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Window {
    /// Every attempt is signed afresh. Holds the default for the source's `tolerance`.
    Tolerance(Duration),
    /// Retries carry the time of the first attempt, so any time within `retention` passes. The
    /// event's id is remembered that long, which stops replays.
    Retention,
}

#[derive(Clone, Copy)]
enum Word {
    Signature(Algorithm),
    JwtBody,
    Jwt,
    Token,
    Basic,
}

const SCHEMES: &[(&str, Word)] = &[
    ("hmac-sha256", Word::Signature(Algorithm::HmacSha256)),
    ("hmac-sha1", Word::Signature(Algorithm::HmacSha1)),
    ("hmac-sha512", Word::Signature(Algorithm::HmacSha512)),
    ("md5", Word::Signature(Algorithm::Md5)),
    ("sha1", Word::Signature(Algorithm::Sha1)),
    ("sha256", Word::Signature(Algorithm::Sha256)),
    ("sha512", Word::Signature(Algorithm::Sha512)),
    ("rsa-sha1", Word::Signature(Algorithm::RsaSha1)),
    ("rsa-sha256", Word::Signature(Algorithm::RsaSha256)),
    ("rsa-sha512", Word::Signature(Algorithm::RsaSha512)),
    ("ed25519", Word::Signature(Algorithm::Ed25519)),
    ("ecdsa-p256", Word::Signature(Algorithm::EcdsaP256)),
    ("jwt-body", Word::JwtBody),
    ("jwt", Word::Jwt),
    ("token", Word::Token),
    ("basic", Word::Basic),
];

pub const DEFAULT_TOLERANCE: Duration = Duration::from_mins(5);

impl Proof {
    /// The proof that accepts every request. Only a source can ask for it, never a provider file.
    pub fn none() -> Self {
        Self {
            name: "none".into(),
            scheme: Scheme::None,
            signed_time: None,
            key: KeyFormat::default(),
            key_origin: None,
            bound_to: Vec::new(),
        }
    }

    pub fn read(value: &Value<'_>) -> Option<Self> {
        let mut table = value.table()?;
        let scheme = table.require("scheme", "\"hmac-sha256\"");
        let Some((word, name)) =
            scheme.and_then(|scheme| scheme.choice(SCHEMES).zip(scheme.string()))
        else {
            return table.abandon();
        };
        let name = table.read("name", Value::string).unwrap_or(name);
        let key = KeyFormat::read(&mut table);
        let mut scheme = match word {
            Word::Signature(algorithm) => {
                Signature::read(algorithm, &mut table).map(Scheme::Signature)
            }
            Word::JwtBody => {
                let field = table.read("in", jwt_rules::claim);
                Some(Scheme::JwtBody { field, rules: JwtRules::read(&mut table) })
            }
            Word::Jwt => {
                let body_sha256 = table.read("body_sha256", jwt_rules::claim);
                let rules = JwtRules { body_sha256, ..JwtRules::read(&mut table) };
                carrier(&mut table).map(|(place, prefix)| Scheme::Jwt { place, prefix, rules })
            }
            Word::Token => {
                carrier(&mut table).map(|(place, prefix)| Scheme::Token { place, prefix })
            }
            Word::Basic => Some(Scheme::Basic),
        };
        let beside = matches!(&scheme, Some(Scheme::Signature(it)) if it.format.has_timestamp());
        let mut signed_time = match word {
            Word::Signature(_) | Word::JwtBody | Word::Jwt => SignedTime::read(&mut table, beside),
            Word::Token | Word::Basic => None,
        };
        if let (Some(Scheme::Jwt { rules, .. }), Some(signed_time)) =
            (&mut scheme, &mut signed_time)
        {
            rules.timestamp = signed_time.place.take();
        }
        let (key_origin, bound_to) =
            (table.read("keys", KeyOrigin::read), table.each("bound_to", Value::parse));
        let proof = Self { name, scheme: scheme?, signed_time, key, key_origin, bound_to };
        match proof.weakness().or_else(|| proof.weakness_of_keys()) {
            Some(weakness) => table.reject(weakness),
            None => Some(proof),
        }
    }

    /// Catches descriptions that would load, and then protect less than they seem to.
    fn weakness(&self) -> Option<&'static str> {
        let dated_at = self.signed_time.as_ref().map(|signed_time| signed_time.place.as_ref());
        if let Some(signature) = self.signature() {
            if signature.algorithm.family() == Family::PlainDigest
                && !signature.all(SignedText::has_secret)
            {
                return Some("a plain digest proves nothing unless `signs` includes {secret}");
            }
            if dated_at.is_none() && signature.texts.iter().any(SignedText::has_timestamp) {
                return Some(
                    "`signs` has {timestamp}; say where it is with `timestamp` or in `format`",
                );
            }
            if dated_at == Some(None) && !signature.all(SignedText::has_timestamp) {
                return Some("the timestamp is not signed; add {timestamp} to `signs`");
            }
            if signature
                .body_sha256
                .as_ref()
                .is_some_and(|place| place.is_in_body() || !self.signs(place))
            {
                return Some("`body_sha256` must name a signed header or query parameter");
            }
        }
        if matches!(&self.scheme, Scheme::Jwt { place, .. } if place.is_in_body()) {
            return Some("a JWT in the body is the scheme \"jwt-body\"");
        }
        let unsigned =
            dated_at.flatten().is_some_and(|place| !self.signs(place) && !self.signs_around(place));
        unsigned.then_some("the timestamp is not signed; add {timestamp} to `signs`")
    }

    fn weakness_of_keys(&self) -> Option<&'static str> {
        let has_secret = self.signature().is_some_and(|it| it.all(SignedText::has_secret));
        let is_bound_by_unsigned =
            |place| !self.signs(place) && (self.jwt_rules().is_none() || !place.is_in_body());
        match &self.key_origin {
            None => self.bound_to.first().map(|_| "`bound_to` is only for a proof with `keys`"),
            Some(_) if !self.needs_private_key() => {
                Some("`keys` needs a public-key scheme, or a JWT with `alg`")
            }
            Some(origin)
                if matches!(origin, KeyOrigin::Certificate { .. })
                    == self.jwt_rules().is_some() =>
            {
                Some("`certificate` is for signatures, and the other kinds of `keys` are for JWTs")
            }
            Some(_) if self.bound_to.iter().any(is_bound_by_unsigned) => {
                Some("`bound_to` must name signed places")
            }
            Some(KeyOrigin::Api(_)) => None,
            Some(_) => (self.bound_to.is_empty() && !has_secret).then_some(
                "any customer of this provider could pass; add `bound_to`, or {secret} to `signs`",
            ),
        }
    }

    /// Whether `place` is inside a signed field, which `decode` may open.
    fn signs_around(&self, place: &Place) -> bool {
        let holds_it = |signed: &Place| matches!((place, signed), (Place::Field(inner), Place::Field(outer)) if inner.starts_with(outer));
        self.signature().is_some_and(|it| it.all(|text| text.places().any(holds_it)))
    }

    pub fn signature(&self) -> Option<&Signature> {
        match &self.scheme {
            Scheme::Signature(signature) => Some(signature),
            _ => None,
        }
    }

    pub fn jwt_rules(&self) -> Option<&JwtRules> {
        match &self.scheme {
            Scheme::JwtBody { rules, .. } | Scheme::Jwt { rules, .. } => Some(rules),
            _ => None,
        }
    }

    pub fn algorithm(&self) -> Option<Algorithm> {
        self.signature().map(|it| it.algorithm).or(self.jwt_rules().map(|it| it.algorithm))
    }

    /// Whether only the holder of a private key can make this proof.
    pub fn needs_private_key(&self) -> bool {
        self.algorithm().is_some_and(Algorithm::is_public_key)
    }

    /// Whether the source's secret is the sender's public key.
    pub fn is_public_key(&self) -> bool {
        self.needs_private_key() && self.key_origin.is_none()
    }

    /// Whether a shared key signs the content.
    pub fn is_hmac(&self) -> bool {
        self.algorithm().is_some_and(Algorithm::is_hmac) && self.coverage() != Coverage::Token
    }

    pub fn needs_public_url(&self) -> bool {
        self.signs_url() || self.jwt_rules().is_some_and(|rules| rules.audience_is_url)
    }

    pub fn signs_url(&self) -> bool {
        self.signature().is_some_and(|signature| signature.texts.iter().any(SignedText::has_url))
    }

    pub fn coverage(&self) -> Coverage {
        match &self.scheme {
            Scheme::Signature(it)
                if it.pins_bytes() || it.all(SignedText::has_form) || it.signs_a_checksum() =>
            {
                Coverage::Full
            }
            Scheme::Signature(_) => Coverage::Partial,
            Scheme::JwtBody { .. }
            | Scheme::Jwt { rules: JwtRules { body_sha256: Some(_), .. }, .. } => Coverage::Full,
            Scheme::Jwt { .. } | Scheme::Token { .. } | Scheme::Basic => Coverage::Token,
            Scheme::None => Coverage::None,
        }
    }

    /// Whether changing the value at `place` would break this proof.
    pub fn signs(&self, place: &Place) -> bool {
        let is_timestamp =
            self.signed_time.as_ref().is_some_and(|it| it.place.as_ref() == Some(place));
        let in_text = |text: &SignedText| {
            text.places().any(|signed| signed == place)
                || (is_timestamp && text.has_timestamp())
                || (matches!(place, Place::Query(_)) && text.has_url())
        };
        (place.is_in_body() && self.coverage() == Coverage::Full)
            || self.signature().is_some_and(|signature| signature.all(in_text))
    }

    /// The places of the signature and of the values that it covers. None of them holds a credential.
    pub fn public_places(&self) -> impl Iterator<Item = &Place> {
        let of_signature = self.signature().into_iter().flat_map(|it| {
            it.texts.iter().flat_map(SignedText::places).chain([&it.place]).chain(&it.body_sha256)
        });
        let of_jwt = self
            .carriers()
            .filter(|_| self.jwt_rules().is_some() && self.coverage() == Coverage::Full);
        of_signature
            .chain(of_jwt)
            .chain(self.key_origin.as_ref().and_then(KeyOrigin::place))
            .chain(self.signed_time.as_ref().and_then(|signed_time| signed_time.place.as_ref()))
    }

    /// The header or parameter that carries the signature or the credential itself.
    pub fn carriers(&self) -> impl Iterator<Item = &Place> {
        let (main, digest) = match &self.scheme {
            Scheme::Signature(it) => (Some(&it.place), it.body_sha256.as_ref()),
            Scheme::Jwt { place, .. } | Scheme::Token { place, .. } => (Some(place), None),
            Scheme::JwtBody { .. } | Scheme::Basic | Scheme::None => (None, None),
        };
        main.into_iter().chain(digest)
    }

    /// The key that `secret` holds for this proof, or what it should have looked like.
    pub fn key_from(&self, secret: &Secret) -> Result<Secret, String> {
        let is_login =
            self.scheme == Scheme::Basic || matches!(self.key_origin, Some(KeyOrigin::Api(_)));
        if is_login && !secret.expose().contains(&b':') {
            return Err("user:password".into());
        }
        self.key.decode(secret, self.algorithm().filter(|_| self.key_origin.is_none()))
    }

    /// Whether `secret` starts as the provider's secrets do.
    pub fn has_key_prefix(&self, secret: &Secret) -> bool {
        self.key.has_prefix(secret)
    }

    /// The reverse of [`Self::key_from`]: how the provider would show this key.
    pub fn spell_key(&self, key: &[u8]) -> String {
        self.key.encode(key, self.algorithm().filter(|_| self.key_origin.is_none()))
    }
}

fn carrier(table: &mut Table<'_>) -> Option<(Place, String)> {
    let prefix = table.read("prefix", Value::string).unwrap_or_default();
    Some((table.require("in", "\"header:X-Api-Key\"")?.parse()?, prefix))
}

impl Signature {
    fn read(algorithm: Algorithm, table: &mut Table<'_>) -> Option<Self> {
        let place = table.require("in", "\"header:X-Signature\"").and_then(|value| value.parse());
        let format = table.get("format").map_or(Some(Format::default()), |value| value.parse());
        let encoding = table.read("encoding", Encoding::read).unwrap_or(Encoding::Hex);
        let mut texts = table.each("signs", Value::parse);
        if texts.is_empty() {
            texts.push(SignedText::body());
        }
        let body_sha256 = table.read("body_sha256", Value::parse);
        let when = table.read("when", Conditions::read).unwrap_or_default();
        Some(Self {
            algorithm,
            place: place?,
            format: format?,
            encoding,
            texts,
            body_sha256,
            when,
            several: table.read("several", Value::flag).unwrap_or(false),
        })
    }

    fn all(&self, test: impl Fn(&SignedText) -> bool) -> bool {
        self.texts.iter().all(test)
    }

    /// Whether the body is signed only by way of a checksum.
    pub fn signs_a_checksum(&self) -> bool {
        self.all(SignedText::has_checksum)
    }

    /// Whether each event of a batch has a signature of its own.
    pub fn is_per_event(&self) -> bool {
        let mut places = self.texts.iter().flat_map(SignedText::places).chain([&self.place]);
        !self.pins_bytes() && places.any(Place::is_in_event)
    }

    /// Whether only one sequence of bytes can be the signed body.
    pub fn pins_bytes(&self) -> bool {
        self.all(SignedText::has_body) || self.body_sha256.is_some()
    }
}

impl SignedTime {
    fn read(table: &mut Table<'_>, beside_signature: bool) -> Option<Self> {
        const UNITS: &[(&str, Unit)] =
            &[("s", Unit::Seconds), ("ms", Unit::Milliseconds), ("either", Unit::Either)];
        let place = table.read("timestamp", Value::parse).filter(|_| !beside_signature);
        let unit = table.read("timestamp_unit", |value| value.choice(UNITS));
        let window = table.read("window", |value| match value.is("retention") {
            true => Some(Window::Retention),
            false => value.duration().map(Window::Tolerance),
        });
        if place.is_none() && !beside_signature {
            return window.and_then(|_| table.reject("a `window` needs a `timestamp` to apply to"));
        }
        Some(Self {
            place,
            unit: unit.unwrap_or(Unit::Seconds),
            window: window.unwrap_or(Window::Tolerance(DEFAULT_TOLERANCE)),
        })
    }
}
