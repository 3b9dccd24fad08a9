//! `hookward keygen`: a key pair with which `send` can stand in for a provider.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, bail, ensure};

use crate::config::Config;
use crate::provider::keys::public_key;
use crate::provider::sign::PrivateKey;
use crate::provider::{Algorithm, Encoding};
use crate::support::secret::Secret;

/// Prints only the public key on stdout, so that a script can capture it.
pub fn run(
    config: &Config,
    provider: &str,
    file: &Path,
    out: &mut impl Write,
) -> anyhow::Result<()> {
    let provider = config.catalog.get(provider).map_err(anyhow::Error::msg)?;
    let mut usable = provider
        .proofs
        .iter()
        .filter(|it| it.needs_private_key() && it.algorithm() != Some(Algorithm::RsaSha1));
    let Some((proof, algorithm)) = usable.find_map(|proof| Some((proof, proof.algorithm()?)))
    else {
        bail!("{} signs with a shared secret, so `hookward send` needs no key pair", provider.name);
    };
    let private = generate(algorithm)?;
    let created = OpenOptions::new().write(true).create_new(true).mode(0o600).open(file);
    created
        .and_then(|mut it| it.write_all(private.expose()))
        .with_context(|| format!("cannot write {}", file.display()))?;
    let pair = PrivateKey::open(algorithm, &private)?;
    let (key, public) = match proof.key_origin {
        Some(_) => {
            ("public_keys", Encoding::Base64.encode(&public_key::to_spki(algorithm, pair.public())))
        }
        None => ("secrets", proof.spell_key(pair.public())),
    };
    let (name, file) = (&provider.name, file.display());
    writeln!(
        io::stderr(),
        "Wrote the private key to {file}. The public key is on standard output.\n\
         Put it in `{key} = [\"...\"]` under [sources.{name}], and start or reload the gateway. Then run:\n  \
         hookward send {name} --key {file}\n\
         Take it out again before you go live, since anyone with {file} can send events."
    )?;
    Ok(writeln!(out, "{public}")?)
}

pub fn generate(algorithm: Algorithm) -> anyhow::Result<Secret> {
    if let Some(key) = PrivateKey::generate(algorithm) {
        return Ok(key);
    }
    let made = Command::new("openssl").args(["genpkey", "-algorithm", "RSA"]).output();
    let made = made.context("making an RSA key needs the openssl command")?;
    ensure!(made.status.success(), "openssl could not make an RSA key");
    Ok(Secret::new(made.stdout))
}
