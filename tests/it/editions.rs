//! Editions, and patterns that name a provider's own type.

use std::fs;

use serde_json::json;

use crate::support::endpoint::Endpoint;
use crate::support::gateway::{PRINT, Setup};
use crate::support::in_repository;
use crate::support::senders::*;

const SESSION: &str = "checkout.session.completed";

#[test]
fn a_source_overrides_the_variable_which_overrides_the_file() {
    let (old, new) = ("stripe.checkout.session.completed", "payment.succeeded");
    for (config, variable, expected) in [
        ("", "", old),
        ("edition = 2", "", new),
        ("", "2", new),
        ("edition = 2", "1", old),
        ("sources.stripe.edition = 1", "2", old),
        ("sources.stripe.edition = 2", "", new),
    ] {
        let gateway =
            Setup::new(&format!("{PRINT}{config}")).env("HOOKWARD_EDITION", variable).start();
        gateway.cli(&["send", "stripe", SESSION]).succeeds();
        assert_eq!(gateway.printed()[0].0["type"], expected, "{config} {variable}");
    }
    Setup::new("edition = 3")
        .run(&["check"])
        .fails_saying(&["hookward.toml:4: edition: expected 1 or 2"]);
    Setup::new("")
        .env("HOOKWARD_EDITION", "two")
        .run(&["check"])
        .fails_saying(&["HOOKWARD_EDITION: expected 1 or 2"]);
}

#[test]
fn edition_1_is_told_once_what_this_configuration_would_gain() {
    let config = format!("sources.stripe.secrets = 'k'\nsources.github.secrets = 'k'\n{SHOP}");
    let said = Setup::exactly(&config).run(&["check"]).stderr;
    assert!(
        said.contains("checkout.session") && said.contains("source shop would not guess event ids"),
        "{said}"
    );
    assert!(!said.contains("checkr") && !said.contains("github"), "{said}");
    let gateway = Setup::exactly(&config).start();
    assert!(gateway.reload(&config));
    assert_eq!(gateway.logged("with edition = 2").len(), 1);
    for nothing_to_gain in [format!("edition = 2\n{config}"), format!("{SHOP}id = 'id'")] {
        assert!(
            !Setup::exactly(&nothing_to_gain)
                .on_sqlite()
                .run(&["check"])
                .stderr
                .contains("edition")
        );
    }
}

#[test]
fn every_example_that_we_ship_is_on_edition_2() {
    let files =
        ["config", "deploy/config"].map(|folder| fs::read_dir(in_repository(folder)).unwrap());
    for file in files.into_iter().flatten().map(|file| file.unwrap().path()) {
        assert!(fs::read_to_string(&file).unwrap().contains("\nedition = 2"), "{file:?}");
    }
}

#[test]
fn an_exact_name_also_matches_the_providers_own_type_when_held_live_and_replayed() {
    let loopback = "edition = 2\nsubscriptions = { allow_http = true, allow_private = true, concurrency = 1 }\n";
    let (gateway, endpoint) = (Setup::new(&format!("{loopback}{SHOP}")).start(), Endpoint::start());
    let invoice = |event: &str, n: u8| shop("", json!({ "event": event, "n": n }));
    gateway.send(&invoice("invoice_paid", 1)).is_new();
    let events = ["invoice_paid", &format!("stripe.{SESSION}"), "payment.failed"];
    assert!(
        gateway
            .post("webhooks", json!({ "url": endpoint.url, "events": events }))
            .get("warnings")
            .is_none()
    );
    // A sender's own `payment.failed` is not ours.
    for (n, event) in [(2, "invoice_created"), (3, "payment.failed"), (4, "invoice_paid")] {
        gateway.send(&invoice(event, n)).is_new();
    }
    gateway.cli(&["send", "stripe", SESSION]).succeeds();
    gateway.wait_until_delivered();
    gateway.cli(&["events", "replay", "--source", "shop"]).succeeds();
    gateway.wait_until_delivered();
    let received = endpoint.received();
    let kinds: Vec<_> = received.iter().map(|it| it.header("hookward-type").unwrap()).collect();
    let paid = "generic.invoice_paid";
    assert_eq!(kinds, [paid, paid, "payment.succeeded", paid, paid]);
}

#[test]
fn a_pattern_that_can_match_nothing_is_warned_of() {
    let fine = "'#', '*.created', 'payment.#', 'stripe.customer.*', 'hookward.#', 'invoice_paid'";
    let config = format!(
        "{PRINT}destinations.stdout.events = [{fine}, 'invoice.*', 'payment.suceeded', 'payment.voided']"
    );
    let setup = Setup::new(&format!(
        "subscriptions = {{ allow_http = true, allow_private = true }}\n{config}"
    ));
    let said = setup.run(&["check"]).stderr;
    let warnings: Vec<_> = said.lines().filter(|line| line.contains("can match nothing")).collect();
    let cures =
        ["as in \"checkr.invoice.*\"", "did you mean \"payment.succeeded\"", "in its edition"];
    assert!(
        warnings.len() == 3 && warnings.iter().zip(cures).all(|(it, cure)| it.contains(cure)),
        "{said}"
    );

    let gateway = setup.start();
    let created = gateway.cli(&[
        "webhooks",
        "create",
        "--url",
        &Endpoint::start().url,
        "--events",
        "order.#",
    ]);
    assert!(created.succeeds().contains("warning: \"order.#\" can match nothing"));
    assert_eq!(gateway.get("status")["warnings"].as_array().unwrap().len(), 4);
}
