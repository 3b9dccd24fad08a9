//! The configuration that environment variables alone imply, when there is no file.

use std::env;
use std::fmt::Write;
use std::path::Path;

use super::USUAL_FILE;
use crate::model::edition::Edition;
use crate::provider::{Catalog, Provider};
use crate::support::toml_reader::Problems;

pub const EDITION: &str = "HOOKWARD_EDITION";
const SECRET: &str = "_WEBHOOK_SECRET";
/// The providers that a variable enables in every edition.
const FIRST_PROVIDERS: [&str; 3] = ["stripe", "checkr", "truora"];

/// The secret keys that a source of this provider needs, each with its usual variable.
pub fn variables_of(provider: &Provider) -> impl Iterator<Item = (&'static str, String)> {
    let prefix = provider.name.to_uppercase().replace('-', "_");
    let token =
        provider.needs_verify_token().then(|| ("verify_token", format!("{prefix}_VERIFY_TOKEN")));
    [("secrets", format!("{prefix}{SECRET}"))].into_iter().chain(token)
}

/// The TOML that is equivalent to the variables, so that both go through one reader.
pub fn implied(problems: &Problems) -> String {
    let edition: Edition =
        env::var(EDITION).ok().and_then(|it| it.parse().ok()).unwrap_or_default();
    let (catalog, mut file) = (Catalog::built_in(), String::new());
    for variable in env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
        let Some(prefix) = variable.strip_suffix(SECRET).filter(|it| *it == it.to_uppercase())
        else {
            continue;
        };
        let name = prefix.to_lowercase().replace('_', "-");
        let is_enabled =
            edition.defaults().variable_enables_any_provider || FIRST_PROVIDERS.contains(&&*name);
        match catalog.get(&name) {
            Ok(provider) if is_enabled => variables_of(provider).for_each(|(key, variable)| {
                let _ = writeln!(file, "sources.{name}.{key} = {{ env = '{variable}' }}");
            }),
            Ok(_) => problems.warn(format!(
                "{variable} is ignored; set {EDITION}=2 to have it enable the source {name}"
            )),
            Err(fault) if is_enabled => problems.warn(format!("{variable} is ignored: {fault}")),
            Err(_) => {}
        }
    }
    if let Ok(url) = env::var("HOOKWARD_PUBLIC_URL")
        && !url.trim().is_empty()
    {
        let _ = writeln!(file, "server.public_url = {}", toml::Value::from(url));
    }
    if env::var_os("AMQP_URL").is_some() {
        file.push_str("destinations.rabbitmq = { type = 'amqp', url = { env = 'AMQP_URL' } }");
    }
    if Path::new(USUAL_FILE).exists() {
        problems.warn(format!("{USUAL_FILE} is here, but is not read; pass --config {USUAL_FILE}, or set HOOKWARD_CONFIG"));
    }
    file
}
