//! How keys and signatures are spelled.

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, BASE64_URL_SAFE_NO_PAD};

use super::{Algorithm, Family};
use crate::provider::keys::public_key;
use crate::provider::verify::crypto;
use crate::support::secret::Secret;
use crate::support::toml_reader::{Table, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Hex,
    Base64,
}

impl Encoding {
    pub(super) fn read(value: &Value<'_>) -> Option<Self> {
        value.choice(&[("hex", Self::Hex), ("base64", Self::Base64)])
    }

    /// Takes either case of hex, and either alphabet of base64 with or without padding.
    pub fn decode(self, text: &str) -> Option<Vec<u8>> {
        match self {
            Self::Hex => {
                let mut bytes = vec![0; text.len() / 2];
                hex::decode_to_slice(text, &mut bytes).ok().map(|()| bytes)
            }
            Self::Base64 => {
                let text = text.trim_end_matches('=');
                BASE64_STANDARD_NO_PAD
                    .decode(text)
                    .or_else(|_| BASE64_URL_SAFE_NO_PAD.decode(text))
                    .ok()
            }
        }
    }

    pub fn encode(self, bytes: &[u8]) -> String {
        match self {
            Self::Hex => hex::encode(bytes),
            Self::Base64 => BASE64_STANDARD.encode(bytes),
        }
    }
}

/// How the secret that a provider shows relates to the key.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct KeyFormat {
    /// Not part of the key.
    prefix: String,
    prefix_is_optional: bool,
    /// `None` when the text itself is the key.
    encoding: Option<Encoding>,
    /// Set if the key is this digest of the secret.
    digest: Option<Algorithm>,
}

impl KeyFormat {
    pub fn read(table: &mut Table<'_>) -> Self {
        const WORDS: &[(&str, Option<Encoding>)] =
            &[("text", None), ("hex", Some(Encoding::Hex)), ("base64", Some(Encoding::Base64))];
        Self {
            prefix: table.read("key_prefix", Value::string).unwrap_or_default(),
            prefix_is_optional: table.read("key_prefix_optional", Value::flag).unwrap_or(false),
            encoding: table.read("key", |value| value.choice(WORDS)).flatten(),
            digest: table.read("key_digest", |value| {
                value.choice(&[("sha1", Algorithm::Sha1), ("sha256", Algorithm::Sha256)])
            }),
        }
    }

    pub fn has_prefix(&self, secret: &Secret) -> bool {
        secret.expose().starts_with(self.prefix.as_bytes())
    }

    pub fn decode(&self, secret: &Secret, algorithm: Option<Algorithm>) -> Result<Secret, String> {
        let text = secret.expose_text();
        // A secret that lacks our prefix but has an underscore has another prefix, such as that of
        // a public key or an API key, and is refused.
        let bare = || Some(&*text).filter(|text| self.prefix_is_optional && !text.contains('_'));
        let bytes =
            text.strip_prefix(&self.prefix).or_else(bare).and_then(|text| match self.encoding {
                // Some dashboards show a public key as PEM.
                Some(encoding) => encoding.decode(&public_key::without_armor(text)),
                None => Some(text.into()),
            });
        let key = bytes.and_then(|bytes| match algorithm {
            Some(Algorithm::Ed25519) => (bytes.len() == 32).then_some(bytes),
            // Spelling the key again shows that it is of this algorithm's kind.
            Some(other) if other.is_public_key() => {
                public_key::from_spki(&bytes).filter(|key| public_key::to_spki(other, key) == bytes)
            }
            _ => (!bytes.is_empty()).then_some(bytes),
        });
        let digested =
            |key: Vec<u8>| self.digest.and_then(|it| crypto::tag(it, b"", &[&key])).unwrap_or(key);
        key.map(digested).map(Secret::new).ok_or_else(|| self.describe(algorithm))
    }

    pub fn encode(&self, key: &[u8], algorithm: Option<Algorithm>) -> String {
        let text = match self.encoding {
            Some(encoding) => {
                encoding.encode(&algorithm.map_or(key.into(), |it| public_key::to_spki(it, key)))
            }
            None => String::from_utf8_lossy(key).into_owned(),
        };
        format!("{}{text}", self.prefix)
    }

    fn describe(&self, algorithm: Option<Algorithm>) -> String {
        let what = match algorithm.map(Algorithm::family) {
            Some(Family::Ed25519) => "an Ed25519 public key",
            Some(Family::P256) => "a P-256 public key",
            Some(Family::Rsa) => "an RSA public key",
            Some(Family::Hmac | Family::PlainDigest) | None => "a key",
        };
        let how = match self.encoding {
            Some(Encoding::Hex) => " in hex",
            Some(Encoding::Base64) => " in base64",
            None => "",
        };
        match self.prefix.as_str() {
            "" => format!("{what}{how}"),
            prefix => format!("{prefix} followed by {what}{how}"),
        }
    }
}
