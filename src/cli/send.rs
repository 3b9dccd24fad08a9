//! `hookward send`: playing the provider against a running gateway.

use std::fs;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail, ensure};
use http::Method;
use jiff::Timestamp;

use crate::config::{Config, Needs};
use crate::model::request::Request;
use crate::net::client::{Client, Options};
use crate::net::trust::Trust;
use crate::provider::Sample;
use crate::provider::sign::Signer;
use crate::provider::source::{Source, Verifier};
use crate::support::secret::Secret;
use crate::support::text;

const STARTS_WITHIN: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Send {
    /// A configured source
    source: String,
    /// Which sample to send, by the provider's type or the normalized one
    #[arg(value_name = "TYPE")]
    kind: Option<String>,
    /// Sign and send this file instead of a sample; - is stdin
    #[arg(long, value_name = "FILE")]
    body: Option<PathBuf>,
    /// What the sample's id is made from, to send the same event twice [default: random]
    #[arg(long)]
    id: Option<String>,
    /// Which verification method to sign with, by its name in the source's `proofs`
    #[arg(long, value_name = "NAME")]
    proof: Option<String>,
    /// The private key from `hookward keygen`, for a provider that signs with one
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// The gateway's address [default: where the configuration listens]
    #[arg(long)]
    url: Option<String>,
}

impl Send {
    pub fn run(self, file: Option<&Path>, out: &mut impl Write) -> anyhow::Result<()> {
        let config = Config::load(file, Needs::Source(&self.source))?;
        let source = config.sources.get(&self.source).with_context(|| {
            format!("no source is called \"{}\"; pass the gateway's --config, or set the same variables as it has", self.source)
        })?;
        let request = self.compose(source)?;

        let own = crate::net::server::reachable(config.server.listen);
        let base = match &self.url {
            Some(url) => url.trim_end_matches('/').to_owned(),
            None if own.port() == 0 => {
                bail!("the gateway picks its port when it starts; give it with --url")
            }
            None => {
                format!("{}://{own}", if config.server.tls.is_some() { "https" } else { "http" })
            }
        };
        if self.url.is_none() {
            wait_for_listener(own);
        }
        let is_own = self.url.is_none() && own.ip().is_loopback();
        let trust = if is_own { Trust::Anyone } else { Trust::SystemRoots };
        let client = Client::new(Options { trust, ..Options::within(Duration::from_secs(30)) });
        let answer = client.send_blocking(request.to_http(&base));
        let answer =
            answer.map_err(|error| anyhow!("cannot reach a gateway at {base}: {error}"))?;
        let body = String::from_utf8_lossy(&answer.body);
        writeln!(out, "{} {}", answer.status.as_u16(), text::printable(body.trim()))?;
        ensure!(answer.status.is_success(), "the request was not accepted");
        Ok(())
    }

    fn compose(&self, source: &Source) -> anyhow::Result<Request> {
        let id = self.id.clone().unwrap_or_else(|| format!("{:012x}", fastrand::u64(..1 << 48)));
        let (sample, verifier) = self.choose(source)?;
        let key = verifier.keys.first().cloned().unwrap_or_else(|| Secret::new([]));
        let mut request = sample.naming(&key).fresh(&id, Timestamp::now()).request(&source.name)?;
        if !source.provider.methods.contains(&Method::POST) {
            request.method = source.provider.methods.first().cloned().unwrap_or(Method::POST);
        }
        if let Some(path) = &self.body {
            request.body =
                read(path).with_context(|| format!("cannot read {}", path.display()))?.into();
        }
        let private = match (&self.key, verifier.proof.needs_private_key()) {
            (Some(path), true) => Some(Secret::new(
                read(path).with_context(|| format!("cannot read {}", path.display()))?,
            )),
            (None, true) => bail!(
                "only the provider has the private key for this source; make a trial pair with `hookward keygen {} trial.key` and pass --key trial.key",
                source.provider.name,
            ),
            (_, false) => None,
        };
        Signer {
            proof: &verifier.proof,
            keys: &[key],
            shape: &source.provider.shape,
            public_url: &source.public_url,
        }
        .sign_with(&mut request, private.as_ref())?;
        Ok(request)
    }

    /// The first sample of the wanted type that the source has a proof for. `--body` replaces only its body.
    fn choose<'a>(&self, source: &'a Source) -> anyhow::Result<(Sample, &'a Verifier)> {
        let provider = &source.provider;
        let mut verifiers: Vec<_> = source
            .verifiers
            .iter()
            .filter(|it| self.proof.as_ref().is_none_or(|name| it.proof.name == *name))
            .collect();
        verifiers.sort_by_key(|verifier| verifier.proof.needs_private_key() != self.key.is_some());
        let names = || {
            source.verifiers.iter().map(|it| it.proof.name.as_str()).collect::<Vec<_>>().join(", ")
        };
        let first = *verifiers.first().with_context(|| {
            format!("this source has no such verification method; it has {}", names())
        })?;

        let provable = provider.samples.iter().filter_map(|sample| {
            let verifier = verifiers
                .iter()
                .find(|it| sample.proof.as_ref().is_none_or(|name| it.proof.name == *name))?;
            Some((sample.clone(), *verifier))
        });
        let wanted = |sample: &Sample| {
            self.kind.as_ref().is_none_or(|kind| {
                sample.kind == *kind || becomes(source, sample).is_some_and(|ours| ours == *kind)
            })
        };
        match provable.clone().find(|(sample, _)| wanted(sample)) {
            Some(found) => Ok(found),
            None if self.body.is_some() => Ok((Sample::default(), first)),
            None if provider.samples.is_empty() => {
                bail!("this provider's file has no [[sample]]; pass --body FILE")
            }
            None => {
                let name = |(sample, _): (Sample, _)| {
                    format!("{} ({})", sample.kind, becomes(source, &sample).unwrap_or_default())
                };
                let kinds: Vec<_> = provable.map(name).collect();
                bail!(
                    "there is no such sample; pass --body FILE, or one of these types:\n  {}",
                    kinds.join("\n  ")
                )
            }
        }
    }
}

/// Gives a gateway that was started a moment ago the time to listen.
fn wait_for_listener(address: SocketAddr) {
    let started = Instant::now();
    let is_refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    while started.elapsed() < STARTS_WITHIN
        && TcpStream::connect_timeout(&address, STARTS_WITHIN).is_err_and(is_refused)
    {
        thread::sleep(Duration::from_millis(50));
    }
}

/// The type that `sample` would be published as.
fn becomes(source: &Source, sample: &Sample) -> Option<String> {
    Some(sample.fresh("0", Timestamp::now()).event(source)?.kind)
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    if path != Path::new("-") {
        return fs::read(path);
    }
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes).map(|_| bytes)
}
