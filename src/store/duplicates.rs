//! Finding an earlier event that matches a new one, in the store or in the same group commit.

use std::collections::HashMap;

use jiff::Timestamp;

use super::backend::Tx;
use super::sql::{Row, params};
use super::{Error, Result, envelopes};
use crate::model::event::Event;
use crate::model::identity::{FormerKey, Verdict};
use crate::support::time;

/// A look-up of the stored event that has this source and key.
pub struct KeyQuery<'a> {
    pub source: &'a str,
    pub key: Key<'a>,
    /// Events received before this do not match. Applies only to a fingerprint.
    pub since: Timestamp,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Key<'a> {
    Id(&'a str),
    Fingerprint([u8; 16]),
}

/// The earliest stored event that answers a [`KeyQuery`].
pub struct Original {
    seq: i64,
    id: String,
    signed_at: Option<Timestamp>,
}

/// A match between a new event and an earlier one.
pub struct DuplicateMatch {
    pub verdict: Verdict,
    /// The id of the event that came first.
    pub first: String,
}

/// The keys of events that are about to be stored, each with its event's id.
#[derive(Default)]
pub struct Seen<'a>(HashMap<(&'a str, Key<'a>), &'a str>);

/// The answer to a [`KeyQuery`].
pub enum Found {
    Nothing,
    Original(Original),
    /// Another gateway is storing an event with this key just now.
    Locked,
}

/// What the store knows of one event.
pub enum Recognised {
    New,
    Like(DuplicateMatch),
    /// One of its keys is [`Found::Locked`], so it must be asked about again.
    Undecided,
}

impl Found {
    /// From the columns `seq`, `id` and `signed_at`, which are null if nothing was found.
    pub fn read(row: &mut Row) -> Result<Self> {
        let (seq, id, signed_at) = (row.next::<Option<_>>()?, row.next()?, row.next()?);
        Ok(seq
            .zip(id)
            .map_or(Self::Nothing, |(seq, id)| Self::Original(Original { seq, id, signed_at })))
    }

    fn original(&self) -> Option<&Original> {
        if let Self::Original(original) = self { Some(original) } else { None }
    }
}

impl DuplicateMatch {
    pub fn strongest(one: Option<Self>, other: Option<Self>) -> Option<Self> {
        one.into_iter().chain(other).max_by_key(|it| it.verdict)
    }
}

impl<'a> Seen<'a> {
    pub fn add(&mut self, event: &'a Event) {
        keys(event)
            .for_each(|(key, _)| _ = self.0.entry((&event.source, key)).or_insert(&event.id));
    }

    pub fn find(&self, event: &Event) -> Option<DuplicateMatch> {
        let found = keys(event).filter_map(|(key, verdict)| {
            Some(DuplicateMatch {
                verdict,
                first: (*self.0.get(&(&*event.source, key))?).to_owned(),
            })
        });
        found.max_by_key(|matched| matched.verdict)
    }
}

/// The keys that an event is stored under, and what finding each would mean.
fn keys(event: &Event) -> impl Iterator<Item = (Key<'_>, Verdict)> {
    let fingerprint =
        event.identity.fingerprint.map(|it| (Key::Fingerprint(it.digest), it.verdict));
    std::iter::once((Key::Id(&event.id), event.identity.same_id)).chain(fingerprint)
}

/// A query for each of the event's keys, and then one for each former key.
fn queries(event: &Event) -> impl Iterator<Item = KeyQuery<'_>> {
    let former = event.identity.former.iter().map(|key| match key {
        FormerKey::Id(id) | FormerKey::GuessedId(id) | FormerKey::BareDigest(id) => Key::Id(id),
        FormerKey::Fingerprint(digest) => Key::Fingerprint(*digest),
    });
    let counts_for = event.identity.fingerprint.and_then(|it| it.counts_for);
    let since = counts_for.map_or(Timestamp::MIN, |span| time::before(event.received_at, span));
    let keys = keys(event).map(|(key, _)| key).chain(former);
    keys.map(move |key| KeyQuery { source: &event.source, key, since })
}

