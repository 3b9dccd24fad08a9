//! An event's head and payload, to and from the columns that hold them.

use tracing::error;

use super::Result;
use super::backend::Tx;
use super::compression::{HEADS, PAYLOADS};
use super::sql::{Row, params};
use crate::model::event::{AsSent, Body, Envelope};

/// The two flags in the column `payloads.is_json`. The second has no column of its own because
/// SQLite reads a whole table when a column is added, which would make an upgrade take very long.
const JSON: i64 = 1;
pub const COMPRESSED: i64 = 2;

/// What a backend stores compressed.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Compression {
    Nothing,
    Payloads,
    PayloadsAndHeads,
}

/// The compressed parts of an envelope. A part that is `None` is stored as it is.
#[derive(Clone)]
pub struct Compressed {
    pub head: Option<Vec<u8>>,
    body: Option<Vec<u8>>,
    sent_bytes: Option<Vec<u8>>,
}

/// A row of `payloads`, without its key.
pub struct PayloadRow<'a> {
    pub flags: i64,
    pub bytes: &'a [u8],
    pub sent_bytes: Option<&'a [u8]>,
    pub sent_type: Option<&'a str>,
}

impl Compressed {
    pub fn of(envelope: &Envelope, compression: Compression) -> Self {
        let payload =
            |bytes| (compression >= Compression::Payloads).then(|| PAYLOADS.compress(bytes));
        let with_head = compression == Compression::PayloadsAndHeads;
        Self {
            head: with_head.then(|| HEADS.compress(envelope.head.as_bytes())),
            body: payload(envelope.body.bytes()),
            sent_bytes: envelope.sent_bytes().and_then(payload),
        }
    }

    pub fn payload_row<'a>(&'a self, envelope: &'a Envelope) -> PayloadRow<'a> {
        let json = if matches!(envelope.body, Body::Json(_)) { JSON } else { 0 };
        PayloadRow {
            flags: json | if self.body.is_some() { COMPRESSED } else { 0 },
            bytes: self.body.as_deref().unwrap_or(envelope.body.bytes()),
            sent_bytes: self.sent_bytes.as_deref().or(envelope.sent_bytes()),
            sent_type: envelope.sent_type(),
        }
    }
}

/// The columns that [`read`] takes, from `events e` joined with `payloads`.
pub(super) fn columns(tx: &(dyn Tx + '_)) -> String {
    format!("{}, is_json, bytes, sent_bytes, sent_type", tx.head())
}

/// If any part is damaged, the envelope's body is [`Body::Damaged`].
pub(super) fn read(seq: i64, row: &mut Row) -> Result<Envelope> {
    let head: String = row.next()?;
    if head.is_empty() {
        error!(seq, "a stored event is damaged; restore the store from a backup");
        return Ok(Envelope {
            head: Envelope::anonymous_head(""),
            body: Body::Damaged,
            as_sent: None,
        });
    }
    let (body, as_sent) = read_payload(seq, row)?.unwrap_or((Body::Damaged, None));
    Ok(Envelope { head, body, as_sent })
}

/// `None` if it is damaged.
fn read_payload(seq: i64, row: &mut Row) -> Result<Option<(Body, Option<AsSent>)>> {
    let flags = row.next::<Option<i64>>()?.unwrap_or(0);
    let mut plain = || {
        Ok(match row.next::<Option<Vec<u8>>>()? {
            Some(frame) if flags & COMPRESSED != 0 => PAYLOADS.decompress(&frame).map(Some),
            bytes => Some(bytes),
        })
    };
    let (Some(bytes), Some(sent_bytes)) = (plain()?, plain()?) else {
        error!(seq, "a stored payload is damaged; restore the store from a backup");
        return Ok(None);
    };
    let body =
        bytes.map_or(Body::Erased, if flags & JSON != 0 { Body::Json } else { Body::Unparsed });
    let as_sent =
        row.next::<Option<_>>()?.map(|content_type| AsSent { bytes: sent_bytes, content_type });
    Ok(Some((body, as_sent)))
}

/// The payloads of those of `events` that still have one, in any order.
pub(super) async fn bodies(tx: &mut (dyn Tx + '_), events: &[i64]) -> Result<Vec<(i64, Body)>> {
    let sql = format!(
        "SELECT event, is_json, bytes, NULL, NULL FROM payloads WHERE event {}",
        tx.in_list()
    );
    let read = |row: &mut Row| {
        let seq = row.next()?;
        Ok(read_payload(seq, row)?.map(|(body, _)| (seq, body)))
    };
    Ok(tx.query(&sql, params![events], read).await?.into_iter().flatten().collect())
}
