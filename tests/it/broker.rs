//! Delivery to RabbitMQ, in good weather and bad.

use jiff::Timestamp;
use lapin::ExchangeKind;
use lapin::options::{BasicGetOptions, BasicRejectOptions, ExchangeDeclareOptions};
use lapin::types::{AMQPValue, FieldTable};
use serde_json::json;

use crate::support::broker::{Broker, Client, MAX_MESSAGE, block_on, ids};
use crate::support::gateway::{PRINT, Setup};
use crate::support::http::get;
use crate::support::process::free_port;
use crate::support::relay::{Link, Relay};
use crate::support::rig::{Rig, destination, new_exchange};
use crate::support::senders::*;
use crate::support::{now, wait_for, wait_until};

pub fn declare_plain_exchange(client: &Client, name: &str) {
    let options = ExchangeDeclareOptions { durable: true, ..Default::default() };
    block_on(client.channel.exchange_declare(
        name.into(),
        ExchangeKind::Topic,
        options,
        FieldTable::default(),
    ))
    .unwrap();
}

pub fn shared_url() -> String {
    format!("'{}'", Broker::shared().url())
}

#[test]
fn events_outlast_a_dead_broker_a_killed_gateway_and_a_memory_alarm() {
    let mut broker = Broker::start(1);
    broker.nodes[0].kill();
    let config = destination(&format!("'{}'", broker.url()), "webhooks")
        + "sources.stripe.tolerance = '4s'\ndestinations.rabbitmq.confirm_timeout = '5s'";
    let mut gateway = Setup::new(&config).start();
    let sent: Vec<_> = (0..100).map(|n| n.to_string()).collect();
    sent.iter().for_each(|id| gateway.send(&payment(id)).is_new());
    let out_of_tolerance = now() + 5;
    assert_eq!(gateway.send(&get("/readyz")).status, 200);
    assert_eq!(
        [gateway.metric("destination_up"), gateway.metric("backlog_events")],
        [Some(0.0), Some(100.0)]
    );
    wait_until("the signatures to go stale", || now() >= out_of_tolerance);
    assert!(gateway.metric("backlog_age_seconds") >= Some(2.0));

    gateway.kill_and_restart();
    broker.nodes[0].start();
    gateway.wait_until_delivered();
    assert_eq!(ids(&broker.client().drain("webhooks.booking")), sent);

    // An alarm that outlasts confirm_timeout is waited out, with nothing sent twice.
    broker.nodes[0].set_memory_alarm(true);
    gateway.send(&payment("blocked")).is_new();
    gateway.wait_for_log("memory or disk alarm");
    gateway.send(&payment("behind")).is_new();
    gateway.wait_for_metric("destination_up", 0);
    wait_until("the time-out to pass", || gateway.metric("backlog_age_seconds") >= Some(7.0));
    broker.nodes[0].set_memory_alarm(false);
    gateway.wait_until_delivered();
    assert_eq!(ids(&broker.client().drain("webhooks.booking")), ["blocked", "behind"]);

    // A blocked broker does not keep the gateway from stopping.
    broker.nodes[0].set_memory_alarm(true);
    gateway.send(&payment("last")).is_new();
    gateway.wait_for_metric("destination_up", 0);
    gateway.stop();
    assert_eq!(gateway.setup.count("SELECT count(*) FROM deliveries WHERE state = 'pending'"), 1);
}

#[test]
fn an_unroutable_event_is_never_marked_delivered_and_arrives_once_bound() {
    let (client, exchange) = (Broker::shared().client(), new_exchange());
    declare_plain_exchange(&client, &exchange);
    let queue = |kind: &str| {
        let (name, mut arguments) = (format!("{exchange}.{kind}"), FieldTable::default());
        arguments.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
        client.declare_queue(&name, arguments);
        client.bind(&name, &exchange, &format!("truora.{kind}"));
        name
    };
    let early = queue("early");
    let gateway = Setup::new(
        &(destination(&shared_url(), &exchange) + "destinations.rabbitmq.declare = false"),
    )
    .start();
    let events: Vec<_> = (0..2000)
        .map(|n| json!({ "id": n, "type": if n % 2 == 0 { "early" } else { "late" } }))
        .collect();
    gateway.send(&truora_signed(json!({ "events": events }))).is_new();

    wait_until("every event to be tried", || {
        gateway.setup.count("SELECT count(*) FROM deliveries WHERE attempts = 0") == 0
    });
    assert_eq!(gateway.metric("backlog_events"), Some(1000.0));
    let late = queue("late");
    gateway.wait_until_delivered();
    for (queue, first) in [(early, 0), (late, 1)] {
        let mut arrived: Vec<u32> =
            client.drain(&queue).iter().map(|it| it.id().parse().unwrap()).collect();
        arrived.sort_unstable();
        assert_eq!(arrived, Vec::from_iter((first..2000).step_by(2)));
    }
}

