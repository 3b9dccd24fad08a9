//! A private certificate authority.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::crypto::CryptoProvider;
use rustls::{ClientConfig, RootCertStore, SupportedProtocolVersion};

/// Writes `ca.pem`, and `cert.pem` and `key.pem` for localhost. Also `client.pem` and
/// `client-key.pem` for the user `certified`. Returns the authority in DER.
pub fn issue(folder: &Path) -> Vec<u8> {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, "Test CA");
    let authority = CertifiedIssuer::self_signed(params, new_key()).unwrap();
    let key = new_key();
    let names = ["localhost", "127.0.0.1"].map(String::from);
    let certificate = CertificateParams::new(names).unwrap().signed_by(&key, &authority).unwrap();
    let (mut client, client_key) = (CertificateParams::default(), new_key());
    client.distinguished_name.push(DnType::CommonName, "certified");
    let client = client.signed_by(&client_key, &authority).unwrap();
    fs::create_dir_all(folder).unwrap();
    for (name, pem) in [
        ("ca", authority.pem()),
        ("cert", certificate.pem()),
        ("key", key.serialize_pem()),
        ("client", client.pem()),
        ("client-key", client_key.serialize_pem()),
    ] {
        fs::write(folder.join(format!("{name}.pem")), pem).unwrap();
    }
    authority.der().to_vec()
}

/// Writes `cert.pem` and `key.pem` as `openssl req -x509` does: marked as an authority, and with no
/// alternative names.
pub fn self_signed(folder: &Path) {
    let (mut params, key) = (CertificateParams::default(), new_key());
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, "localhost");
    fs::write(folder.join("cert.pem"), params.self_signed(&key).unwrap().pem()).unwrap();
    fs::write(folder.join("key.pem"), key.serialize_pem()).unwrap();
}

/// A client that trusts `authority` alone.
pub fn client(
    authority: &[u8],
    version: &'static SupportedProtocolVersion,
    protocol: &str,
) -> Arc<ClientConfig> {
    #[expect(deprecated)]
    let provider = CryptoProvider {
        // What most clients offer first.
        kx_groups: vec![
            rustls::crypto::ring::kx_group::X25519,
            rustls::crypto::ring::kx_group::SECP256R1,
        ],
        ..rustls::crypto::ring::default_provider()
    };
    let mut roots = RootCertStore::empty();
    roots.add(authority.to_vec().into()).unwrap();
    let builder = ClientConfig::builder_with_provider(provider.into())
        .with_protocol_versions(&[version])
        .unwrap();
    let mut config = builder.with_root_certificates(roots).with_no_client_auth();
    config.alpn_protocols = vec![protocol.into()];
    config.into()
}

/// On P-256, as most public certificates are.
fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}
