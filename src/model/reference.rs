//! The booking or the candidate that an event is about, read from its head without parsing that.
//!
//! Both stores index what this returns, and PostgreSQL computes the same in SQL, so it must not change.

use std::sync::LazyLock;

use memchr::memmem::Finder;

static BOOKING: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(r#""booking_id":""#));
static CANDIDATE: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(r#""candidate_id":""#));

/// The members of `data` that hold a reference.
pub const FIELDS: [&str; 2] = ["booking_id", "candidate_id"];

/// The index key of an event: its reference as JSON spells it, up to the first quote.
pub fn key_in<'a>(kind: &str, head: &'a str) -> Option<&'a str> {
    match kind.starts_with("background_check.") {
        true => text_after(head, &CANDIDATE),
        false => booking_in(head),
    }
}

/// For logs.
pub fn booking_in(head: &str) -> Option<&str> {
    text_after(head, &BOOKING)
}

/// The index key of the events whose reference is `text`.
pub fn key_of(text: &str) -> String {
    serde_json::json!(text).to_string().split('"').nth(1).unwrap_or_default().to_owned()
}

/// A quote inside a JSON string is escaped, so `start` cannot be found within a value.
fn text_after<'a>(head: &'a str, start: &Finder<'_>) -> Option<&'a str> {
    let rest = &head[start.find(head.as_bytes())? + start.needle().len()..];
    rest.split('"').next().filter(|text| !text.is_empty())
}
