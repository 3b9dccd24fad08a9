//! The operator's listener: metrics, the console, and the API under `/v1`.

pub mod audit;
mod console;
pub mod destinations;
pub mod erasures;
mod event_types;
pub mod events;
pub mod matches;
mod metrics;
mod openapi;
pub mod rejections;
pub mod route;
pub mod sources;
pub mod status;
mod test_event;
pub mod timeline;
pub mod token;
pub mod webhooks;

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};

use http::header::{
    AUTHORIZATION, CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY, WWW_AUTHENTICATE,
};
use http::{HeaderValue, Method, StatusCode};
use route::{Caller, Failure, Route, route};
use rustls::ServerConfig;

use crate::catch_up::Fetcher;
use crate::config::{self, Config, NamedToken};
use crate::delivery::Dispatcher;
use crate::ingress::Ingress;
use crate::model::role::Role;
use crate::net::server::response::{self, Response};
use crate::net::server::{Exchange, Limits, Service};
use crate::rejections::RejectionLog;
use crate::store::Store;
use crate::support::secret::Secret;
use crate::telemetry::metrics::Metrics;

pub const MAX_CONNECTIONS: usize = 256;

/// The Content-Security-Policy: the console loads nothing from other origins, cannot make HTML from
/// a string, and cannot be framed.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

/// Every API route. Both the dispatch and the OpenAPI description are made from this table.
#[rustfmt::skip]
static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| vec![
    route("GET /v1/status", status::status, "How the gateway, its sources and its destinations stand"),
    route("GET /v1/traffic", status::traffic, "Requests over time, by source"),
    route("GET /v1/timeline", timeline::show, "Everything about one booking, candidate, payment, check or event"),
    route("GET /v1/overdue-checks", timeline::overdue_checks, "Background checks that have had no result for too long"),
    route("POST /v1/erasures", erasures::erase, "Erase all about one person or payment").needing(Role::Admin),
    route("POST /v1/sources/{name}/catch-up", sources::catch_up, "Fetch from the provider the events that never arrived"),
    route("GET /v1/sources/{name}/deliveries", sources::attempts, "A proxy source's attempts, newest first"),
    route("GET /v1/audit", audit::list, "Which token changed, replayed, erased or read what, newest first").needing(Role::Admin),
    route("GET /v1/events", events::search, "Search events, newest first"),
    route("GET /v1/events/{source}/{id}", events::show, "An event with its deliveries"),
    route("DELETE /v1/events/{source}/{id}", events::erase, "Erase an event's payload and keep its id").needing(Role::Admin),
    route("GET /v1/events/{source}/{id}/cloudevent", events::cloudevent, "An event exactly as it is published").needing(Role::Operate),
    route("GET /v1/events/{source}/{id}/original", events::original, "An event's payload as the provider sent it").needing(Role::Operate),
    route("POST /v1/events/{source}/{id}/replay", events::replay_one, "Send an event again"),
    route("POST /v1/events/{source}/{id}/discard", events::discard, "Discard an event's pending and dead deliveries"),
    route("GET /v1/matches", matches::list, "What a filter would make of each stored event, newest first").needing(Role::Operate),
    route("POST /v1/replays", events::replay_many, "Send again all events that match a filter"),
    route("GET /v1/replays/{id}", events::replay_progress, "How much of a replay is left"),
    route("GET /v1/rejections", rejections::list, "Refused requests with their diagnoses, newest first"),
    route("POST /v1/rejections/retry", rejections::retry, "Verify refused requests again, and store the events of those that pass"),
    route("POST /v1/rejections/delete", rejections::delete, "Delete the refused requests that match a filter").needing(Role::Admin),
    route("GET /v1/rejections/{id}", rejections::show, "What was kept of a refused request"),
    route("POST /v1/destinations/{name}/move", destinations::move_backlog, "Give a removed destination's backlog to another"),
    route("POST /v1/destinations/{name}/discard", destinations::discard, "Discard a destination's dead deliveries and, if it has been removed, its pending ones too"),
    route("POST /v1/destinations/{name}/enable", destinations::enable, "Start a disabled or waiting HTTP destination again"),
    route("POST /v1/destinations/{name}/pause", destinations::pause, "Keep a destination's events, and send nothing"),
    route("POST /v1/destinations/{name}/resume", destinations::resume, "Send to a paused destination again"),
    route("POST /v1/destinations/{name}/test", destinations::test, "Send a test event to an HTTP destination"),
    route("GET /v1/destinations/{name}/deliveries", destinations::attempts, "An HTTP destination's attempts, newest first"),
    route("POST /v1/ping", destinations::ping, "Send a ping to every HTTP destination"),
    route("GET /v1/webhooks", webhooks::list, "The subscriptions"),
    route("POST /v1/webhooks", webhooks::create, "Subscribe a URL to events").answering(StatusCode::CREATED).needing(Role::Admin),
    route("GET /v1/webhooks/{id}", webhooks::show, "A subscription"),
    route("PATCH /v1/webhooks/{id}", webhooks::change, "Change a subscription").needing(Role::Admin),
    route("DELETE /v1/webhooks/{id}", webhooks::delete, "End a subscription, and discard its backlog").needing(Role::Admin),
    route("POST /v1/webhooks/{id}/test", webhooks::test, "Send a test event to a subscription"),
    route("GET /v1/webhooks/{id}/deliveries", webhooks::attempts, "A subscription's attempts, newest first"),
    route("POST /v1/register", webhooks::register, "Add one event to a URL's subscription, creating it if need be").needing(Role::Admin),
    route("POST /v1/unregister", webhooks::unregister, "Take one event from a URL's subscription, ending it if none is left").needing(Role::Admin),
    route("GET /v1/event-types", event_types::list, "The normalized event types, with JSON Schemas"),
    route("GET /v1/openapi.json", openapi::describe, "This API"),
]);

