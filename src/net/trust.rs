//! TLS as a client: which servers to trust. This is also the one place that chooses rustls's cryptography.

use std::sync::{Arc, LazyLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WantsClientCert, verify_server_cert_signed_by_trust_anchor};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, ConfigBuilder, DigitallySignedStruct, RootCertStore, SignatureScheme};

static SYSTEM_CERTIFICATES: LazyLock<Vec<CertificateDer<'static>>> =
    LazyLock::new(|| rustls_native_certs::load_native_certs().certs);

/// Which servers a client trusts.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Trust {
    #[default]
    SystemRoots,
    /// Servers whose certificate is in this list, or is signed by one that is.
    Only(Vec<CertificateDer<'static>>),
    /// Like `Only`, whatever host the certificate names.
    OnlyUnderAnyName(Vec<CertificateDer<'static>>),
    /// The connection is encrypted, but nothing shows who is at the other end.
    Anyone,
}

/// A certificate that the client shows, with its private key. It has no `Debug`, to keep the key out of logs.
#[derive(Clone, PartialEq)]
pub struct ClientCertificate {
    chain: Vec<CertificateDer<'static>>,
    key: Arc<PrivateKeyDer<'static>>,
}

impl Trust {
    /// The certificates that can serve as authorities.
    pub fn authorities(&self) -> impl Iterator<Item = &CertificateDer<'static>> {
        let all = match self {
            Self::SystemRoots => &SYSTEM_CERTIFICATES[..],
            Self::Only(listed) | Self::OnlyUnderAnyName(listed) => listed,
            Self::Anyone => &[],
        };
        all.iter().filter(|it| RootCertStore::empty().add((*it).clone()).is_ok())
    }
}

impl ClientCertificate {
    /// The chain and the key, in DER.
    pub fn expose(&self) -> (Vec<Vec<u8>>, Vec<u8>) {
        (self.chain.iter().map(|it| it.to_vec()).collect(), self.key.secret_der().into())
    }

    pub fn from_pem(chain: &[u8], key: &[u8]) -> Result<Self, &'static str> {
        let chain = certificates(chain).ok_or("the certificate's file holds none in PEM form")?;
        let key = PrivateKeyDer::from_pem_slice(key).map_err(
            |_| "the key's file holds no private key in PEM form; an encrypted one must be decrypted first",
        )?;
        match builder(&Trust::Anyone).with_client_auth_cert(chain.clone(), key.clone_key()) {
            Ok(_) => Ok(Self { chain, key: key.into() }),
            Err(_) => {
                Err("the key does not go with the certificate, or that is not X.509 version 3")
            }
        }
    }
}

/// `None` unless `pem` holds at least one certificate.
pub fn certificates(pem: &[u8]) -> Option<Vec<CertificateDer<'static>>> {
    let all: Vec<_> = CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().ok()?;
    Some(all).filter(|all| !all.is_empty())
}

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but it is what pingora links")]
pub fn provider() -> CryptoProvider {
    use rustls::crypto::ring::{default_provider, kx_group};
    // By default P-384 comes first, which takes many times as long as the others.
    let kx_groups = vec![kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    CryptoProvider { kx_groups, ..default_provider() }
}

pub fn client(trust: &Trust, own: Option<&ClientCertificate>) -> ClientConfig {
    match own {
        None => builder(trust).with_no_client_auth(),
        Some(ClientCertificate { chain, key }) => builder(trust)
            .with_client_auth_cert(chain.clone(), key.clone_key())
            .expect("`from_pem` has tried this pair"),
    }
}

fn builder(trust: &Trust) -> ConfigBuilder<ClientConfig, WantsClientCert> {
    fn store(roots: Vec<CertificateDer<'static>>) -> Arc<RootCertStore> {
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(roots);
        store.into()
    }
    static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> =
        LazyLock::new(|| store(SYSTEM_CERTIFICATES.clone()));
    let roots = match trust {
        Trust::SystemRoots => Arc::clone(&SYSTEM_ROOTS),
        Trust::Only(roots) | Trust::OnlyUnderAnyName(roots) => store(roots.clone()),
        Trust::Anyone => store(Vec::new()),
    };
    let algorithms = provider().signature_verification_algorithms;
    let verifier = CertificateVerifier { trust: trust.clone(), roots, algorithms };
    ClientConfig::builder_with_provider(provider().into())
        .with_safe_default_protocol_versions()
        .expect("ring supports the default versions")
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
}

/// The usual checks, except that a certificate which the operator lists is trusted as it is. This allows
/// self-signed ones from `openssl req -x509`, which are marked as a CA and which rustls would refuse.
#[derive(Debug)]
struct CertificateVerifier {
    trust: Trust,
    roots: Arc<RootCertStore>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for CertificateVerifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let is_trusted_as_it_is = match &self.trust {
            Trust::SystemRoots => false,
            Trust::Only(listed) | Trust::OnlyUnderAnyName(listed) => {
                listed.iter().any(|it| it == shown)
            }
            Trust::Anyone => true,
        };
        if !is_trusted_as_it_is {
            let shown = ParsedCertificate::try_from(shown)?;
            verify_server_cert_signed_by_trust_anchor(
                &shown,
                &self.roots,
                intermediates,
                now,
                self.algorithms.all,
            )?;
            if !matches!(self.trust, Trust::OnlyUnderAnyName(_)) {
                rustls::client::verify_server_name(&shown, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, shown, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, shown, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
