//! What `hookward doctor` learns by trying one part of the set-up.

use std::fmt::Display;

use jiff::{SignedDuration, Timestamp};

pub enum Finding {
    Works(String),
    /// The gateway can run, but something deserves a look or could not be tried.
    Doubt {
        what: String,
        fix: String,
    },
    Fails {
        what: String,
        fix: String,
    },
    /// How far this machine's clock is ahead of another's.
    Clock {
        other: String,
        ahead: SignedDuration,
    },
}

impl Finding {
    pub fn doubt(what: impl Display, fix: impl Display) -> Self {
        Self::Doubt { what: what.to_string(), fix: fix.to_string() }
    }

    pub fn fails(what: impl Display, fix: impl Display) -> Self {
        Self::Fails { what: what.to_string(), fix: fix.to_string() }
    }

    /// For an error whose text may end in "; " and a fix of its own.
    pub fn of_error(error: impl Display, usual_fix: impl Display) -> Self {
        match error.to_string().rsplit_once("; ").filter(|(_, end)| !end.starts_with("nor ")) {
            Some((what, fix)) => Self::fails(what, fix),
            None => Self::fails(error, usual_fix),
        }
    }

    /// `time` is what `other` has just said the time is.
    pub fn clock(other: impl Display, time: Timestamp) -> Self {
        Self::Clock { other: other.to_string(), ahead: Timestamp::now().duration_since(time) }
    }
}