pub struct Admin {
    pub config: config::Current,
    pub store: Store,
    pub dispatcher: Arc<Dispatcher>,
    pub rejections: Arc<RejectionLog>,
    pub ingress: Arc<Ingress>,
    pub metrics: Arc<Metrics>,
    pub fetcher: Arc<Fetcher>,
    pub payload_reads: audit::RecentReads,
    pub public_address: SocketAddr,
    /// Used while the configuration names no token.
    pub own_token: Option<Secret>,
}

impl Service for Arc<Admin> {
    fn limits(&self) -> Limits {
        Limits { max_connections: MAX_CONNECTIONS, max_buffered: 8 << 20, ..Limits::default() }
    }

    fn tls(&self) -> Option<Arc<ServerConfig>> {
        None
    }

    async fn answer(&self, exchange: &mut Exchange) -> Response {
        let head = exchange.head();
        let mut response = match head.uri.path() {
            path if path == "/v1" || path.starts_with("/v1/") => self.api(exchange).await,
            _ if !matches!(head.method, Method::GET | Method::HEAD) => response::not_found(),
            "/metrics" => response::text(metrics::scrape(self).await),
            path => console::file(path)
                .or_else(|| response::probe(head, self.ingress.is_ready()))
                .unwrap_or_else(response::not_found),
        };
        for (name, value) in [
            (CONTENT_SECURITY_POLICY, POLICY),
            (CACHE_CONTROL, "no-store"),
            (REFERRER_POLICY, "no-referrer"),
        ] {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        response
    }
}

impl Admin {
    fn config(&self) -> Arc<Config> {
        self.config.load_full()
    }

    /// The token is the only credential. With no cookies and no CORS, no other site can use it.
    async fn api(self: &Arc<Self>, exchange: &mut Exchange) -> Response {
        let offered = exchange
            .head()
            .headers
            .get(AUTHORIZATION)
            .and_then(|value| value.as_bytes().split_at_checked(7));
        let offered = offered
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "))
            .map(|(_, token)| token.trim_ascii());
        let Some(caller) = offered.and_then(|token| self.caller_with(token)) else {
            let mut refusal = Failure::Unauthorized.respond();
            refusal.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
            return refusal;
        };
        route::dispatch(&ROUTES, self, caller, exchange).await.unwrap_or_else(Failure::respond)
    }

    fn caller_with(&self, offered: &[u8]) -> Option<Caller> {
        let config = self.config();
        if config
            .admin
            .token
            .as_ref()
            .or(self.own_token.as_ref())
            .is_some_and(|it| it.matches(offered))
        {
            return Some(Caller { name: NamedToken::MAIN.into(), role: Role::Admin });
        }
        let found = config.admin.tokens.iter().find(|it| it.token.matches(offered))?;
        Some(Caller { name: found.name.clone(), role: found.role })
    }
}
