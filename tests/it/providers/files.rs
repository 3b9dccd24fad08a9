//! A user's own provider file.

use crate::support::gateway::{PRINT, Setup};
use crate::support::in_repository;
use crate::support::oracles::cases;

#[test]
fn a_provider_can_be_added_as_a_file_alone() {
    let setup =
        Setup::exactly(&format!("providers_dir = 'mine'\n{PRINT}sources.acme.secrets = 'key'"));
    let file = r#"
        verify = { scheme = "hmac-sha256", in = "header:X-Acme", format = "sig={signature}" }
        event = { id = "ref", type = "what" }
        [[map]]
        types = { paid = "payment.succeeded" }
        data = { payment_id = "order.id", amount = "order.cents" }
    "#;
    setup.write("mine/acme.toml", file);
    setup.write("mine/.acme.toml", "an editor's leavings");
    let gateway = setup.start();
    let body = r#"{"ref":7,"what":"paid","order":{"id":"o-1","cents":"250"}}"#;
    let signature = hex::encode(crate::support::senders::hmac("key", body.as_bytes()));
    gateway
        .send(
            &crate::support::http::post("/api/webhooks/acme", body)
                .with("X-Acme", &format!("sig={signature}")),
        )
        .is_new();
    let (event, _) = gateway.printed().remove(0);
    assert_eq!(
        [&event["id"], &event["type"], &event["provider"]],
        ["7", "payment.succeeded", "acme"]
    );
    assert_eq!(event["data"], serde_json::json!({ "payment_id": "o-1", "amount": 250 }));
}

#[test]
fn mistakes_in_a_provider_file_name_the_file_the_line_and_the_cure() {
    let setup = Setup::new("providers_dir = 'mine'");
    setup.write("mine/payment.toml", "");
    setup.write("mine/plain.toml", "verify = { scheme = 'sha256', in = 'header:X' }");
    setup.write("mine/open.toml", "verify.scheme = 'none'");
    setup.write(
        "mine/acme.toml",
        "[verify]\nscheme = 'hmac-sha256'\nin = 'header:X'\ntimestamp = 'header:T'\n[event]\ntyp = 'a'\nid = '$.id'\n[[map]]\ntypes.paid = 'payment.suceeded'",
    );
    setup.run(&["check"]).fails_saying(&[
        "acme.toml:1: verify: the timestamp is not signed; add {timestamp} to `signs`",
        "acme.toml:6: event.typ: unknown key; did you mean `type`?",
        "acme.toml:7: event.id: not a path; write keys joined by dots",
        "acme.toml:9: map.types.paid: not a normalized type; did you mean \"payment.succeeded\"?",
        "payment.toml: this name is reserved",
        "plain.toml:1: verify: a plain digest proves nothing",
        "open.toml:1: verify.scheme: expected one of",
    ]);
}

#[test]
fn providers_test_checks_a_file_against_its_samples_and_a_saved_request() {
    let (setup, case) = (Setup::without_file(), cases("stripe").remove(0));
    let file = std::fs::read_to_string(in_repository("providers/stripe.toml")).unwrap();
    setup.write("saved.http", case.request().head() + &case.body + "\n");
    let test = |file: &str, secret: &str| {
        setup.write("mine.toml", file);
        setup.run(&[
            "providers",
            "test",
            "mine.toml",
            "--request",
            "saved.http",
            "--secret",
            secret,
        ])
    };
    let report = test(&file, &case.secret).succeeds();
    assert!(
        report.contains("ok      sample payment_intent.succeeded")
            && report.contains("ok      request saved.http"),
        "{report}"
    );

    let misspelt = file.replace("data.object.currency", "data.object.curency");
    assert!(
        !report.contains("data.currency")
            && test(&misspelt, &case.secret)
                .succeeds()
                .contains("no sample or request produced data.currency")
    );

    for (from, to, secret, failure) in [
        ("", "", "whsec_another", "FAILED  request"),
        ("{timestamp}.{body}", "{timestamp}:{body}", &case.secret, "FAILED  request"),
        ("\nid = \"id\"", "\nid = \"object\"", &case.secret, "two different events get one id"),
        ("\ntype = \"type\"", "\ntype = \"kind\"", &case.secret, "no value at the path in `type`"),
    ] {
        assert!(file.contains(from));
        let result = test(&file.replacen(from, to, 1), secret);
        assert!(
            result.code != Some(0) && result.stdout.contains(failure),
            "{}{}",
            result.stdout,
            result.stderr
        );
    }
}
