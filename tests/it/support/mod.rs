//! The real executable, real servers, and ways to wait for them.

mod api;
pub mod broker;
pub mod browser;
pub mod certificates;
pub mod endpoint;
pub mod gateway;
pub mod http;
pub mod localstripe;
pub mod node_handlers;
pub mod oracles;
pub mod postgres;
pub mod process;
pub mod relay;
pub mod rig;
pub mod senders;
mod stored;
pub mod strace;

use std::thread::sleep;
use std::time::{Duration, Instant};

/// Polls until `probe` gives something. The deadline is for failures, so it can be generous.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(started.elapsed() < Duration::from_mins(2), "gave up waiting for {what}");
        sleep((started.elapsed() / 10).clamp(Duration::from_millis(2), Duration::from_millis(100)));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

pub fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

pub fn in_repository(path: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}
