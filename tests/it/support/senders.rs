//! Requests signed from the providers' recipes, with none of the gateway's code.

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use ring::{digest, hmac};
use serde_json::{Value, json};

use super::http::{Request, post};
use super::now;

pub const STRIPE_SECRET: &str = "whsec_stripe_test_secret";
pub const CHECKR_SECRET: &str = "checkr_test_secret";
pub const TRUORA_SECRET: &str = "truora_test_secret";

pub fn hmac(key: &str, message: &[u8]) -> Vec<u8> {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes()), message).as_ref().into()
}

pub fn stripe_signature(secret: &str, time: i64, body: &[u8]) -> String {
    hex::encode(hmac(secret, &[format!("{time}.").as_bytes(), body].concat()))
}

pub fn stripe_with(secret: &str, time: i64, body: impl AsRef<[u8]>) -> Request {
    let header = format!("t={time},v1={}", stripe_signature(secret, time, body.as_ref()));
    post("/api/webhooks/stripe", body).with("Stripe-Signature", &header)
}

pub fn stripe(body: impl AsRef<[u8]>) -> Request {
    stripe_with(STRIPE_SECRET, now(), body)
}

pub fn payment_body(id: &str) -> String {
    payment_body_about(id, &format!("pi_{id}"))
}

pub fn payment_body_about(id: &str, subject: &str) -> String {
    json!({ "id": id, "type": "payment_intent.succeeded", "data": { "object": { "id": subject } } })
        .to_string()
}

pub fn payment(id: &str) -> Request {
    stripe(payment_body(id))
}

pub fn forged_payment(id: &str) -> Request {
    stripe_with("whsec_guessed", now(), payment_body(id))
}

