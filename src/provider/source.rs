//! A configured source: a provider, with the secrets and limits of one endpoint.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use crate::model::edition::Edition;
use crate::model::topic::Pattern;
use crate::provider::keys::KeySettings;
use crate::provider::{
    Choices, DEFAULT_TOLERANCE, Dedup, Kept, Mapping, Proof, Provider, Scheme, SignedTime, Window,
};
use crate::support::json::Path;
use crate::support::rate::Rate;
use crate::support::secret::Secret;
use crate::support::sha256;

#[derive(Clone, Debug)]
pub struct Source {
    pub name: Arc<str>,
    pub provider: Arc<Provider>,
    pub edition: Edition,
    /// The provider's mappings that this source's edition and options enable.
    pub mappings: Arc<[Mapping]>,
    pub kept: Kept,
    /// As configured. Requests are checked against the keys in `verifiers`, which come from these.
    pub secrets: Vec<Secret>,
    /// One for each of `secrets`.
    pub secret_labels: Vec<SecretLabel>,
    pub catch_up: Option<CatchUp>,
    /// Never empty.
    pub verifiers: Vec<Verifier>,
    pub keys: KeySettings,
    pub verify_token: Option<Secret>,
    /// Whether a GET gets 200, for a provider that checks the URL that way.
    pub answers_get: bool,
    /// Overrides the provider's window for signed delivery times.
    pub tolerance: Option<Duration>,
    pub retention: Duration,
    /// Without a trailing slash; empty when no proof needs it.
    pub public_url: String,
    pub rate: Option<Rate>,
    pub max_body: usize,
    /// Empty allows everyone.
    pub allow_ips: Vec<IpNet>,
    pub redact: Vec<Path>,
    pub dedup: Dedup,
    pub pass_score: Option<f64>,
}

/// What an operator is shown in place of a secret.
#[derive(Clone, Debug)]
pub struct SecretLabel {
    pub text: String,
    /// Stands for the secret's value in the store, so that a new value under an old label starts
    /// afresh. It has 24 bits, too few to confirm a guess at a strong secret.
    pub id: i64,
    /// The secret as a key for each proof that it fits.
    keys: Vec<Secret>,
}

/// The `[sources.NAME.catch_up]` section.
#[derive(Clone, Debug)]
pub struct CatchUp {
    pub api_key: Secret,
    pub api_url: String,
    pub every: Duration,
    /// How long a webhook is given to arrive before its event counts as missed.
    pub delay: Duration,
    /// Patterns over the provider's own types. If there are none, the mapped types are fetched.
    pub types: Vec<Pattern>,
}

impl SecretLabel {
    pub fn new(text: String, secret: &Secret, proofs: &[Proof]) -> Self {
        let [a, b, c, ..] = sha256(&[&b"label"[..], secret.expose()]);
        let keys = proofs.iter().filter_map(|proof| proof.key_from(secret).ok()).collect();
        Self { text, id: u32::from_be_bytes([0, a, b, c]).into(), keys }
    }
}

/// A proof, and the source's keys that fit it.
#[derive(Clone, Debug)]
pub struct Verifier {
    pub proof: Proof,
    pub keys: Vec<Secret>,
}

impl Source {
    /// A source of the latest edition with its provider's defaults, and with no secrets, verifiers or limits.
    pub fn bare(provider: &Provider) -> Self {
        let choices = Choices {
            edition: Edition::LATEST,
            options: &[],
            booking_keys: &provider.booking_keys,
        };
        Self {
            name: provider.name.as_str().into(),
            provider: provider.clone().into(),
            edition: Edition::LATEST,
            mappings: provider.mappings.iter().filter_map(|it| it.chosen(&choices)).collect(),
            kept: provider.kept.clone(),
            secrets: Vec::new(),
            secret_labels: Vec::new(),
            catch_up: None,
            verifiers: Vec::new(),
            keys: KeySettings::default(),
            verify_token: None,
            answers_get: false,
            tolerance: None,
            retention: Duration::MAX,
            public_url: String::new(),
            rate: None,
            max_body: usize::MAX,
            allow_ips: Vec::new(),
            redact: provider.redact.clone(),
            dedup: provider.dedup,
            pass_score: provider.pass_score,
        }
    }

