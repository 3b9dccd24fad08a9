//! Turning outside bytes into text, and outside text into something safe to show.

use std::borrow::Cow;
use std::fmt::Write;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Decodes by what the bytes themselves show, and by `charset` only when they are not UTF-8.
///
/// The declared charset comes last because no provider signs `Content-Type`: if it came first,
/// relabelling a captured request would turn it into a different event.
pub fn decode<'a>(bytes: &'a [u8], charset: Option<&str>) -> Option<Cow<'a, str>> {
    let (encoding, bom) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=127, ..] => (UTF_16BE, 0),
        [1..=127, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let strictly = |encoding: &'static Encoding| {
        encoding.decode_without_bom_handling_and_without_replacement(&bytes[bom..])
    };
    strictly(encoding).or_else(|| strictly(Encoding::for_label(charset?.as_bytes())?))
}

/// The longest start of `text` that fits in `max_bytes`.
pub fn clip(text: &str, max_bytes: usize) -> &str {
    &text[..text.floor_char_boundary(max_bytes)]
}

/// Spells out every character that could drive a terminal or reorder a line.
///
/// The escapes are JSON's, so a line of JSON keeps its meaning.
pub fn printable(text: &str) -> Cow<'_, str> {
    let acts =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(acts) {
        return text.into();
    }
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if acts(c) {
            let _ = write!(safe, "\\u{:04x}", u32::from(c));
        } else {
            safe.push(c);
        }
    }
    safe.into()
}

/// The known name that `typed` was most likely meant to be.
pub fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed = typed.to_lowercase();
    known
        .into_iter()
        .map(|name| (strsim::jaro_winkler(&typed, name), name))
        .filter(|(likeness, _)| *likeness > 0.85)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, name)| name)
}

/// `text` as one word of a command that can be pasted into a shell.
pub fn shell_word(text: &str) -> String {
    match text.chars().all(|it| it.is_alphanumeric() || "/._-:".contains(it)) {
        true => text.to_owned(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}

/// "1 event", or "2 events".
pub fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_declared_charset_cannot_reinterpret_valid_utf8() {
        for charset in ["utf-16le", "iso-8859-1", "shift_jis", "nonsense"] {
            assert_eq!(decode("José".as_bytes(), Some(charset)).unwrap(), "José");
        }
    }

    #[test]
    fn other_bytes_need_a_declared_charset() {
        assert_eq!(decode(b"Jos\xe9", Some("latin1")).unwrap(), "José");
        assert_eq!(decode(b"Jos\xe9", None), None);
    }

    #[test]
    fn printable_text_holds_no_escape_sequence() {
        assert_eq!(printable("a\x1b[2J\u{9b}\u{202e}ñ"), r"a\u001b[2J\u009b\u202eñ");
    }
}
