//! Getting the listener's certificate from an ACME authority such as Let's Encrypt, and renewing it.
//!
//! The authority checks each name by a TLS handshake with the listener itself (TLS-ALPN-01), so no
//! port but 443 is needed.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body_util::BodyExt;
use instant_acme::{
    Account, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType, HttpClient,
    Identifier, NewAccount, NewOrder, Order, OrderStatus, RetryPolicy,
};
use jiff::Timestamp;
use rcgen::{
    CertificateParams, CertificateSigningRequest, CustomExtension, DistinguishedName, KeyPair,
    PKCS_ECDSA_P256_SHA256,
};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use tokio::time::sleep;
use tracing::{error, info};

use super::client::{Client, Options};
use super::tls::ListenerTls;
use super::trust::{self, Trust};
use crate::support::backoff::{doubling, jittered};
use crate::support::{private_file, sha256, time};

/// Let's Encrypt allows five failed checks of a name in an hour, which these waits stay within.
const FIRST_RETRY: Duration = Duration::from_mins(2);
const LOOK_EVERY: Duration = Duration::from_hours(1);
const UNKNOWN_ACCOUNT: &str = "urn:ietf:params:acme:error:accountDoesNotExist";
const POLLING: RetryPolicy = RetryPolicy::new().timeout(Duration::from_mins(2));

/// The `[server.acme]` section.
#[derive(Clone, Debug, PartialEq)]
pub struct Acme {
    pub domains: Vec<String>,
    pub email: Option<String>,
    pub directory: String,
    pub trust: Trust,
    /// Holds the account and the certificate, so that a restart orders nothing.
    pub folder: PathBuf,
}

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    Acme(#[from] instant_acme::Error),
    #[error(
        "the authority could not confirm that the name is ours ({0}); port 443 of each domain must lead straight to this listener"
    )]
    NotConfirmed(String),
    #[error("the authority offers no TLS-ALPN-01 challenge")]
    NoChallenge,
    #[error("the certificate cannot be used")]
    Unusable,
    #[error("cannot write in server.acme.folder: {0}")]
    Folder(#[from] io::Error),
}

impl Acme {
    /// Serves the certificate from the last run, if there is one.
    pub fn restore(&self, tls: &ListenerTls) {
        let _ = fs::read(self.file("certificate", "pem")).map(|pem| serve(tls, &pem));
    }

    pub async fn keep_renewing(self, tls: ListenerTls) {
        let mut failures = 0;
        loop {
            // The certificate from before a domain was added is served until the new one is here.
            let validity = tls.validity().filter(|_| self.domains.iter().all(|it| tls.covers(it)));
            let renew_at =
                validity.map(|it| time::before(it.end, time::between(it.start, it.end) / 3));
            let wait = renew_at.map_or(Duration::ZERO, |at| time::between(Timestamp::now(), at));
            if !wait.is_zero() {
                failures = 0;
                sleep(wait.min(LOOK_EVERY)).await;
                continue;
            }
            match self.obtain(&tls).await {
                Ok(()) => info!(domains = self.domains.join(", "), "obtained a certificate"),
                Err(error) => {
                    error!(%error, "cannot obtain a certificate; this will be tried again")
                }
            }
            tls.forget_challenges();
            // Also after a success, or a clock that is far ahead would order certificates without end.
            sleep(jittered(doubling(FIRST_RETRY, LOOK_EVERY, failures))).await;
            failures += 1;
        }
    }

