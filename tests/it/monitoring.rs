//! The dashboard, the alert rules and their manual, against promtool and a real Prometheus.

use std::collections::BTreeSet;
use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use serde_json::Value;

use crate::support::gateway::Gateway;
use crate::support::http::{Connection, get};
use crate::support::process::{Tethered, free_port, output_of, tethered};
use crate::support::rig::Rig;
use crate::support::senders::{forged_payment, payment};
use crate::support::{in_repository, wait_until};

/// Every gateway on one store reports the same value of these, with what tells their series apart.
const SHARED_GAUGES: [(&str, &str); 6] = [
    ("hookward_backlog_events", "destination"),
    ("hookward_backlog_age_seconds", "destination"),
    ("hookward_dead_events", "destination"),
    ("hookward_destination_disabled", "destination"),
    ("hookward_queue_messages", "destination, queue"),
    ("hookward_queue_consumers", "destination, queue"),
];

fn read(path: &str) -> String {
    fs::read_to_string(in_repository(path)).unwrap()
}

/// The rest of each line that starts with `prefix`, indentation aside.
fn after<'a>(prefix: &str, text: &'a str) -> Vec<&'a str> {
    let found: Vec<_> = text.lines().filter_map(|line| line.trim().strip_prefix(prefix)).collect();
    assert!(!found.is_empty(), "no line starts with {prefix:?}");
    found
}

fn metrics_in(text: &str) -> BTreeSet<&str> {
    text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_')
        .filter(|word| word.starts_with("hookward_"))
        .map(|name| name.trim_end_matches("_bucket"))
        .collect()
}

/// Its catch-up and its proxy fail, which is enough for them to have metrics.
fn with_every_feature() -> Rig {
    let rig = Rig::on_sqlite();
    let config = fs::read_to_string(rig.setup.path("hookward.toml")).unwrap();
    let api = format!("http://127.0.0.1:{}", free_port());
    assert!(rig.reload(&format!(
        "{config}sources.stripe.catch_up = {{ api_key = 'k', api_url = '{api}' }}\nsources.stripe.proxy = {{ url = '{api}', when = 'id == \"proxied\"' }}\n"
    )));
    rig
}

fn dashboard() -> Value {
    serde_json::from_str(&read("grafana/dashboards/hookward.json")).unwrap()
}

/// Every `expr` at any depth, since a collapsed row holds its panels inside it.
fn queries_in(json: &Value) -> Vec<&str> {
    match json {
        Value::Array(items) => items.iter().flat_map(queries_in).collect(),
        Value::Object(fields) => {
            json["expr"].as_str().into_iter().chain(fields.values().flat_map(queries_in)).collect()
        }
        _ => Vec::new(),
    }
}

/// Scrapes one gateway with the shipped configuration, only faster.
struct Prometheus {
    address: SocketAddr,
    _server: Tethered,
}

impl Prometheus {
    fn scraping(gateway: &Gateway) -> Self {
        let (setup, address) = (&gateway.setup, SocketAddr::from(([127, 0, 0, 1], free_port())));
        let mut config = read("grafana/prometheus.yml");
        for (shipped, ours) in [("hookward:8081", &*gateway.admin.to_string()), ("15s", "500ms")] {
            assert!(config.contains(shipped), "no {shipped} in prometheus.yml");
            config = config.replace(shipped, ours);
        }
        setup.write("prometheus.yml", config);
        setup.write("alerts.yml", read("grafana/alerts.yml"));
        let mut server = Tethered::spawn(
            tethered("prometheus")
                .arg(format!("--config.file={}", setup.path("prometheus.yml").display()))
                .arg(format!("--storage.tsdb.path={}", setup.path("series").display()))
                .arg(format!("--web.listen-address={address}")),
            &setup.path("prometheus.log"),
        );
        server.wait_until("Prometheus", || {
            let answer = Connection::open(address).and_then(|mut it| it.send(&get("/-/ready")));
            answer.is_ok_and(|it| it.status == 200)
        });
        Self { address, _server: server }
    }

    /// Through promtool, because long answers are chunked and our client does not read those.
    fn ask(&self, kind: &str, arguments: &[&str]) -> Vec<Value> {
        let url = format!("http://{}", self.address);
        let mut command = Command::new("promtool");
        command.args(["query", "--format=json", kind, &url]).args(arguments);
        serde_json::from_str(&output_of(&mut command)).unwrap()
    }

    fn wait_for_data(&self, query: &str) {
        wait_until(&format!("data for {query}"), || {
            self.ask("instant", &[query]).iter().any(|series| series["value"][1] != "NaN")
        });
    }
}

#[test]
fn promtool_accepts_the_configuration_and_the_rules_pass_their_tests() {
    for arguments in [
        &["check", "config", "--lint-fatal", "prometheus.yml"][..],
        &["test", "rules", "alerts.test.yml"],
    ] {
        output_of(Command::new("promtool").args(arguments).current_dir(in_repository("grafana")));
    }
}

