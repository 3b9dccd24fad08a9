//! A `[[map]]` table: which of a provider's events take a normalized type, and with what data.

use super::template::Template;
use super::{Conditions, Scope};
use crate::model::edition::Edition;
use crate::model::vocabulary::{EventType, Family, Field, Kind, OUTCOMES};
use crate::support::text;
use crate::support::toml_reader::{Table, Value};

/// In a path, this step stands for each of the source's `booking_key`s in turn.
const BOOKING_KEY: &str = "$booking_key";

#[derive(Clone, Debug)]
pub struct Mapping {
    /// The name by which a later `[[map]]` refers to this mapping in `like`.
    name: Option<String>,
    /// From the provider's type to ours.
    pub types: Vec<(String, &'static EventType)>,
    pub guard: Guard,
    pub family: &'static Family,
    /// Every field of the family, each with the rules to try in order.
    pub fields: Vec<(&'static Field, Vec<Rule>)>,
}

#[derive(Clone, Debug)]
pub struct Rule {
    pub guard: Guard,
    pub origin: Origin,
}

/// When a mapping or a rule applies: for which sources, and then for which of their events.
#[derive(Clone, Debug, Default)]
pub struct Guard {
    /// The first edition in which the mapping or rule applies.
    pub edition: Edition,
    /// The provider's option that a source must turn on.
    option: Option<String>,
    pub when: Conditions,
    unless: Option<Conditions>,
}

#[derive(Clone, Debug)]
pub enum Origin {
    Found {
        template: Template,
        out_of: f64,
    },
    /// An amount that is written as a decimal, such as "10.50".
    MajorUnits(Template),
    Fixed(String),
    /// An outcome that the score decides, against the source's `pass_score`.
    ByScore {
        /// The outcome of a score that passes.
        at_best: &'static str,
    },
}

/// What a source has chosen, of all that its provider's mappings offer.
pub struct Choices<'a> {
    pub edition: Edition,
    pub options: &'a [String],
    pub booking_keys: &'a [String],
}

impl Mapping {
    /// `options` are the ones that the file declares.
    pub(super) fn read_all(tables: &Value<'_>, options: &[String]) -> Vec<Self> {
        let mut all = Vec::new();
        tables.each(|value| Self::read(value, options, &all).map(|mapping| all.push(mapping)));
        all
    }

    fn read(value: &Value<'_>, options: &[String], earlier: &[Self]) -> Option<Self> {
        let mut table = value.table()?;
        let (name, guard) = (table.read("name", Value::string), Guard::read(&mut table, options));
        let model = table.read("like", |value| {
            let wanted = value.text()?;
            let found = earlier.iter().find(|it| it.name.as_deref() == Some(wanted));
            found.or_else(|| value.reject("no earlier [[map]] has this `name`"))
        });
        let mut data = table.section("data");
        let listed = table.require("types", "{ \"charge.paid\" = \"payment.succeeded\" }");
        let entries = listed.and_then(|types| types.table()).map(|mut types| types.entries());
        let targets: Vec<_> = entries
            .iter()
            .flatten()
            .filter_map(|(theirs, ours)| Some(((*theirs).to_owned(), normalized_type(ours)?)))
            .collect();
        let Some(&(_, (family, _))) = targets.first() else {
            return data.abandon();
        };
        let mut families = targets.iter().map(|(_, (it, _))| *it).chain(model.map(|it| it.family));
        if families.any(|other| other.name != family.name) {
            table.reject::<()>("one [[map]] serves one family; give the other types their own");
        }
        let rules = |field: &'static Field| {
            let own = data.get(field.name).map(|it| it.each(|it| Rule::read(it, field, options)));
            let inherited = || model?.fields.iter().find(|(it, _)| it.name == field.name).cloned();
            own.map(|rules| (field, rules)).or_else(inherited).unwrap_or((field, Vec::new()))
        };
        Some(Self {
            name,
            types: targets.into_iter().map(|(theirs, (_, ours))| (theirs, ours)).collect(),
            guard,
            family,
            fields: family.fields.iter().map(rules).collect(),
        })
    }

