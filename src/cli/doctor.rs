//! `hookward doctor`: trying the servers and the machine that a valid configuration depends on.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use anyhow::ensure;
use futures_util::future::join_all;
use jiff::Timestamp;
use tokio::time::Instant;
use url::{Position, Url};

use crate::config::{Config, Proxy, Server};
use crate::model::finding::Finding;
use crate::net::client::{Client, Error, parse_url};
use crate::net::{reachability, server};
use crate::store;
use crate::support::text::printable;

/// A `Date` header counts in whole seconds, and takes a moment to arrive.
const HARMLESS_SKEW: Duration = Duration::from_secs(5);
/// Most providers' signatures are good for five minutes, and their own delay uses up some of that.
const HARMFUL_SKEW: Duration = Duration::from_mins(1);

#[derive(clap::Args)]
pub struct Doctor {
    /// Also compare the clock with this web server's, such as https://api.stripe.com
    #[arg(long, value_name = "URL", value_parser = parse_url)]
    time_from: Option<Url>,
}

impl Doctor {
    pub fn run(self, config: &Config, out: &mut impl Write) -> anyhow::Result<()> {
        let runtime = tokio::runtime::Runtime::new()?;
        let parts = runtime.block_on(self.examine(config));
        runtime.shutdown_background();

        let (mut failures, mut has_seen_a_clock) = (0, false);
        for (part, findings) in parts {
            for finding in findings {
                has_seen_a_clock |= matches!(finding, Finding::Clock { .. });
                failures += u32::from(print(out, &part, finding)?);
            }
        }
        if !has_seen_a_clock {
            print(out, "clock", time_service())?;
        }
        for warning in config.warnings(&config.destinations) {
            writeln!(out, "warn  configuration: {}", printable(&warning))?;
        }
        ensure!(failures == 0, "{failures} of the checks failed");
        Ok(writeln!(out, "Nothing failed.")?)
    }

    /// The findings about each part, by its name.
    async fn examine(&self, config: &Config) -> Vec<(String, Vec<Finding>)> {
        let destinations = config
            .destinations
            .iter()
            .map(async |it| (format!("destination {}", it.name), it.examine().await));
        let proxies = config
            .proxies
            .iter()
            .map(async |(name, it)| (format!("proxy {name}"), upstream(it).await));
        let (store, destinations, proxies, clock) = tokio::join!(
            store::examine(&config.store.location, config.store.min_free),
            join_all(destinations),
            join_all(proxies),
            join_all(self.time_from.iter().map(time_from)),
        );
        let own = [
            ("store", store),
            ("server.listen", vec![listener(config.server.listen)]),
            ("admin.listen", vec![listener(config.admin.listen)]),
            ("certificate", Vec::from_iter(certificate(&config.server))),
        ];
        let own = own.map(|(part, findings)| (part.to_owned(), findings));
        own.into_iter()
            .chain(destinations)
            .chain(proxies)
            .chain([("clock".into(), clock)])
            .collect()
    }
}

/// Returns whether it is a failure.
fn print(out: &mut impl Write, part: &str, finding: Finding) -> io::Result<bool> {
    let is_failure = matches!(finding, Finding::Fails { .. });
    let (mark, what, fix) = match finding {
        Finding::Works(what) => ("ok", what, None),
        Finding::Doubt { what, fix } => ("warn", what, Some(fix)),
        Finding::Fails { what, fix } => ("FAIL", what, Some(fix)),
        Finding::Clock { other, ahead } => {
            let (skew, side) =
                (ahead.unsigned_abs(), if ahead.is_negative() { "behind" } else { "ahead of" });
            let what = format!("it is {} s {side} the clock of {other}", skew.as_secs());
            let fix = "turn on NTP wherever the clock is wrong, as with `timedatectl set-ntp true`. A wrong clock makes the gateway refuse signed requests";
            return print(
                out,
                "clock",
                match skew {
                    _ if skew <= HARMLESS_SKEW => {
                        Finding::Works(format!("it agrees with the clock of {other}"))
                    }
                    _ if skew <= HARMFUL_SKEW => Finding::doubt(what, fix),
                    _ => Finding::fails(what, fix),
                },
            );
        }
    };
    writeln!(out, "{mark:5} {part}: {}", printable(&what))?;
    fix.iter().try_for_each(|fix| writeln!(out, "      Fix: {}", printable(fix)))?;
    Ok(is_failure)
}