#[test]
fn every_alert_has_a_runbook_entry_and_is_tested_firing_and_quiet() {
    let [rules, tests, runbook] =
        ["grafana/alerts.yml", "grafana/alerts.test.yml", "docs/reference/runbook.md"].map(read);
    let alerts = after("- alert: ", &rules);
    assert_eq!(alerts, after("## ", &runbook));
    let anchors: Vec<_> = alerts.iter().map(|alert| alert.to_lowercase()).collect();
    assert_eq!(anchors, after("runbook: docs/reference/runbook.md#", &rules));
    for (alert, anchor) in alerts.iter().zip(anchors) {
        // Only a test that expects the alert spells out its annotations.
        assert!(tests.contains(&format!("#{anchor}\n")), "{alert} never fires in a test");
        let is_quiet =
            |line: &str| line.contains(&format!(" {alert},")) && line.contains("exp_alerts: []");
        assert!(tests.lines().any(is_quiet), "{alert} is never quiet in a test");
    }
}

#[test]
fn the_manual_lists_exactly_the_metrics_exposed_and_the_rules_use_no_other() {
    let mut rig = with_every_feature();
    crate::support::certificates::issue(&rig.setup.path(""));
    let config = fs::read_to_string(rig.setup.path("hookward.toml")).unwrap();
    rig.setup
        .write("hookward.toml", config + "server.tls = { cert = 'cert.pem', key = 'key.pem' }");
    rig.kill_and_restart();
    wait_until("queue depths", || {
        rig.metric("queue_messages").and(rig.metric("catch_up_ok")).is_some()
    });
    let scraped = rig.ask_admin(&get("/metrics")).body;
    let types = after("# TYPE ", &scraped);
    let exposed: BTreeSet<_> = types.iter().map(|it| it.split_once(' ').unwrap()).collect();

    let manual = read("docs/tasks/monitoring.md");
    let rows = manual.lines().filter(|line| line.starts_with("| `hookward_"));
    let listed = rows.map(|row| {
        let cells: Vec<_> = row.split('|').map(|cell| cell.trim_matches([' ', '`'])).collect();
        (cells[1], cells[2])
    });
    assert_eq!(exposed, listed.collect());

    let rules = read("grafana/alerts.yml");
    let unknown = &metrics_in(&rules) - &metrics_in(&scraped);
    assert!(unknown.is_empty(), "the rules use {unknown:?}");
}

#[test]
fn a_gauge_that_gateways_share_is_never_added_up_across_them() {
    for file in ["grafana/alerts.yml", "grafana/dashboards/hookward.json"] {
        for line in read(file).lines() {
            for (gauge, labels) in SHARED_GAUGES {
                for (at, _) in line.match_indices(gauge) {
                    let allowed = [&format!("max by ({labels}) ("), "label_values("];
                    assert!(allowed.iter().any(|it| line[..at].ends_with(it)), "{file}: {line}");
                }
            }
        }
    }
}

#[test]
fn every_dashboard_query_returns_data_from_a_real_prometheus() {
    let rig = with_every_feature();
    let prometheus = Prometheus::scraping(&rig);
    // A rate needs a sample from before the traffic.
    prometheus.wait_for_data(r#"up{job="hookward"} == 1"#);
    rig.send(&payment("evt_1")).is_new();
    rig.send(&payment("evt_1")).is_duplicate();
    rig.send(&payment("proxied")).is_refused(502, "upstream_failed");
    rig.send(&forged_payment("evt_2")).is_refused(400, "invalid_signature");

    let dashboard = dashboard();
    let queries = queries_in(&dashboard);
    assert!(!queries.is_empty());
    // "All" and then one choice, which a query with the wrong label would not match.
    for (source, destination) in [(".*", ".*"), ("stripe", "rabbitmq")] {
        for query in &queries {
            assert!(!query.contains("vector("), "{query} has data whatever the gateway reports");
            let query = query.replace("$source", source).replace("$destination", destination);
            prometheus
                .wait_for_data(&query.replace("$__rate_interval", "10m").replace("$__range", "3h"));
        }
    }

    let variables = dashboard["templating"]["list"].as_array().unwrap();
    let choices = variables.iter().filter(|it| it["type"] == "query").map(|variable| {
        let query = variable["query"].as_str().unwrap().strip_prefix("label_values(").unwrap();
        let (series, label) = query.trim_end_matches(')').rsplit_once(", ").unwrap();
        let values = prometheus.ask("labels", &[label, "--match", series]);
        (variable["name"].as_str().unwrap().to_owned(), Value::from(values))
    });
    assert_eq!(
        Value::Object(choices.collect()),
        serde_json::json!({ "source": ["checkr", "stripe", "truora"], "destination": ["rabbitmq"] })
    );
}
