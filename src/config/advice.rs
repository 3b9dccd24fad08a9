//! What a valid configuration allows, but its operator is unlikely to want.

use std::time::Duration;

use indexmap::IndexSet;
use jiff::Timestamp;

use super::Config;
use crate::delivery::Destination;
use crate::model::edition::Edition;
use crate::model::selection::check_source;
use crate::model::topic::Pattern;
use crate::provider::source::Source;
use crate::provider::{Family, Proof, Retries, Scheme};
use crate::support::time;

/// A name this few edits away from a normalized type is taken for a typing mistake.
const TYPO_DISTANCE: usize = 2;
const NAMED_TOPICS: usize = 6;
const CERTIFICATE_MARGIN: Duration = Duration::from_hours(14 * 24);

impl Config {
    /// `served` holds the configured destinations and, in a running gateway, the subscriptions.
    pub fn warnings(&self, served: &[Destination]) -> Vec<String> {
        let mut warnings = self.read_warnings.clone();
        warnings.extend(self.warning_about_the_certificate());
        let is_proxied = |name| self.proxies.get(name).is_some_and(|it| it.when.is_none());
        if self.destinations.is_empty() && served.is_empty() && !self.sources.keys().all(is_proxied)
        {
            warnings.push(
                "there is no destination: events are held for the first one configured".to_owned(),
            );
        }
        for source in self.sources.values() {
            warnings.extend(self.warnings_about(source));
        }
        for destination @ Destination { name, selection, .. } in served {
            let about_patterns = self.warnings_about_patterns(&selection.events).into_iter();
            let about_sources = selection
                .sources
                .iter()
                .filter_map(|it| check_source(it, self.sources.keys()).err());
            let about_partitions =
                (destination.partitions > 1 && self.store.location.file().is_some()).then(|| {
                    "partitions has no effect, since a SQLite store serves one gateway".to_owned()
                });
            let about_it = about_patterns
                .chain(about_sources)
                .chain(about_partitions)
                .chain(destination.warnings(&self.sources));
            warnings.extend(about_it.map(|it| format!("destination {name}: {it}")));
        }
        warnings
    }

    fn warning_about_the_certificate(&self) -> Option<String> {
        let validity = self.server.tls.as_ref()?.validity()?;
        // A short-lived certificate is not in trouble a week before its end.
        let margin = (time::between(validity.start, validity.end) / 4).min(CERTIFICATE_MARGIN);
        (time::between(Timestamp::now(), validity.end) <= margin)
            .then(|| format!("the certificate is valid only until {}", validity.end))
    }

    fn warnings_about(&self, source: &Source) -> Vec<String> {
        let (name, mut warnings) = (&source.name, Vec::new());
        if source.verifiers.iter().any(|verifier| matches!(verifier.proof.scheme, Scheme::None)) {
            warnings.push(format!(
                "source {name} verifies nothing: anyone who can reach it can send events"
            ));
        }
        if let Some((_, doubt)) = source.doubtful_secret() {
            warnings.push(format!("source {name}: a secret {doubt}"));
        }
        if !source.keys.public_keys.is_empty() || source.keys.root_sha256.is_some() {
            warnings.push(format!("source {name} trusts the keys that you gave it, and not those that the provider publishes"));
        }
        if source.may_share_a_public_key() {
            warnings.push(format!("source {name}: a secret has no prefix, and is taken as a shared key. If it is the sender's public key, anyone can forge events with it. Add its prefix, which `hookward providers {}` names", source.provider.name));
        }
        if self.proxies.get(&**name).is_some_and(|it| {
            it.sign_for.is_none() && it.url.path() != format!("/api/webhooks/{name}")
        }) && source.provider.proofs.iter().any(Proof::signs_url)
        {
            warnings.push(format!("source {name}: the provider signs the gateway's URL, and the upstream has another. If the handler checks signatures, set proxy.sign_for to the URL that it expects"));
        }
        if let Retries::For(span) = source.provider.retries
            && span > self.store.retention
        {
            let span = humantime::format_duration(span);
            warnings.push(format!("source {name}: the provider retries for {span}, which is longer than store.retention, so a late retry may be refused or get in twice"));
        }
        warnings
    }

    /// A sentence for each of `patterns` that no event of these sources can match.
    pub fn warnings_about_patterns(&self, patterns: &[Pattern]) -> Vec<String> {
        let mappings = self.sources.values().flat_map(|source| source.mappings.iter());
        let mapped: IndexSet<_> =
            mappings.flat_map(|it| &it.types).map(|(_, it)| it.name).collect();
        let providers = self.sources.values().map(|source| source.provider.name.as_str());
        let first_words: IndexSet<_> = providers.chain(["hookward"]).collect();

        let why_not = |pattern: &Pattern| match pattern.exact() {
            _ if mapped.iter().any(|kind| pattern.matches(kind)) => None,
            _ if pattern.may_match_after(first_words.iter().copied()) => None,
            _ if Family::type_names().any(|kind| pattern.matches(kind)) => {
                Some("no source maps an event to such a type in its edition".to_owned())
            }
            // Any other exact name may be a provider's own type.
            Some(name) => Family::type_names()
                .find(|kind| strsim::damerau_levenshtein(kind, name) <= TYPO_DISTANCE)
                .map(|meant| format!("did you mean \"{meant}\"?")),
            None => Some(format!(
                "a type that is not normalized starts with its provider's name, as in \"{}.{pattern}\"",
                first_words[0]
            )),
        };
        let warning = |it| Some(format!("\"{it}\" can match nothing; {}", why_not(it)?));
        patterns.iter().filter_map(warning).collect()
    }

    /// What the latest edition would change for the sources that are on an earlier one.
    pub fn edition_notice(&self) -> Option<String> {
        let mut gains: IndexSet<_> = self.sources.values().flat_map(gains).collect();
        let is_balanced =
            self.store.location.file().is_none() || !self.server.trusted_proxies.is_empty();
        if is_balanced && self.edition < Edition::LATEST && self.server.drain.is_zero() {
            gains.insert(
                "a stopping gateway would serve on until the load balancer has noticed".into(),
            );
        }
        let (latest, gains) = (Edition::LATEST, Vec::from_iter(gains).join("; "));
        (!gains.is_empty())
            .then(|| format!("with edition = {latest}, {gains}. See docs/tasks/upgrading.md"))
    }
}

fn gains(source: &Source) -> Vec<String> {
    let (provider, mut gains) = (&source.provider, Vec::new());
    let withheld = provider.mappings.iter().filter(|it| it.guard.edition > source.edition);
    // Types like checkout.session.completed are named by their start, to keep this short.
    let types = withheld.flat_map(|it| &it.types).map(|(it, _)| it.as_str());
    let topics: IndexSet<_> =
        types.map(|it| it.rsplit_once('.').map_or(it, |(start, _)| start)).collect();
    if !topics.is_empty() {
        let named = Vec::from_iter(topics.iter().copied().take(NAMED_TOPICS)).join(", ");
        let more = if topics.len() > NAMED_TOPICS { " and others" } else { "" };
        gains.push(format!("{} would map more events ({named}{more})", provider.name));
    }
    if source.edition.defaults().guesses_ids && provider.shape.guessed_id.usual().is_some() {
        gains.push(format!(
            "source {} would not guess event ids, so two events about one order would not be taken for duplicates",
            source.name
        ));
    }
    gains
}
