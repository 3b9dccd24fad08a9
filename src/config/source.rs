//! A `[sources.NAME]` section.

use std::num::NonZeroU32;
use std::time::Duration;

use indexmap::IndexSet;

use super::{Proxy, Server, Store};
use crate::model::edition::Edition;
use crate::provider::keys::{KeySettings, fingerprint, public_key};
use crate::provider::source::{CatchUp, SecretLabel, Source, Verifier};
use crate::provider::{
    Catalog, Choices, Dedup, Mapping, Place, Proof, Provider, Scheme, read_methods,
};
use crate::support::rate::Rate;
use crate::support::secret::Secret;
use crate::support::settings::{self, Context};
use crate::support::toml_reader::{Table, Value};

const THOUSAND_A_MINUTE: Rate =
    Rate { period: Duration::from_millis(60), burst: NonZeroU32::new(1000).unwrap() };

pub fn read(
    name: &str,
    value: &Value<'_>,
    context: &Context<'_>,
    catalog: &Catalog,
    server: &Server,
    store: &Store,
    edition: Edition,
) -> Option<(Source, Option<Proxy>)> {
    settings::check_name(name, value);
    let mut table = value.table()?;
    let provider = match table.get("provider") {
        Some(named) => named.text().and_then(|name| named.accept(catalog.get(name.trim()))),
        None => value.accept(
            catalog.get(name).map_err(|fault| format!("{fault} Set it with provider = \"NAME\"")),
        ),
    };
    let Some(mut provider) = provider.cloned() else {
        return table.abandon();
    };
    let edition = table.read("edition", Edition::read).unwrap_or(edition);
    provider.methods = table.read("methods", read_methods).unwrap_or(provider.methods);
    let faults = context.problems.count();
    choose_proofs(&mut table, &mut provider, edition);
    if context.problems.count() > faults {
        return table.abandon();
    }
    let (secrets, secret_labels): (Vec<_>, _) =
        secrets(&mut table, &provider, context).into_iter().unzip();

    let public_url =
        table.read("public_url", settings::base_url).or_else(|| server.public_url.clone());
    if public_url.is_none() && provider.needs_public_url() {
        table.reject::<()>(
            "this provider signs the URL; set server.public_url = \"https://hooks.example.com\" or, with no file, HOOKWARD_PUBLIC_URL",
        );
    }
    let verify_token = match provider.needs_verify_token() {
        true => table
            .require("verify_token", "{ env = \"VERIFY_TOKEN\" }")
            .and_then(|value| context.secret(&value)),
        false => None,
    };
    // At most half of `max_buffered`, since a compressed body is held both compressed and inflated.
    // The cap of 256 MiB stays under SQLite's limit of 1 GB for one value.
    let ceiling = (server.limits.max_buffered / 2).min(256 << 20);
    let max_body = table.read("max_body", |value| match usize::try_from(value.size()?) {
        Ok(size) if (1..=ceiling).contains(&size) => Some(size),
        _ => value.reject(
            "expected a size above zero, up to half of server.max_buffered and at most 256MiB",
        ),
    });
    let usual_max_body = provider.max_body.and_then(|size| size.try_into().ok()).unwrap_or(5 << 20);
    // `dedup = "on"` keeps the provider's own setting.
    let dedup = table.read("dedup", Dedup::read).filter(|dedup| *dedup != Dedup::On);
    let pass_score = provider
        .pass_score
        .map(|default| table.read("pass_score", |value| value.number(0.0, 1.0)).unwrap_or(default));
    let tokens_in_events =
        Vec::from_iter(provider.proofs.iter().filter_map(|proof| match &proof.scheme {
            Scheme::Token { place: Place::Field(path) | Place::Root(path), .. } => {
                Some(path.clone())
            }
            _ => None,
        }));
    let proxy = table.read("proxy", |value| Proxy::read(value, &provider, context));
    let source = Source {
        name: name.into(),
        edition,
        mappings: choose_mappings(&mut table, &provider, edition).into(),
        kept: provider.kept.clone().read(&mut table),
        verifiers: Verifier::all(&provider.proofs, &secrets),
        secrets,
        secret_labels,
        catch_up: table.read("catch_up", |value| catch_up(value, &provider, dedup, context)),
        keys: key_settings(&mut table, &provider, context),
        verify_token,
        answers_get: table.read("answer_get", Value::flag).unwrap_or(false),
        tolerance: table.read("tolerance", Value::duration),
        retention: store.retention,
        public_url: public_url.unwrap_or_default(),
        rate: settings::rate(&mut table, Some(THOUSAND_A_MINUTE)),
        max_body: max_body.unwrap_or(ceiling.min(usual_max_body)),
        allow_ips: table.each("allow_ips", settings::network),
        redact: [provider.redact.clone(), tokens_in_events, table.each("redact", Value::parse)]
            .concat(),
        dedup: dedup.unwrap_or(provider.dedup),
        pass_score,
        provider: provider.into(),
    };
    Some((source, proxy))
}

fn key_settings(table: &mut Table<'_>, provider: &Provider, context: &Context<'_>) -> KeySettings {
    if provider.proofs.iter().all(|proof| proof.key_origin.is_none()) {
        return KeySettings::default();
    }
    let key = |value: &Value<'_>| {
        public_key::from_pem(&context.secret(value)?.expose_text())
            .or_else(|| value.reject("expected a public key or a certificate, in PEM form"))
    };
    KeySettings {
        mirror: table.read("keys_url", trusted_url),
        root_sha256: table.read("root_sha256", fingerprint),
        public_keys: table.each("public_keys", key),
        ..KeySettings::default()
    }
}

