//! Fetching published keys, and keeping them.
//!
//! Anyone can send a request that names a key which does not exist. So that this neither floods the
//! provider nor keeps a real key out:
//!
//! - One fetch runs at a time, in the order asked for, with a pause after each failure.
//! - A client has one place in that line for a key that is new to us, and one for a key that was asked
//!   for before, as by a provider's retry. After a failure that place stays empty for a while.
//! - When the line is full, clients that have sent verified requests still get in.
//! - Only a successful fetch changes what is kept, and a kept key outlasts the provider's outage.

use std::collections::HashMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{CONTENT_TYPE, USER_AGENT};
use indexmap::{IndexMap, IndexSet};
use jiff::Timestamp;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::origin::KeyApi;
use super::public_key;
use crate::model::budgets::subscriber;
use crate::net::client::Client;
use crate::provider::Encoding;
use crate::provider::verify::VerifyError;
use crate::support::json::Json;
use crate::support::secret::Secret;
use crate::support::sha256;

const FETCH_WITHIN: Duration = Duration::from_secs(4);
/// A request waits no longer for its key. The fetch goes on, for the provider's retry.
const WAIT_FOR: Duration = Duration::from_secs(5);
const FRESH_FOR: Duration = Duration::from_hours(1);
/// How long a key serves while it cannot be fetched again.
const USABLE_FOR: Duration = Duration::from_hours(24);
/// The least time between two fetches of one document, and between two failures of one client.
const AGAIN_AFTER: Duration = Duration::from_secs(5);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(200);
/// How long `status` mentions a failed fetch that no other has followed.
const FAILURE_SHOWN_FOR: Duration = Duration::from_hours(1);
const MAX_DOCUMENT: usize = 256 << 10;
const MAX_KEPT: usize = 256;
const MAX_WAITING: usize = 64;
const MAX_REMEMBERED: usize = 4096;

pub struct Wanted {
    pub url: String,
    pub document: Document,
}

pub enum Document {
    Jwks { key_id: String },
    Certificate,
    Api { body: Secret, api: KeyApi },
}

type Name = [u8; 32];
/// A client, and whether the key was asked for before.
type Place = (IpAddr, bool);

#[derive(Debug, Default)]
pub struct KeyCache {
    state: Mutex<State>,
    /// tokio's lock is granted in the order asked for.
    line: tokio::sync::Mutex<()>,
}

#[derive(Debug, Default)]
struct State {
    kept: IndexMap<Name, Kept>,
    /// Each token is cancelled when its fetch ends.
    waiting: HashMap<Name, CancellationToken>,
    /// The documents that were asked for lately, each with the end of its latest fetch.
    asked: IndexMap<Name, Option<Instant>>,
    /// The places that are taken, each until a time, or until its fetch ends.
    taken: HashMap<Place, Option<Instant>>,
    verified_clients: IndexSet<IpAddr>,
    last_failure: Option<String>,
    /// When the latest fetch ended, if it failed.
    failed_at: Option<Instant>,
}

#[derive(Debug)]
struct Kept {
    keys: Vec<Key>,
    at: Instant,
}

#[derive(Debug)]
struct Key {
    id: Option<String>,
    bytes: Vec<u8>,
    valid: RangeInclusive<Timestamp>,
}

impl KeyCache {
    pub fn keys(&self, wanted: &Wanted, now: Timestamp) -> Result<Vec<Vec<u8>>, VerifyError> {
        let state = self.state.lock();
        let kept = state.usable(wanted).ok_or(VerifyError::KeyUnavailable)?;
        // A list that is older than this would have been fetched again, if that had been possible.
        if !kept.answers(wanted) && kept.at.elapsed() > AGAIN_AFTER * 2 {
            return Err(VerifyError::KeyUnavailable);
        }
        let fitting = kept
            .keys
            .iter()
            .filter(|key| key.id.as_deref() == wanted.id_in_list() && key.valid.contains(&now));
        Ok(fitting.map(|key| key.bytes.clone()).collect())
    }

    pub fn note_verified(&self, client: IpAddr) {
        let clients = &mut self.state.lock().verified_clients;
        if clients.insert(subscriber(client)) && clients.len() > MAX_REMEMBERED {
            clients.drain(..MAX_REMEMBERED / 2);
        }
    }

    pub fn last_failure(&self) -> Option<String> {
        self.state.lock().last_failure.clone()
    }

    /// Why the latest fetch failed, if it did and that was lately.
    pub fn trouble(&self) -> Option<String> {
        let state = self.state.lock();
        state.failed_at.filter(|at| at.elapsed() < FAILURE_SHOWN_FOR)?;
        state.last_failure.clone()
    }

    /// Returns once the key is at hand, or cannot be had now. An old key is used while it is refreshed.
    pub async fn ensure(self: &Arc<Self>, wanted: Wanted, client: IpAddr, source: &Arc<str>) {
        let fetched = {
            let mut state = self.state.lock();
            let age =
                state.usable(&wanted).filter(|it| it.answers(&wanted)).map(|it| it.at.elapsed());
            if age.is_some_and(|age| age < FRESH_FOR) {
                return;
            }
            let name = wanted.name();
            // No request chooses the URL of a list, or of a key that is kept already.
            let is_chosen_by_client = age.is_none() && wanted.id_in_list().is_none();
            if let Some(place) = state.join_line(name, subscriber(client), is_chosen_by_client) {
                tokio::spawn(Arc::clone(self).fetch_in_turn(wanted, place, Arc::clone(source)));
            }
            state.waiting.get(&name).cloned().filter(|_| age.is_none())
        };
        if let Some(fetched) = fetched {
            let _ = timeout(WAIT_FOR, fetched.cancelled()).await;
        }
    }

