//! Applying a provider's `[[map]]` tables: the normalized type, and the facts that can be read.

use serde_json::Value;

use crate::model::currency;
use crate::model::event::Facts;
use crate::provider::source::Source;
use crate::provider::{Kind, Origin, Rule, Scope, whole_number};

pub struct Mapped {
    pub kind: &'static str,
    pub subject: Option<String>,
    pub facts: Facts,
}

/// What a rule may need of the event's other fields.
#[derive(Clone, Copy, Default)]
struct Known<'a> {
    /// Whether the score reaches the source's `pass_score`.
    passes: Option<bool>,
    currency: Option<&'a str>,
}

/// Decisions are made on `trusted`; values are copied from `shown`, which lacks what is redacted.
pub fn map(
    source: &Source,
    theirs: &str,
    trusted: &Scope<'_>,
    shown: &Scope<'_>,
) -> Option<Mapped> {
    // If the type comes from an unsigned header, a mapping applies only when its `when` confirms it.
    let type_is_trusted =
        source.provider.shape.kind.first(trusted).is_some_and(|kind| kind == theirs);
    let (mapping, target) = source.mappings.iter().find_map(|mapping| {
        let (_, target) = mapping.types.iter().find(|(from, _)| from == theirs)?;
        ((type_is_trusted || !mapping.guard.when.is_empty()) && mapping.guard.holds(trusted))
            .then_some((mapping, target))
    })?;

    let mut facts = Facts::with_capacity(mapping.fields.len());
    let mut passes = None;
    let first = |kind, rules: &[Rule], from, known: Known<'_>| {
        rules
            .iter()
            .filter(|rule| rule.guard.holds(trusted))
            .find_map(|rule| apply(rule, kind, from, known))
    };
    let currency = mapping.fields.iter().find(|(field, _)| field.kind == Kind::Currency);
    let currency =
        currency.and_then(|(field, rules)| first(field.kind, rules, shown, Known::default()));
    for (field, rules) in &mapping.fields {
        let known = Known { passes, currency: currency.as_ref().and_then(Value::as_str) };
        let read = |from| first(field.kind, rules, from, known);
        let value = match field.kind {
            Kind::Outcome if !target.has_outcome => None,
            Kind::Outcome => read(trusted).or_else(|| Some("unknown".into())),
            Kind::Score => {
                let (score, shown) = (read(trusted).and_then(|score| score.as_f64()), read(shown));
                passes = score.zip(source.pass_score).map(|(score, pass)| score >= pass);
                shown
            }
            Kind::Text | Kind::Amount | Kind::Currency | Kind::Flag | Kind::Word(_) => read(shown),
        };
        facts.extend(value.map(|value| (field.name, value)));
    }
    let subject = facts.first().filter(|(name, _)| *name == mapping.family.fields[0].name);
    let subject = subject.and_then(|(_, id)| id.as_str()).map(str::to_owned);
    Some(Mapped { kind: target.name, subject, facts })
}

/// A value of the wrong kind gives `None`, so consumers can rely on each field's type.
fn apply(rule: &Rule, kind: Kind, scope: &Scope<'_>, known: Known<'_>) -> Option<Value> {
    let (text, out_of) = match &rule.origin {
        Origin::Found { template, out_of } => (template.render(scope)?, *out_of),
        Origin::MajorUnits(template) => {
            return currency::minor_units(template.render(scope)?.trim(), known.currency?)
                .map(Value::from);
        }
        Origin::Fixed(text) => (text.into(), 1.0),
        Origin::ByScore { at_best } => {
            (if known.passes? { at_best } else { "rejected" }.into(), 1.0)
        }
    };
    let word = text.trim();
    match kind {
        Kind::Text => Some(text.as_ref().into()),
        Kind::Amount => whole_number(word).map(Value::from),
        Kind::Currency => (word.len() == 3 && word.bytes().all(|byte| byte.is_ascii_alphabetic()))
            .then(|| word.to_ascii_lowercase().into()),
        Kind::Flag => word.to_ascii_lowercase().parse::<bool>().ok().map(Value::from),
        Kind::Score => {
            let score = word.parse::<f64>().ok()? / out_of;
            (0.0..=1.0).contains(&score).then(|| score.into())
        }
        Kind::Outcome | Kind::Word(_) => kind.words()?.contains(&word).then(|| word.into()),
    }
}
