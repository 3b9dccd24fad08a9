//! Keys that are fetched from the provider, here from a mock on loopback.

use std::thread;

use crate::support::endpoint::{Endpoint, answer};
use crate::support::gateway::{Gateway, Setup};
use crate::support::http::Request;
use crate::support::oracles::{ANY_TIME, Case, cases, config, key_host};
use crate::support::wait_until;

const CERTIFICATE: &str = "paypal-cert-url";

fn fetching(provider: &str, host: &Endpoint) -> (Gateway, Vec<Case>) {
    let cases = cases(provider);
    let source = config(provider, &[&cases[0].secret]);
    let proxies = "server.trusted_proxies = ['127.0.0.1']\n";
    (
        Setup::exactly(&format!("{proxies}{source}keys_url = '{}'\n{ANY_TIME}", host.url)).start(),
        cases,
    )
}

fn naming(request: Request, url: &str) -> Request {
    request.with(CERTIFICATE, url)
}

#[test]
fn a_key_of_any_kind_is_fetched_once_for_many_requests() {
    for provider in ["paypal", "google-pubsub", "plaid"] {
        let host = key_host(&cases(provider));
        let (gateway, cases) = fetching(provider, &host);
        thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    assert!(matches!(gateway.send(&cases[0].request()).status, 200 | 204))
                });
            }
        });
        host.answers(|_| answer("500 Oops"));
        assert!(matches!(gateway.send(&cases[1].request()).status, 200 | 204));
        assert_eq!(host.received().len(), 1, "{provider}");
    }
}

#[test]
fn nothing_is_fetched_from_a_url_that_the_file_does_not_allow() {
    let host = key_host(&cases("paypal"));
    let (gateway, cases) = fetching("paypal", &host);
    let path = "/v1/notifications/certs/CERT-made-up";
    for url in [
        format!("http://api.paypal.com{path}"),
        format!("https://api.paypal.com.example.com{path}"),
        format!("https://api.paypal.com@example.com{path}"),
        format!("https://example.com/?https://api.paypal.com{path}"),
        format!("https://api.paypal.com{path}/../../../other"),
        format!("https://api.paypal.com:8443{path}"),
        format!("{}{path}", host.url),
    ] {
        gateway.send(&naming(cases[0].request(), &url)).is_refused(401, "invalid_signature");
    }
    assert!(host.received().is_empty());
}

#[test]
fn a_key_that_cannot_be_had_gives_503_and_the_retry_gets_in() {
    let (real, host) = (key_host(&cases("paypal")), Endpoint::start());
    host.answers(move |_| answer(&format!("302 Found\r\nLocation: {}", real.url)));
    let (gateway, cases) = fetching("paypal", &host);
    gateway.send(&cases[0].request()).is_refused(503, "key_unavailable");
    gateway.wait_for_log("cannot fetch a provider's key");
    wait_until("the refusal to be explained", || {
        gateway.cli(&["rejections", "list"]).succeeds().contains("key_unavailable")
    });
    let status = || gateway.cli(&["status"]).succeeds();
    assert!(
        status().contains("a key for paypal failed (the provider answered 302"),
        "{}",
        status()
    );

    let certificate = cases[0].keys.values().next().unwrap().clone();
    host.answers(move |_| crate::support::endpoint::answer_with("200 OK", &certificate));
    wait_until("a retry to get in", || gateway.send(&cases[0].request()).status == 200);
    assert_eq!(host.received().len(), 2);
    assert!(!status().contains("a key for"), "{}", status());
}

#[test]
fn requests_for_made_up_keys_neither_flood_the_provider_nor_keep_a_real_key_out() {
    let host = key_host(&cases("paypal"));
    let (gateway, cases) = fetching("paypal", &host);
    let from =
        |client: &str, request: Request| gateway.send(&request.with("X-Forwarded-For", client));
    let started = std::time::Instant::now();
    for n in 0..100 {
        let url = format!("https://api.paypal.com/v1/notifications/certs/CERT-{n}");
        from(&format!("2001:db8::{n}"), naming(cases[0].request(), &url))
            .is_refused(503, "key_unavailable");
    }
    // The addresses are one subscriber's, who gets one failed fetch in five seconds.
    assert!(host.received().len() as u64 <= 1 + started.elapsed().as_secs() / 5);
    from("198.51.100.7", cases[0].request()).is_new();
}

#[test]
fn a_certificate_chain_counts_only_under_the_pinned_root() {
    let case = cases("app-store").remove(0);
    let gateway = Setup::exactly(&(config("app-store", &[&case.secret]) + ANY_TIME)).start();
    gateway.send(&case.request()).is_refused(401, "invalid_signature");
}

#[test]
fn a_second_body_with_the_same_checksum_does_not_get_in() {
    let host = key_host(&cases("paypal"));
    let (gateway, cases) = fetching("paypal", &host);
    // Adding the CRC's own polynomial anywhere leaves the CRC as it is.
    let (mut forged, id) =
        (cases[0].body.clone().into_bytes(), cases[0].events[0].id.clone().unwrap());
    let at = cases[0].body.find(&id).unwrap();
    forged[at..]
        .iter_mut()
        .zip([0x41, 0x06, 0x71, 0xdb, 0x01])
        .for_each(|(byte, bits)| *byte ^= bits);
    gateway.send(&cases[0].request()).is_new();
    gateway.send(&cases[0].request().carrying(forged)).is_duplicate();
}
