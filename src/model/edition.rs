//! Editions: how a default can improve without changing what a working program sees.
//!
//! An edition is data. A provider file marks the mappings and rules that need a later one, and
//! [`Defaults`] has the rest. `docs/tasks/upgrading.md` lists the differences.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use crate::support::toml_reader::Value;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Edition {
    #[default]
    First = 1,
    Second = 2,
}

/// What differs between editions, besides the marks in provider files.
pub struct Defaults {
    /// Whether a provider's `guessed_id` serves as the event's id.
    pub guesses_ids: bool,
    /// Whether `format = "original"` gives any body its own bytes and `Content-Type`.
    pub keeps_body_as_sent: bool,
    /// Whether a `generic` source reads XML and multipart bodies.
    pub parses_xml_and_multipart: bool,
    /// Whether `PORT` says where to listen, if nothing else does.
    pub heeds_port: bool,
    /// The default of `server.drain`.
    pub drain: Duration,
    /// The default of a RabbitMQ destination's `collect_dead`.
    pub collects_dead: bool,
    /// Whether, with no file, `<PROVIDER>_WEBHOOK_SECRET` enables providers other than the first three.
    pub variable_enables_any_provider: bool,
}

impl Edition {
    pub const LATEST: Self = Self::Second;

    pub fn defaults(self) -> Defaults {
        match self {
            Self::First => Defaults {
                guesses_ids: true,
                keeps_body_as_sent: false,
                parses_xml_and_multipart: false,
                heeds_port: false,
                drain: Duration::ZERO,
                collects_dead: false,
                variable_enables_any_provider: false,
            },
            Self::Second => Defaults {
                guesses_ids: false,
                keeps_body_as_sent: true,
                parses_xml_and_multipart: true,
                heeds_port: true,
                drain: Duration::from_secs(5),
                collects_dead: true,
                variable_enables_any_provider: true,
            },
        }
    }

    pub fn read(value: &Value<'_>) -> Option<Self> {
        value.accept(value.scalar()?.parse())
    }
}

impl FromStr for Edition {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim() {
            "1" => Ok(Self::First),
            "2" => Ok(Self::Second),
            _ => Err("expected 1 or 2; a later edition needs a later Hookward"),
        }
    }
}

impl fmt::Display for Edition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (*self as u8).fmt(f)
    }
}
