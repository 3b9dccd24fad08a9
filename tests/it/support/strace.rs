//! The system calls of a gateway, in the order in which they began and ended.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fs;

use super::gateway::{Gateway, Setup};
use super::wait_until;

/// A call that another thread interrupts is seen twice: when it starts, and whole when it ends.
pub struct Call<'a> {
    pub thread: &'a str,
    pub text: Cow<'a, str>,
    pub starts: bool,
    pub ends: bool,
}

pub fn start(setup: Setup, options: &[&str]) -> Gateway {
    setup
        .under(&[&["strace", "-D", "-f", "-yy", "-s", "70000", "-o", "trace"], options].concat())
        .start()
}

pub fn stop(mut gateway: Gateway) -> String {
    gateway.stop();
    let (pid, mut trace) = (format!("{} ", gateway.pid()), String::new());
    wait_until("the trace to end", || {
        trace = fs::read_to_string(gateway.setup.path("trace")).unwrap();
        trace
            .lines()
            .rev()
            .take(100)
            .any(|line| line.starts_with(&pid) && line.contains("+++ exited"))
    });
    trace
}

pub fn calls(trace: &str) -> impl Iterator<Item = Call<'_>> {
    let mut unfinished = HashMap::new();
    trace.lines().map(move |line| {
        let (thread, text) = line.split_once(' ').unwrap();
        let text = text.trim_start();
        let (starts, ends) = (!text.starts_with("<... "), !text.ends_with("<unfinished ...>"));
        if !ends {
            unfinished.insert(thread, text);
        }
        let text = match starts {
            true => text.into(),
            false => format!("{}{text}", unfinished.remove(thread).unwrap_or_default()).into(),
        };
        Call { thread, text, starts, ends }
    })
}

/// Both ends of the connection that a call is on, such as `127.0.0.1:80->127.0.0.1:5000`.
pub fn socket_of(call: &str) -> Option<&str> {
    let file = call.split_once('<')?.1;
    file.strip_prefix("TCP:[")?.split(']').next()
}
