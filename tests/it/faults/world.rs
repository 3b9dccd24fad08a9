//! The gateways and servers of the fault test, and the harm that can be done to them.

use std::net::SocketAddr;

use rustix::process::Signal;

use super::database::Database;
use super::load::Load;
use super::order::OrderWatch;
use super::setting;
use crate::support::broker::{Broker, Client};
use crate::support::gateway::{Gateway, Setup};
use crate::support::process::free_port;
use crate::support::relay::{Link, Relay};
use crate::support::rig::destination;
use crate::support::wait_until;

const BROKER_UP: &str = r#"destination_up{destination="rabbitmq"}"#;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    KillGateway,
    /// The node that leads the queue.
    KillBroker,
    BlockBroker,
    CutLink,
    StallLink,
    KillDatabase,
    PromoteStandby,
    FreezeGateway,
}

pub struct World {
    gateways: Vec<Gateway>,
    relays: Vec<Relay>,
    broker: Broker,
    database: Option<Database>,
    pub order: Option<OrderWatch>,
}

impl World {
    pub fn single() -> Self {
        Self::start(1, 1, None)
    }

    pub fn fleet(gateways: usize, brokers: usize) -> Self {
        Self::start(gateways, brokers, Some(Database::start()))
    }

    fn start(gateways: usize, brokers: usize, database: Option<Database>) -> Self {
        let (broker, order) =
            (Broker::start(brokers), (setting("FAULT_ORDER", 1) > 0).then(OrderWatch::start));
        let relays: Vec<_> = broker.nodes.iter().map(|node| Relay::to(node.port)).collect();
        let gateway = |n| {
            let urls: Vec<_> =
                relays.iter().cycle().skip(n).take(brokers).map(Relay::amqp_url).collect();
            let more = "destinations.rabbitmq.confirm_timeout = '5s'\nsources.stripe.rate_limit = 'off'\nlog.receipts = false\n";
            let setup = Setup::new(
                &(destination(&format!("[{}]", urls.join(", ")), "webhooks")
                    + more
                    + &format!("destinations.rabbitmq.partitions = {gateways}\n")
                    + &order.as_ref().map(OrderWatch::destination).unwrap_or_default()),
            )
            .on_sqlite();
            let setup = database.iter().fold(setup, |setup, it| setup.on_postgres(&it.url_for(n)));
            let gateway =
                setup.env("HOOKWARD_LISTEN", &format!("127.0.0.1:{}", free_port())).start();
            gateway.wait_for_metric(BROKER_UP, 1);
            gateway
        };
        Self { gateways: (0..gateways).map(gateway).collect(), relays, broker, database, order }
    }

    /// Faults are dealt like cards, so that even a short run meets every kind.
    pub fn deck(&self) -> Vec<Fault> {
        use Fault::*;
        let (kills, own): (_, &[_]) = match self.database {
            Some(_) => (2, &[KillDatabase, PromoteStandby, FreezeGateway]),
            None => (4, &[]),
        };
        let kills = vec![KillGateway; setting("FAULT_KILLS", kills)];
        [&kills, &[KillBroker, BlockBroker, CutLink, StallLink][..], own].concat()
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.gateways.iter().map(|gateway| gateway.public).collect()
    }

    pub fn client(&self) -> Client {
        self.broker.client()
    }

    /// Returns once the fault has been felt and is over.
    pub fn strike(&mut self, fault: Fault, load: &Load, random: &mut fastrand::Rng) {
        match fault {
            Fault::KillGateway => {
                let victim = random.usize(..self.gateways.len());
                self.gateways[victim].kill_and_restart();
            }
            Fault::KillBroker => {
                let leader = self.leader(load);
                self.broker.nodes[leader].kill();
                // A cluster must get by without it.
                if self.broker.nodes.len() > 1 {
                    self.settle(load)
                } else {
                    self.feel(load)
                }
                self.broker.nodes[leader].start();
            }
            Fault::BlockBroker => {
                self.broker.nodes[0].set_memory_alarm(true);
                self.feel(load);
                self.broker.nodes[0].set_memory_alarm(false);
            }
            Fault::CutLink | Fault::StallLink => {
                let link = if fault == Fault::CutLink { Link::Cut } else { Link::Stalled };
                self.relays.iter().for_each(|relay| relay.set(link));
                self.feel(load);
                self.relays.iter().for_each(|relay| relay.set(Link::Open));
            }
            Fault::KillDatabase => {
                self.database.as_mut().unwrap().primary.kill();
                load.release();
                self.gateways.iter().for_each(|gateway| gateway.wait_for_metric("store_up", 0));
                self.database.as_mut().unwrap().primary.start();
            }
            Fault::PromoteStandby => {
                let refusals = |it: &Gateway| it.logged("standby, not the primary").len();
                let before = Vec::from_iter(self.gateways.iter().map(refusals));
                self.database.as_mut().unwrap().fail_over(|| {
                    load.release();
                    for (gateway, before) in self.gateways.iter().zip(before) {
                        wait_until("it to meet the standby", || refusals(gateway) > before);
                        gateway.wait_for_metric("store_up", 0);
                    }
                });
            }
            Fault::FreezeGateway => {
                let (victim, count) = (random.usize(..self.gateways.len()), self.gateways.len());
                self.gateways[victim].signal(Signal::STOP);
                load.release();
                self.database.as_ref().unwrap().wait_until_running_gateways_are(count - 1);
                self.gateways[(victim + 1) % count].wait_until_delivered();
                self.gateways[victim].signal(Signal::CONT);
            }
        }
    }

    /// Asking takes a while, so the rest of the load is let go only once it is known.
    fn leader(&self, load: &Load) -> usize {
        if self.broker.nodes.len() == 1 {
            return 0;
        }
        let queues = self.broker.nodes[0].ctl("list_queues name leader");
        let line = queues.lines().find(|line| line.starts_with("webhooks.booking")).unwrap();
        load.release();
        self.broker.nodes.iter().position(|node| line.contains(&node.name())).unwrap()
    }

    fn feel(&self, load: &Load) {
        load.finish();
        wait_until("the fault to be felt", || {
            self.gateways.iter().any(|it| it.metric(BROKER_UP) == Some(0.0))
        });
    }

    pub fn settle(&self, load: &Load) {
        load.finish();
        self.gateways[0].wait_until_delivered();
    }
}
