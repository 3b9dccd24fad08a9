//! The Python and Node consumers that docs/tasks/consuming.md shows.

use std::ffi::OsStr;
use std::fs;

use lapin::BasicProperties;
use serde_json::{Value, json};

use crate::support::broker::{Broker, block_on};
use crate::support::process::{Tethered, tethered};
use crate::support::relay::{Link, Relay};
use crate::support::rig::Rig;
use crate::support::senders::{payment, payment_body, stripe};
use crate::support::{in_repository, wait_until};

fn consumes(interpreter: impl AsRef<OsStr>, script: &str) {
    let rig = Rig::start("");
    let [queue, dead] = ["booking", "dead"].map(|name| format!("{}.{name}", rig.exchange));
    let (channel, properties) = (&rig.client.channel, BasicProperties::default());
    let key = queue.as_str().into();
    block_on(channel.basic_publish("".into(), key, Default::default(), b"not JSON", properties))
        .unwrap();
    let extremes = format!(r#"{{"z":["\u0000\ud800",1e400,{}],"#, "9".repeat(5000));
    rig.send(&stripe(payment_body("odd").replacen('{', &extremes, 1))).is_new();
    rig.send(&payment("plain")).is_new();

    let relay = Relay::to(Broker::shared().nodes[0].port);
    let mut command = tethered("sh");
    command.args(["-c", r#""$@"; echo "exited with $?""#, "sh"]).arg(interpreter);
    command.arg(in_repository(script)).arg(&queue);
    command.env("AMQP_URL", format!("amqp://127.0.0.1:{}", relay.port));
    let log = rig.setup.path("consumer.log");
    let mut consumer = Tethered::spawn(&mut command, &log);
    // With a prefetch of one, the second event comes only once the first was acked.
    consumer.wait_until(script, || fs::read_to_string(&log).unwrap().ends_with("pi_plain\"]\n"));
    let printed: Vec<Value> =
        consumer.output().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let line = |id| json!(["stripe", id, "payment.succeeded", format!("pi_{id}")]);
    assert_eq!(printed, ["odd", "plain"].map(line));
    consumer.wait_until("the dead message", || {
        let got = block_on(channel.basic_get(dead.as_str().into(), Default::default())).unwrap();
        got.is_some_and(|got| got.data == b"not JSON")
    });

    // It must not linger once nothing can reach it, or no supervisor would restart it.
    relay.set(Link::Cut);
    wait_until("the consumer to exit", || consumer.output().contains("exited with 1\n"));
}

#[test]
fn the_python_consumer_acks_events_and_rejects_the_rest() {
    consumes(in_repository("target/venv/bin/python"), "examples/consumer.py");
}

#[test]
fn the_node_consumer_acks_events_and_rejects_the_rest() {
    consumes("node", "examples/consumer.mjs");
}

#[test]
fn the_manual_shows_both_as_they_are() {
    let read = |path| fs::read_to_string(in_repository(path)).unwrap();
    let manual = read("docs/tasks/consuming.md");
    for (language, path) in [("python", "examples/consumer.py"), ("js", "examples/consumer.mjs")] {
        let block = format!("```{language}\n{}```\n", read(path));
        assert!(manual.contains(&block), "docs/tasks/consuming.md differs from {path}");
    }
}
