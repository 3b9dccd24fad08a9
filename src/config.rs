//! The configuration, read from a file or from the environment alone, and checked whole.
//!
//! `docs/reference/configuration.md` describes every key.

mod advice;
pub mod environment;
mod operations;
mod proxy;
mod server;
mod source;
mod store;
mod tracing;
mod trial;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwap;
pub use operations::{Admin, NamedToken};
pub use proxy::Proxy;
pub use server::Server;
pub use store::Store;

use crate::delivery::{Destination, SinkContext, SubscriptionSettings};
use crate::model::edition::Edition;
use crate::provider::Catalog;
use crate::provider::source::Source;
use crate::store::RejectionBounds;
use crate::support::secret::SecretFinder;
use crate::support::settings::Context;
use crate::support::toml_reader::{self, Invalid, Problems, Table};
use crate::telemetry::logging::Log;
use crate::telemetry::spans::Tracing;

/// What `hookward init` calls the file. It is read only when it is named, like any other.
pub const USUAL_FILE: &str = "hookward.toml";

/// The configuration in force. A reload swaps it whole, so a reader never sees a mix of two.
pub type Current = Arc<ArcSwap<Config>>;

pub struct Config {
    /// The top-level one, which a source may override for itself.
    pub edition: Edition,
    pub server: Server,
    pub admin: Admin,
    pub store: Store,
    pub log: Log,
    pub rejections: RejectionBounds,
    pub tracing: Tracing,
    pub subscriptions: SubscriptionSettings,
    pub catalog: Catalog,
    pub sources: BTreeMap<String, Source>,
    /// By the name of their source.
    pub proxies: BTreeMap<String, Proxy>,
    /// The secrets of every source.
    pub secrets: SecretFinder,
    pub destinations: Vec<Destination>,
    /// What was noticed while reading it, such as a variable that overrides the file.
    read_warnings: Vec<String>,
}

/// How much to read. A command that needs no secrets must work where they are not set.
#[derive(Clone, Copy)]
pub enum Needs<'a> {
    Everything,
    Source(&'a str),
    Admin,
    Store,
    NoSecrets,
}

