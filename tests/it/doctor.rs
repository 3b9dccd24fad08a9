//! `hookward doctor` names each fault with its fix, and delivers and stores nothing.

use crate::forwarding::app;
use crate::support::broker::Broker;
use crate::support::certificates::issue;
use crate::support::endpoint::{Endpoint, answer};
use crate::support::gateway::{PRINT, Setup};
use crate::support::postgres::{Postgres, connect};
use crate::support::process::free_port;
use crate::support::rig::{destination, new_exchange};

/// Each of `faults` is a line that fails and the fix on the line after it, by a part of each.
#[track_caller]
fn finds(setup: &Setup, faults: &[(&str, &str)]) -> String {
    let report = setup.run(&["doctor"]);
    let lines = Vec::from_iter(report.stdout.lines());
    let failures = Vec::from_iter(lines.windows(2).filter(|it| it[0].starts_with("FAIL")));
    for (what, fix) in faults {
        let is_it =
            |it: &&[&str]| it[0].contains(what) && it[1].contains("Fix: ") && it[1].contains(fix);
        assert!(
            failures.iter().any(is_it),
            "no {what} with {fix} in:\n{}{}",
            report.stdout,
            report.stderr
        );
    }
    assert_eq!(
        (failures.len(), report.code),
        (faults.len(), Some(i32::from(!faults.is_empty()))),
        "{}{}",
        report.stdout,
        report.stderr
    );
    assert!(!report.stdout.contains("private"), "{}", report.stdout);
    report.stdout
}

#[test]
fn a_working_set_up_passes_and_nothing_is_delivered_or_stored() {
    let (endpoint, exchange) = (Endpoint::start(), new_exchange());
    endpoint.answers(|_| answer(&format!("405 No\r\nDate: {}", http_date(0))));
    let rabbitmq = destination(&format!("'{}'", Broker::shared().url()), &exchange);
    let proxy = format!("sources.stripe.proxy.url = '{}/old?key=private'\n", endpoint.url);
    let setup =
        Setup::new(&format!("{rabbitmq}{proxy}{}", app("app", &endpoint.url, ""))).on_sqlite();
    let report = finds(&setup, &[]);
    for part in ["store", "destination rabbitmq", "destination app", "proxy stripe", "clock"] {
        assert!(report.contains(&format!("ok    {part}: ")), "{report}");
    }
    assert!(
        endpoint.received().iter().all(|it| it.method == "HEAD") && !setup.path("data").exists()
    );
    assert!(Broker::shared().client().drain(&format!("{exchange}.unrouted")).is_empty());

    let gateway = setup.start();
    assert!(gateway.cli(&["doctor"]).succeeds().contains("is in use"));
}

fn http_date(seconds_ago: i64) -> String {
    let time = jiff::Timestamp::from_second(crate::support::now() - seconds_ago).unwrap();
    jiff::fmt::rfc2822::DateTimePrinter::new().timestamp_to_rfc9110_string(&time).unwrap()
}

#[test]
fn what_is_wrong_with_a_broker_is_named() {
    let node = &Broker::shared().nodes[0];
    node.ctl("add_user doctor private");
    node.ctl("set_permissions doctor ^declared .* .*");
    node.ctl("set_topic_permissions doctor declared ^$ .*");
    let at = |name: &str, login: &str, port: u16, vhost: &str| {
        destination(&format!("'amqp://{login}@127.0.0.1:{port}{vhost}'"), name)
            .replace("rabbitmq", name)
    };
    let config = [
        at("away", "doctor:private", free_port(), ""),
        at("login", "doctor:private-too", node.port, ""),
        at("vhost", "doctor:private", node.port, "/missing"),
        at("undeclared", "doctor:private", node.port, ""),
        at("declared", "doctor:private", node.port, ""),
        at("plain", "doctor:private", node.port, "").replace("amqp://", "amqps://"),
        at("absent", "guest:guest", node.port, "") + "destinations.absent.declare = false\n",
    ];
    finds(
        &Setup::new(&config.concat()).on_sqlite(),
        &[
            ("destination away", "start the broker"),
            ("destination login", "user and password"),
            ("destination vhost", "virtual host"),
            ("destination undeclared", "permissions"),
            ("destination declared", "permissions"),
            ("destination plain", "TLS port"),
            ("destination absent", "declare"),
        ],
    );
}

#[test]
fn what_is_wrong_with_endpoints_the_certificate_and_the_clock_is_named() {
    let (late, gone) = (Endpoint::start(), format!("http://127.0.0.1:{}/private", free_port()));
    late.answers(|_| answer(&format!("502 No\r\nDate: {}", http_date(600))));
    let config = format!(
        "server = {{ tls = {{ cert = 'cert.pem', key = 'key.pem' }}, public_url = 'https://hooks.example.com' }}
         sources.stripe.proxy.url = '{gone}'
         destinations.cache = {{ type = 'redis', url = 'redis://:private@127.0.0.1:{}' }}\n{}{}",
        free_port(),
        app("gone", &gone, ""),
        app("late", &late.url, ""),
    );
    let setup = Setup::new(&config).on_sqlite();
    issue(&setup.path(""));
    finds(
        &setup,
        &[
            ("certificate: it is not for hooks.example.com", "get a certificate"),
            ("proxy stripe", "start the server"),
            ("destination cache", "start Redis"),
            ("destination gone", "start the server"),
            ("destination late", "start the application"),
            ("ahead of the clock", "NTP"),
        ],
    );
}

#[test]
fn what_is_wrong_with_a_store_is_named() {
    let setup = Setup::new(&format!("{PRINT}store.min_free = '900PiB'")).on_sqlite();
    setup.write(
        "data/hookward.db",
        "not a database at all, but long enough to have a header".repeat(9),
    );
    finds(&setup, &[("not a database", "store.url"), ("below store.min_free", "free some space")]);

    let (url, setup) = (Postgres::shared().new_database(), Setup::new(PRINT));
    connect(&url).batch_execute("CREATE USER patient PASSWORD 'private'").unwrap();
    let patient = setup
        .clone()
        .on_postgres(&format!("postgres://patient:private@{}", url.split_once('@').unwrap().1));
    finds(&patient, &[("may not create", "OWNER TO patient")]);
    let owner = setup.clone().on_postgres(&url);
    assert!(finds(&owner, &[]).contains("agrees with the clock of the database"));
    assert_eq!(owner.count("SELECT count(*) FROM pg_namespace WHERE nspname = 'hookward'"), 0);
    owner.start().stop();
    assert!(finds(&owner, &[]).contains("can read and write"));
    finds(&patient, &[("may not use the tables", "owns them")]);
    finds(
        &setup.clone().on_postgres(&url.replace("@127.0.0.1", "x@127.0.0.1")),
        &[("store: ", "user, password")],
    );
    finds(
        &setup.on_postgres(&format!("postgres://127.0.0.1:{}/x?user=x", free_port())),
        &[("store: ", "start the database")],
    );
}
