//! The signature algorithms, over a message that comes in pieces.

use hmac::{Hmac, KeyInit, Mac};
use md5::Md5;
use ring::signature::{self, UnparsedPublicKey, VerificationAlgorithm};
use sha1::Sha1;
use sha2::{Digest, Sha256, Sha512};
use subtle::ConstantTimeEq;

use crate::provider::Algorithm;

/// Each public-key check hashes the whole body, so only this many of a request's signatures are tried.
const MAX_PUBLIC_KEY_CHECKS: usize = 4;

/// Whether any of `signatures` is good. Shared-key signatures are compared in constant time.
pub fn verifies(
    algorithm: Algorithm,
    key: &[u8],
    message: &[impl AsRef<[u8]>],
    signatures: &[Vec<u8>],
) -> bool {
    let verifier: &'static dyn VerificationAlgorithm = match algorithm {
        Algorithm::Ed25519 => &signature::ED25519,
        Algorithm::EcdsaP256 => &signature::ECDSA_P256_SHA256_ASN1,
        Algorithm::Es256 => &signature::ECDSA_P256_SHA256_FIXED,
        Algorithm::RsaSha1 => &signature::RSA_PKCS1_2048_8192_SHA1_FOR_LEGACY_USE_ONLY,
        Algorithm::RsaSha256 => &signature::RSA_PKCS1_2048_8192_SHA256,
        Algorithm::RsaSha512 => &signature::RSA_PKCS1_2048_8192_SHA512,
        Algorithm::HmacSha1
        | Algorithm::HmacSha256
        | Algorithm::HmacSha512
        | Algorithm::Md5
        | Algorithm::Sha1
        | Algorithm::Sha256
        | Algorithm::Sha512 => {
            let is_offered = |tag: Vec<u8>| signatures.iter().any(|it| tag.ct_eq(it).into());
            return tag(algorithm, key, message).is_some_and(is_offered);
        }
    };
    let (key, message) = (UnparsedPublicKey::new(verifier, key), joined(message));
    signatures
        .iter()
        .take(MAX_PUBLIC_KEY_CHECKS)
        .any(|offered| key.verify(&message, offered).is_ok())
}

/// The signature under a shared key; `None` for a public-key algorithm.
pub fn tag(algorithm: Algorithm, key: &[u8], message: &[impl AsRef<[u8]>]) -> Option<Vec<u8>> {
    match algorithm {
        Algorithm::HmacSha1 => Some(mac::<Hmac<Sha1>>(key, message)),
        Algorithm::HmacSha256 => Some(hmac_sha256(key, message)),
        Algorithm::HmacSha512 => Some(mac::<Hmac<Sha512>>(key, message)),
        Algorithm::Md5 => Some(digest::<Md5>(message)),
        Algorithm::Sha1 => Some(digest::<Sha1>(message)),
        Algorithm::Sha256 => Some(digest::<Sha256>(message)),
        Algorithm::Sha512 => Some(digest::<Sha512>(message)),
        Algorithm::Ed25519
        | Algorithm::EcdsaP256
        | Algorithm::Es256
        | Algorithm::RsaSha1
        | Algorithm::RsaSha256
        | Algorithm::RsaSha512 => None,
    }
}

pub fn hmac_sha256(key: &[u8], message: &[impl AsRef<[u8]>]) -> Vec<u8> {
    mac::<Hmac<Sha256>>(key, message)
}

pub fn joined(message: &[impl AsRef<[u8]>]) -> Vec<u8> {
    message.iter().map(AsRef::as_ref).collect::<Vec<_>>().concat()
}

fn mac<M: Mac + KeyInit>(key: &[u8], message: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mac = M::new_from_slice(key).expect("HMAC takes a key of any length");
    message.iter().fold(mac, Mac::chain_update).finalize().into_bytes().to_vec()
}

fn digest<D: Digest>(message: &[impl AsRef<[u8]>]) -> Vec<u8> {
    message.iter().fold(D::new(), Digest::chain_update).finalize().to_vec()
}
