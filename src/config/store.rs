//! The `[store]` section.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::Needs;
use crate::store::Location;
use crate::support::settings::Context;
use crate::support::toml_reader::{Table, Value};

#[derive(Clone, PartialEq)]
pub struct Store {
    pub location: Location,
    pub retention: Duration,
    pub payload_retention: Option<Duration>,
    pub min_free: u64,
}

impl Store {
    pub(super) fn read(table: &mut Table<'_>, context: &Context<'_>, needs: Needs<'_>) -> Self {
        let location = location(table, context, needs);
        let retention =
            table.read("retention", Value::duration).unwrap_or(Duration::from_hours(30 * 24));
        let payload_retention =
            table.read("payload_retention", |value| match value.duration()? {
                span if span > retention => value.reject(
                    "is longer than `retention`, which removes the whole event; shorten it",
                ),
                span => Some(span),
            });
        Self {
            location: location
                .unwrap_or_else(|| Location::File(context.folder.join("data/hookward.db"))),
            retention,
            payload_retention,
            min_free: table.read("min_free", Value::size).unwrap_or(64 << 20),
        }
    }
}

fn location(table: &mut Table<'_>, context: &Context<'_>, needs: Needs<'_>) -> Option<Location> {
    const VARIABLE: &str = "HOOKWARD_STORE_URL";
    let value = table.get("url");
    if let Some(url) = context.overriding(VARIABLE, value.as_ref()) {
        let parsed = Location::parse(&url, Path::new(""));
        return parsed.map_err(|fault| context.problems.add(VARIABLE, fault)).ok();
    }
    // A URL that is kept as a secret is read only by commands that open the store.
    let in_file = value
        .filter(|it| !it.is_table() || matches!(needs, Needs::Everything | Needs::Store))
        .and_then(|it| {
            it.accept(Location::parse(&context.secret(&it)?.expose_text(), context.folder))
        });
    match context.variable("HOOKWARD_DEFAULT_STORE") {
        Some(default) => Some(beside_a_default(in_file, default.into(), context)),
        None => in_file,
    }
}

/// The container image names a default. Earlier images used that file whatever the configuration
/// said, so it may hold events that a change of store would leave behind.
fn beside_a_default(
    in_file: Option<Location>,
    default: PathBuf,
    context: &Context<'_>,
) -> Location {
    let (shown, is_default) =
        (default.display(), |path: &Path| path.canonicalize().ok() == default.canonicalize().ok());
    match in_file {
        None => Location::File(default),
        Some(named) if !default.exists() || named.file().is_some_and(is_default) => named,
        Some(Location::File(named)) if !named.exists() => {
            context.problems.warn(format!(
                "store.url names {}, but the store is still {shown}; to move it, stop the gateway and move its files",
                named.display()
            ));
            Location::File(default)
        }
        Some(named) => {
            context.problems.warn(format!(
                "{shown} is not used, and nothing in it is delivered; see \"The container image\" in docs/tasks/upgrading.md, and then remove it"
            ));
            named
        }
    }
}
