//! TLS on both sides: towards senders and towards the broker.

use std::fs;
use std::io::{self, BufReader};
use std::net::TcpStream;
use std::sync::Arc;

use bytes::Bytes;
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, ClientConnection, StreamOwned};

use crate::support::broker::{Broker, block_on};
use crate::support::certificates::{client, issue};
use crate::support::gateway::{Gateway, PRINT, Setup, with_sources};
use crate::support::http::{Connection, Request, Response, get};
use crate::support::rig::{Rig, destination, new_exchange};
use crate::support::senders::*;
use crate::support::wait_until;

const TLS: &str = "server.tls = { cert = 'cert.pem', key = 'key.pem' }\n";

pub fn send(
    gateway: &Gateway,
    client: Arc<ClientConfig>,
    request: &Request,
) -> io::Result<Response> {
    let tls = ClientConnection::new(client, "localhost".try_into().unwrap()).unwrap();
    Connection(BufReader::new(StreamOwned::new(tls, TcpStream::connect(gateway.public)?)))
        .send(request)
}

#[test]
fn both_versions_work_and_a_new_certificate_needs_no_restart() {
    let config = with_sources(&format!("{TLS}server.header_timeout = '4s'"));
    let setup = Setup::exactly(&config);
    let old = issue(&setup.path(""));
    let gateway = setup.start();
    send(&gateway, client(&old, &TLS12, "http/1.1"), &payment("1.2")).unwrap().is_new();
    send(&gateway, client(&old, &TLS13, "http/1.1"), &payment("1.3")).unwrap().is_new();
    gateway.cli(&["send", "stripe"]).succeeds();
    assert!(gateway.connect().is_closed(), "a handshake has a deadline");

    let new = issue(&setup.path(""));
    assert!(gateway.reload(&config));
    send(&gateway, client(&new, &TLS13, "http/1.1"), &payment("new")).unwrap().is_new();
    assert!(send(&gateway, client(&old, &TLS13, "http/1.1"), &payment("old")).is_err());

    issue(&setup.path("other"));
    fs::copy(setup.path("other/key.pem"), setup.path("key.pem")).unwrap();
    assert!(!gateway.reload(&config));
    send(&gateway, client(&new, &TLS13, "http/1.1"), &payment("still")).unwrap().is_new();
    setup.run(&["serve"]).fails_saying(&["server.tls", "does not go with"]);
    setup.write("cert.pem", "not a certificate");
    setup.run(&["serve"]).fails_saying(&["server.tls.cert", "no certificate"]);
}

#[test]
fn http2_streams_are_served_side_by_side_within_the_same_limits() {
    let setup = Setup::new(&format!(
        "{TLS}{PRINT}server.body_timeout = '6s'\nsources.stripe.max_body = '300KiB'"
    ));
    let config = client(&issue(&setup.path("")), &TLS13, "h2");
    let mut gateway = setup.start();
    let (statuses, _still_open) = block_on(async {
        let socket = tokio::net::TcpStream::connect(gateway.public).await.unwrap();
        let stream = tokio_rustls::TlsConnector::from(config)
            .connect("localhost".try_into().unwrap(), socket)
            .await
            .unwrap();
        let (mut sender, connection) = h2::client::handshake(stream).await.unwrap();
        tokio::spawn(connection);
        let mut streams = Vec::new();
        for (request, ends) in [
            (payment("stalled"), false),
            (padded_payment("big", 200 << 10), true),
            (padded_payment("over", 400 << 10), true),
            (forged_payment("x"), true),
        ] {
            let head = http::Request::post(format!("https://localhost{}", request.target));
            let head = head.header("stripe-signature", request.header("stripe-signature").unwrap());
            let (response, mut body) = sender.send_request(head.body(()).unwrap(), false).unwrap();
            body.send_data(Bytes::from(request.body), ends).unwrap();
            streams.push((response, body));
        }
        let mut statuses = Vec::new();
        for (response, _body) in streams {
            statuses.push(response.await.unwrap().status().as_u16());
        }
        (statuses, sender)
    });
    assert_eq!(statuses, [408, 200, 413, 400]);
    assert_eq!(gateway.printed_ids(), ["big"]);
    gateway.stop();
}

#[test]
fn while_draining_an_http2_client_is_answered_and_told_to_move() {
    let setup = Setup::new(&format!("{TLS}server.drain = '1h'\nserver.idle_timeout = '1h'"));
    let config = client(&issue(&setup.path("")), &TLS13, "h2");
    let gateway = setup.start();
    gateway.signal(rustix::process::Signal::TERM);
    wait_until("the drain", || gateway.ask_admin(&get("/readyz")).status == 503);
    block_on(async {
        let socket = tokio::net::TcpStream::connect(gateway.public).await.unwrap();
        let connecting = tokio_rustls::TlsConnector::from(config)
            .connect("localhost".try_into().unwrap(), socket);
        let (mut sender, connection) =
            h2::client::handshake(connecting.await.unwrap()).await.unwrap();
        let connection = tokio::spawn(connection);
        let head = http::Request::get("https://localhost/healthz").body(()).unwrap();
        assert_eq!(sender.send_request(head, true).unwrap().0.await.unwrap().status(), 200);
        let closed = tokio::time::timeout(std::time::Duration::from_secs(60), connection).await;
        assert!(closed.is_ok(), "the connection stays open");
    });
}

#[test]
fn amqps_works_with_a_private_authority_and_not_without_it() {
    let broker = Broker::shared();
    let url = format!("'amqps://127.0.0.1:{}'", broker.tls_port);
    let rig = Rig::through(
        &url,
        &format!("destinations.rabbitmq.ca_file = '{}/ca.pem'", broker.folder.display()),
    );
    rig.send(&payment("encrypted")).is_new();
    assert_eq!(rig.only_message().id(), "encrypted");

    let trusting_nobody = Setup::new(&destination(&url, &new_exchange())).start();
    assert!(
        trusting_nobody.wait_for_log("destination is down")["error"]
            .as_str()
            .unwrap()
            .contains("UnknownIssuer")
    );
}
