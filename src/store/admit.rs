//! Judging a group of requests against what is stored, and against each other.
//!
//! No duplicate can be admitted, because the look-up and the insert share one transaction and no
//! other can touch the same id in between: SQLite has one writer, and on PostgreSQL each id and
//! fingerprint is locked before it is looked up. Copies within the group are found in `Seen`.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use jiff::Timestamp;

use super::backend::{Access, Tx};
use super::duplicates::{self, DuplicateMatch, Found, KeyQuery, Recognised, Seen};
use super::envelopes::Compressed;
use super::outbox::AT_ONCE;
use super::{Result, Store, doubtful};
use crate::model::budgets::{Budgets, Charge};
use crate::model::event::Event;
use crate::model::identity::Verdict;
use crate::model::routing::{self, Route, Routed};
use crate::model::selection::Candidate;
use crate::model::trace;
use crate::support::time;

/// The queries that every event goes through.
#[async_trait]
pub trait Admit {
    /// For each query, the earliest stored event with that key. No other transaction can store an
    /// event with the key until this one ends.
    async fn originals(&mut self, queries: &[KeyQuery<'_>]) -> Result<Vec<Found>>;

    /// Returns each event's sequence number.
    async fn insert(&mut self, events: &[NewEvent<'_>]) -> Result<Vec<i64>>;
}

/// The events of one request, which are stored together or not at all.
pub struct Admission {
    pub events: Arc<[Event]>,
    /// Charged here because only the writer knows, free of races, whether an event is new.
    pub budgets: Option<Arc<Budgets>>,
    pub client: IpAddr,
    pub trace: trace::Context,
    /// Kept so that a request is charged once, however often its group is tried.
    pub charge: OnceLock<Charge>,
    /// Whether the request also goes to an upstream. Its events are then not held for want of a destination.
    pub is_proxied: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Receipt {
    /// What became of each event.
    Judged(Vec<Admitted>),
    OverRate(std::time::Duration),
    /// Signed so long ago that its id may have been pruned: it cannot be told from a replay.
    Forgotten,
    /// Free disk space is below `store.min_free`.
    NoRoom,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Admitted {
    New,
    /// Stored under `id`, and marked as a possible duplicate of the event `first`.
    Marked {
        id: String,
        first: String,
    },
    /// Set aside in the log of refusals.
    Doubtful {
        first: String,
    },
    Duplicate {
        first: String,
    },
}

impl Admitted {
    pub fn is_stored(&self) -> bool {
        matches!(self, Self::New | Self::Marked { .. })
    }

    pub fn is_doubtful(&self) -> bool {
        matches!(self, Self::Doubtful { .. })
    }
}

pub struct NewEvent<'a> {
    pub event: Cow<'a, Event>,
    pub compressed: Cow<'a, Compressed>,
    pub routed: Cow<'a, Routed>,
    pub due_at: Timestamp,
    pub queued_at: Timestamp,
    pub trace: trace::Context,
}

impl Admission {
    /// For events that Hookward itself is the source of.
    pub fn own(events: Vec<Event>) -> Self {
        let (client, trace) = (Ipv4Addr::UNSPECIFIED.into(), trace::Context::new(true));
        Self {
            events: events.into(),
            budgets: None,
            client,
            trace,
            charge: OnceLock::new(),
            is_proxied: false,
        }
    }

    pub(super) fn count_keys(&self) -> usize {
        self.events.iter().map(duplicates::count_keys).sum()
    }

    fn route(&self, routes: &[Route], event: &Event) -> Routed {
        match self.is_proxied && routes.is_empty() {
            true => Routed::default(),
            false => routing::route(routes, &Candidate::of(event)),
        }
    }
}

/// An admission with the work done that needs no transaction. That work is done on the request's own
/// thread, since every request has to share the writer's.
pub struct Prepared {
    pub admission: Admission,
    /// One for each event.
    compressed: Vec<Compressed>,
    /// The routes that were known, and where they send each event.
    routed: Option<(Arc<[Route]>, Vec<Routed>)>,
}

impl Prepared {
    /// Where the event at `place` goes. It is routed again if the routes have changed.
    fn routed(&self, place: usize, routes: &Arc<[Route]>) -> Cow<'_, Routed> {
        match &self.routed {
            Some((used, routed)) if Arc::ptr_eq(used, routes) => Cow::Borrowed(&routed[place]),
            _ => Cow::Owned(self.admission.route(routes, &self.admission.events[place])),
        }
    }
}

impl Store {
    pub(super) fn prepare(&self, admission: Admission) -> Prepared {
        let events = || admission.events.iter();
        let compressed = events().map(|event| self.compress(event)).collect();
        let routed = self.last_routes().map(|routes| {
            let routed = events().map(|event| admission.route(&routes, event)).collect();
            (routes, routed)
        });
        Prepared { admission, compressed, routed }
    }

    fn compress(&self, event: &Event) -> Compressed {
        Compressed::of(&event.envelope, self.0.backend.compression())
    }

    /// Commits the group, and returns a receipt for each request. A request gets none, and is left
    /// as it was, if another gateway is storing one of its events just now.
    pub(super) async fn admit_all(
        &self,
        group: &[Prepared],
        has_room: bool,
    ) -> Result<Vec<Option<Receipt>>> {
        let mut tx = self.0.backend.begin(Access::Admit).await?;
        let events: Vec<&Event> = group.iter().flat_map(|it| &*it.admission.events).collect();
        let mut in_store = duplicates::recognise(&mut *tx, &events).await?.into_iter();
        // Read no earlier than the duplicate look-up, so that `forgotten_through` covers any id that the
        // look-up missed because it had just been pruned.
        let (routes, forgotten_through) = self.routes_and_horizon(&mut *tx).await?;

        let (mut seen, mut copies_within) = (Seen::default(), Vec::new());
        let (mut new_events, mut receipts) = (Vec::new(), Vec::new());
        let queued_at = Timestamp::now();
        for prepared @ Prepared { admission, .. } in group {
            let recognised = Vec::from_iter(in_store.by_ref().take(admission.events.len()));
            if recognised.iter().any(|it| matches!(it, Recognised::Undecided)) {
                receipts.push(None);
                continue;
            }
            let (mut in_request, mut judged) = (Seen::default(), Vec::new());
            let is_batch = admission.events.len() > 1;
            for (event, recognised) in admission.events.iter().zip(recognised) {
                let stored = if let Recognised::Like(it) = recognised { Some(it) } else { None };
                let within = DuplicateMatch::strongest(seen.find(event), in_request.find(event));
                copies_within.extend(within.is_some().then_some(event));
                let matched = DuplicateMatch::strongest(within, stored);
                if is_batch && matched.as_ref().is_none_or(|it| it.verdict == Verdict::Keep) {
                    in_request.add(event);
                }
                judged.push((event, matched));
            }
            let due_at =
                match self.permit(admission, &mut judged, forgotten_through, has_room).await? {
                    Ok(due_at) => due_at,
                    Err(refusal) => {
                        receipts.push(Some(refusal));
                        continue;
                    }
                };
            let mut outcomes = Vec::new();
            let trace = admission.trace;
            let mut add = |event, compressed, routed| {
                new_events.push(NewEvent { event, compressed, routed, due_at, queued_at, trace });
            };
            for (place, (event, matched)) in judged.into_iter().enumerate() {
                let admitted = match matched {
                    None => {
                        let compressed = Cow::Borrowed(&prepared.compressed[place]);
                        add(Cow::Borrowed(event), compressed, prepared.routed(place, &routes));
                        Admitted::New
                    }
                    Some(DuplicateMatch { verdict: Verdict::Keep, first }) => {
                        let shares_its_id = event.identity.same_id == Verdict::Keep;
                        let marked = event.as_possible_duplicate_of(&first, shares_its_id);
                        let (id, compressed) = (marked.id.clone(), self.compress(&marked));
                        let routed = admission.route(&routes, &marked);
                        add(Cow::Owned(marked), Cow::Owned(compressed), Cow::Owned(routed));
                        Admitted::Marked { id, first }
                    }
                    Some(DuplicateMatch { verdict: Verdict::Doubtful, first }) => {
                        doubtful::set_aside(&mut *tx, event, &first, admission.client).await?;
                        Admitted::Doubtful { first }
                    }
                    Some(DuplicateMatch { verdict: Verdict::Duplicate, first }) => {
                        Admitted::Duplicate { first }
                    }
                };
                if admitted.is_stored() {
                    seen.add(event);
                }
                outcomes.push(admitted);
            }
            receipts.push(Some(Receipt::Judged(outcomes)));
        }

        let numbers = self.store_and_commit(tx, &new_events, &copies_within).await?;
        let stored = Vec::from_iter(numbers.into_iter().zip(new_events));
        self.0.watcher.get().inspect(|watcher| watcher.events_added(&stored));
        Ok(receipts)
    }

    /// Returns each new event's sequence number. `copies_within` repeat another event of this group.
    async fn store_and_commit(
        &self,
        mut tx: Box<dyn Tx + '_>,
        new_events: &[NewEvent<'_>],
        copies_within: &[&Event],
    ) -> Result<Vec<i64>> {
        if new_events.is_empty() {
            return tx.commit().await.map(|()| Vec::new());
        }
        if copies_within.is_empty() && new_events.iter().all(|it| it.routed.undecided.is_empty()) {
            return tx.insert_and_commit(new_events).await;
        }
        let numbers = tx.insert(new_events).await?;
        for (seq, new) in numbers.iter().zip(new_events) {
            self.park_undecided(&mut *tx, *seq, &new.routed.undecided, new.queued_at).await?;
        }
        // Now that the first copies are stored, this records the repeats' signed times and
        // fingerprints against them.
        duplicates::recognise(&mut *tx, copies_within).await?;
        tx.commit().await.map(|()| numbers)
    }

    /// When the request's new events are due, or why it is refused.
    async fn permit(
        &self,
        admission: &Admission,
        judged: &mut [(&Event, Option<DuplicateMatch>)],
        forgotten_through: Timestamp,
        has_room: bool,
    ) -> Result<std::result::Result<Timestamp, Receipt>> {
        let verdicts = judged.iter().map(|(event, it)| (it.as_ref().map(|it| it.verdict), *event));
        let Some((weakest, event)) = verdicts.min_by_key(|it| it.0) else { return Ok(Ok(AT_ONCE)) };
        let charge = match (weakest, admission.budgets.as_deref()) {
            (Some(Verdict::Duplicate), _) => Charge::Paid,
            (None | Some(Verdict::Keep), _)
                if event.signed_at.is_some_and(|at| at <= forgotten_through) =>
            {
                return Ok(Err(Receipt::Forgotten));
            }
            _ if !has_room => return Ok(Err(Receipt::NoRoom)),
            (_, None) | (Some(Verdict::Doubtful), _) => Charge::Paid,
            (None, Some(budgets)) => match admission.charge.get() {
                Some(charge) => *charge,
                None => {
                    let charge = self.0.backend.charge(&event.source, budgets).await?;
                    *admission.charge.get_or_init(|| charge)
                }
            },
            // Anyone who has captured a request can send possible duplicates without end, so these
            // have their own budget. Over it they are set aside as doubtful, in the log of
            // refusals, whose size is bounded.
            (Some(Verdict::Keep), Some(budgets)) => {
                if !budgets.charge_possible_duplicate() {
                    let all = judged.iter_mut().filter_map(|(_, matched)| matched.as_mut());
                    all.for_each(|it| it.verdict = it.verdict.max(Verdict::Doubtful));
                }
                Charge::Paid
            }
        };
        Ok(match charge {
            Charge::Paid => Ok(AT_ONCE),
            Charge::Deferred(wait) => Ok(time::after(Timestamp::now(), wait)),
            Charge::Refused(wait) => Err(Receipt::OverRate(wait)),
        })
    }
}
