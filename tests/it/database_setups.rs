//! PostgreSQL as hosts hand it out: behind a pooler, with their URLs, and with settings of their own.

use std::fs;

use postgres::SimpleQueryMessage;
use serde_json::json;

use crate::fleet::{printed_by, shared};
use crate::forwarding::app;
use crate::support::endpoint::Endpoint;
use crate::support::gateway::{PRINT, Setup};
use crate::support::postgres::{PgBouncer, Postgres, at_ports, connect};
use crate::support::senders::*;
use crate::support::wait_until;

#[test]
fn behind_pgbouncer_everything_works_and_the_next_user_of_the_pool_inherits_nothing() {
    // One is for the rate budget, which is drawn on while an admission holds the other.
    let pooler = PgBouncer::before(Postgres::shared().port, 2);
    let setup = shared(PRINT).through(&[pooler.port]);
    let url = setup.variable("HOOKWARD_STORE_URL").unwrap();
    let session_state = || {
        let sql = "SELECT current_setting('search_path'), (SELECT count(*) FROM pg_prepared_statements),
                          (SELECT count(*) FROM pg_settings WHERE source = 'session' AND name NOT IN ('application_name', 'client_encoding')),
                          (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())";
        let answers = connect(&url).simple_query(sql).unwrap();
        let SimpleQueryMessage::Row(row) = &answers[1] else { panic!("no row") };
        [0, 1, 2, 3].map(|column| row.get(column).unwrap().to_owned())
    };
    let mut fleet = [setup.start(), setup.start()];
    for n in 0..30 {
        fleet[n % 2].send(&payment(&n.to_string())).is_new();
        fleet[1 - n % 2].send(&payment(&n.to_string())).is_duplicate();
        assert_eq!(session_state(), ["\"$user\", public", "0", "0", "0"]);
    }
    fleet[0].wait_until_delivered();
    fleet[1].post("events/stripe/1/replay", json!({}));
    assert_eq!((printed_by(&fleet).len(), fleet[0].list("events").len()), (31, 30));
    assert!(fleet.iter().all(|it| it.metric("store_errors_total") == Some(0.0)));
    assert_eq!(setup.count("SELECT count(backend) FROM leases"), 0, "it knows that it is pooled");
    fleet.iter_mut().for_each(|it| it.stop());
    assert_eq!(
        setup.count("SELECT count(*) FROM leases"),
        0,
        "a stopping gateway gives its leases back"
    );
}

#[test]
fn a_store_can_be_moved_through_pgbouncer() {
    let old = Setup::new("").on_sqlite();
    old.start().send(&payment("1")).is_new();
    let url = at_ports(&Postgres::shared().new_database(), &[PgBouncer::shared().port]);
    assert!(
        old.run(&["migrate", "--from", "data/hookward.db", "--to", &url])
            .succeeds()
            .contains("Copied 1")
    );
    old.on_postgres(&url).start().send(&payment("1")).is_duplicate();
}

/// So a distant database costs a few round trips for each batch, and not for each event.
#[test]
fn attempts_are_recorded_in_batches_while_the_fleets_upkeep_lock_is_taken() {
    let endpoint = Endpoint::start();
    let setup = shared(&app("app", &endpoint.url, ""));
    let gateway = setup.start();
    let mut other_gateway = connect(&setup.variable("HOOKWARD_STORE_URL").unwrap());
    other_gateway.batch_execute("SELECT pg_advisory_lock(x'484f4f02'::int, 0)").unwrap();
    gateway.send(&truora_signed(json!({ "events": Vec::from_iter(0..600) }))).is_new();
    gateway.wait_until_delivered();
    assert_eq!(
        [endpoint.received().len() as i64, setup.count("SELECT count(*) FROM attempts")],
        [600; 2]
    );
    let commits = setup.count("SELECT count(DISTINCT xmin::text) FROM attempts");
    assert!(commits < 300, "{commits} commits");
}

#[test]
fn an_encoding_that_cannot_hold_every_event_is_refused_by_name() {
    let with = |encoding| {
        let options = format!("ENCODING '{encoding}' TEMPLATE template0");
        Setup::new(PRINT).on_postgres(&Postgres::shared().new_database_with(&options))
    };
    for encoding in ["LATIN1", "WIN1252"] {
        with(encoding).run(&["serve"]).fails_saying(&[encoding, "ENCODING 'UTF8'"]);
    }
    let gateway = with("SQL_ASCII").start();
    let id = format!("x{}", "予約".repeat(40));
    gateway.send(&payment(&id)).is_new();
    gateway.send(&payment(&id)).is_duplicate();
    assert_eq!(gateway.printed_ids(), [id]);
}

