//! The measurements of all rounds, and the report.

use indexmap::IndexMap;

/// Each comparison: what is divided by what.
const RATIOS: &[(&str, &str)] = &[
    ("Hookward: to the queue, /s", "Node handler: to the queue, /s"),
    ("Hookward: durable 200s, /s", "ceiling: durable 200s, /s"),
    ("Hookward: durable 200s, /s", "qhook: durable 200s, /s"),
    ("Hookward: p99 of the answer, ms", "Node handler: p99 of the answer, ms"),
    ("ten million ids: durable 200s, /s", "Hookward: durable 200s, /s"),
    ("Hookward on PostgreSQL: to the queue, /s", "Node handler: to the queue, /s"),
    ("Hookward: kept for an event, bytes", "an event's body, bytes"),
    ("Hookward on PostgreSQL: kept for an event, bytes", "an event's body, bytes"),
    ("Hookward: a TLS connection each, /s", "Node handler: a TLS connection each, /s"),
    ("HTTP, database 3 ms away: /s", "HTTP, database next door: /s"),
    ("broker 10 ms away, three gateways: /s", "broker 10 ms away, one gateway: /s"),
    ("through the proxy at 200/s: p99, ms", "straight to a handler at 200/s: p99, ms"),
    ("200 KB body: ms each", "20 KB body: ms each"),
    ("2 MB body: ms each", "200 KB body: ms each"),
];

#[derive(Default)]
pub struct Figures {
    /// The round that is running, counted from 1.
    pub round: usize,
    values: IndexMap<String, Vec<f64>>,
}

impl Figures {
    pub fn add(&mut self, name: impl Into<String>, value: f64) {
        let name = name.into();
        eprintln!("  {name}: {value:.1}");
        self.values.entry(name).or_default().push(value);
    }

    fn median(&self, name: &str) -> Option<f64> {
        let mut values = self.values.get(name)?.clone();
        values.sort_by(f64::total_cmp);
        Some(values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]))
    }

    pub fn print(&self) {
        let show = |value: f64| format!("{value:.*}", if value < 100.0 { 1 } else { 0 });
        println!("\n| Measure | Median | Rounds |\n|---|---|---|");
        for (name, values) in &self.values {
            let rounds = Vec::from_iter(values.iter().copied().map(show)).join(", ");
            println!("| {name} | {} | {rounds} |", self.median(name).map(show).unwrap_or_default());
        }
        println!("\n| This | Over this | Ratio |\n|---|---|---|");
        let of_baselines = Vec::from_iter(self.values.keys().filter_map(|name| {
            Some((format!("Hookward{}", name.strip_prefix("baseline")?), name.as_str()))
        }));
        let of_baselines = of_baselines.iter().map(|(ours, theirs)| (ours.as_str(), *theirs));
        for (top, bottom) in RATIOS.iter().copied().chain(of_baselines) {
            if let Some((a, b)) = self.median(top).zip(self.median(bottom)) {
                println!("| {top} | {bottom} | {:.2} |", a / b);
            }
        }
    }
}
