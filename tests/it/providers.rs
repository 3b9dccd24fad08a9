//! Every provider, against requests that we did not sign.

mod bodies;
mod fetched_keys;
mod files;
mod handshakes;
mod readings;
pub mod table;

use std::collections::BTreeSet;
use std::fs;

use table::{Covers, PROVIDERS, Time};

use crate::support::gateway::{PRINT, Setup};
use crate::support::http::Request;
use crate::support::oracles::{ANY_TIME, Case, cases, config, source_keys};
use crate::support::{in_repository, wait_for};

fn tampered(case: &Case, covers: Covers) -> Request {
    let request = case.request();
    if let Covers::Fields(from, to) = covers
        && (case.body.contains(from) || request.target.contains(from))
    {
        let target = request.target.replace(from, to);
        return request.to(&target).carrying(case.body.replace(from, to));
    }
    let mut body = case.body.clone().into_bytes();
    let middle = body.len() / 2;
    *body[middle..].iter_mut().find(|byte| (b'a'..=b'y').contains(byte)).unwrap() += 1;
    request.carrying(body)
}

/// Another secret of the same shape.
fn wrong(secret: &str) -> String {
    let at = secret.len() - 8;
    format!(
        "{}{}{}",
        &secret[..at],
        if &secret[at..=at] == "1" { '2' } else { '1' },
        &secret[at + 1..]
    )
}

#[test]
fn the_table_lists_every_provider() {
    let files = fs::read_dir(in_repository("providers")).unwrap();
    let names: BTreeSet<_> =
        files.map(|file| file.unwrap().file_name().into_string().unwrap()).collect();
    let listed = PROVIDERS.iter().map(|(name, ..)| *name).chain(["generic"]);
    assert_eq!(names, listed.map(|name| format!("{name}.toml")).collect());
}

#[test]
fn each_provider_takes_the_real_and_refuses_the_tampered_the_miskeyed_and_the_stale() {
    for &(provider, time, covers) in PROVIDERS {
        println!("{provider}");
        let cases = cases(provider);
        let more = source_keys(&cases);
        let config = |secrets: &[&str]| config(provider, secrets) + &more;
        let refused = if provider == "stripe" { 400 } else { 401 };
        let secrets: Vec<_> = cases.iter().map(|case| case.secret.as_str()).collect();
        let others: Vec<_> = secrets.iter().map(|secret| wrong(secret)).collect();
        let miskeyed = config(&Vec::from_iter(others.iter().map(String::as_str)));
        let gateway = Setup::exactly(&(miskeyed + ANY_TIME)).start();
        for case in &cases {
            match provider {
                // Its secret is the login with which the key is fetched.
                "plaid" => gateway.send(&case.request()).is_refused(503, "key_unavailable"),
                _ => gateway.send(&case.request()).is_refused(refused, "invalid_signature"),
            };
        }
        if time == Time::Signed {
            assert!(gateway.reload(&config(&secrets)));
            // After a failed fetch of a key, a client's next request may still get 503.
            wait_for("a verdict", || {
                Some(gateway.send(&cases[0].request())).filter(|it| it.status != 503)
            })
            .is_refused(refused, "outside_replay_window");
        }

        assert!(gateway.reload(&(config(&secrets) + ANY_TIME)));
        for case in cases.iter().filter(|_| covers != Covers::Token) {
            gateway.send(&tampered(case, covers)).is_refused(refused, "invalid_signature");
        }
        assert!(gateway.printed().is_empty());
        for case in cases.iter().chain(&cases) {
            assert!(matches!(gateway.send(&case.request()).status, 200..=204), "{}", case.name);
        }
        let duplicates = gateway
            .metric(&format!(r#"requests_total{{outcome="duplicate",source="{provider}"}}"#));
        assert!(
            duplicates >= Some(cases.iter().filter(|case| !case.events.is_empty()).count() as f64)
        );

        let (printed, expected) =
            (gateway.printed(), Vec::from_iter(cases.iter().flat_map(|case| &case.events)));
        assert_eq!(printed.len(), expected.len());
        for ((event, _), expected) in printed.iter().zip(expected) {
            assert_eq!(event["type"], expected.kind);
            assert!(expected.id.as_ref().is_none_or(|id| event["id"] == *id), "{event}");
            let mut facts = event["data"].clone();
            facts.as_object_mut().unwrap().remove("request");
            assert!(expected.data.as_ref().is_none_or(|data| facts == *data), "{event}");
        }
        let verified = match covers {
            Covers::Body => "full",
            Covers::Fields(..) => "partial",
            Covers::Token => "token",
        };
        assert_eq!(printed[0].0["verified"], verified);
    }
}

/// The lines under one heading of `hookward providers NAME`.
fn section<'a>(guide: &'a str, heading: &str) -> Vec<&'a str> {
    guide
        .lines()
        .skip_while(|line| *line != heading)
        .skip(1)
        .map_while(|line| line.strip_prefix("  "))
        .collect()
}