    pub fn allows(&self, client: IpAddr) -> bool {
        self.allow_ips.is_empty() || self.allow_ips.iter().any(|allowed| allowed.contains(&client))
    }

    /// The secrets that must not be stored. One that a request itself names, such as a topic, is no such secret.
    pub fn private_secrets(&self) -> impl Iterator<Item = &Secret> {
        let are_private = self.provider.proofs.iter().any(|proof| proof.bound_to.is_empty());
        self.secrets.iter().filter(move |_| are_private).chain(&self.verify_token)
    }

    pub fn has_published_keys(&self) -> bool {
        self.verifiers.iter().any(|it| it.proof.key_origin.is_some())
    }

    pub fn label_of(&self, key: &Secret) -> Option<&SecretLabel> {
        self.secret_labels.iter().find(|label| label.keys.contains(key))
    }

    /// If a secret looks like a mistake, returns a diagnosis code and a phrase to follow "a secret".
    pub fn doubtful_secret(&self) -> Option<(&'static str, &'static str)> {
        let is_api_key = |secret: &Secret| {
            self.provider
                .guide
                .api_key_prefixes
                .iter()
                .any(|prefix| secret.expose().starts_with(prefix.as_bytes()))
        };
        if self.secrets.iter().any(is_api_key) {
            return Some((
                "api_key_as_secret",
                "looks like an API key; `hookward providers` says where the signing secret is",
            ));
        }
        if self.secrets.iter().any(|secret| secret.expose().ends_with(b"...")) {
            return Some(("wrong_secret", "ends in \"...\", like the placeholder in an example"));
        }
        self.secrets
            .iter()
            .find_map(Secret::unquoted)
            .map(|_| ("quoted_secret", "has quotes around it, which count as part of it"))
    }

    /// Whether a secret with no prefix, which is used as a shared key, would also be a valid public
    /// key. If it really is the sender's public key, anyone can sign with it.
    pub fn may_share_a_public_key(&self) -> bool {
        let is_public_too = |key: &Secret| {
            let mut public = self.provider.proofs.iter().filter(|proof| proof.is_public_key());
            public.any(|proof| proof.key_from(&Secret::new(proof.spell_key(key.expose()))).is_ok())
        };
        self.provider.proofs.iter().filter(|proof| !proof.is_public_key()).any(|proof| {
            let bare = self.secrets.iter().filter(|secret| !proof.has_key_prefix(secret));
            bare.filter_map(|secret| proof.key_from(secret).ok()).any(|key| is_public_too(&key))
        })
    }

    /// Whether `tolerance` limits the age of its requests, besides `retention`.
    pub fn has_tolerance(&self) -> bool {
        let mut signed_times = self.verifiers.iter().filter_map(|it| it.proof.signed_time.as_ref());
        self.tolerance.is_some() || signed_times.any(|it| matches!(it.window, Window::Tolerance(_)))
    }

    /// How far a signed time may stray from our clock.
    pub fn tolerance_for(&self, signed_time: &SignedTime) -> Duration {
        self.tolerance.unwrap_or(match signed_time.window {
            Window::Tolerance(default) => default,
            Window::Retention => DEFAULT_TOLERANCE,
        })
    }
}

impl Verifier {
    /// Pairs each proof with the secrets that hold a key for it.
    pub fn all(proofs: &[Proof], secrets: &[Secret]) -> Vec<Self> {
        // Anyone may know a public key, so it must never double as a shared one.
        let is_public = |secret: &Secret| {
            proofs.iter().any(|proof| proof.is_public_key() && proof.key_from(secret).is_ok())
        };
        let verifier = |proof: &Proof| {
            let fitting =
                secrets.iter().filter(|secret| is_public(secret) == proof.is_public_key());
            Self {
                proof: proof.clone(),
                keys: fitting.filter_map(|secret| proof.key_from(secret).ok()).collect(),
            }
        };
        proofs
            .iter()
            .map(verifier)
            .filter(|it| !it.keys.is_empty() || matches!(it.proof.scheme, Scheme::None))
            .collect()
    }
}