#[test]
fn every_table_can_be_changed_under_a_publication_of_all_tables() {
    let setup = shared(PRINT);
    setup.execute("CREATE PUBLICATION everything FOR ALL TABLES");
    let gateway = setup.start();
    gateway.send(&payment("1")).is_new();
    assert_eq!(gateway.printed_ids(), ["1"]);
    setup.execute(
        "DO $$ DECLARE name text; BEGIN
             FOR name IN SELECT tablename FROM pg_tables WHERE schemaname = 'hookward' LOOP
                 EXECUTE format('DELETE FROM %I WHERE false', name);
             END LOOP;
         END $$",
    );
}

#[test]
fn a_databases_own_defaults_do_not_weaken_the_duplicate_check() {
    let setup = shared(PRINT);
    setup.execute(
        "DO $$ BEGIN
             EXECUTE format('ALTER DATABASE %I SET default_transaction_isolation = serializable', current_database());
             EXECUTE format('ALTER DATABASE %I SET synchronous_commit = off', current_database());
         END $$",
    );
    let gateway = setup.start();
    setup.execute(
        "ALTER TABLE events ADD CHECK (
             current_setting('transaction_isolation') = 'read committed' AND current_setting('synchronous_commit') = 'on')",
    );
    gateway.send(&payment("1")).is_new();
}

#[test]
fn each_parameter_on_tls_does_what_it_says_or_the_log_names_the_cure() {
    let server = Postgres::new();
    let url = server.new_database().replace("postgres@", "postgres:hunter2@");
    let folder = server.folder.display();
    connect(&url)
        .batch_execute("CREATE USER certified SUPERUSER; CREATE USER encrypted SUPERUSER")
        .unwrap();
    let rules = "hostssl all certified all cert\nhostssl all encrypted all trust\nhost all postgres all trust";
    fs::write(server.folder.join("data/pg_hba.conf"), rules).unwrap();
    server.set("log_connections", "off");

    let (ca, own) = (
        format!("sslrootcert={folder}/ca.pem"),
        format!("sslcert={folder}/client.pem&sslkey={folder}/client-key.pem"),
    );
    let (plain, elsewhere) = (url.clone(), url.replace("127.0.0.1", "db.example.com"));
    let as_user = |user: &str| url.replace("postgres:hunter2", user);
    let start = |url: &str, query: &str| {
        let setup = Setup::new("")
            .on_postgres(&format!("{url}?application_name={}&{query}", fastrand::u32(..)));
        if query.contains("=system") {
            setup.env("SSL_CERT_FILE", &format!("{folder}/ca.pem"))
        } else {
            setup
        }
        .start()
    };
    let (port, name) = plain.rsplit(':').next().unwrap().split_once('/').unwrap();
    let portless = format!("postgres://127.0.0.1/{name}");
    for (n, (url, query, is_encrypted)) in [
        (&plain, String::new(), false),
        (
            &plain,
            "sslmode=allow&gssencmode=disable&target_session_attrs=read-write&keepalives_count=3"
                .into(),
            false,
        ),
        (&plain, format!("sslmode=verify-full&{ca}&sslsni=0"), true),
        (&plain, format!("sslmode=require&{ca}&gssencmode=prefer"), true),
        (&plain, "sslrootcert=system".into(), true),
        (&plain, "sslmode=no-verify".into(), true),
        (&portless, format!("port={port}&user=postgres&options=-cmail.to%3Da@b"), false),
        (&elsewhere, format!("hostaddr=127.0.0.1&sslmode=verify-ca&{ca}"), true),
        (&as_user("certified"), format!("{ca}&{own}"), true),
        (&as_user("encrypted"), format!("sslmode=allow&{ca}"), true),
    ]
    .into_iter()
    .enumerate()
    {
        let gateway = start(url, &query);
        gateway.send(&payment(&n.to_string())).is_new();
        let name = gateway
            .setup
            .variable("HOOKWARD_STORE_URL")
            .unwrap()
            .split(['=', '&'])
            .nth(1)
            .unwrap()
            .to_owned();
        let sql = "SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = $1";
        assert_eq!(
            connect(&plain).query_one(sql, &[&name]).unwrap().get::<_, bool>(0),
            is_encrypted,
            "{query}"
        );
    }
    for (url, query, parts) in [
        (&plain, "sslmode=require".into(), ["UnknownIssuer", "set sslrootcert"]),
        (&elsewhere, "hostaddr=127.0.0.1".into(), ["UnknownIssuer", "sslmode=no-verify"]),
        (
            &elsewhere,
            format!("hostaddr=127.0.0.1&sslmode=verify-full&{ca}"),
            ["not valid for name", "sslmode=verify-ca"],
        ),
    ] {
        let gateway = start(url, &query);
        gateway.send(&payment("refused")).is_refused(503, "unavailable");
        let error = gateway.wait_for_log("cannot use the database")["error"].to_string();
        assert!(
            parts.iter().all(|part| error.contains(part)) && !gateway.log().contains("hunter2"),
            "{error}"
        );
    }
    let uncertified = Setup::new("").on_postgres(&format!("{}?{ca}", as_user("certified")));
    uncertified.run(&["serve"]).fails_saying(&["set sslcert and sslkey"]);
}

