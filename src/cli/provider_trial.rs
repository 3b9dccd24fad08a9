//! `hookward providers test`: checking a provider file against its samples and a saved request.

use std::fs;
use std::io::Write;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use indexmap::IndexSet;
use jiff::Timestamp;
use serde_json::Value;

use super::keygen;
use crate::config::Config;
use crate::model::event::Event;
use crate::model::request::Request;
use crate::provider::normalize::normalize;
use crate::provider::sign::{PrivateKey, Signer};
use crate::provider::source::{Source, Verifier};
use crate::provider::verify::{VerifyError, verify};
use crate::provider::{Proof, Sample, keys};
use crate::rejections::diagnosis;
use crate::support::secret::Secret;
use crate::support::text::printable;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check a provider file against its samples, and against a request that the provider sent
    Test {
        file: PathBuf,
        /// A saved request as it came: the request line, the headers, an empty line, and the body
        #[arg(long, value_name = "FILE", requires = "secret")]
        request: Option<PathBuf>,
        /// The secret that the saved request was made with
        #[arg(long, env = "HOOKWARD_TEST_SECRET", hide_env_values = true)]
        secret: Option<String>,
        /// What came before the saved request's path, if the provider signs the URL
        #[arg(long, value_name = "URL", default_value = "https://hooks.example.com")]
        public_url: String,
    },
}

impl Command {
    pub fn run(self, out: &mut impl Write) -> anyhow::Result<()> {
        let Self::Test { file, request, secret, public_url } = self;
        let (config, source) = Config::for_trial(&file, &public_url)?;
        let (provider, mut failures) = (&source.provider, 0);
        ensure!(!provider.proofs.is_empty(), "the file has no [verify] table");
        ensure!(
            !provider.samples.is_empty() || request.is_some(),
            "there is nothing to test; add a [[sample]], or pass --request"
        );

        let samples = provider
            .samples
            .iter()
            .map(|it| (format!("sample {}", it.kind), try_sample(&source, it)));
        let saved = request.zip(secret).map(|(path, secret)| {
            (
                format!("request {}", path.display()),
                try_request(&config, &source, &path, &Secret::new(secret.trim())),
            )
        });
        let mut heads = Vec::new();
        for (name, result) in samples.chain(saved) {
            let lines = match result {
                Ok(events) if events.is_empty() => {
                    vec![format!("ok      {name}: a handshake or an empty batch")]
                }
                Ok(events) => {
                    heads.extend(events.iter().map(head_of));
                    [format!("ok      {name}")]
                        .into_iter()
                        .chain(events.iter().map(describe))
                        .collect()
                }
                Err(error) => {
                    failures += 1;
                    vec![format!("FAILED  {name}: {error:#}")]
                }
            };
            lines.iter().try_for_each(|line| writeln!(out, "{}", printable(line)))?;
        }
        for untried in never_given(&source, &heads) {
            writeln!(out, "warning: no sample or request produced {untried}")?;
        }
        ensure!(failures == 0, "{failures} failed");
        Ok(())
    }
}

fn head_of(event: &Event) -> Value {
    serde_json::from_str(&event.envelope.head).unwrap_or_default()
}

/// The types and fields that the file maps and that no event had. A misspelt path shows up here.
fn never_given(source: &Source, heads: &[Value]) -> IndexSet<String> {
    let types = source.mappings.iter().flat_map(|it| &it.types).map(|(_, ours)| ours.name);
    let types = types.filter(|name| !heads.iter().any(|it| it["type"] == *name)).map(String::from);
    let fields =
        source.mappings.iter().flat_map(|it| &it.fields).filter(|(_, rules)| !rules.is_empty());
    let fields = fields
        .map(|(field, _)| field.name)
        .filter(|name| heads.iter().all(|it| it["data"][name].is_null()));
    let lacks_time = source.provider.shape.time.usual().is_some()
        && heads.iter().all(|it| it["time"] == it["receivedat"]);
    types
        .chain(fields.map(|name| format!("data.{name}")))
        .chain(lacks_time.then(|| "a time of its own".into()))
        .collect()
}

fn describe(event: &Event) -> String {
    let head = head_of(event);
    let (subject, time) = (&head["subject"], &head["time"]);
    let id = if event.identity.id_is_digest { "(a hash)".into() } else { head["id"].to_string() };
    format!(
        "        {} id={id} subject={subject} time={time} verified={} data={}",
        event.kind, head["verified"], head["data"]
    )
}

