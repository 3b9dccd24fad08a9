//! `hookward init`: a first configuration file.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, bail};
use indexmap::IndexSet;

use crate::config::{USUAL_FILE, environment};
use crate::model::edition::Edition;
use crate::provider::{Catalog, Proof, Provider};
use crate::support::text::shell_word;

pub const TRIAL_KEY: &str = "trial.key";
const PUBLIC_URL: &str = "https://hooks.example.com";

pub fn run(file: Option<&Path>, names: &[String], out: &mut impl Write) -> anyhow::Result<()> {
    let (file, catalog) = (file.unwrap_or(Path::new(USUAL_FILE)), Catalog::built_in());
    let names = IndexSet::<_>::from_iter(names).into_iter();
    let providers = names
        .map(|name| catalog.get(name))
        .collect::<Result<Vec<_>, _>>()
        .map_err(anyhow::Error::msg)?;
    let (has_broker, shown) =
        (std::env::var_os("AMQP_URL").is_some_and(|it| !it.is_empty()), file.display());
    match File::create_new(file) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => bail!(
            "{shown} exists, and was left as it is; `hookward providers NAME` prints the lines to add to it"
        ),
        created => created
            .and_then(|mut new| new.write_all(configuration(&providers, has_broker).as_bytes()))
            .with_context(|| format!("cannot write {shown}"))?,
    }

    let first = providers.first().context("name a provider")?;
    writeln!(out, "Wrote {shown}. Next:\n")?;
    writeln!(
        out,
        "1. Set these. `hookward providers {}` says where to find the real secret, and what it looks like.",
        first.name
    )?;
    writeln!(out, "     export HOOKWARD_CONFIG={}", shell_word(&shown.to_string()))?;
    let keygen = format!("hookward keygen {} {TRIAL_KEY}", first.name);
    let has_published_keys = first.proofs.iter().any(|it| it.key_origin.is_some());
    let variables = providers.iter().flat_map(|it| environment::variables_of(it));
    for (place, (_, variable)) in variables.enumerate() {
        match place == 0 && needs_trial_key(first) && !has_published_keys {
            true => writeln!(out, "     export {variable}=$({keygen})  # a key for trying it"),
            false => writeln!(out, "     export {variable}=..."),
        }?;
    }
    if needs_trial_key(first) && has_published_keys {
        writeln!(
            out,
            "     {keygen}  # makes a key for trying it, and says what to add to {shown}"
        )?;
    }
    writeln!(out, "2. Start the gateway. With --print it also shows each event.")?;
    writeln!(out, "     hookward serve --print &")?;
    writeln!(out, "3. Send it a signed sample.")?;
    Ok(writeln!(out, "     hookward send {}{}", first.name, key_argument(first))?)
}

/// Whether only the provider could sign its requests, so that `send` needs a key pair from `keygen`.
pub fn needs_trial_key(provider: &Provider) -> bool {
    !provider.proofs.is_empty() && provider.proofs.iter().all(Proof::needs_private_key)
}

/// What to add to `hookward send` for this provider.
pub fn key_argument(provider: &Provider) -> String {
    if needs_trial_key(provider) { format!(" --key {TRIAL_KEY}") } else { String::new() }
}

fn configuration(providers: &[&Provider], has_broker: bool) -> String {
    let mut file = format!(
        "# Hookward's configuration. `hookward check` validates it, and `hookward doctor` tries the servers in it.\n\
         # Events are stored in data/hookward.db, beside this file.\n\
         edition = {}\n",
        Edition::LATEST
    );
    for provider in providers {
        let (name, title) = (&provider.name, &provider.guide.title);
        file += &format!(
            "\n# {title} posts to /api/webhooks/{name} on port 8080. See `hookward providers {name}`.\n[sources.{name}]\n"
        );
        file.extend(source_keys(provider, PUBLIC_URL).iter().map(|line| format!("{line}\n")));
    }
    let broker = ["[destinations.rabbitmq]", "type = \"amqp\"", "url = { env = \"AMQP_URL\" }"];
    let endpoint = [
        "[destinations.app]",
        "type = \"http\"",
        "url = \"http://localhost:3000/hooks\"",
        "secrets = [{ env = \"APP_SIGNING_SECRET\" }]",
    ];
    let (about_the_broker, mark) = match has_broker {
        true => (
            "Payments go to the queue webhooks.booking, and checks to webhooks.background_check.",
            "",
        ),
        false => (
            "Events wait in the store until there is a destination. To publish to RabbitMQ, uncomment this.",
            "# ",
        ),
    };
    file += &format!("\n# {about_the_broker}\n");
    file.extend(broker.map(|line| format!("{mark}{line}\n")));
    file += "\n# To post each event to your application, uncomment this.\n";
    file.extend(endpoint.map(|line| format!("# {line}\n")));
    file
}

/// The keys that a source of this provider cannot do without.
pub fn source_keys(provider: &Provider, public_url: &str) -> Vec<String> {
    let secret = |(key, variable): (&str, String)| match key {
        "secrets" => format!("{key} = [{{ env = \"{variable}\" }}]"),
        _ => format!("{key} = {{ env = \"{variable}\" }}"),
    };
    let mut lines = Vec::from_iter(environment::variables_of(provider).map(secret));
    if provider.proofs.is_empty() {
        lines.push("verify = { scheme = \"hmac-sha256\", in = \"header:X-Signature\" }".into());
    }
    if provider.needs_public_url() {
        lines.push(format!("public_url = \"{public_url}\"  # the provider signs the URL, so this must be your real address"));
    }
    lines
}
