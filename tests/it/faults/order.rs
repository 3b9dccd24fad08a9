//! An HTTP destination with `order_by`, which fails some events once and watches their order.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};

use serde_json::Value;

use crate::forwarding::app;
use crate::support::endpoint::{Endpoint, answer};

const FAIL_ONE_IN: usize = 50;

pub struct OrderWatch {
    endpoint: Endpoint,
    seen: Arc<Mutex<Seen>>,
}

#[derive(Default)]
struct Seen {
    failed: HashSet<usize>,
    accepted: HashSet<usize>,
    /// Each subject has one sender, whose events have rising numbers.
    highest: HashMap<String, usize>,
    overtaken: usize,
}

impl OrderWatch {
    pub fn start() -> Self {
        let (endpoint, seen) = (Endpoint::start(), Arc::<Mutex<Seen>>::default());
        let shared = Arc::clone(&seen);
        endpoint.answers(move |request| {
            let event: Value = serde_json::from_slice(&request.body).unwrap();
            let (number, mut seen) =
                (event["id"].as_str().unwrap().parse().unwrap(), shared.lock().unwrap());
            if number % FAIL_ONE_IN == 0 && seen.failed.insert(number) {
                return answer("503 Service Unavailable");
            }
            if seen.accepted.insert(number) {
                let before = seen.highest.insert(event["subject"].to_string(), number);
                seen.overtaken += usize::from(before > Some(number));
            }
            answer("200 OK")
        });
        Self { endpoint, seen }
    }

    pub fn destination(&self) -> String {
        app(
            "ordered",
            &self.endpoint.url,
            "order_by = 'subject'\nconcurrency = 32\nretry_schedule = ['50ms', '1s', '1s', '1s']",
        )
    }

    /// It must have accepted `count` events, and none after a later one about the same subject.
    #[track_caller]
    pub fn has_in_order(&self, count: usize) {
        self.endpoint.forget();
        let seen = self.seen.lock().unwrap();
        assert_eq!((seen.accepted.len(), seen.overtaken), (count, 0), "accepted and overtaken");
    }
}
