//! What a new user does first: the README, the tutorial, `init`, and a provider from a variable.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use crate::support::broker::Broker;
use crate::support::gateway::Setup;
use crate::support::postgres::Postgres;
use crate::support::process::free_port;
use crate::support::senders::*;
use crate::support::{in_repository, wait_until};

/// The page's code blocks in one language.
fn blocks(page: &str, language: &str) -> Vec<String> {
    let text = fs::read_to_string(in_repository(page)).unwrap();
    let fenced = text.split("```").skip(1).step_by(2);
    fenced
        .filter_map(|block| Some(block.strip_prefix(language)?.strip_prefix('\n')?.to_owned()))
        .collect()
}

/// Runs a page's commands in one shell, as they are printed, and returns what they wrote. The blocks
/// that install or build are left out: `make test` and `make check-install` do that.
fn paste(page: &str, setup: &Setup, variables: &[(&str, &str)]) -> String {
    let installs =
        |block: &String| ["sudo ", "cargo install", "make "].iter().any(|it| block.starts_with(it));
    let commands: String =
        blocks(page, "sh").into_iter().filter(|block| !installs(block)).collect();
    run_in_a_shell(&commands, setup, variables)
}

fn run_in_a_shell(commands: &str, setup: &Setup, variables: &[(&str, &str)]) -> String {
    let built = Path::new(env!("CARGO_BIN_EXE_hookward")).parent().unwrap().display();
    let path = format!("{built}:{built}/examples:{}", std::env::var("PATH").unwrap());
    let log = fs::File::create(setup.path("shell.log")).unwrap();
    // `timeout` ends the whole process group, and the trap ends what the page leaves running.
    let status = Command::new("timeout")
        .args([
            "120",
            "bash",
            "-ec",
            &format!("trap 'kill $(jobs -p) 2>/dev/null || :; wait' EXIT\n{commands}"),
        ])
        .current_dir(setup.path(""))
        .env_clear()
        .envs(
            ["HOOKWARD_LISTEN", "HOOKWARD_ADMIN_LISTEN"]
                .map(|name| (name, format!("127.0.0.1:{}", free_port()))),
        )
        .envs([("PATH", &*path)].iter().chain(variables).copied())
        .stdout(log.try_clone().unwrap())
        .stderr(log)
        .status();
    let output = fs::read_to_string(setup.path("shell.log")).unwrap();
    assert!(status.unwrap().success(), "{output}");
    output
}

#[test]
fn the_readmes_commands_and_configuration_work_as_printed() {
    let output = paste("README.md", &Setup::without_file(), &[]);
    for expected in [r#"200 {"received":true}"#, r#""specversion":"1.0""#, "payment.succeeded  "] {
        assert!(output.contains(expected), "no {expected} in:\n{output}");
    }
    let setup = Setup::exactly(&blocks("README.md", "toml")[0]).env("AMQP_URL", "amqp://127.0.0.1");
    setup
        .env("STRIPE_WEBHOOK_SECRET", STRIPE_SECRET)
        .env("CHECKR_WEBHOOK_SECRET", CHECKR_SECRET)
        .run(&["check"])
        .succeeds();
}

#[test]
fn the_tutorial_reaches_a_confirmed_booking_as_printed() {
    // The tutorial uses the default exchange, so it gets a virtual host to itself.
    let (broker, setup) = (Broker::shared(), Setup::without_file());
    broker.nodes[0].ctl("add_vhost tutorial");
    broker.nodes[0].ctl("set_permissions -p tutorial guest .* .* .*");
    symlink(in_repository("examples"), setup.path("examples")).unwrap();
    let (amqp, database) = (
        format!("amqp://127.0.0.1:{}/tutorial", broker.nodes[0].port),
        Postgres::shared().new_database(),
    );
    let output =
        paste("docs/tutorial.md", &setup, &[("AMQP_URL", &amqp), ("DATABASE_URL", &database)]);
    let (shown, mut rest) = (blocks("docs/tutorial.md", "output"), &*output);
    assert_eq!(shown.len(), 4);
    for expected in shown {
        rest =
            rest.split_once(&expected).unwrap_or_else(|| panic!("no {expected} in:\n{output}")).1;
    }
}

#[test]
fn every_link_in_the_manual_leads_to_a_page_and_a_heading() {
    let (mut pages, mut folders) = (
        vec![in_repository("README.md"), in_repository("CONTRIBUTING.md")],
        vec![in_repository("docs")],
    );
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|it| it == "md") {
                pages.push(path);
            }
        }
    }
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    assert!(pages.len() > 20);
    for page in pages {
        let text = fs::read_to_string(&page).unwrap();
        for link in text
            .split("](")
            .skip(1)
            .map(|it| it.split(')').next().unwrap())
            .filter(|it| !it.contains("://"))
        {
            let (path, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if path.is_empty() { page.clone() } else { page.with_file_name(path) };
            assert!(target.exists(), "{link} in {page:?}");
            let has_it = || {
                fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|it| it.starts_with('#') && anchor(it) == heading)
            };
            assert!(heading.is_empty() || has_it(), "{link} in {page:?}");
        }
    }
}

