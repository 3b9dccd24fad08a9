//! The signature algorithms that a provider file can name.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    HmacSha1,
    HmacSha256,
    HmacSha512,
    /// This and the next three are plain digests, of text that includes the secret.
    Md5,
    Sha1,
    Sha256,
    Sha512,
    Ed25519,
    /// With the signature in ASN.1.
    EcdsaP256,
    /// The same, with the signature as JWTs have it: two numbers side by side.
    Es256,
    RsaSha1,
    RsaSha256,
    RsaSha512,
}

/// The algorithms that take the same kind of key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Family {
    Hmac,
    PlainDigest,
    Ed25519,
    P256,
    Rsa,
}

impl Algorithm {
    /// Those of a JWT, by the name in its header.
    pub const OF_JWTS: [(&str, Self); 3] =
        [("HS256", Self::HmacSha256), ("RS256", Self::RsaSha256), ("ES256", Self::Es256)];

    pub fn family(self) -> Family {
        match self {
            Self::HmacSha1 | Self::HmacSha256 | Self::HmacSha512 => Family::Hmac,
            Self::Md5 | Self::Sha1 | Self::Sha256 | Self::Sha512 => Family::PlainDigest,
            Self::Ed25519 => Family::Ed25519,
            Self::EcdsaP256 | Self::Es256 => Family::P256,
            Self::RsaSha1 | Self::RsaSha256 | Self::RsaSha512 => Family::Rsa,
        }
    }

    pub fn is_hmac(self) -> bool {
        self.family() == Family::Hmac
    }

    pub fn is_public_key(self) -> bool {
        !matches!(self.family(), Family::Hmac | Family::PlainDigest)
    }

    pub fn jwt_name(self) -> &'static str {
        Self::OF_JWTS.iter().find(|(_, it)| *it == self).map_or("", |(name, _)| name)
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::HmacSha1 => "HMAC-SHA1",
            Self::HmacSha256 => "HMAC-SHA256",
            Self::HmacSha512 => "HMAC-SHA512",
            Self::Md5 => "MD5",
            Self::Sha1 => "SHA-1",
            Self::Sha256 => "SHA-256",
            Self::Sha512 => "SHA-512",
            Self::Ed25519 => "Ed25519",
            Self::EcdsaP256 | Self::Es256 => "ECDSA P-256",
            Self::RsaSha1 => "RSA-SHA1",
            Self::RsaSha256 => "RSA-SHA256",
            Self::RsaSha512 => "RSA-SHA512",
        }
    }
}