fn listener(address: SocketAddr) -> Finding {
    let Err(error) = server::bind(address) else {
        return Finding::Works(format!("{address} is free"));
    };
    match error.kind() {
        io::ErrorKind::AddrInUse => Finding::doubt(
            format!("{address} is in use"),
            "nothing, if the gateway is running. Otherwise stop the other program, or choose another port",
        ),
        io::ErrorKind::PermissionDenied => Finding::doubt(
            format!("this user may not listen on {address}"),
            "use a port above 1023, or the systemd unit, which grants the right",
        ),
        _ => Finding::fails(
            format!("cannot listen on {address}: {error}"),
            "use an address of this machine, or 0.0.0.0",
        ),
    }
}

fn certificate(server: &Server) -> Option<Finding> {
    let tls = server.tls.as_ref()?;
    server.acme.iter().for_each(|acme| acme.restore(tls));
    let Some(validity) = tls.validity() else {
        return Some(Finding::doubt(
            "there is none yet",
            "start the gateway, which orders one by ACME",
        ));
    };
    let public_url = server.public_url.as_deref().and_then(|it| Url::parse(it).ok());
    let renew = "renew it, and send the gateway SIGHUP";
    Some(match public_url.as_ref().and_then(Url::domain) {
        _ if !validity.contains(&Timestamp::now()) => Finding::fails(
            format!("it is valid only from {} to {}", validity.start, validity.end),
            renew,
        ),
        Some(host) if !tls.covers(host) => Finding::fails(
            format!("it is not for {host}, the host in server.public_url"),
            "get a certificate for that name, or correct server.public_url",
        ),
        _ => Finding::Works(format!("it is valid until {}", validity.end)),
    })
}

async fn upstream(Proxy { url, upstream, timeout, max_answer, .. }: &Proxy) -> Vec<Finding> {
    let ask = async {
        let mut request = reachability::probe(&url[Position::BeforePath..Position::AfterQuery])
            .map_err(|_| Error::Invalid)?;
        let host =
            url[Position::BeforeHost..Position::AfterPort].parse().map_err(|_| Error::Invalid)?;
        request.headers_mut().insert(http::header::HOST, host);
        let answer = upstream.ask(request, *max_answer, Instant::now() + *timeout).await;
        let (head, _) = answer.ok_or(Error::TimedOut(*timeout))??.into_parts();
        Ok((head.status, head.headers))
    };
    reachability::findings(url, ask.await)
}

async fn time_from(url: &Url) -> Finding {
    let (origin, client) = (
        url.origin().ascii_serialization(),
        Client::to_provider(url.as_str(), Duration::from_secs(10)),
    );
    let fix = "pass another server to --time-from";
    match client.send(reachability::probe(url.as_str()), 0).await {
        Ok(answer) => reachability::clock(&origin, &answer.headers)
            .unwrap_or_else(|| Finding::fails(format!("{origin} sends no Date header"), fix)),
        Err(error) => Finding::fails(format!("{origin}: {error}"), fix),
    }
}

/// For when no server has said what time it is.
fn time_service() -> Finding {
    let answer = Command::new("timedatectl")
        .args(["show", "--value", "--property=NTPSynchronized"])
        .output();
    match answer.is_ok_and(|it| it.stdout.trim_ascii() == b"yes") {
        true => Finding::Works("it is kept right by NTP".into()),
        false => Finding::doubt(
            "it was not checked, since no server told the time and NTP is not known to be on",
            "compare it with a provider's: hookward doctor --time-from https://api.stripe.com",
        ),
    }
}