    async fn fetch_in_turn(
        self: Arc<Self>,
        wanted: Wanted,
        place: Option<Place>,
        source: Arc<str>,
    ) {
        let (_turn, name) = (self.line.lock().await, wanted.name());
        let result = wanted.fetch().await;
        let has_failed = result.is_err();
        if let Err(error) = &result {
            warn!(
                source = &*source,
                error, "cannot fetch a provider's key; requests that need it get 503"
            );
        }
        self.state.lock().conclude(name, place, result);
        if has_failed {
            sleep(PAUSE_AFTER_FAILURE).await;
        }
    }
}

impl State {
    fn usable(&self, wanted: &Wanted) -> Option<&Kept> {
        self.kept.get(&wanted.name()).filter(|kept| kept.at.elapsed() < USABLE_FOR)
    }

    /// `None` if no fetch is to be started. Otherwise holds the client's place, if it needs one.
    fn join_line(
        &mut self,
        name: Name,
        client: IpAddr,
        needs_place: bool,
    ) -> Option<Option<Place>> {
        let before = self.asked.get(&name).copied();
        if before.is_none() {
            if self.asked.len() >= MAX_REMEMBERED {
                self.asked.drain(..MAX_REMEMBERED / 2);
            }
            self.asked.insert(name, None);
        }
        let fetched_at = before.flatten().max(self.kept.get(&name).map(|it| it.at));
        if self.waiting.contains_key(&name)
            || fetched_at.is_some_and(|at| at.elapsed() < AGAIN_AFTER)
        {
            return None;
        }
        let place = needs_place.then_some((client, before.is_some()));
        if let Some(place) = place {
            self.taken.retain(|_, until| until.is_none_or(|until| Instant::now() < until));
            let is_full =
                self.waiting.len() >= MAX_WAITING && !self.verified_clients.contains(&client);
            if is_full || self.taken.contains_key(&place) {
                return None;
            }
            self.taken.insert(place, None);
        }
        self.waiting.insert(name, CancellationToken::new());
        Some(place)
    }

    fn conclude(&mut self, name: Name, place: Option<Place>, result: Result<Vec<Key>, String>) {
        let now = Instant::now();
        self.asked.insert(name, Some(now));
        self.taken.extend(
            place.map(|it| (it, Some(if result.is_ok() { now } else { now + AGAIN_AFTER }))),
        );
        self.failed_at = result.is_err().then_some(now);
        match result {
            Ok(keys) => {
                self.kept.shift_remove(&name);
                self.kept.insert(name, Kept { keys, at: now });
                self.kept.drain(..self.kept.len().saturating_sub(MAX_KEPT));
            }
            Err(error) => self.last_failure = Some(error),
        }
        self.waiting.remove(&name).inspect(CancellationToken::cancel);
    }
}

impl Kept {
    fn answers(&self, wanted: &Wanted) -> bool {
        wanted
            .id_in_list()
            .is_none_or(|id| self.keys.iter().any(|key| key.id.as_deref() == Some(id)))
    }
}

impl Wanted {
    fn name(&self) -> Name {
        // The body holds the key's id and the login, so a corrected login is tried at once.
        let body =
            if let Document::Api { body, .. } = &self.document { body.expose() } else { b"" };
        sha256(&[self.url.as_bytes(), b"\n", body])
    }

    /// The key's id, if the document holds several keys.
    fn id_in_list(&self) -> Option<&str> {
        if let Document::Jwks { key_id } = &self.document { Some(key_id) } else { None }
    }

    async fn fetch(&self) -> Result<Vec<Key>, String> {
        let head = http::Request::builder().uri(&self.url).header(USER_AGENT, "Hookward");
        let request = match &self.document {
            Document::Api { body, .. } => head
                .method("POST")
                .header(CONTENT_TYPE, "application/json")
                .body(body.expose().to_vec().into()),
            Document::Jwks { .. } | Document::Certificate => head.body(Default::default()),
        };
        let answer =
            Client::to_provider(&self.url, FETCH_WITHIN).fetch(request, MAX_DOCUMENT).await;
        match answer.map_err(|error| error.to_string())? {
            answer if answer.status.is_success() => self
                .read(&String::from_utf8_lossy(&answer.body))
                .ok_or_else(|| "the answer holds no key".into()),
            answer => Err(format!("the provider answered {}", answer.status)),
        }
    }

    fn read(&self, text: &str) -> Option<Vec<Key>> {
        let of_jwk = |id, jwk: Value| {
            Some(Key {
                id,
                bytes: public_key::from_jwk(&jwk)?,
                valid: Timestamp::MIN..=Timestamp::MAX,
            })
        };
        match &self.document {
            Document::Jwks { .. } => {
                let set: Value = serde_json::from_str(text).ok()?;
                let keys = set["keys"]
                    .as_array()?
                    .iter()
                    .filter_map(|jwk| of_jwk(Some(jwk["kid"].as_str()?.into()), jwk.clone()));
                Some(keys.collect())
            }
            Document::Certificate => {
                let (bytes, valid) = public_key::from_certificate(
                    &Encoding::Base64.decode(&public_key::without_armor(text))?,
                )?;
                Some(vec![Key { id: None, bytes, valid }])
            }
            Document::Api { api, .. } => {
                let jwk: Value =
                    serde_json::from_str(Json::parse(text).ok()?.get(&api.key)?.raw()).ok()?;
                let is_retired = api.retired_if.as_ref().is_some_and(|field| !jwk[field].is_null());
                if is_retired { Some(Vec::new()) } else { Some(vec![of_jwk(None, jwk)?]) }
            }
        }
    }
}
