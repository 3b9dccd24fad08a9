//! Certificates from a real ACME authority, pebble, and their expiry.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rcgen::{CertificateParams, KeyPair, date_time_ymd};
use rustls::version::TLS13;
use serde_json::json;

use crate::support::certificates::client;
use crate::support::certificates::issue;
use crate::support::gateway::{Gateway, Setup, with_sources};
use crate::support::now;
use crate::support::process::{Tethered, free_port, tethered};
use crate::support::senders::payment;
use crate::tls::send;

const EXPIRY: &str = "certificate_expiry_timestamp_seconds";

struct Pebble {
    setup: Setup,
    config: String,
    _process: Tethered,
}

/// It checks the name `localhost` at `checked_port`.
fn pebble(checked_port: u16, listen_port: u16) -> Pebble {
    let port = free_port();
    let config = with_sources(&format!(
        "server.acme = {{ domains = 'localhost', email = 'ops@example.com', directory = 'https://localhost:{port}/dir', ca_file = 'pebble/ca.pem' }}"
    ));
    let setup = Setup::exactly(&config)
        .on_sqlite()
        .env("HOOKWARD_LISTEN", &format!("127.0.0.1:{listen_port}"));
    issue(&setup.path("pebble"));
    let settings = json!({ "pebble": {
        "listenAddress": format!("127.0.0.1:{port}"), "certificate": "cert.pem", "privateKey": "key.pem",
        "httpPort": free_port(), "tlsPort": checked_port,
    } });
    setup.write("pebble/config.json", settings.to_string());
    let mut command = tethered("pebble");
    command.args(["-config", "config.json"]).current_dir(setup.path("pebble"));
    command.env("PEBBLE_VA_NOSLEEP", "1").env("PEBBLE_WFE_NONCEREJECT", "0");
    let mut process = Tethered::spawn(&mut command, &setup.path("pebble/log"));
    process.wait_for_port("pebble", port);
    Pebble { setup, config, _process: process }
}

fn saved_certificate(setup: &Setup) -> std::path::PathBuf {
    let files = fs::read_dir(setup.path("data/acme")).unwrap().map(|it| it.unwrap().path());
    files.into_iter().find(|path| path.extension().unwrap() == "pem").unwrap()
}

/// Trusts only the certificate that signed the saved one.
fn send_over_tls(gateway: &Gateway, id: &str) {
    use rustls::pki_types::{CertificateDer, pem::PemObject};
    let issuer = CertificateDer::pem_file_iter(saved_certificate(&gateway.setup))
        .unwrap()
        .nth(1)
        .unwrap()
        .unwrap();
    send(gateway, client(&issuer, &TLS13, "http/1.1"), &payment(id)).unwrap().is_new();
}

/// A key and a certificate that expired in 2021.
fn expired() -> [String; 2] {
    let (mut params, key) =
        (CertificateParams::new(["localhost".into()]).unwrap(), KeyPair::generate().unwrap());
    (params.not_before, params.not_after) = (date_time_ymd(2020, 1, 1), date_time_ymd(2021, 1, 1));
    [key.serialize_pem(), params.self_signed(&key).unwrap().pem()]
}

#[test]
fn a_certificate_is_obtained_kept_across_restarts_and_renewed() {
    let port = free_port();
    let Pebble { setup, config, _process } = pebble(port, port);
    let mut gateway = setup.start();
    gateway.wait_for_log("obtained a certificate");
    send_over_tls(&gateway, "first");
    assert!(gateway.metric(EXPIRY) > Some(now() as f64 + 86_400.0));
    assert!(gateway.reload(&config));
    send_over_tls(&gateway, "after a reload");
    let (file, first) = (saved_certificate(&setup), fs::read(saved_certificate(&setup)).unwrap());
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);

    gateway.kill_and_restart();
    send_over_tls(&gateway, "after a restart");
    gateway.stop();
    assert_eq!(fs::read(&file).unwrap(), first);

    fs::write(&file, expired().concat()).unwrap();
    // And the authority no longer knows the account.
    let account =
        file.to_str().unwrap().replace("/certificate-", "/account-").replace(".pem", ".json");
    let forgotten = fs::read_to_string(&account).unwrap().replace("/my-account/", "/my-account/f");
    fs::write(&account, &forgotten).unwrap();
    let mut gateway = setup.start();
    gateway.wait_for_log("obtained a certificate");
    send_over_tls(&gateway, "renewed");
    assert_ne!(fs::read_to_string(&account).unwrap(), forgotten);
    gateway.stop();

    // The authority refuses this name before it looks it up.
    setup.write("hookward.toml", config.replace("'localhost',", "['localhost', 'a_b.localhost'],"));
    let gateway = setup.start();
    gateway.wait_for_log("cannot obtain a certificate");
    send_over_tls(&gateway, "with the old certificate");
}

#[test]
fn a_name_that_does_not_lead_here_is_explained_everywhere() {
    let Pebble { setup, _process, .. } = pebble(free_port(), free_port());
    let gateway = setup.start();
    let error = gateway.wait_for_log("cannot obtain a certificate")["error"].to_string();
    assert!(error.contains("port 443") && error.contains("connect"), "{error}");
    assert_eq!(gateway.metric(EXPIRY), Some(0.0));
    assert!(gateway.get("status")["warnings"].to_string().contains("no certificate yet"));
}

#[test]
fn the_expiry_of_a_certificate_from_a_file_is_shown_too() {
    let setup = Setup::new("server.tls = { cert = 'cert.pem', key = 'key.pem' }");
    let [key, certificate] = expired();
    setup.write("key.pem", key);
    setup.write("cert.pem", certificate);
    assert!(setup.run(&["check"]).stderr.contains("valid only until 2021-01-01"));
    assert_eq!(setup.start().metric(EXPIRY), Some(1_609_459_200.0));
    for (acme, fault) in
        [("domains = '*.example.com'", "no wildcard"), ("email = 'x'", "`domains` is missing")]
    {
        Setup::new(&format!("server.acme = {{ {acme} }}")).run(&["check"]).fails_saying(&[fault]);
    }
}