#[test]
fn each_providers_guide_gives_a_configuration_and_samples_that_work() {
    let listing = Setup::without_file().run(&["providers"]).succeeds();
    for provider in PROVIDERS.iter().map(|(name, ..)| *name).chain(["generic"]) {
        println!("{provider}");
        assert!(listing.lines().any(|line| line.starts_with(&format!("{provider} "))));
        let guide = Setup::without_file().run(&["providers", provider]).succeeds();
        assert!(!section(&guide, "Secret").is_empty());

        let mut config = format!("{PRINT}{}\n", section(&guide, "Configuration").join("\n"));
        let setup = Setup::exactly("");
        let keygen = setup.run(&["keygen", provider, setup.path("trial.key").to_str().unwrap()]);
        let key = if keygen.code == Some(0) { &["--key", "trial.key"][..] } else { &[] };
        let secret = match (keygen.code, provider) {
            (Some(0), _) if keygen.stderr.contains("public_keys") => {
                config += &format!("public_keys = [{:?}]", keygen.stdout.trim());
                cases(provider).remove(0).secret
            }
            (Some(0), _) => keygen.stdout,
            (_, "generic") => "anything".into(),
            _ => cases(provider).remove(0).secret,
        };
        setup.write("hookward.toml", config);
        let variable = provider.to_uppercase().replace('-', "_");
        let setup = setup
            .env(&format!("{variable}_WEBHOOK_SECRET"), &secret)
            .env(&format!("{variable}_VERIFY_TOKEN"), "token");
        let gateway = setup.start();

        let theirs = section(&guide, "Try it").into_iter().map(|line| {
            line.trim_end_matches(" --key trial.key")
                .splitn(4, ' ')
                .last()
                .unwrap()
                .trim_matches('\'')
        });
        let ours: BTreeSet<_> = ["Normalized types", "Normalized types from edition 2"]
            .into_iter()
            .flat_map(|heading| section(&guide, heading))
            .map(|line| line.split(" -> ").last().unwrap())
            .collect();
        let first = theirs.clone().next().unwrap();
        for kind in theirs.chain(ours.iter().copied()) {
            gateway.cli(&[&["send", provider, kind], key].concat()).succeeds();
        }
        let printed = gateway.printed();
        for kind in ours {
            assert!(
                printed
                    .iter()
                    .any(|(event, _)| event["type"] == kind && event["subject"].is_string()),
                "{kind}"
            );
        }
        gateway.cli(&[&["send", provider, first], key].concat()).succeeds();
        assert!(gateway.printed().len() > printed.len(), "each sending is a new event");
    }
}

#[test]
fn the_list_can_be_searched() {
    let names = |words: &[&str]| {
        let listing = Setup::without_file().run(&[&["providers"], words].concat()).succeeds();
        let rows = listing.lines().skip(1).take_while(|line| !line.is_empty());
        Vec::from_iter(rows.map(|row| row.split(' ').next().unwrap().to_owned()))
    };
    assert!(names(&[]).len() >= 80);
    assert_eq!(names(&["--search", "mollie"]), ["mollie", "mollie-classic"]);
    assert_eq!(names(&["rsa", "payment.refunded"]), ["paypal"]);
    let checks = names(&["Background_Check"]);
    assert!(checks.contains(&"veriff".into()) && !checks.contains(&"stripe".into()));
    Setup::without_file().run(&["providers", "strpe"]).fails_saying(&["did you mean \"stripe\""]);
}
