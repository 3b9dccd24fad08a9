//! An event as an AMQP message, with names that the protocol can carry.

use std::str::FromStr;

use bytes::Bytes;
use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable, ShortString};

use crate::delivery::sink::Outgoing;
use crate::model::event;
use crate::support::{sha256, text};

const PERSISTENT: u8 = 2;
const MAX_SHORT_STRING: usize = 255;
const DIGEST_DIGITS: usize = 32;

pub struct Publication {
    pub id: ShortString,
    pub routing_key: ShortString,
    pub properties: BasicProperties,
    pub body: Bytes,
}

impl Publication {
    pub fn new(Outgoing { message, trace, .. }: &Outgoing, routing_key: &RoutingKey) -> Self {
        let id = fit(&format!("{}:{}", message.source, message.id));
        let mut headers = FieldTable::default();
        headers.insert("traceparent".into(), AMQPValue::LongString(trace.to_string().into()));
        let properties = BasicProperties::default()
            .with_headers(headers)
            .with_delivery_mode(PERSISTENT)
            .with_content_type(event::CONTENT_TYPE.into())
            .with_message_id(id.clone())
            .with_type(fit(&message.kind))
            .with_app_id("hookward".into());
        let routing_key = fit(&routing_key.render(&message.source, &message.kind));
        Self { id, routing_key, properties, body: message.cloudevent().clone() }
    }
}

/// Fits `text` into an AMQP short string. Text that is too long or holds control characters becomes
/// its cleaned start, `~` and a digest of the whole. Text that already looks like such a result is
/// converted too, so that distinct texts stay distinct.
pub fn fit(text: &str) -> ShortString {
    let looks_fitted = text.rsplit_once('~').is_some_and(|(_, tail)| tail.len() == DIGEST_DIGITS);
    if text.len() <= MAX_SHORT_STRING && !text.contains(char::is_control) && !looks_fitted {
        return text.into();
    }
    let start =
        text::clip(text, MAX_SHORT_STRING - DIGEST_DIGITS - 1).replace(char::is_control, "_");
    format!("{start}~{}", hex::encode(&sha256(&[text])[..DIGEST_DIGITS / 2])).into()
}

/// A template over `{source}` and `{type}`.
#[derive(Clone, Debug, PartialEq)]
pub struct RoutingKey(String);

impl RoutingKey {
    pub fn render(&self, source: &str, kind: &str) -> String {
        // The type goes in last: it comes from outside, and may itself spell a placeholder.
        self.0.replace("{source}", source).replace("{type}", kind)
    }
}

impl Default for RoutingKey {
    fn default() -> Self {
        Self("{type}".into())
    }
}

impl FromStr for RoutingKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let key = Self(text.to_owned());
        match key.render("", "").contains(['{', '}']) {
            true => Err("only {source} and {type} can stand in braces, like \"{source}.{type}\""),
            false => Ok(key),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_text_fits_and_stays_distinct(start in "(?s).{0,300}", a in "(?s).{0,3}", b in "(?s).{0,3}") {
            let (first, second) = (fit(&format!("{start}{a}")), fit(&format!("{start}{b}")));
            prop_assert!(!first.as_str().contains(char::is_control));
            prop_assert_eq!(first == second, a == b);
            if first.as_str() != format!("{start}{a}") {
                prop_assert_ne!(fit(first.as_str()), first);
            }
        }
    }
}
