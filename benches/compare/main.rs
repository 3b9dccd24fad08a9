//! Hookward and its peers, in turn, under the same load. `docs/design/performance.md` has the method.
//!
//! Arguments name the parts to run; `ROUNDS` in the environment sets how often, and `BASELINE`
//! names another executable to compare with.

mod ceiling;
mod distance;
mod event;
mod figures;
mod load;
mod machine;
mod ours;
mod peers;
mod proxy;
mod queue;
mod remembered;
#[path = "../../tests/it/support/mod.rs"]
#[expect(dead_code, reason = "the tests use the rest")]
mod support;
mod tls;

use std::time::Duration;

use figures::Figures;

/// The gateway's, so that the ceiling has it too.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Enough for the store to write out its gathered keys, which a shorter run would get for free.
const FULL_LOAD: usize = 250_000;
const STEADY_LOAD: usize = 10_000;
const STEADY_PACE: Duration = Duration::from_millis(1);

type Part<'a> = &'a mut dyn FnMut(&mut Figures);

fn main() {
    let arguments: Vec<_> =
        std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    if let [command, address, file] = &arguments[..]
        && command == "serve-ceiling"
    {
        ceiling::serve(address, file);
    }
    let (mut figures, mut backlog, mut remembered) = (Figures::default(), None, None);
    let mut parts: [(&str, Part<'_>); _] = [
        ("node", &mut peers::node),
        ("sqlite", &mut ours::sqlite),
        ("postgres", &mut ours::postgres),
        ("tls", &mut tls::tls),
        ("far-database", &mut distance::far_database),
        ("far-broker", &mut distance::far_broker),
        ("steady", &mut ours::steady),
        ("broker", &mut peers::broker),
        ("proxy", &mut proxy::proxy),
        ("qhook", &mut peers::qhook),
        ("ceiling", &mut peers::ceiling),
        ("durable", &mut ours::durable),
        ("remembered", &mut |figures| remembered::remembered(figures, &mut remembered)),
        ("backlog", &mut |figures| ours::backlog(figures, &mut backlog)),
        ("sizes", &mut ours::sizes),
    ];
    let names = parts.each_ref().map(|(name, _)| *name);
    assert!(arguments.iter().all(|it| names.contains(&&**it)), "the parts are {names:?}");
    // Two builds take turns to go first, so they need an even number.
    let usual_rounds = if std::env::var("BASELINE").is_ok() { 4 } else { 3 };
    for round in 1..=std::env::var("ROUNDS").map_or(usual_rounds, |it| it.parse().unwrap()) {
        eprintln!("round {round}");
        figures.round = round;
        for (name, part) in &mut parts {
            if arguments.is_empty() || arguments.iter().any(|wanted| wanted == name) {
                machine::settle();
                part(&mut figures);
            }
        }
    }
    figures.print();
}
