//! Stripe events that differ as real ones do: in ids, amounts, names, addresses and times.

use std::fmt::Write;

use fastrand::{Rng, choice};

use crate::support::now;

/// The size of an event that has not been made larger.
pub const USUAL_SIZE: usize = 2048;

/// A `payment_intent.succeeded` of at least `size` bytes, laid out as Stripe sends it. Its id holds `number`.
pub fn payment(number: u64, size: usize) -> String {
    let (event, intent) = (event_id(number), subject(number));
    let [secret, customer, charge, method, request] =
        [25, 14, 24, 24, 14].map(|it| id(&mut Rng::new(), it));
    let (amount, nights) = (fastrand::u32(500..900_000), fastrand::u8(1..15));
    let currency = choice(["cop", "usd", "mxn", "eur"]).unwrap();
    let (sent_at, created_at) = (now(), now() - fastrand::i64(5..900));
    let [first, last, place, host] = [2, 3, 4, 2].map(word);
    let (booking, key) = (fastrand::u32(..), uuid());
    let lines = lines(size.saturating_sub(USUAL_SIZE));
    format!(
        r#"{{
  "id": "{event}",
  "object": "event",
  "api_version": "2024-06-20",
  "created": {sent_at},
  "data": {{
    "object": {{
      "id": "{intent}",
      "object": "payment_intent",
      "amount": {amount},
      "amount_capturable": 0,
      "amount_details": {{
        "tip": {{}}
      }},
      "amount_received": {amount},
      "application": null,
      "application_fee_amount": null,
      "automatic_payment_methods": null,
      "canceled_at": null,
      "cancellation_reason": null,
      "capture_method": "automatic",
      "client_secret": "{intent}_secret_{secret}",
      "confirmation_method": "automatic",
      "created": {created_at},
      "currency": "{currency}",
      "customer": "cus_{customer}",
      "description": "{nights} nights at {place} for {first} {last}",
      "invoice": null,
      "last_payment_error": null,
      "latest_charge": "ch_{charge}",
      "livemode": true,
      "metadata": {{
        "booking_id": "b-{booking}",
        "guest": "{first} {last}"
      }},
      "next_action": null,
      "on_behalf_of": null,
      "payment_method": "pm_{method}",
      "payment_method_configuration_details": null,
      "payment_method_options": {{
        "card": {{
          "installments": null,
          "mandate_options": null,
          "network": null,
          "request_three_d_secure": "automatic"
        }}
      }},
      "payment_method_types": [
        "card"
      ],
      "processing": null,
      "receipt_email": "{first}.{last}@{host}.example",
      "review": null,
      "setup_future_usage": null,
      "shipping": null,
      "source": null,
      "statement_descriptor": null,
      "statement_descriptor_suffix": null,
      "status": "succeeded",
      "transfer_data": null,
      "transfer_group": null{lines}
    }}
  }},
  "livemode": true,
  "pending_webhooks": 1,
  "request": {{
    "id": "req_{request}",
    "idempotency_key": "{key}"
  }},
  "type": "payment_intent.succeeded"
}}"#
    )
}

pub fn event_id(number: u64) -> String {
    format!("evt_{number:016x}{}", id(&mut Rng::with_seed(!number), 8))
}

pub fn subject(number: u64) -> String {
    format!("pi_{}", id(&mut Rng::with_seed(number), 24))
}

/// The number in the first event id that `text` holds.
pub fn id_in(text: &[u8]) -> u64 {
    ids_in(text).next().unwrap()
}

pub fn ids_in(text: &[u8]) -> impl Iterator<Item = u64> {
    let number = |at| u64::from_str_radix(str::from_utf8(&text[at + 4..at + 20]).ok()?, 16).ok();
    memchr::memmem::find_iter(text, "evt_").filter_map(number)
}

fn id(random: &mut Rng, length: usize) -> String {
    (0..length).map(|_| random.alphanumeric()).collect()
}

fn uuid() -> String {
    let hex = format!("{:032x}", fastrand::u128(..));
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}

fn word(syllables: usize) -> String {
    let letters = (0..syllables).flat_map(|_| [choice(b"bcdfglmnprstvz"), choice(b"aeiou")]);
    letters.flatten().copied().map(char::from).collect()
}

/// Many more small fields, of about `size` bytes in all.
fn lines(size: usize) -> String {
    let mut lines = String::new();
    while lines.len() < size {
        write!(lines, ",\n      \"line_{}\": \"{} {}\"", lines.len(), word(3), fastrand::u32(..))
            .unwrap();
    }
    lines
}