    async fn obtain(&self, tls: &ListenerTls) -> Result<(), Error> {
        let names = Vec::from_iter(self.domains.iter().cloned().map(Identifier::Dns));
        let wanted = NewOrder::new(&names);
        let mut order = match self.account().await?.new_order(&wanted).await {
            Err(instant_acme::Error::Api(problem))
                if problem.r#type.as_deref() == Some(UNKNOWN_ACCOUNT) =>
            {
                fs::remove_file(self.file("account", "json"))?;
                self.account().await?.new_order(&wanted).await?
            }
            order => order?,
        };
        let mut authorizations = order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            if authorization.status == AuthorizationStatus::Valid {
                continue;
            }
            let mut challenge =
                authorization.challenge(ChallengeType::TlsAlpn01).ok_or(Error::NoChallenge)?;
            let digest = challenge.key_authorization().digest();
            answer(tls, challenge.identifier().to_string(), digest.as_ref())
                .ok_or(Error::Unusable)?;
            challenge.set_ready().await?;
        }
        let status = order.poll_ready(&POLLING).await;
        if !matches!(status, Ok(OrderStatus::Ready)) {
            let reason = why_not_confirmed(&mut order).await;
            return Err(Error::NotConfirmed(
                reason.map_or_else(|| status.map(|it| format!("{it:?}")), Ok)?,
            ));
        }
        let (key, request) = new_key_and_request(&self.domains).map_err(|_| Error::Unusable)?;
        order.finalize_csr(request.der()).await?;
        let key = key.serialize_pem();
        let pem = format!("{key}\n{}", order.poll_certificate(&POLLING).await?);
        serve(tls, pem.as_bytes())?;
        Ok(private_file::replace(&self.file("certificate", "pem"), pem.as_bytes())?)
    }

    /// The account is saved each time, so a folder that cannot be written is found before anything is ordered.
    async fn account(&self) -> Result<Account, Error> {
        let file = self.file("account", "json");
        let options = Options {
            trust: self.trust.clone(),
            uses_proxy: true,
            ..Options::within(Duration::from_secs(30))
        };
        let builder = Account::builder_with_http(Box::new(Transport(Client::new(options).into())));
        let saved = fs::read(&file).unwrap_or_default();
        private_file::replace(&file, &saved)?;
        if let Ok(credentials) = serde_json::from_slice(&saved) {
            return Ok(builder.from_credentials(credentials).await?);
        }
        let contact = self.email.as_ref().map(|email| format!("mailto:{email}"));
        let contact = contact.as_deref();
        let new = NewAccount {
            contact: contact.as_slice(),
            terms_of_service_agreed: true,
            only_return_existing: false,
        };
        let (account, credentials) = builder.create(&new, self.directory.clone(), None).await?;
        private_file::replace(&file, &serde_json::to_vec(&credentials).map_err(io::Error::from)?)?;
        Ok(account)
    }

    /// Named after the authority, so that a move from its staging service starts afresh.
    fn file(&self, kind: &str, extension: &str) -> PathBuf {
        let name = format!("{kind}-{}", hex::encode(&sha256(&[&self.directory])[..6]));
        self.folder.join(Path::new(&name).with_extension(extension))
    }
}

/// The key is on P-256. rcgen would choose P-384, with which each handshake costs many times as much.
fn new_key_and_request(
    domains: &[String],
) -> Result<(KeyPair, CertificateSigningRequest), rcgen::Error> {
    let (key, mut params) =
        (KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?, CertificateParams::new(domains)?);
    params.distinguished_name = DistinguishedName::new();
    let request = params.serialize_request(&key)?;
    Ok((key, request))
}

fn serve(tls: &ListenerTls, pem: &[u8]) -> Result<(), Error> {
    let (chain, key) = trust::certificates(pem)
        .zip(PrivateKeyDer::from_pem_slice(pem).ok())
        .ok_or(Error::Unusable)?;
    tls.serve(chain, key).map_err(|_| Error::Unusable)
}

/// The answer to a challenge is a self-signed certificate that carries `digest`.
fn answer(tls: &ListenerTls, domain: String, digest: &[u8]) -> Option<()> {
    let (mut params, key) =
        (CertificateParams::new([domain.clone()]).ok()?, KeyPair::generate().ok()?);
    params.custom_extensions = vec![CustomExtension::new_acme_identifier(digest)];
    let certificate = params.self_signed(&key).ok()?.der().clone();
    tls.answer_challenge(domain, certificate, PrivateKeyDer::Pkcs8(key.serialize_der().into())).ok()
}

async fn why_not_confirmed(order: &mut Order) -> Option<String> {
    let mut authorizations = order.authorizations();
    loop {
        let mut authorization = authorizations.next().await?.ok()?;
        let state = authorization.refresh().await.ok()?;
        if let Some(problem) = state.challenges.iter().find_map(|it| it.error.as_ref()) {
            return Some(problem.to_string());
        }
    }
}

/// Lets instant-acme use our HTTP client.
struct Transport(Arc<Client>);

impl HttpClient for Transport {
    fn request(
        &self,
        request: http::Request<BodyWrapper<Bytes>>,
    ) -> BoxFuture<'static, Result<BytesResponse, instant_acme::Error>> {
        let (client, (head, body)) = (Arc::clone(&self.0), request.into_parts());
        Box::pin(async move {
            let body = body.collect().await.unwrap_or_default().to_bytes();
            let answer = client.fetch(Ok(http::Request::from_parts(head, body)), 1 << 20).await;
            let answer = answer.map_err(|error| instant_acme::Error::Other(error.into()))?;
            let (mut parts, ()) = http::Response::new(()).into_parts();
            (parts.status, parts.headers) = (answer.status, answer.headers);
            Ok(BytesResponse { parts, body: Box::new(Bytes::from(answer.body)) })
        })
    }
}
