//! Which destinations an event is owed to.

use std::sync::Arc;

use super::expression::Undecided;
use super::selection::{Candidate, Selection};

/// The placeholder destination that holds events while none is configured. No real destination can
/// have this name.
pub const HELD: &str = "(held)";

#[derive(Clone, Debug)]
pub struct Route {
    pub destination: Arc<str>,
    pub selection: Selection,
    /// Whether an event waits for earlier ones with the same subject.
    pub is_ordered: bool,
}

#[derive(Clone, Default)]
pub struct Routed {
    pub destinations: Vec<Arc<str>>,
    /// Those of `destinations` that keep order.
    pub ordered: Vec<Arc<str>>,
    /// The destinations whose `when` gave no answer. The event is dead there, so that it is seen and can be replayed.
    pub undecided: Vec<(Arc<str>, Undecided)>,
}

pub fn route(routes: &[Route], event: &Candidate<'_>) -> Routed {
    let mut routed = Routed::default();
    if routes.is_empty() {
        routed.destinations.push(HELD.into());
    }
    for Route { destination, selection, is_ordered } in routes {
        match selection.takes(event) {
            Ok(false) => {}
            Ok(true) => {
                routed.destinations.push(Arc::clone(destination));
                routed.ordered.extend(is_ordered.then(|| Arc::clone(destination)));
            }
            Err(cause) => routed.undecided.push((Arc::clone(destination), cause)),
        }
    }
    routed
}

/// The name under which a proxy source's attempts and failures of `when` are kept.
pub fn proxy_of(source: &str) -> String {
    format!("proxy:{source}")
}
