//! HTTP in both directions, and TLS.

pub mod acme;
pub mod client;
pub mod egress_policy;
pub mod oauth;
pub mod postgres;
pub mod postgres_url;
pub mod reachability;
pub mod secret_headers;
pub mod server;
pub mod tls;
pub mod trust;
mod trust_settings;
pub mod upstream;
