//! Public keys from the forms in which they are published, as ring takes them: an RSA key in PKCS#1,
//! and a P-256 key as its point.

use std::ops::RangeInclusive;

use jiff::Timestamp;
use serde_json::Value;
use x509_parser::prelude::{FromDer, SubjectPublicKeyInfo, X509Certificate};

use crate::provider::proof::Family;
use crate::provider::{Algorithm, Encoding};

/// The AlgorithmIdentifier of each kind of key, in DER (RFC 3279 and 5480).
const RSA: &[u8] = b"\x30\x0d\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x01\x05\x00";
const P256: &[u8] =
    b"\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07";

/// The base64 of the first block of a PEM text. Text with no markers is taken to be that already.
pub fn without_armor(pem: &str) -> String {
    pem.split("-----").nth(2).unwrap_or(pem).split_whitespace().collect()
}

pub fn from_spki(der: &[u8]) -> Option<Vec<u8>> {
    Some(SubjectPublicKeyInfo::from_der(der).ok()?.1.subject_public_key.data.into())
}

/// The key as providers show it: a SubjectPublicKeyInfo, except that Ed25519 and shared keys are bare.
pub fn to_spki(algorithm: Algorithm, key: &[u8]) -> Vec<u8> {
    let kind = match algorithm.family() {
        Family::Rsa => RSA,
        Family::P256 => P256,
        Family::Ed25519 | Family::Hmac | Family::PlainDigest => return key.into(),
    };
    der(SEQUENCE, &[kind, &der(BIT_STRING, &[&[0], key].concat())].concat())
}

/// From a public key or a certificate.
pub fn from_pem(pem: &str) -> Option<Vec<u8>> {
    let der = Encoding::Base64.decode(&without_armor(pem))?;
    from_spki(&der).or_else(|| Some(from_certificate(&der)?.0))
}

/// The key, and when the certificate is valid.
pub fn from_certificate(der: &[u8]) -> Option<(Vec<u8>, RangeInclusive<Timestamp>)> {
    let (_, certificate) = X509Certificate::from_der(der).ok()?;
    let [start, end] = [certificate.validity.not_before, certificate.validity.not_after]
        .map(|time| Timestamp::from_second(time.timestamp()).unwrap_or(Timestamp::MAX));
    Some((certificate.public_key().subject_public_key.data.to_vec(), start..=end))
}

pub fn from_jwk(jwk: &Value) -> Option<Vec<u8>> {
    let number = |name: &str| Encoding::Base64.decode(jwk[name].as_str()?);
    match jwk["kty"].as_str()? {
        _ if jwk["use"] == "enc" => None,
        "RSA" => {
            Some(der(SEQUENCE, &[der_integer(&number("n")?), der_integer(&number("e")?)].concat()))
        }
        "EC" if jwk["crv"] == "P-256" => {
            Some([vec![UNCOMPRESSED_POINT], number("x")?, number("y")?].concat())
        }
        _ => None,
    }
}

const INTEGER: u8 = 0x02;
const BIT_STRING: u8 = 0x03;
const SEQUENCE: u8 = 0x30;
const UNCOMPRESSED_POINT: u8 = 0x04;

fn der_integer(big_endian: &[u8]) -> Vec<u8> {
    let digits = without_leading_zeros(big_endian);
    let sign: &[u8] = if digits.first().is_none_or(|first| *first >= 0x80) { &[0] } else { &[] };
    der(INTEGER, &[sign, digits].concat())
}

fn der(tag: u8, content: &[u8]) -> Vec<u8> {
    let length = content.len().to_be_bytes();
    match without_leading_zeros(&length) {
        [short @ ..0x80] => [&[tag, *short], content].concat(),
        long => [&[tag, 0x80 | long.len() as u8], long, content].concat(),
    }
}

fn without_leading_zeros(bytes: &[u8]) -> &[u8] {
    &bytes[bytes.iter().take_while(|byte| **byte == 0).count()..]
}