/// Signs the sample with a key made up for it, and judges it as the gateway would.
fn try_sample(source: &Source, sample: &Sample) -> anyhow::Result<Vec<Event>> {
    let proof = source
        .provider
        .proofs
        .iter()
        .find(|it| sample.proof.as_ref().is_none_or(|name| it.name == *name));
    let (source, private) = with_new_key(source, proof.context("it has no proof")?)?;
    let Verifier { proof, keys } = &source.verifiers[0];
    let signer =
        Signer { proof, keys, shape: &source.provider.shape, public_url: &source.public_url };
    let receive = |id: &str, at| {
        let mut request = sample.naming(&keys[0]).fresh(id, at).request(&source.name)?;
        signer.sign_with(&mut request, private.as_ref())?;
        events_of(&source, &request).map_err(|reason| anyhow!("it is refused after signing ({reason:?}); does it hold the signed time and every field that `when` needs?"))?
    };
    let now = Timestamp::now();
    let (events, others) =
        (receive("1", now - jiff::SignedDuration::from_secs(1))?, receive("2", now)?);
    let are_the_same =
        !events.is_empty() && events.iter().map(|it| &it.id).eq(others.iter().map(|it| &it.id));
    ensure!(
        !are_the_same,
        "two different events get one id, so the second would be dropped; check `id`, and that the sample uses {{{{id}}}}"
    );
    Ok(events)
}

/// The source with only this proof, and the private key if that needs one.
fn with_new_key(source: &Source, proof: &Proof) -> anyhow::Result<(Source, Option<Secret>)> {
    let (mut source, mut key, mut private) = (source.clone(), Secret::new("trial:secret"), None);
    if let Some(algorithm) = proof.algorithm().filter(|it| it.is_public_key()) {
        let public = PrivateKey::open(algorithm, private.insert(keygen::generate(algorithm)?))?
            .public()
            .to_vec();
        match proof.key_origin {
            Some(_) => source.keys.public_keys = vec![public],
            None => key = Secret::new(public),
        }
    }
    source.verifiers = vec![Verifier { proof: proof.clone(), keys: vec![key] }];
    Ok((source, private))
}

/// An old request is judged as of its signed time.
fn try_request(
    config: &Config,
    source: &Source,
    path: &Path,
    secret: &Secret,
) -> anyhow::Result<Vec<Event>> {
    let mut request = read_request(&fs::read(path)?).context("it is not a saved HTTP request")?;
    let (secrets, proofs) = (vec![secret.clone()], &source.provider.proofs);
    let source = Source { verifiers: Verifier::all(proofs, &secrets), secrets, ..source.clone() };
    if let Some(Err(shape)) =
        proofs.first().map(|it| it.key_from(secret)).filter(|_| source.verifiers.is_empty())
    {
        bail!("the secret should be {shape}");
    }
    tokio::runtime::Runtime::new()?.block_on(keys::prepare(
        &source,
        &request,
        Ipv4Addr::LOCALHOST.into(),
    ));
    if let Err(VerifyError::Untimely(Some(signed_at))) = verify(&source, &request).map(drop) {
        request.received_at = signed_at;
    }
    events_of(&source, &request)
        .map_err(|_| anyhow!("{} If the secret is right, check the file's `in`, `format`, `encoding`, `signs` and `key`.", diagnosis::failed_proof(config, &source, &request).text))?
}

/// The inner error is for a request that is authentic, but that the file makes too little of.
fn events_of(
    source: &Source,
    request: &Request,
) -> Result<anyhow::Result<Vec<Event>>, VerifyError> {
    let (verified, shape) = (verify(source, request)?, &source.provider.shape);
    if source.provider.handshakes.iter().any(|it| it.fits(&verified.scope())) {
        return Ok(Ok(Vec::new()));
    }
    let events = normalize(&verified).map_err(VerifyError::Excess)?;
    let lacks_type = |it: &Event| {
        shape.kind.usual().is_some() && it.kind == format!("{}.unknown", source.provider.name)
    };
    Ok(match verified.payload().json() {
        Err(cause) => Err(anyhow!("its body is not parsed: {cause}")),
        Ok(_) if events.iter().any(lacks_type) => {
            Err(anyhow!("the request has no value at the path in `type`"))
        }
        Ok(_) => Ok(events),
    })
}

fn read_request(saved: &[u8]) -> Option<Request> {
    let end_of_head =
        |mark: &[u8]| memchr::memmem::find(saved, mark).map(|at| (at, at + mark.len()));
    let (end, start) = [&b"\r\n\r\n"[..], b"\n\n"].into_iter().filter_map(end_of_head).min()?;
    let mut lines = str::from_utf8(&saved[..end]).ok()?.trim_start_matches('\u{feff}').lines();
    let mut words = lines.next()?.split(' ');
    let (method, target) =
        (words.next()?.parse().ok()?, words.next().filter(|it| it.starts_with('/'))?.to_owned());
    let header = |line: &str| {
        line.split_once(':')
            .and_then(|(name, value)| name.parse().ok().zip(value.trim().parse().ok()))
    };
    let headers: http::HeaderMap =
        lines.map(header).collect::<Option<Vec<(http::HeaderName, _)>>>()?.into_iter().collect();
    // An editor may have added a line end to the file.
    let length = headers.get("content-length").and_then(|it| it.to_str().ok()?.parse().ok());
    let body =
        length.and_then(|length: usize| saved[start..].get(..length)).unwrap_or(&saved[start..]);
    Some(Request {
        method,
        target,
        headers,
        body: body.to_vec().into(),
        compressed: None,
        received_at: Timestamp::now(),
    })
}
