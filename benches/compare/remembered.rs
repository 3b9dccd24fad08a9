//! Hookward with ten million ids remembered and retention at work.

use crate::figures::Figures;
use crate::load::Load;
use crate::ours::{broker_away, in_ms, memory_in_mb, stored};
use crate::support::gateway::Setup;
use crate::support::now;
use crate::{FULL_LOAD, event};

const IDS: i64 = 11_100_000;
/// The oldest, which are all that three rounds can prune.
const WITH_PAYLOADS: i64 = 3 * EXPIRING;
/// The old events came 10 ms apart, and each round this many of them come of age.
const EXPIRING: i64 = 350_000;

pub struct Remembered {
    setup: Setup,
    began: i64,
}

impl Remembered {
    /// Written straight into the store, as delivered events, most of them without payloads. Their
    /// heads and payloads are as large as compressed ones.
    /// Their keys are as random as real ones, but are not those of their ids.
    fn build() -> Self {
        let (setup, began) = (Setup::exactly(&broker_away()).on_sqlite(), now() - 2 * 24 * 3600);
        setup.start().stop();
        let store = rusqlite::Connection::open(setup.path("data/hookward.db")).unwrap();
        store.execute_batch(&format!(
            "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -1000000;
             WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {IDS})
             INSERT INTO events (source, id, type, subject, received_at, traceparent, size, head)
             SELECT 'stripe', printf('evt_%016x', random()), 'payment.succeeded', printf('pi_%016x', random()),
                    {began} * 1000 + n * 10, printf('%55s', ''), 2500, printf('{{\"data\":%170s{{}}}}', '') FROM numbers;
             INSERT INTO deliveries (event, destination, state, due_at, queued_at) SELECT seq, 'rabbitmq', 'delivered', 0, received_at FROM events;
             INSERT INTO payloads (event, is_json, bytes) SELECT seq, 0, zeroblob(500) FROM events WHERE seq <= {WITH_PAYLOADS};
             INSERT INTO lookups SELECT random() >> 16 AS key, seq FROM events, (SELECT 1 UNION SELECT 2) ORDER BY key;
             UPDATE marks SET value = {IDS} WHERE name = 'indexed_through';"
        )).unwrap();
        std::fs::File::open(setup.path("data/hookward.db"))
            .and_then(|file| file.sync_all())
            .unwrap();
        Self { setup, began }
    }
}

pub fn remembered(figures: &mut Figures, kept: &mut Option<Remembered>) {
    let Remembered { setup, began } = kept.get_or_insert_with(Remembered::build);
    let oldest = || setup.count("SELECT min(seq) FROM events");
    let before = oldest();
    let retention = now() - *began - (before + EXPIRING) / 100;
    setup.write("hookward.toml", format!("{}store.retention = '{retention}s'", broker_away()));

    let (start_up, gateway) = in_ms(|| setup.start());
    let run = stored(&gateway, Load::on(gateway.public, FULL_LOAD));
    let pruned = oldest() - before;
    if !(1..EXPIRING).contains(&pruned) {
        return eprintln!(
            "  ten million ids: left out, since retention was not at work throughout"
        );
    }
    figures.add("ten million ids: durable 200s, /s", run.rate());
    figures.add("ten million ids: pruned meanwhile, /s", pruned as f64 / run.took.as_secs_f64());
    figures.add("ten million ids: start-up, ms", start_up);
    let id = run.answers[0].id;
    for (name, query) in [
        ("ten million ids: search by id, ms", format!("id={}", event::event_id(id))),
        ("ten million ids: search by subject, ms", format!("subject={}", event::subject(id))),
    ] {
        let (took, found) = in_ms(|| gateway.list(&format!("events?{query}")));
        assert_eq!(found.len(), 1);
        figures.add(name, took);
    }
    figures.add("ten million ids: memory, MB", memory_in_mb(&gateway, "VmRSS"));
}
