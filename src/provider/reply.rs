//! The answers a provider expects when the usual one will not do, and its handshakes.

use http::{HeaderName, HeaderValue, Method, StatusCode};

use super::keys::AllowedUrls;
use super::{Conditions, Place, Scope};
use crate::support::toml_reader::{Table, Value};

#[derive(Clone, Debug)]
pub struct FixedResponse {
    pub status: StatusCode,
    pub content_type: HeaderValue,
    pub body: String,
}

/// A request that tests the endpoint. It is never stored.
#[derive(Clone, Debug)]
pub struct Handshake {
    pub method: Method,
    pub when: Conditions,
    /// Set for a handshake that comes as an unsigned GET carrying the source's `verify_token`.
    pub token: Option<Place>,
    /// Whether the provider sends this handshake with no proof. The answer then holds
    /// nothing but fixed text and the request's own values.
    pub is_unsigned: bool,
    pub content: Content,
    /// Headers of the answer, each with the place of its value.
    pub headers: Vec<(HeaderName, Place)>,
    /// The place of a URL that must be visited to confirm the subscription.
    pub visit: Option<(Place, AllowedUrls)>,
}

#[derive(Clone, Debug)]
pub enum Content {
    Fixed(FixedResponse),
    Text(Place),
    Json(Vec<(String, Echo)>),
}

#[derive(Clone, Debug)]
pub enum Echo {
    Plain(Place),
    /// The hex HMAC-SHA256 of the value, under the key that proved the request.
    Hmac(Place),
}

impl FixedResponse {
    pub(super) fn read(table: &mut Table<'_>) -> Self {
        let status =
            table.read("status", |value| StatusCode::from_u16(value.number(200, 299)?).ok());
        Self {
            status: status.unwrap_or(StatusCode::OK),
            content_type: table
                .read("content_type", Value::parse)
                .unwrap_or(HeaderValue::from_static("text/plain; charset=utf-8")),
            body: table.read("body", Value::string).unwrap_or_default(),
        }
    }
}

impl Handshake {
    pub fn fits(&self, scope: &Scope<'_>) -> bool {
        self.method == scope.request().method && self.when.hold(scope)
    }

    pub(super) fn read(value: &Value<'_>) -> Option<Self> {
        let mut table = value.table()?;
        let token = table.read("verify_token", Value::parse);
        let content = match (table.get("echo"), table.get("json")) {
            (Some(echo), None) => echo.parse().map(Content::Text),
            (None, Some(json)) => Echo::read_all(&json).map(Content::Json),
            (None, None) => Some(Content::Fixed(FixedResponse::read(&mut table))),
            (Some(_), Some(_)) => table.reject("give `echo` or `json`, not both"),
        };
        let methods = [Method::POST, Method::GET, Method::HEAD, Method::OPTIONS];
        let method = table.read("method", |it| {
            it.choice(&methods.each_ref().map(|it| (it.as_str(), it))).cloned()
        });
        let method = method.unwrap_or(if token.is_some() { Method::GET } else { Method::POST });
        let is_unsigned = table.read("unsigned", Value::flag).unwrap_or(false);
        let header = |(name, value): (&str, Value<'_>)| {
            Some((value.accept(name.parse::<HeaderName>())?, value.parse()?))
        };
        let headers = table.section("headers").entries().into_iter().filter_map(header).collect();
        let visit = table
            .get("visit")
            .and_then(|place| Some((place.parse()?, AllowedUrls::read(&mut table)?)));
        let when = match method {
            Method::POST => {
                Conditions::read(&table.require("when", "{ type = \"url_verification\" }")?)?
            }
            _ => table.read("when", Conditions::read).unwrap_or_default(),
        };
        if when.is_empty() && method == Method::POST {
            return table.reject("an empty `when` would swallow every event; name a field");
        }
        let signs = matches!(&content, Some(Content::Json(members)) if members.iter().any(|(_, it)| matches!(it, Echo::Hmac(_))));
        if (is_unsigned && signs) || (visit.is_some() && (is_unsigned || method != Method::POST)) {
            return table
                .reject("`hmac_of` needs a signed handshake, and `visit` needs a signed POST");
        }
        Some(Self { method, when, token, is_unsigned, content: content?, headers, visit })
    }
}

impl Echo {
    fn read_all(value: &Value<'_>) -> Option<Vec<(String, Self)>> {
        let member = |(name, value): (&str, Value<'_>)| {
            let echo = match value.is_table() {
                true => Self::Hmac(value.table()?.require("hmac_of", "\"challenge\"")?.parse()?),
                false => Self::Plain(value.parse()?),
            };
            Some((name.to_owned(), echo))
        };
        Some(value.table()?.entries().into_iter().filter_map(member).collect())
    }
}
