//! The kinds of destination, and a `[destinations.NAME]` section.

mod amqp;
pub mod http;
mod redis;
mod stdout;

use std::collections::BTreeMap;
use std::sync::Arc;

use super::sink::Sink;
use crate::model::edition::Edition;
use crate::model::event::Format;
use crate::model::finding::Finding;
use crate::model::routing::Route;
use crate::model::selection::{self, Selection};
use crate::model::topic::Pattern;
use crate::provider::Catalog;
use crate::provider::source::Source;
use crate::store::Partition;
use crate::support::settings::{self, Context};
use crate::support::toml_reader::{Table, Value};

/// Each `type`, with the function that reads its keys.
const SINKS: &[(&str, Reader)] =
    &[("amqp", amqp::read), ("http", http::read), ("redis", redis::read), ("stdout", stdout::read)];

type Reader = fn(&mut Table<'_>, &SinkContext<'_>) -> Option<Arc<dyn Sink>>;

/// The rest of the configuration, as far as a sink's keys depend on it.
pub struct SinkContext<'a> {
    pub context: &'a Context<'a>,
    pub sources: &'a BTreeMap<String, Source>,
    pub catalog: &'a Catalog,
    pub edition: Edition,
}

#[derive(Clone)]
pub struct Destination {
    pub name: String,
    /// Its `type`.
    pub kind: &'static str,
    pub selection: Selection,
    /// Whether an event waits for earlier ones with the same subject.
    pub is_ordered: bool,
    /// How many gateways may deliver to it at once.
    pub partitions: u32,
    pub(super) sink: Arc<dyn Sink>,
}

impl Destination {
    /// What `serve --print` adds.
    pub fn stdout() -> Self {
        let (selection, sink) = (Selection::default(), Arc::new(stdout::Stdout));
        Self {
            name: "stdout".into(),
            kind: "stdout",
            selection,
            is_ordered: false,
            partitions: 1,
            sink,
        }
    }

    pub fn read(name: &str, value: &Value<'_>, context: &SinkContext<'_>) -> Option<Self> {
        settings::check_name(name, value);
        let (mut table, kinds) =
            (value.table()?, Vec::from_iter(SINKS.iter().map(|it| (it.0, it))));
        let Some((kind, read)) = table.require("type", "\"amqp\"").and_then(|it| it.choice(&kinds))
        else {
            return table.abandon();
        };
        let selection = selection(&mut table, context);
        let is_ordered =
            table.read("order_by", |value| value.choice(&[("subject", true)])).unwrap_or(false);
        Some(Self {
            name: name.to_owned(),
            kind,
            selection,
            is_ordered,
            partitions: table
                .read("partitions", |it| it.number(1, Partition::MAX_COUNT))
                .unwrap_or(1),
            sink: read(&mut table, context)?,
        })
    }

    pub(super) fn route(&self) -> Route {
        let Self { name, selection, is_ordered, .. } = self;
        Route {
            destination: name.as_str().into(),
            selection: selection.clone(),
            is_ordered: *is_ordered,
        }
    }

    /// Whether it is sent the provider's payload alone.
    pub fn takes_originals(&self) -> bool {
        self.sink.takes_originals()
    }

    /// The provider whose signature it imitates.
    pub fn signs_as(&self) -> Option<&str> {
        self.sink.signs_as()
    }

    /// Whether it takes each event in a request of its own, and so has a history and can be tested.
    pub fn is_endpoint(&self) -> bool {
        self.sink.endpoint_policy().is_some()
    }

    pub async fn examine(&self) -> Vec<Finding> {
        self.sink.examine().await
    }

    pub fn warnings(&self, sources: &BTreeMap<String, Source>) -> Vec<String> {
        let mut warnings = self.sink.warnings(&self.selection.events, sources);
        let usable = self.usable_partitions();
        if usable < self.partitions {
            warnings.push(format!("it has only {usable} partitions, since each needs a request of its own; raise concurrency, or burst if it has a rate_limit"));
        }
        warnings
    }

    pub(super) fn usable_partitions(&self) -> u32 {
        let Some(policy) = self.sink.endpoint_policy() else { return self.partitions };
        let burst = policy.rate.map_or(u32::MAX, |rate| rate.burst.get());
        self.partitions.min(burst).min(policy.concurrency.try_into().unwrap_or(u32::MAX))
    }

    pub(super) fn is_scheduled_like(&self, other: &Self) -> bool {
        (*self.sink).equals(&*other.sink)
            && (self.is_ordered, self.partitions) == (other.is_ordered, other.partitions)
    }
}

fn selection(table: &mut Table<'_>, around: &SinkContext<'_>) -> Selection {
    let mut list = |key| {
        table.get(key).and_then(|value| match value.is_empty_list() {
            true => value.reject("is empty, so nothing would be sent; add to it or remove the key"),
            false => Some(value),
        })
    };
    let events =
        list("events").map_or_else(|| vec![Pattern::everything()], |it| it.each(Value::parse));
    // A source with a mistake of its own is missing from `around.sources`.
    let are_all_sources_known = around.context.problems.count() == 0;
    let source = |value: &Value<'_>| {
        let name = value.text()?.trim();
        if are_all_sources_known {
            value.accept(selection::check_source(name, around.sources.keys()))?;
        }
        Some(name.to_owned())
    };
    let sources = list("sources").map(|it| it.each(source)).unwrap_or_default();
    Selection { events, sources, when: table.read("when", Value::parse) }
}

fn format(table: &mut Table<'_>) -> Format {
    let formats = [Format::CloudEvent, Format::Original].map(|format| (format.word(), format));
    table.read("format", |value| value.choice(&formats)).unwrap_or_default()
}