#[test]
fn init_writes_a_valid_file_and_never_over_another() {
    let setup = Setup::without_file().on_sqlite();
    setup.run(&["init", "stripe", "strpe"]).fails_saying(&["did you mean \"stripe\""]);
    assert!(!setup.path("hookward.toml").exists());

    // Between them these need every kind of key that a source cannot do without.
    let steps = setup.run(&["init", "stripe", "twilio", "meta", "generic", "stripe"]).succeeds();
    let exports =
        steps.lines().filter_map(|line| line.trim().strip_prefix("export ")?.split_once('='));
    let ready = exports.fold(setup.clone(), |setup, (name, value)| {
        setup.env(name, &value.replace("...", "whsec_made_up"))
    });
    assert_eq!(ready.run(&["check"]).succeeds().matches("source ").count(), 4);

    let file = fs::read_to_string(setup.path("hookward.toml")).unwrap();
    setup.run(&["init", "checkr"]).fails_saying(&["hookward.toml exists"]);
    assert_eq!(fs::read_to_string(setup.path("hookward.toml")).unwrap(), file);

    let uncommented = file.lines().map(|it| {
        it.strip_prefix("# ").filter(|it| it.starts_with('[') || it.contains(" = ")).unwrap_or(it)
    });
    setup.write("hookward.toml", Vec::from_iter(uncommented).join("\n"));
    let ready =
        ready.env("AMQP_URL", "amqp://127.0.0.1").env("APP_SIGNING_SECRET", "whsec_bWFkZSB1cA==");
    assert_eq!(ready.run(&["check"]).succeeds().matches("destination ").count(), 2);

    let without_the_file = setup.env("STRIPE_WEBHOOK_SECRET", STRIPE_SECRET).run(&["check"]);
    assert!(without_the_file.stderr.contains("hookward.toml is here, but is not read"));
    assert!(without_the_file.stdout.contains("No file was read"));
}

#[test]
fn the_steps_that_init_prints_work_in_their_order_for_each_kind_of_key() {
    for provider in ["stripe", "discord", "paypal"] {
        let setup = Setup::without_file();
        let steps = setup.run(&["init", provider]).succeeds();
        // The user puts in a secret, and adds the public key to the file as `keygen` says.
        let add_the_key =
            r#"trial.key >key; sed -i "/^secrets/a public_keys = ['$(cat key)']" hookward.toml #"#;
        let commands =
            Vec::from_iter(steps.lines().filter_map(|line| line.strip_prefix("     "))).join("\n");
        let commands =
            commands.replace("=...", "=whsec_made_up").replace("trial.key  #", add_the_key);
        let output = run_in_a_shell(&commands, &setup, &[]);
        assert!(
            output.lines().any(|line| line.starts_with("20") && !line.contains("error")),
            "{output}"
        );
    }
}

#[test]
fn in_edition_2_a_variable_enables_any_provider() {
    let mut setup = Setup::without_file().env("HOOKWARD_PUBLIC_URL", "https://hooks.example.com");
    for name in ["STRIPE", "MOLLIE_CLASSIC", "TWILIO", "META", "GITHUBB"] {
        setup = setup.env(&format!("{name}_WEBHOOK_SECRET"), "whsec_made_up");
    }
    let first = setup.run(&["check"]);
    assert!(first.stderr.contains("TWILIO_WEBHOOK_SECRET is ignored; set HOOKWARD_EDITION=2"));
    assert_eq!(first.succeeds().matches("source ").count(), 1);

    let setup = setup.env("HOOKWARD_EDITION", "2");
    setup.run(&["check"]).fails_saying(&["META_VERIFY_TOKEN is not set"]);
    let gateway = setup.env("META_VERIFY_TOKEN", "token").start_with(&["serve", "--print"]);
    gateway.wait_for_log("GITHUBB_WEBHOOK_SECRET is ignored");
    for source in ["stripe", "mollie-classic", "twilio", "meta"] {
        gateway.cli(&["send", source]).succeeds();
    }
    assert_eq!(gateway.printed().len(), 4);
}

#[test]
fn send_waits_for_a_gateway_that_is_starting() {
    let setup =
        Setup::new("").on_sqlite().env("HOOKWARD_LISTEN", &format!("127.0.0.1:{}", free_port()));
    let traced = setup.clone().under(&["strace", "-f", "-o", "trace", "-e", "trace=connect"]);
    std::thread::scope(|scope| {
        let sending = scope.spawn(|| traced.run(&["send", "stripe"]).succeeds());
        wait_until("a second try", || {
            fs::read_to_string(setup.path("trace"))
                .is_ok_and(|it| it.matches("connect(").count() > 1)
        });
        let _gateway = setup.start();
        assert!(sending.join().unwrap().starts_with("200"));
    });
}

#[test]
fn there_is_a_man_page_for_each_command() {
    let setup = Setup::without_file();
    setup.run(&["man", "pages"]).succeeds();
    for (page, text) in [("hookward", "doctor"), ("hookward-events-replay", "status")] {
        assert!(fs::read_to_string(setup.path(&format!("pages/{page}.1"))).unwrap().contains(text));
    }
}