fn trusted_url(value: &Value<'_>) -> Option<String> {
    let text = settings::base_url(value)?;
    let is_local =
        |url: url::Url| matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]"));
    match text.starts_with("https:") || text.parse().is_ok_and(is_local) {
        true => Some(text),
        false => value.reject("must be https://, since what is fetched is trusted as it comes"),
    }
}

fn catch_up(
    value: &Value<'_>,
    provider: &Provider,
    dedup: Option<Dedup>,
    context: &Context<'_>,
) -> Option<CatchUp> {
    let Some(listing) = &provider.listing else {
        return value.reject("this provider has no list of past events to fetch from");
    };
    if dedup == Some(Dedup::Off) {
        return value.reject(
            "needs the duplicate check, or every event would come twice; remove dedup = \"off\"",
        );
    }
    let mut table = value.table()?;
    let api_key =
        table.require("api_key", "{ env = \"API_KEY\" }").and_then(|it| context.secret(&it));
    let prefixes = &listing.powerful_key_prefixes;
    if api_key.iter().any(|key| prefixes.iter().any(|it| key.expose().starts_with(it.as_bytes()))) {
        context.problems.warn(format!(
            "{}.api_key can do more than read. {}",
            value.key(),
            listing.key_hint
        ));
    }
    let api_url = table.read("api_url", trusted_url);
    let every = table.read("every", Value::duration).unwrap_or(Duration::from_mins(15));
    let delay = table.read("delay", Value::duration_or_zero).unwrap_or(Duration::from_mins(5));
    let types = table.each("types", Value::parse);
    let api_url = (api_url.or_else(|| listing.api_url.clone()))
        .or_else(|| table.reject(format!("`api_url` is missing. {}", listing.key_hint)));
    Some(CatchUp { api_key: api_key?, api_url: api_url?, every, delay, types })
}

fn choose_mappings(table: &mut Table<'_>, provider: &Provider, edition: Edition) -> Vec<Mapping> {
    let names = provider.options.iter().map(|(name, _)| name.clone());
    let options: Vec<_> =
        names.filter(|name| table.read(name, Value::flag) == Some(true)).collect();
    let own_keys = table.read("booking_key", |value| match value.each(Value::string) {
        _ if provider.booking_keys.is_empty() => value
            .reject("this provider has no configurable field for a booking's id; remove this key"),
        keys if keys.is_empty() || keys.iter().any(String::is_empty) => {
            value.reject("is empty; name the key that holds your booking's id")
        }
        keys => Some(keys),
    });
    let booking_keys = own_keys.as_ref().unwrap_or(&provider.booking_keys);
    let choices = Choices { edition, options: &options, booking_keys };
    provider.mappings.iter().filter_map(|mapping| mapping.chosen(&choices)).collect()
}

/// If the provider has no proofs, as with `generic`, reads the proofs and event shape from the
/// source. Otherwise lets the source choose among the provider's proofs.
fn choose_proofs(table: &mut Table<'_>, provider: &mut Provider, edition: Edition) {
    if provider.proofs.is_empty() {
        provider.shape.xml |= edition.defaults().parses_xml_and_multipart;
        provider.shape.multipart |= edition.defaults().parses_xml_and_multipart;
        provider.shape.read(table);
        let Some(value) =
            table.require("verify", "{ scheme = \"hmac-sha256\", in = \"header:X-Signature\" }")
        else {
            return;
        };
        provider.proofs =
            if value.is("none") { vec![Proof::none()] } else { value.each(Proof::read) };
        if value.is_empty_list() {
            value.reject::<()>("is empty; describe a verification method, or write \"none\"");
        }
        return;
    }
    let names: Vec<_> = provider.proofs.iter().map(|proof| (proof.name.as_str(), proof)).collect();
    let chosen = table.each("proofs", |value| value.choice(&names).cloned());
    if !chosen.is_empty() {
        provider.proofs = chosen;
    }
}

fn secrets(
    table: &mut Table<'_>,
    provider: &Provider,
    context: &Context<'_>,
) -> Vec<(Secret, SecretLabel)> {
    if provider.proofs.iter().any(|proof| matches!(proof.scheme, Scheme::None)) {
        table.read("secrets", |value| {
            value.reject::<()>("is not used with verify = \"none\"; remove one of them")
        });
        return Vec::new();
    }
    let Some(secrets) = table.require("secrets", "[{ env = \"NAME_OF_VARIABLE\" }]") else {
        return Vec::new();
    };
    if secrets.is_empty_list() {
        secrets.reject::<()>("is empty; list at least one secret");
    }
    let mut position = 0;
    secrets.each(|value| {
        position += 1;
        let secret = context.secret(value)?;
        let text = context.origin_of(value).unwrap_or_else(|| format!("secret {position}"));
        let label = SecretLabel::new(text, &secret, &provider.proofs);
        match provider
            .proofs
            .iter()
            .map(|proof| proof.key_from(&secret).err())
            .collect::<Option<IndexSet<_>>>()
        {
            Some(shapes) => value
                .reject(format!("this secret should be {}", Vec::from_iter(shapes).join(", or "))),
            None => Some((secret, label)),
        }
    })
}