    /// This mapping with only the rules that `choices` enable. `None` if they do not enable the mapping.
    pub fn chosen(&self, choices: &Choices<'_>) -> Option<Self> {
        let chosen = |(field, rules): &(&'static Field, Vec<Rule>)| {
            let kept = rules.iter().filter(|rule| rule.guard.is_chosen(choices));
            (*field, kept.flat_map(|rule| rule.for_each_key(choices.booking_keys)).collect())
        };
        let fields = self.fields.iter().map(chosen).collect();
        self.guard.is_chosen(choices).then(|| Self { fields, ..self.clone() })
    }
}

fn normalized_type(value: &Value<'_>) -> Option<(&'static Family, &'static EventType)> {
    if value.is_table() {
        return value.reject(
            "put a type with dots in quotes, like \"charge.paid\" = \"payment.succeeded\"",
        );
    }
    let name = value.text()?;
    Family::of(name).or_else(|| {
        value.reject(match text::nearest(name, Family::type_names()) {
            Some(meant) => format!("not a normalized type; did you mean \"{meant}\"?"),
            None => "not a normalized type; docs/reference/events.md lists them".to_owned(),
        })
    })
}

impl Guard {
    fn read(table: &mut Table<'_>, options: &[String]) -> Self {
        let option = table.read("option", |value| match value.string()? {
            name if options.contains(&name) => Some(name),
            _ => value.reject("the file's [options] table has no such key"),
        });
        Self {
            edition: table.read("edition", Edition::read).unwrap_or_default(),
            option,
            when: table.read("when", Conditions::read).unwrap_or_default(),
            unless: table.read("unless", Conditions::read),
        }
    }

    fn is_chosen(&self, choices: &Choices<'_>) -> bool {
        self.edition <= choices.edition
            && self.option.as_ref().is_none_or(|option| choices.options.contains(option))
    }

    pub fn holds(&self, scope: &Scope<'_>) -> bool {
        self.when.hold(scope) && !self.unless.as_ref().is_some_and(|unless| unless.hold(scope))
    }
}

impl Rule {
    fn read(value: &Value<'_>, field: &Field, options: &[String]) -> Option<Self> {
        if !value.is_table() {
            let origin = Origin::Found { template: value.parse()?, out_of: 1.0 };
            return Some(Self { guard: Guard::default(), origin });
        }
        let mut table = value.table()?;
        let guard = Guard::read(&mut table, options);
        let out_of = table.read("out_of", |value| value.number(1.0, 1e9)).unwrap_or(1.0);
        let origin = match (table.get("from"), table.get("is")) {
            (Some(from), None)
                if field.kind == Kind::Amount
                    && table.read("major_units", Value::flag) == Some(true) =>
            {
                Origin::MajorUnits(from.parse()?)
            }
            (Some(from), None) => Origin::Found { template: from.parse()?, out_of },
            (None, Some(fixed)) if field.kind == Kind::Outcome && fixed.is("by_score") => {
                let at_best = table.read("at_best", |value| one_of(value, OUTCOMES));
                Origin::ByScore { at_best: at_best.unwrap_or("clear") }
            }
            (None, Some(fixed)) => Origin::Fixed(match field.kind.words() {
                Some(words) => one_of(&fixed, words)?.to_owned(),
                None => fixed.scalar()?,
            }),
            _ => return table.reject("give either `from`, a place, or `is`, a fixed value"),
        };
        Some(Self { guard, origin })
    }

    /// One rule for each of `keys` if this one mentions [`BOOKING_KEY`], and otherwise just itself.
    fn for_each_key(&self, keys: &[String]) -> Vec<Self> {
        match &self.origin {
            Origin::Found { template, out_of }
                if template.renaming(BOOKING_KEY, "") != *template =>
            {
                let with_key = |key: &String| Origin::Found {
                    template: template.renaming(BOOKING_KEY, key),
                    out_of: *out_of,
                };
                keys.iter().map(|key| Self { origin: with_key(key), ..self.clone() }).collect()
            }
            _ => vec![self.clone()],
        }
    }
}

fn one_of(value: &Value<'_>, words: &[&'static str]) -> Option<&'static str> {
    value.choice(&Vec::from_iter(words.iter().map(|word| (*word, *word))))
}
