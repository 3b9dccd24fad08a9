//! Finding where a container's members are. serde_json checks and measures all but short plain
//! strings, `null`, `true` and `false`.
//!
//! serde_json's `RawValue` would give the same spans, but it reads each value twice and refuses a
//! key that serde_json reserves for itself.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::mem;
use std::ops::Range;
use std::rc::Rc;

use serde::de::IgnoredAny;

use super::{Json, unquote};

/// How many levels of nested objects one pass indexes. Most fields that providers read are within
/// this depth, and indexing one level at a time would scan their text once for each level.
const LEVELS_AT_ONCE: u8 = 3;

/// serde_json scans a long string faster than a plain loop does, but takes longer to get started.
const SHORT_STRING: usize = 64;

pub struct Member {
    /// The key with its quotes; empty for an element of an array.
    key: Range<usize>,
    key_has_escapes: bool,
    pub value: Json,
}

impl Member {
    pub fn key(&self) -> Cow<'_, str> {
        if self.key.is_empty() {
            "".into()
        } else {
            unquote(&self.value.document[self.key.clone()])
        }
    }

    /// Whether this member has the key or array index `name`. Comparing lengths rules out most
    /// members, so only that test is inlined.
    #[inline(always)]
    pub fn answers_to(&self, name: &str, position: usize) -> bool {
        let length = self.key.end - self.key.start;
        (length == name.len() + 2 || length == 0 || self.key_has_escapes)
            && self.is_called(name, position)
    }

    #[inline(never)]
    fn is_called(&self, name: &str, position: usize) -> bool {
        let quoted = &self.value.document[self.key.clone()];
        match self.key_has_escapes {
            _ if quoted.is_empty() => name.parse() == Ok(position),
            true => unquote(quoted) == name,
            false => quoted[1..].starts_with(name),
        }
    }
}

/// `None` unless `span` holds exactly one valid object or array.
pub fn of(document: &Rc<str>, span: Range<usize>) -> Option<Vec<Member>> {
    let open = Vec::with_capacity((span.len() / 24).min(128));
    let mut reader = Reader { document, text: &document[..span.end], at: span.start, open };
    reader.container(LEVELS_AT_ONCE).filter(|_| reader.peek().is_none())
}

struct Reader<'a> {
    document: &'a Rc<str>,
    text: &'a str,
    at: usize,
    /// A stack of the members of all unclosed containers. When an inner container closes, its
    /// members are split off into a `Vec` of exactly the right size.
    open: Vec<Member>,
}

impl Reader<'_> {
    fn container(&mut self, levels: u8) -> Option<Vec<Member>> {
        let is_object = self.take(b'{').is_some();
        let close = if is_object { b'}' } else { self.take(b'[').map(|()| b']')? };
        let first = self.open.len();
        while self.take(close).is_none() {
            if self.open.len() > first {
                self.take(b',')?;
            }
            let (key, key_has_escapes) = if is_object { self.key()? } else { (0..0, false) };
            let value = self.value(if is_object { levels - 1 } else { 0 })?;
            self.open.push(Member { key, key_has_escapes, value });
        }
        let is_outermost = levels == LEVELS_AT_ONCE;
        Some(if is_outermost { mem::take(&mut self.open) } else { self.open.split_off(first) })
    }

    /// The key, and whether it has escapes.
    fn key(&mut self) -> Option<(Range<usize>, bool)> {
        self.peek().filter(|byte| *byte == b'"')?;
        let key = match self.skip_plain_string() {
            Some(key) => (key, false),
            None => self.skip().map(|key| (key.clone(), self.text[key].contains('\\')))?,
        };
        self.take(b':').map(|()| key)
    }

    fn value(&mut self, levels: u8) -> Option<Json> {
        let (span, members) = if self.peek()? == b'{' && levels > 0 {
            let (start, members) = (self.at, self.container(levels)?);
            (start..self.at, members.into())
        } else {
            let span = self.skip_plain_string().or_else(|| self.skip_word());
            (span.or_else(|| self.skip())?, OnceCell::new())
        };
        Some(Json { document: Rc::clone(self.document), span, members })
    }

    /// Moves past a short string with no escapes, if one is next. Most keys and values are such.
    #[inline]
    fn skip_plain_string(&mut self) -> Option<Range<usize>> {
        let (start, rest) = (self.at, self.text.as_bytes().get(self.at..)?.strip_prefix(b"\"")?);
        let length = plain_length(rest)?;
        (rest[length] == b'"').then(|| {
            self.at += length + 2;
            start..self.at
        })
    }

    /// Moves past `null`, `true` or `false`, if one is next. The caller refuses any letters after it.
    fn skip_word(&mut self) -> Option<Range<usize>> {
        let (start, rest) = (self.at, self.text.get(self.at..)?);
        self.at += ["null", "true", "false"].iter().find(|word| rest.starts_with(**word))?.len();
        Some(start..self.at)
    }

    fn skip(&mut self) -> Option<Range<usize>> {
        let start = self.at;
        let mut values = serde_json::Deserializer::from_str(&self.text[start..]).into_iter();
        let IgnoredAny = values.next()?.ok()?;
        self.at += values.byte_offset();
        Some(start..self.at)
    }

    fn take(&mut self, byte: u8) -> Option<()> {
        (self.peek()? == byte).then(|| self.at += 1)
    }

    /// Moves past any whitespace.
    fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.text.as_bytes().get(self.at)? {
                b' ' | b'\t' | b'\r' | b'\n' => self.at += 1,
                byte => return Some(byte),
            }
        }
    }
}

/// How many bytes come before the first quote, backslash or control character. `None` if there is
/// none among the first `SHORT_STRING`, or it is among the last few bytes of `text`.
///
/// Eight bytes are tested at once. A test can be wrong only about the bytes after the first that it finds.
#[inline]
fn plain_length(text: &[u8]) -> Option<usize> {
    let each = |byte: u8| u64::from_le_bytes([byte; 8]);
    let below = |word: u64, limit: u8| word.wrapping_sub(each(limit)) & !word & each(0x80);
    text.as_chunks::<8>().0.iter().take(SHORT_STRING / 8).enumerate().find_map(|(place, bytes)| {
        let word = u64::from_le_bytes(*bytes);
        let found = below(word ^ each(b'"'), 1) | below(word ^ each(b'\\'), 1) | below(word, b' ');
        (found != 0).then(|| place * 8 + found.trailing_zeros() as usize / 8)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_length_stops_where_a_loop_over_the_bytes_would() {
        for place in 0..SHORT_STRING {
            for (byte, next) in (0..=255).flat_map(|it| b"\0 !\"#\\]\xff".map(|next| (it, next))) {
                let mut text = [b'x'; 2 * SHORT_STRING];
                (text[place], text[place + 1]) = (byte, next);
                let is_special = |byte: &u8| matches!(byte, b'"' | b'\\' | ..b' ');
                let expected = text.iter().take(SHORT_STRING).position(is_special);
                assert_eq!(plain_length(&text), expected, "{byte} and {next} at {place}");
            }
        }
    }
}