#[test]
fn a_full_queue_is_probed_with_one_event_so_its_neighbour_gets_few_repeats() {
    let (client, exchange) = (Broker::shared().client(), new_exchange());
    let (full, healthy) = (format!("{exchange}.full"), format!("{exchange}.healthy"));
    declare_plain_exchange(&client, &exchange);
    for (queue, arguments) in [(&full, holding_at_most(1)), (&healthy, FieldTable::default())] {
        client.declare_queue(queue, arguments);
        client.bind(queue, &exchange, "#");
    }
    let gateway = Setup::new(
        &(destination(&shared_url(), &exchange) + "destinations.rabbitmq.declare = false"),
    )
    .start();
    let started = Timestamp::now();
    (0..11).for_each(|n| gateway.send(&payment(&n.to_string())).is_new());
    let probe = wait_for("three probes", || {
        Some(gateway.delivery("1")).filter(|it| it["attempts"].as_u64() >= Some(4))
    });
    // The waits after the first four attempts are 0.5, 1, 2 and 4 seconds.
    let next_at: Timestamp = probe["due_at"].as_str().unwrap().parse().unwrap();
    assert!(next_at.duration_since(started).as_secs() >= 7, "{probe}");
    let state = gateway.destination("rabbitmq");
    assert_eq!(
        [&state["state"], &state["reason"]],
        ["down", "the broker does not take payment.succeeded; a queue that it goes to may be full"]
    );
    let (probes, mut others): (Vec<_>, Vec<_>) =
        ids(&client.drain(&healthy)).into_iter().map(str::to_owned).partition(|id| id == "1");
    // One attempt may not be recorded yet.
    assert!(probes.len() as u64 <= gateway.delivery("1")["attempts"].as_u64().unwrap() + 1);
    let count = others.len();
    others.sort();
    others.dedup();
    assert_eq!(others.len(), count, "only the probe is repeated");

    block_on(client.channel.queue_delete(full.as_str().into(), Default::default())).unwrap();
    gateway.wait_until_delivered();
    assert_eq!(gateway.destination("rabbitmq")["state"], "up");
    others.extend(ids(&client.drain(&healthy)).into_iter().map(str::to_owned));
    assert!((0..11).all(|n| others.contains(&n.to_string())), "{others:?}");
}

pub fn holding_at_most(messages: i32) -> FieldTable {
    let mut limit = FieldTable::default();
    limit.insert("x-max-length".into(), AMQPValue::LongInt(messages));
    limit.insert("x-overflow".into(), AMQPValue::LongString("reject-publish".into()));
    limit
}

#[test]
fn a_full_queue_holds_up_only_its_own_events() {
    let (client, exchange) = (Broker::shared().client(), new_exchange());
    let (small, roomy) = (format!("{exchange}.small"), format!("{exchange}.roomy"));
    declare_plain_exchange(&client, &exchange);
    for (queue, arguments, key) in [
        (&small, holding_at_most(1), "payment.#"),
        (&roomy, FieldTable::default(), "background_check.#"),
    ] {
        client.declare_queue(queue, arguments);
        client.bind(queue, &exchange, key);
    }
    let gateway = Setup::new(
        &(destination(&shared_url(), &exchange) + "destinations.rabbitmq.declare = false"),
    )
    .start();
    for request in [payment("fits"), payment("waits"), report("passes")] {
        gateway.send(&request).is_new();
    }
    gateway.wait_for_metric("backlog_events", 1);
    assert_eq!(ids(&client.drain(&roomy)), ["passes"]);
    let mut arrived = client.drain(&small);
    gateway.wait_until_delivered();
    arrived.extend(client.drain(&small));
    assert_eq!(ids(&arrived), ["fits", "waits"]);
}

#[test]
fn a_deleted_exchange_or_queue_is_declared_again() {
    let rig = Rig::start("");
    block_on(rig.client.channel.exchange_delete(rig.exchange.as_str().into(), Default::default()))
        .unwrap();
    rig.send(&payment("after exchange")).is_new();
    assert_eq!(rig.only_message().queue, "booking");

    let connections = || rig.logged("destination is connected").len();
    wait_until("the second connection's log line", || connections() == 2);
    block_on(
        rig.client
            .channel
            .queue_delete(format!("{}.booking", rig.exchange).into(), Default::default()),
    )
    .unwrap();
    wait_until("a new connection", || connections() == 3);
    rig.send(&payment("after queue")).is_new();
    assert_eq!(rig.only_message().queue, "booking");
}

#[test]
fn a_silent_or_cut_link_fails_over_to_the_next_broker() {
    let [first, second] = [(); 2].map(|()| Relay::to(Broker::shared().nodes[0].port));
    let urls = format!(
        "['amqp://user:hunter2@127.0.0.1:{}', {}, {}]",
        free_port(),
        first.amqp_url(),
        second.amqp_url()
    );
    let rig = Rig::through(&urls, "destinations.rabbitmq.confirm_timeout = '5s'");
    first.set(Link::Stalled);
    rig.send(&payment("through second")).is_new();
    assert_eq!(rig.only_message().id(), "through second");

    first.set(Link::Cut);
    second.set(Link::Cut);
    rig.wait_for_log("cannot connect to");
    rig.send(&payment("through first")).is_new();
    first.set(Link::Open);
    assert_eq!(rig.only_message().id(), "through first");
    assert!(!rig.log().contains("hunter2"));
}

