//! `hookward providers`: what is on offer, and how to connect each.

use std::io::Write;

use indexmap::IndexSet;

use super::init::{TRIAL_KEY, key_argument, needs_trial_key, source_keys};
use crate::config::Config;
use crate::model::edition::Edition;
use crate::provider::{Coverage, Proof, Provider, Scheme, Window};
use crate::support::text::shell_word;

pub fn run(
    config: &Config,
    words: &[String],
    is_search: bool,
    out: &mut impl Write,
) -> anyhow::Result<()> {
    // A search reads every provider's file, so an exact name is tried first.
    if let ([name], false) = (words, is_search)
        && config.catalog.get(name).is_ok()
    {
        return explain(config, name, out);
    }
    let found = Vec::from_iter(
        config.catalog.iter().filter(|it| words.iter().all(|word| mentions(it, word))),
    );
    match words {
        [name] if !is_search && found.is_empty() => explain(config, name, out),
        _ if found.is_empty() => {
            anyhow::bail!("no provider matches; \"generic\" fits most senders")
        }
        _ => list(&found, out),
    }
}

/// Looks in its names, its schemes, what to subscribe to, and the normalized types that it gives.
fn mentions(provider: &Provider, word: &str) -> bool {
    let types = provider.mappings.iter().flat_map(|it| &it.types).map(|(_, ours)| ours.name);
    let schemes = each_proof(provider, scheme);
    let mut texts = [&*provider.name, &provider.guide.title, &provider.guide.subscribe, &schemes]
        .into_iter()
        .chain(types);
    texts.any(|text| text.to_lowercase().contains(&word.to_lowercase()))
}

fn list(providers: &[&Provider], out: &mut impl Write) -> anyhow::Result<()> {
    let rows = providers.iter().map(|provider| {
        vec![
            provider.name.clone(),
            provider.guide.title.clone(),
            each_proof(provider, scheme),
            each_proof(provider, replay_protection),
        ]
    });
    super::table::print(out, &["NAME", "PROVIDER", "SCHEME", "REPLAY PROTECTION"], rows)?;
    Ok(writeln!(
        out,
        "\n`hookward providers NAME` says how to connect one, and `hookward providers WORD` searches."
    )?)
}

fn explain(config: &Config, name: &str, out: &mut impl Write) -> anyhow::Result<()> {
    let provider = config.catalog.get(name).map_err(anyhow::Error::msg)?;
    let base = config.server.public_url.as_deref().unwrap_or("https://YOUR-HOST");
    let mapped = |edition| {
        let mappings = provider.mappings.iter().filter(|mapping| mapping.guard.edition == edition);
        let pairs = mappings.flat_map(|mapping| &mapping.types);
        let lines: IndexSet<_> =
            pairs.map(|(theirs, ours)| format!("{theirs} -> {}", ours.name)).collect();
        Vec::from_iter(lines).join("\n")
    };
    let options =
        provider.options.iter().map(|(name, meaning)| format!("{name} = true: {}", meaning.trim()));
    let samples: IndexSet<_> = provider
        .samples
        .iter()
        .map(|sample| {
            format!("hookward send {name} {}{}", shell_word(&sample.kind), key_argument(provider))
        })
        .collect();
    let keygen = format!("hookward keygen {name} {TRIAL_KEY}");
    let never = "This sender does not retry a 429. Over the rate limit its events are kept and delivered later.";
    writeln!(out, "{}", provider.guide.title)?;
    for (heading, body) in [
        ("URL", format!("{base}/api/webhooks/{name}")),
        ("Secret", provider.guide.secret.clone()),
        ("Subscribe to", provider.guide.subscribe.clone()),
        (
            "Verification",
            format!(
                "{}; replay protection: {}",
                each_proof(provider, scheme),
                each_proof(provider, replay_protection)
            ),
        ),
        ("Event id", provider.shape.id.usual().unwrap_or("a hash of the event").to_owned()),
        ("Retries", if provider.retries_429 { String::new() } else { never.to_owned() }),
        ("Checked", provider.guide.checked.clone()),
        ("Notes", provider.guide.notes.clone()),
        ("Normalized types", mapped(Edition::First)),
        ("Normalized types from edition 2", mapped(Edition::Second)),
        ("Options of the source", Vec::from_iter(options).join("\n")),
        ("Before trying it", if needs_trial_key(provider) { keygen } else { String::new() }),
        ("Try it", Vec::from_iter(samples).join("\n")),
        ("Configuration", configuration(provider, base)),
    ] {
        if !body.is_empty() {
            writeln!(out, "\n{heading}")?;
            body.lines().try_for_each(|line| writeln!(out, "  {line}"))?;
        }
    }
    Ok(())
}

fn configuration(provider: &Provider, base: &str) -> String {
    let keys = source_keys(provider, base).join("\n");
    format!("[sources.{}]\nedition = {}\n{keys}", provider.name, Edition::LATEST)
}

fn each_proof(provider: &Provider, describe: fn(&Proof) -> String) -> String {
    let described: IndexSet<_> = provider.proofs.iter().map(describe).collect();
    match described.is_empty() {
        true => "set on the source".into(),
        false => Vec::from_iter(described).join(" or "),
    }
}

fn scheme(proof: &Proof) -> String {
    let name = match &proof.scheme {
        Scheme::Signature(signature) => signature.algorithm.title(),
        Scheme::JwtBody { rules, .. } | Scheme::Jwt { rules, .. } => {
            match rules.algorithm.is_hmac() {
                true => "JWT",
                false => &format!("{} JWT", rules.algorithm.jwt_name()),
            }
        }
        Scheme::Token { .. } => "token",
        Scheme::Basic => "basic auth",
        Scheme::None => "none",
    };
    if proof.coverage() == Coverage::Partial {
        format!("{name} (partial)")
    } else {
        name.to_owned()
    }
}

fn replay_protection(proof: &Proof) -> String {
    match proof.signed_time.as_ref().map(|signed_time| signed_time.window) {
        Some(Window::Tolerance(window)) => format!("{} window", humantime::format_duration(window)),
        Some(Window::Retention) => "signed time within retention".into(),
        None if proof.jwt_rules().is_some() && proof.coverage() == Coverage::Token => {
            "the token's expiry".into()
        }
        None => "duplicate check only".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing;

    #[test]
    fn the_table_in_the_docs_matches_the_provider_files() {
        let row = |provider: &Provider| {
            let id = provider
                .shape
                .id
                .usual()
                .map_or("hash".into(), |id| format!("`{}`", id.replace('|', "\\|")));
            let cells = [
                format!("`{}`", provider.name),
                each_proof(provider, scheme),
                each_proof(provider, replay_protection),
                id,
                provider.guide.checked.clone(),
            ];
            format!("| {} |\n", cells.join(" | "))
        };
        let rows: String = testing::catalog().iter().map(row).collect();
        let table = format!(
            "| Provider | Scheme | Replay protection | Id | How it was checked |\n|---|---|---|---|---|\n{rows}\n"
        );
        assert!(
            include_str!("../../docs/reference/providers.md").contains(&table),
            "docs/reference/providers.md should hold:\n\n{table}"
        );
    }
}