impl Config {
    pub fn load(file: Option<&Path>, needs: Needs<'_>) -> Result<Self, Invalid> {
        let problems = Problems::default();
        let folder = file.and_then(Path::parent).unwrap_or(Path::new(""));
        let read = |table: &mut Table<'_>| {
            Some(Self::read(table, &Context { folder, problems: &problems }, needs))
        };
        let config = match file.map(|file| (file.display().to_string(), fs::read(file))) {
            None => toml_reader::read(
                toml_reader::NO_FILE,
                environment::implied(&problems).as_bytes(),
                &problems,
                read,
            ),
            Some((name, Ok(bytes))) => toml_reader::read(&name, &bytes, &problems, read),
            Some((name, Err(error))) => {
                problems.add(name, format!("cannot be read: {error}"));
                None
            }
        };
        problems.verdict(config)
    }

    fn read(file: &mut Table<'_>, context: &Context<'_>, needs: Needs<'_>) -> Self {
        let mut catalog = Catalog::built_in();
        file.read("providers_dir", |value| {
            let folder = context.path(value)?;
            let listed = catalog.add_folder(&folder, context.problems);
            value.accept(
                listed.map_err(|error| format!("cannot list {}: {error}", folder.display())),
            )
        });
        let edition = edition(file, context);
        let admin = Admin::read(&mut file.section("admin"), context, needs);
        let store = Store::read(&mut file.section("store"), context, needs);
        let server = Server::read(&mut file.section("server"), context, edition, &store);
        if matches!(needs, Needs::Everything)
            && store.location.file().is_none()
            && admin.token.is_none()
        {
            file.reject::<()>("gateways that share PostgreSQL must share an admin token; set admin.token or HOOKWARD_ADMIN_TOKEN");
        }
        let log = Log::read(&mut file.section("log"));

        let (mut sources, mut proxies) = (BTreeMap::new(), BTreeMap::new());
        let listed = file.section("sources").entries();
        if listed.is_empty() && matches!(needs, Needs::Everything) {
            file.reject::<()>("there is no source; pass --config with a file that has a [sources.NAME] section, or set a variable such as STRIPE_WEBHOOK_SECRET. `hookward init` writes such a file");
        }
        for (name, value) in listed {
            if matches!(needs, Needs::Everything)
                || matches!(needs, Needs::Source(wanted) if wanted == name)
            {
                let read = source::read(name, &value, context, &catalog, &server, &store, edition);
                let (source, proxy) = read.unzip();
                sources.extend(source.map(|source| (name.to_owned(), source)));
                proxies.extend(proxy.flatten().map(|proxy| (name.to_owned(), proxy)));
            }
        }
        let listed = file.section("destinations").entries().into_iter();
        let destinations = listed
            .filter(|_| matches!(needs, Needs::Everything))
            .filter_map(|(name, value)| {
                Destination::read(
                    name,
                    &value,
                    &SinkContext { context, sources: &sources, catalog: &catalog, edition },
                )
            })
            .collect();
        let rejections = RejectionBounds::read(&mut file.section("rejections"), &store);
        let tracing = Tracing::read(&mut file.section("tracing"), context, needs);
        let subscriptions = SubscriptionSettings::read(
            &mut file.section("subscriptions"),
            context,
            &catalog,
            store.retention,
        );
        let secrets = SecretFinder::new(sources.values().flat_map(Source::private_secrets));
        Self {
            edition,
            read_warnings: context.problems.take_warnings(),
            server,
            admin,
            store,
            log,
            rejections,
            tracing,
            subscriptions,
            catalog,
            sources,
            proxies,
            secrets,
            destinations,
        }
    }

    /// Copies from `running` the settings that a reload cannot change, and the fetched keys. Returns the keys of
    /// those that differed.
    pub fn keep_fixed_parts_of(&mut self, running: &Self) -> Vec<&'static str> {
        fn keep<T: Clone + PartialEq>(new: &mut T, old: &T) -> bool {
            std::mem::replace(new, old.clone()) != *old
        }
        if self.server.acme.is_some() || running.server.acme.is_some() {
            self.server.tls = running.server.tls.clone();
        }
        for (name, source) in &mut self.sources {
            running
                .sources
                .get(name)
                .inspect(|old| source.keys.cache = Arc::clone(&old.keys.cache));
        }
        let (limits, old_limits) = (&mut self.server.limits, &running.server.limits);
        let differed = [
            ("server.listen", keep(&mut self.server.listen, &running.server.listen)),
            (
                "server.max_connections",
                keep(&mut limits.max_connections, &old_limits.max_connections),
            ),
            ("server.max_buffered", keep(&mut limits.max_buffered, &old_limits.max_buffered)),
            ("server.acme", keep(&mut self.server.acme, &running.server.acme)),
            ("admin.listen", keep(&mut self.admin.listen, &running.admin.listen)),
            ("store.url", keep(&mut self.store.location, &running.store.location)),
            ("store.min_free", keep(&mut self.store.min_free, &running.store.min_free)),
            ("tracing", keep(&mut self.tracing, &running.tracing)),
            ("log.level", keep(&mut self.log.level, &running.log.level)),
            ("log.format", keep(&mut self.log.json, &running.log.json)),
        ];
        differed.into_iter().filter_map(|(key, differed)| differed.then_some(key)).collect()
    }
}

fn edition(file: &mut Table<'_>, context: &Context<'_>) -> Edition {
    const VARIABLE: &str = environment::EDITION;
    let value = file.get("edition");
    let in_file = value.as_ref().and_then(Edition::read);
    let overridden = context
        .overriding(VARIABLE, value.as_ref())
        .and_then(|text| text.parse().map_err(|fault| context.problems.add(VARIABLE, fault)).ok());
    overridden.or(in_file).unwrap_or_default()
}