#[test]
fn a_message_too_big_for_the_broker_is_parked_and_the_rest_flow_on() {
    let relay = Relay::to(Broker::shared().nodes[0].port);
    let rig = Rig::through(&relay.amqp_url(), "sources.stripe.max_body = '8MiB'");
    relay.set(Link::Cut);
    rig.wait_for_metric("destination_up", 0);
    for request in [payment("before"), padded_payment("huge", MAX_MESSAGE + 1), payment("after")] {
        rig.send(&request).is_new();
    }
    relay.set(Link::Open);
    assert_eq!(ids(&rig.messages()), ["before", "after"]);
    assert_eq!(rig.metric("dead_events"), Some(1.0));
    assert_eq!(
        rig.setup.count(
            "SELECT count(*) FROM deliveries WHERE state = 'dead' AND detail LIKE '%larger than%'"
        ),
        1
    );
}

#[test]
fn a_forbidden_routing_key_holds_up_no_other_in_its_window() {
    let (node, exchange) = (&Broker::shared().nodes[0], new_exchange());
    node.ctl(&format!("set_topic_permissions guest {exchange} ^truora.fine .*"));
    let gateway = Setup::new(&destination(&shared_url(), &exchange)).start();
    let events = json!([{ "id": "a", "type": "forbidden" }, { "id": "b", "type": "fine" }]);
    gateway.send(&truora_signed(json!({ "events": events }))).is_new();
    gateway.wait_for_metric("backlog_events", 1);
    let client = Broker::shared().client();
    assert_eq!(ids(&client.drain(&format!("{exchange}.unrouted"))), ["b"]);

    // Once the key is known to be forbidden, it no longer leaves those sent before it in doubt.
    let events = json!([{ "id": "c", "type": "fine" }, { "id": "d", "type": "forbidden" }]);
    gateway.send(&truora_signed(json!({ "events": events }))).is_new();
    gateway.wait_for_metric("backlog_events", 2);
    assert_eq!(ids(&client.drain(&format!("{exchange}.unrouted"))), ["c"]);

    node.ctl(&format!("clear_topic_permissions guest {exchange}"));
    gateway.wait_until_delivered();
    let mut retried = client.drain(&format!("{exchange}.unrouted"));
    retried.sort_by(|a, b| a.id().cmp(b.id()));
    assert_eq!(ids(&retried), ["a", "d"]);
}

#[test]
fn a_message_that_handlers_keep_refusing_goes_to_the_dead_queue() {
    let rig = Rig::start("");
    rig.send(&payment("poison")).is_new();
    let mut deliveries = 0;
    let dead = wait_for("the dead letter", || {
        let got = rig
            .client
            .channel
            .basic_get(format!("{}.booking", rig.exchange).into(), BasicGetOptions::default());
        if let Some(message) = block_on(got).unwrap() {
            deliveries += 1;
            block_on(message.reject(BasicRejectOptions { requeue: true })).unwrap();
        }
        rig.client.drain(&format!("{}.dead", rig.exchange)).pop()
    });
    assert_eq!((dead.id(), deliveries), ("poison", 11), "the first delivery, and ten more");
}

#[test]
fn a_topology_that_differs_is_explained_and_loses_nothing() {
    let (client, exchange) = (Broker::shared().client(), new_exchange());
    declare_plain_exchange(&client, &exchange);
    let gateway = Setup::new(&(destination(&shared_url(), &exchange) + PRINT)).start();
    gateway.send(&payment("kept")).is_new();
    assert!(
        gateway.wait_for_log("destination is down")["error"]
            .as_str()
            .unwrap()
            .contains("alternate-exchange")
    );
    assert_eq!(gateway.printed_ids(), ["kept"], "another destination is not held up");

    block_on(client.channel.exchange_delete(exchange.as_str().into(), Default::default())).unwrap();
    gateway.wait_until_delivered();
    assert_eq!(ids(&client.drain(&format!("{exchange}.booking"))), ["kept"]);
}

#[test]
fn routing_key_queues_and_filter_can_be_chosen() {
    let queue = new_exchange();
    let key = "destinations.rabbitmq";
    let rig = Rig::start(&format!(
        "{key}.routing_key = '{{source}}.{{type}}'\n{key}.queues.{queue} = '*.payment.#'\n{key}.events = ['payment.*']"
    ));
    rig.send(&report("unwanted")).is_new();
    rig.send(&payment("wanted")).is_new();
    rig.wait_until_delivered();
    let [message] = rig.client.drain(&queue).try_into().unwrap();
    assert_eq!(message.routing_key, "stripe.payment.succeeded");
    assert!(rig.client.drain(&format!("{}.unrouted", rig.exchange)).is_empty());
}
