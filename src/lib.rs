//! Hookward, an inbound webhook gateway.
//!
//! The product is the `hookward` program, so this library exposes only its entry point. To read the
//! source, start at `ingress`, where a request goes from socket to store in one function.
//! `docs/design/architecture.md` shows the layers, each of which uses only those below it.

mod admin;
mod app;
mod catch_up;
mod cli;
mod config;
mod delivery;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod ingress;
mod model;
mod net;
mod provider;
mod rejections;
mod store;
mod support;
mod telemetry;
#[cfg(test)]
mod testing;

pub use cli::run;