/// A payment whose body is exactly `size` bytes.
pub fn padded_payment(id: &str, size: usize) -> Request {
    let start = format!(r#"{{"id":"{id}","type":"payment_intent.succeeded","pad":""#);
    stripe(format!("{start}{}\"}}", "x".repeat(size - start.len() - 2)))
}

/// A payment of about `size` bytes, which compress only by a quarter.
pub fn bulky_payment(id: &str, size: usize) -> Request {
    payment_carrying(id, &noise(size))
}

pub fn payment_carrying(id: &str, pad: &str) -> Request {
    stripe(format!(r#"{{"id":"{id}","type":"payment_intent.succeeded","pad":"{pad}"}}"#))
}

/// Random letters and digits.
pub fn noise(size: usize) -> String {
    std::iter::repeat_with(fastrand::alphanumeric).take(size).collect()
}

pub fn checkr(body: impl AsRef<[u8]>) -> Request {
    let signature = hex::encode(hmac(CHECKR_SECRET, body.as_ref()));
    post("/api/webhooks/checkr", body).with("X-Checkr-Signature", &signature)
}

pub fn report(id: &str) -> Request {
    checkr(json!({ "id": id, "type": "report.created" }).to_string())
}

pub fn jwt(secret: &str, header: &str, claims: &str) -> String {
    let signed = format!(
        "{}.{}",
        BASE64_URL_SAFE_NO_PAD.encode(header),
        BASE64_URL_SAFE_NO_PAD.encode(claims)
    );
    format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(hmac(secret, signed.as_bytes())))
}

pub fn truora_signed(claims: impl ToString) -> Request {
    post("/api/webhooks/truora", jwt(TRUORA_SECRET, r#"{"alg":"HS256"}"#, &claims.to_string()))
}

pub fn truora_keyed(body: impl ToString) -> Request {
    post("/api/webhooks/truora", body.to_string()).with("x-api-key", TRUORA_SECRET)
}

/// The secret of every source in [`more_sources`]. Adyen reads it as hex.
pub const SECRET: &str = "6b6579";
pub const PUBLIC_URL: &str = "https://hooks.example.com";

pub fn more_sources(providers: &[&str]) -> String {
    let source = |it| format!("sources.{it} = {{ secrets = '{SECRET}', rate_limit = 'off' }}\n");
    format!(
        "server.public_url = '{PUBLIC_URL}'\n{}",
        String::from_iter(providers.iter().map(source))
    )
}

/// For a provider that puts the hex HMAC of the body in `header`.
pub fn hex_signed(source: &str, header: &str, body: impl ToString) -> Request {
    let body = body.to_string();
    post(&format!("/api/webhooks/{source}"), &body)
        .with(header, &hex::encode(hmac(SECRET, body.as_bytes())))
}

pub fn adyen(mut item: Value) -> Request {
    let signed = "/pspReference /originalReference /merchantAccountCode /merchantReference /amount/value /amount/currency /eventCode /success";
    let values: Vec<_> = signed.split(' ').map(|pointer| plain(item.pointer(pointer))).collect();
    let signature = BASE64_STANDARD.encode(hmac("key", values.join(":").as_bytes()));
    item["additionalData"] = json!({ "hmacSignature": signature });
    post(
        "/api/webhooks/adyen",
        json!({ "notificationItems": [{ "NotificationRequestItem": item }] }).to_string(),
    )
}

pub fn paddle(body: Value) -> Request {
    let time = now();
    let signature = hex::encode(hmac(SECRET, format!("{time}:{body}").as_bytes()));
    post("/api/webhooks/paddle", body.to_string())
        .with("Paddle-Signature", &format!("ts={time};h1={signature}"))
}

pub fn persona(body: Value) -> Request {
    let (body, time) = (body.to_string(), now());
    let header = format!("t={time},v1={}", stripe_signature(SECRET, time, body.as_bytes()));
    post("/api/webhooks/persona", body).with("Persona-Signature", &header)
}

pub fn shopify(body: &str) -> Request {
    let signature = BASE64_STANDARD.encode(hmac(SECRET, body.as_bytes()));
    post("/api/webhooks/shopify", body).with("X-Shopify-Hmac-Sha256", &signature)
}

pub fn square(body: Value) -> Request {
    let signature = hmac(SECRET, format!("{PUBLIC_URL}/api/webhooks/square{body}").as_bytes());
    post("/api/webhooks/square", body.to_string())
        .with("X-Square-HmacSha256-Signature", &BASE64_STANDARD.encode(signature))
}

/// A form that is signed with its URL, as Twilio and Mandrill do.
pub fn signed_form(target: &str, header: &str, fields: &[(&str, &str)]) -> Request {
    let mut sorted = fields.to_vec();
    sorted.sort();
    let text: String = sorted.iter().flat_map(|(name, value)| [*name, *value]).collect();
    let form = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
    post(target, form).with(header, &sha1_signature(&format!("{PUBLIC_URL}{target}{text}")))
}

pub fn sha1_signature(text: &str) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, SECRET.as_bytes());
    BASE64_STANDARD.encode(hmac::sign(&key, text.as_bytes()))
}

pub fn wompi(transaction: Value, time: i64) -> Request {
    let values =
        ["id", "status", "amount_in_cents"].map(|key| plain(transaction.get(key))).concat();
    let checksum =
        hex::encode(digest::digest(&digest::SHA256, format!("{values}{time}{SECRET}").as_bytes()));
    let body = json!({
        "event": "transaction.updated", "data": { "transaction": transaction },
        "signature": { "checksum": checksum }, "timestamp": time,
    });
    post("/api/webhooks/wompi", body.to_string())
}

fn plain(value: Option<&Value>) -> String {
    value.map(|it| it.as_str().map_or_else(|| it.to_string(), str::to_owned)).unwrap_or_default()
}

/// A `generic` source called `shop`, whose requests come from [`shop`]. Keys can be added after it.
pub const SHOP: &str = "[sources.shop]\nprovider = 'generic'\nsecrets = 'the-shops-token'\nverify = { scheme = 'token', in = 'query:t' }\n";

/// `query` follows the token, so it starts with `&` if it is not empty.
pub fn shop(query: &str, body: impl ToString) -> Request {
    post(&format!("/api/webhooks/shop?t=the-shops-token{query}"), body.to_string())
}

pub fn twilio(query: &str, fields: &[(&str, &str)]) -> Request {
    signed_form(&format!("/api/webhooks/twilio{query}"), "X-Twilio-Signature", fields)
}