pub fn count_keys(event: &Event) -> usize {
    keys(event).count() + event.identity.former.len()
}

/// Looks each event up in the store. Each match is also recorded by `remember_copy`.
pub async fn recognise(tx: &mut (dyn Tx + '_), events: &[&Event]) -> Result<Vec<Recognised>> {
    if events.is_empty() {
        return Ok(Vec::new());
    }
    let queries = Vec::from_iter(events.iter().flat_map(|event| queries(event)));
    let (answers, mut recognised) = (tx.originals(&queries).await?, Vec::new());
    let mut rest = &answers[..];
    for event in events {
        let own = rest.split_off(..count_keys(event)).ok_or(Error::Unavailable)?;
        recognised.push(match own {
            _ if own.iter().all(|it| matches!(it, Found::Nothing)) => Recognised::New,
            _ if own.iter().any(|it| matches!(it, Found::Locked)) => Recognised::Undecided,
            _ => strongest_match(tx, event, own).await?.map_or(Recognised::New, Recognised::Like),
        });
    }
    Ok(recognised)
}

/// `answers` are those to the event's `queries`.
async fn strongest_match(
    tx: &mut (dyn Tx + '_),
    event: &Event,
    answers: &[Found],
) -> Result<Option<DuplicateMatch>> {
    let (mut originals, same_id) = (answers.iter().map(Found::original), event.identity.same_id);
    let current =
        keys(event).zip(&mut originals).filter_map(|((_, verdict), it)| Some((verdict, it?)));
    let mut found = current.max_by_key(|(verdict, _)| *verdict);
    for (key, original) in event.identity.former.iter().zip(originals) {
        let Some(original) = original else { continue };
        let verdict = match key {
            FormerKey::Id(_) | FormerKey::Fingerprint(_) => Some(same_id),
            FormerKey::GuessedId(_) => match has_same_payload(tx, original, event).await? {
                Some(is_same) => is_same.then_some(same_id),
                None => Some(Verdict::Doubtful),
            },
            FormerKey::BareDigest(_) => {
                (found.is_none() && !has_fingerprint(tx, original).await?).then_some(same_id)
            }
        };
        if verdict > found.map(|(verdict, _)| verdict) {
            found = verdict.map(|verdict| (verdict, original));
        }
    }
    let Some((verdict, original)) = found else { return Ok(None) };
    remember_copy(tx, original, event, verdict).await?;
    Ok(Some(DuplicateMatch { verdict, first: original.id.clone() }))
}

/// `None` if the original's payload has been erased.
async fn has_same_payload(
    tx: &mut (dyn Tx + '_),
    original: &Original,
    event: &Event,
) -> Result<Option<bool>> {
    let stored = envelopes::bodies(tx, &[original.seq]).await?.pop();
    Ok(stored.map(|(_, body)| body.bytes() == event.envelope.body.bytes()))
}

async fn has_fingerprint(tx: &mut (dyn Tx + '_), original: &Original) -> Result<bool> {
    let sql = "SELECT event FROM fingerprints WHERE event = ?1 LIMIT 1";
    Ok(tx.value::<i64>(sql, params![original.seq]).await?.is_some())
}

/// Records a copy's signed time and fingerprint against the original. A retry may be signed later
/// than the original, or over other bytes, and a replay of the retry must be recognised too.
async fn remember_copy(
    tx: &mut (dyn Tx + '_),
    original: &Original,
    copy: &Event,
    verdict: Verdict,
) -> Result<()> {
    if original.signed_at < copy.signed_at {
        let sql = "UPDATE events SET signed_at = ?2 WHERE seq = ?1";
        tx.execute(sql, params![original.seq, copy.signed_at]).await?;
    }
    // The fingerprint is stored only for a definite duplicate. Otherwise a guess would count as
    // proof next time.
    if let (Some(fingerprint), Verdict::Duplicate) = (copy.identity.fingerprint, verdict) {
        let sql = "INSERT INTO fingerprints VALUES (?1, ?2) ON CONFLICT DO NOTHING";
        tx.execute(sql, params![original.seq, &fingerprint.digest[..]]).await?;
    }
    Ok(())
}
