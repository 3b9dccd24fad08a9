//! A new TLS connection for each request, as many providers send.

use rustls::client::Resumption;
use rustls::version::TLS13;
use tempfile::TempDir;
use tokio_rustls::TlsConnector;

use crate::figures::Figures;
use crate::load::Load;
use crate::support::certificates::{client, issue};
use crate::{machine, ours, peers};

pub struct Tls {
    pub folder: TempDir,
    pub connector: TlsConnector,
}

pub fn tls(figures: &mut Figures) {
    let folder = TempDir::new().unwrap();
    let mut config = (*client(&issue(folder.path()), &TLS13, "http/1.1")).clone();
    config.resumption = Resumption::disabled();
    let tls = Tls { folder, connector: std::sync::Arc::new(config).into() };
    figures
        .add("Node handler: a TLS connection each, /s", peers::run_node(4500, Some(&tls)).rate());

    machine::settle();
    let folder = tls.folder.path().display();
    let files =
        format!("server.tls = {{ cert = '{folder}/cert.pem', key = '{folder}/key.pem' }}\n");
    let (gateway, queue) = ours::publishing(&files, |setup| setup.on_sqlite());
    let load = Load { tls: Some(&tls.connector), ..Load::on(gateway.public, 12_000) };
    figures
        .add("Hookward: a TLS connection each, /s", ours::to_the_queue(&gateway, &queue, load).0);
}
