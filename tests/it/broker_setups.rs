//! Brokers as others run them: with policies, few permissions, and habits of their own.

use serde_json::json;

use crate::broker::{declare_plain_exchange, holding_at_most, shared_url};
use crate::support::broker::{Broker, ids};
use crate::support::gateway::{Setup, with_sources};
use crate::support::relay::Rewriter;
use crate::support::rig::{Rig, destination, new_exchange};
use crate::support::senders::*;
use crate::support::{in_repository, wait_until};

#[test]
fn a_406_that_is_not_about_size_parks_nothing_and_shows_the_brokers_words() {
    let relay = Rewriter::to(Broker::shared().nodes[0].port);
    let rig = Rig::through(&format!("'amqp://127.0.0.1:{}'", relay.port), "");
    // This turns the `app_id` of each message into a `user_id`, which RabbitMQ refuses with 406.
    relay.swap(&[[b"\xb0\xa8\x1capplication", b"\xb0\xb0\x1capplication"]]);
    let sent = ["1", "2", "3"];
    sent.iter().for_each(|id| rig.send(&payment(id)).is_new());
    wait_until("a second try", || rig.delivery("1")["attempts"].as_u64() >= Some(2));
    let state = rig.destination("rabbitmq");
    assert_eq!(
        [&state["state"], &state["pending"], &state["dead"]],
        [&json!("down"), &json!(3), &json!(0)]
    );
    assert!(state["reason"].as_str().unwrap().contains("user_id property"), "{state}");
    relay.swap(&[]);
    let mut arrived = rig.messages();
    arrived.sort_by(|a, b| a.id().cmp(b.id()));
    assert_eq!(ids(&arrived), sent);
}