#[test]
fn mistakes_stop_the_start_by_name_and_never_show_the_password() {
    let url = Postgres::shared().new_database().replace("postgres@", "postgres:hunter?2=x@");
    let with = |suffix: &str| Setup::new("").on_postgres(&format!("{url}{suffix}"));
    for (suffix, parts) in [
        ("_absent", &["does not exist"][..]),
        ("?gssencmode=require", &["gssencmode", "write disable"]),
        ("?target_session_attrs=standby", &["target_session_attrs", "write primary"]),
        ("?sslmode=verify", &["sslmode", "verify-full"]),
        ("?sslrootcert=absent.pem", &["sslrootcert", "absent.pem"]),
        ("?sslcert=client.pem", &["sslcert and sslkey", "give both"]),
        ("?sslpassword=hunter", &["sslpassword", "openssl pkey"]),
        ("?connect_timeout=hunter", &["connect_timeout"]),
        ("?pgbouncer=true", &["pgbouncer", "remove it"]),
        ("?sslnegotiation=direct", &["sslnegotiation", "sslmode=require"]),
    ] {
        assert!(!with(suffix).run(&["serve"]).fails_saying(parts).contains("hunter"), "{suffix}");
    }
    with("")
        .env("HOOKWARD_ADMIN_TOKEN", "")
        .run(&["serve"])
        .fails_saying(&["must share an admin token"]);
    with("").run(&["backup", "copy"]).fails_saying(&["pg_dump"]);
    let gateway = with("").start();
    wait_until("readiness", || gateway.is_ready());
    connect(&url).batch_execute("UPDATE hookward.schema_version SET version = 99").unwrap();
    with("").run(&["serve"]).fails_saying(&["version 99", "newer"]);
}

/// A plan that was made while the tables were nearly empty is kept as they fill.
#[test]
fn pruning_reads_no_table_whole_even_with_plans_from_an_empty_database() {
    const YOUNG: i64 = 40_000;
    let mut gateway =
        crate::fleet::shared("rejections.keep = '10s'\nstore.payload_retention = '7d'").start();
    // The lock keeps pruning out meanwhile, which would step over each row that is not yet committed.
    let add = |from: i64, to: i64, days_ago: i64| {
        format!(
            "SELECT pg_advisory_xact_lock(x'484f4f02'::int, 0);
             INSERT INTO events SELECT n, 's', n, 't', n, ({} - {days_ago} * 86400) * 1000::bigint, NULL, '', 9, '{{}}' FROM generate_series({from}, {to}) n;
             INSERT INTO payloads SELECT n, 0, 'x' FROM generate_series({from}, {to}) n;
             INSERT INTO fingerprints SELECT n, n::text::bytea FROM generate_series({from}, {to}) n;
             INSERT INTO deliveries SELECT n, 'app', 'delivered', 0, 0 FROM generate_series({from}, {to}) n;
             INSERT INTO answers SELECT n, 0, n, 0 FROM generate_series({from}, {to}) n;
             INSERT INTO attempts SELECT n, 'app', n, 0, '', '', '', 200, 0, NULL, '', '' FROM generate_series({from}, {to}) n;",
            crate::support::now()
        )
    };
    let setup = gateway.setup.clone();
    let pruned_through = |event: i64| {
        wait_until("the pruning", || {
            setup.count("SELECT coalesce(min(event), 1e9::bigint) FROM payloads") > event
        });
    };
    wait_until("the first pass", || {
        setup.count("SELECT count(*) FROM marks WHERE name = 'pruned_at'") == 1
    });
    setup.execute(&(add(1, 2, 40) + &add(3, 4, 10) + "ANALYZE"));
    pruned_through(4);
    setup.execute(&(add(5, 300, 40) + &add(301, 600, 10) + &add(601, 600 + YOUNG, 0)));
    pruned_through(600);

    // A session reports what it has read when it ends.
    gateway.stop();
    let sessions = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND backend_type = 'client backend'";
    wait_until("its sessions to end", || setup.count(sessions) == 1);
    for table in ["events", "payloads", "fingerprints", "deliveries", "answers", "attempts"] {
        let read = setup.count(&format!(
            "SELECT (seq_tup_read + (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE relid = t.relid))::bigint
             FROM pg_stat_user_tables t WHERE relname = '{table}'"
        ));
        assert!((296..YOUNG).contains(&read), "{read} rows of {table} were read");
    }
}
