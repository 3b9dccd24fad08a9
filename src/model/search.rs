//! What an operator can ask about stored events and refusals, and the answers.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::support::time::Moment;

/// Which events. Every condition that is given must hold.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema, clap::Args)]
pub struct Filter {
    /// A booking's, candidate's, payment's, check's or event's id, exactly
    #[arg(long = "ref", value_name = "REF")]
    #[serde(rename = "ref")]
    pub reference: Option<String>,
    /// The source's name
    #[arg(long)]
    pub source: Option<String>,
    /// The event's type, or its start followed by * or #
    #[arg(long = "type", value_name = "TYPE")]
    #[serde(rename = "type")]
    pub kind: Option<String>,
    /// The event's id
    #[arg(long)]
    pub id: Option<String>,
    /// The payment, check or other thing that the event is about
    #[arg(long)]
    pub subject: Option<String>,
    /// The state of the event's deliveries
    #[arg(long)]
    pub status: Option<Status>,
    /// Only events for this destination; `status` then refers to the delivery to it
    #[arg(long)]
    pub destination: Option<String>,
    /// Received at or after this: an RFC 3339 time, a date, or an age like 2h
    #[arg(long, value_name = "TIME")]
    pub since: Option<Moment>,
    /// Received before this
    #[arg(long, value_name = "TIME")]
    pub until: Option<Moment>,
    /// Text that the payload holds, exactly as sent
    #[arg(long = "text", short = 'q', value_name = "TEXT")]
    pub q: Option<String>,
}

/// How a delivery stands. An event has the first of these that any of its deliveries has.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Dead,
    Pending,
    Delivered,
    Discarded,
    /// No destination wanted it
    Unwanted,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Summary {
    #[serde(skip)]
    pub seq: i64,
    pub source: String,
    pub id: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub subject: Option<String>,
    pub received_at: Moment,
    pub status: Status,
    /// Whether the payload is gone.
    pub erased: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct DeliveryState {
    pub destination: String,
    pub state: Status,
    pub attempts: u32,
    /// When it will be tried, if it has to wait.
    pub due_at: Option<Moment>,
    pub tried_at: Option<Moment>,
    /// Why the last attempt failed.
    pub detail: Option<String>,
    /// The queues whose consumers gave up on it. A replay goes to these alone.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub dead_letters: Vec<DeadLetter>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct DeadLetter {
    pub queue: String,
    /// How often the consumer tried.
    pub count: u32,
    /// The consumer's own reason if it gave one, and else the broker's.
    pub reason: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema, clap::Args)]
pub struct RejectionFilter {
    /// The source's name
    #[arg(long)]
    pub source: Option<String>,
    /// The code that the sender was given, such as invalid_signature; or doubtful_duplicate
    #[arg(long)]
    pub code: Option<String>,
    /// One refusal's number
    #[arg(long)]
    pub id: Option<i64>,
    /// Text that the body holds, exactly as sent
    #[arg(long = "text", short = 'q', value_name = "TEXT")]
    pub q: Option<String>,
}

impl DeadLetter {
    /// A delivery's `detail`.
    pub fn describe(all: &[Self]) -> String {
        let each = all.iter().map(|Self { queue, count, reason }| {
            format!("{queue} gave up at try {count}: {reason}")
        });
        Vec::from_iter(each).join("; ")
    }
}

impl DeliveryState {
    /// A consumer's reason may quote the payload.
    pub fn withhold_reasons(&mut self) {
        if !self.dead_letters.is_empty() {
            self.dead_letters
                .iter_mut()
                .for_each(|it| it.reason = "(the reason needs the role operate)".into());
            self.detail = Some(DeadLetter::describe(&self.dead_letters));
        }
    }
}

impl Status {
    pub fn word(self) -> &'static str {
        ["dead", "pending", "delivered", "discarded", "unwanted"][self as usize]
    }
}