#[test]
fn under_a_reject_publish_policy_the_unrouted_queue_still_drops_its_oldest() {
    let rig = Rig::start("destinations.rabbitmq.unrouted_max_length = 20");
    let exchange = &rig.exchange;
    Broker::shared().nodes[0]
        .ctl(&format!(r#"set_policy {exchange} ^{exchange} {{"overflow":"reject-publish"}}"#));
    for n in 0..120 {
        rig.send(&truora_signed(json!({ "events": [{ "id": n, "type": "unbound" }] }))).is_new();
        if n % 5 == 0 {
            rig.wait_until_delivered();
        }
    }
    let kept = rig.messages();
    assert!(
        kept.len() < 40 && ids(&kept).contains(&"119") && !ids(&kept).contains(&"0"),
        "{:?}",
        ids(&kept)
    );
    rig.wait_for_log("the unrouted queue is full");
    assert_eq!(rig.destination("rabbitmq")["state"], "up");
}

#[test]
fn someone_elses_full_queue_is_waited_for_and_does_not_empty_the_unrouted_queue() {
    let rig = Rig::start("");
    let theirs = format!("{}.theirs", rig.exchange);
    rig.client.declare_queue(&theirs, holding_at_most(0));
    rig.client.bind(&theirs, &rig.exchange, "stripe.customer.#");
    rig.send(&truora_signed(json!({ "events": Vec::from_iter(0..40) }))).is_new();
    rig.wait_until_delivered();
    rig.send(&stripe(r#"{"id":"waits","type":"customer.created"}"#)).is_new();
    wait_until("three tries", || rig.delivery("waits")["attempts"].as_u64() >= Some(3));
    let unrouted = rig.client.drain(&format!("{}.unrouted", rig.exchange));
    assert!((40..=41).contains(&unrouted.len()), "the events and one probe: {}", unrouted.len());
    assert!(rig.logged("the unrouted queue is full").is_empty());
}

#[test]
fn an_unrouted_queue_that_is_full_by_size_is_given_room_as_often_as_it_takes() {
    let rig = Rig::start("");
    let exchange = &rig.exchange;
    Broker::shared().nodes[0].ctl(&format!(
        r#"set_policy {exchange} ^{exchange}.unrouted {{"overflow":"reject-publish","max-length-bytes":200000}}"#
    ));
    for (n, padding) in [0; 40].into_iter().chain([60_000; 10]).enumerate() {
        let event = json!({ "id": n.to_string(), "type": "unbound", "pad": "x".repeat(padding) });
        rig.send(&stripe(event.to_string())).is_new();
        if padding > 0 {
            rig.wait_until_delivered();
        }
    }
    rig.wait_for_log("the unrouted queue is full");
}

#[test]
fn a_binding_is_removed_though_the_declaration_that_made_it_failed_halfway() {
    let (client, exchange) = (Broker::shared().client(), new_exchange());
    let [first, taken] = ["first", "taken"].map(|name| format!("{exchange}.{name}"));
    client.declare_queue(&taken, holding_at_most(1));
    let config = |queues: &str| {
        let destination = destination(&shared_url(), &exchange);
        with_sources(&format!("{destination}destinations.rabbitmq.queues = {{ {queues} }}"))
    };
    let gateway =
        Setup::exactly(&config(&format!("'{first}' = 'payment.#', '{taken}' = '#'"))).start();
    gateway.wait_for_log("destination is down");
    assert!(gateway.reload(&config(&format!("'{first}' = 'background_check.#'"))));
    // The binding that was never made is removed too, and either may come first.
    wait_until("its removal", || {
        gateway.logged("removed a binding").iter().any(|it| it["key"] == "payment.#")
    });
}

#[test]
fn a_binding_that_left_the_configuration_leaves_the_broker_and_others_stay() {
    let (client, exchange) = (Broker::shared().client(), new_exchange());
    let [first, second] = ["first", "second"].map(|name| format!("{exchange}.{name}"));
    let config = |queues: &str| {
        let key = "destinations.rabbitmq";
        with_sources(&format!(
            "{}{key}.routing_key = '{{source}}.{{type}}'\n{key}.queues = {{ {queues} }}\nsources.other = {{ provider = 'stripe', secrets = '{STRIPE_SECRET}' }}",
            destination(&shared_url(), &exchange)
        ))
    };
    let mut gateway = Setup::exactly(&config(&format!("'{first}' = '*.payment.#'"))).start();
    gateway.send(&payment("at first").to("/api/webhooks/other")).is_new();
    gateway.wait_until_delivered();
    client.bind(&first, &exchange, "checkr.#");

    gateway.kill();
    gateway.setup.write(
        "hookward.toml",
        config(&format!("'{first}' = 'stripe.payment.#', '{second}' = 'other.payment.#'")),
    );
    let gateway = gateway.setup.start();
    for request in [payment("theirs").to("/api/webhooks/other"), payment("ours"), report("by hand")]
    {
        gateway.send(&request).is_new();
    }
    gateway.wait_until_delivered();
    assert_eq!(ids(&client.drain(&first)), ["at first", "ours", "by hand"]);
    assert_eq!(ids(&client.drain(&second)), ["theirs"]);

    // A whole queue goes, by a reload. It keeps its messages and gets no more.
    assert!(gateway.reload(&config(&format!("'{first}' = '*.payment.#'"))));
    wait_until("three removals", || gateway.logged("removed a binding").len() == 3);
    gateway.send(&payment("last").to("/api/webhooks/other")).is_new();
    gateway.wait_until_delivered();
    assert_eq!((ids(&client.drain(&first)), client.drain(&second).len()), (vec!["last"], 0));
}

#[test]
fn check_warns_of_a_normalized_type_that_no_queue_gets() {
    let warnings = |keys: &str| {
        let config = format!(
            "destinations.rabbitmq = {{ type = 'amqp', url = 'amqp://localhost', {keys} }}"
        );
        Setup::new(&config).run(&["check"]).stderr
    };
    let narrow = "queues.paid = ['payment.succeeded', 'background_check.#']";
    let warning = warnings(narrow);
    assert!(
        warning.contains("none of `queues` is bound for payment.authorized")
            && warning.contains("webhooks.unrouted"),
        "{warning}"
    );
    for quiet in [
        "exchange = 'x'",
        &format!("{narrow}, events = 'payment.succeeded'"),
        &format!("{narrow}, declare = false"),
    ] {
        assert!(!warnings(quiet).contains("none of `queues`"), "{quiet}");
    }
}

/// The configure, write and read patterns that the manual lists for `user`, for another exchange.
fn permissions_in_the_manual(user: &str, exchange: &str) -> String {
    let manual = std::fs::read_to_string(in_repository("docs/tasks/rabbitmq.md")).unwrap();
    let command = format!("rabbitmqctl set_permissions {user} ");
    let patterns = manual.lines().find_map(|line| line.strip_prefix(&command)).unwrap();
    patterns.replace('\'', "").replace("webhooks", exchange)
}

#[test]
fn the_manuals_least_permissions_are_enough() {
    let node = &Broker::shared().nodes[0];
    let (exchange, relay) = (new_exchange(), Rewriter::to(node.port));
    let url_of = |role: &str| {
        let user = format!("{role}{exchange}");
        node.ctl(&format!("add_user {user} secret"));
        node.ctl(&format!("set_permissions {user} {}", permissions_in_the_manual(role, &exchange)));
        format!("'amqp://{user}:secret@127.0.0.1:{}'", relay.port)
    };
    let (client, booking) = (Broker::shared().client(), format!("{exchange}.booking"));
    let declaring = Setup::new(&destination(&url_of("gateway"), &exchange)).start();
    declaring.send(&payment("declared")).is_new();
    declaring.wait_until_delivered();
    drop(declaring);

    // RabbitMQ 4.3 wants a permission for a passive declaration. Here each is made an active one.
    let [passive, active] = [1, 0].map(|flags| [booking.as_bytes(), &[flags]].concat());
    relay.swap(&[[&passive, &active], [b"\x05topic\x01", b"\x05topic\x00"]]);
    let keys = format!(
        "destinations.rabbitmq.declare = false\ndestinations.rabbitmq.queues.'{booking}' = '#'"
    );
    let publishing = Setup::new(&(destination(&url_of("publisher"), &exchange) + &keys)).start();
    publishing.send(&payment("published")).is_new();
    publishing.wait_until_delivered();
    assert_eq!(publishing.wait_for_log("its depth is not watched")["queue"], booking);
    assert_eq!(ids(&client.drain(&booking)), ["declared", "published"]);
}

#[test]
fn with_declare_off_a_missing_queue_holds_events_back() {
    let (client, exchange) = (Broker::shared().client(), new_exchange());
    declare_plain_exchange(&client, &exchange);
    let keys = "destinations.rabbitmq.declare = false\ndestinations.rabbitmq.queues.absent = '#'";
    let gateway = Setup::new(&(destination(&shared_url(), &exchange) + keys)).start();
    assert!(
        gateway.wait_for_log("destination is down")["error"]
            .to_string()
            .contains("no queue 'absent'")
    );
}
