//! Switching compression on in a database of an earlier release, and compressing what it holds.
//!
//! Gateways go on working meanwhile. Each step is a commit, so another run skips what is done.

use super::connection::{Begin, Connection, Statement};
use super::value::column;
use super::{Error, Server, schema};
use crate::net::postgres_url::PostgresUrl;
use crate::store::compression::PAYLOADS;
use crate::store::envelopes::COMPRESSED;
use crate::store::sql::Row;

const STEP_EVENTS: i64 = 500;
const STEP_BYTES: i64 = 8 << 20;

/// The next events, as many as make up a step.
const NEXT: &str = "
    SELECT seq FROM (
        SELECT seq, sum(size) OVER (ORDER BY seq) - size AS before
        FROM (SELECT seq, size FROM events WHERE seq > $1 ORDER BY seq LIMIT $2) AS next
    ) AS summed WHERE before < $3 ORDER BY seq";

const READ: &str =
    "SELECT event, bytes, sent_bytes FROM payloads WHERE event = ANY($1) AND is_json & $2 = 0";

const REPLACE: &str = "
    UPDATE payloads SET bytes = new.bytes, sent_bytes = new.sent_bytes, is_json = is_json | $4
    FROM unnest($1::bigint[], $2::bytea[], $3::bytea[]) AS new (event, bytes, sent_bytes)
    WHERE payloads.event = new.event AND is_json & $4 = 0";

/// `progress` is told how many events are done, and of how many.
pub async fn compact(url: &PostgresUrl, progress: impl Fn(u64, u64)) -> anyhow::Result<()> {
    let mut connection = Server::new(url).connect().await?;
    let transaction = connection.connected.client.transaction().await?;
    schema::allow_compression(&transaction).await?;
    let sql = "SELECT count(*), coalesce(max(seq), 0) FROM hookward.events";
    let events = transaction.query_typed_one(sql, &[]).await?;
    let (total, newest): (i64, i64) = (events.try_get(0)?, events.try_get(1)?);
    transaction.commit().await?;

    let (mut done, mut after) = (0, 0);
    while after < newest {
        let mut rows =
            run(&mut connection, Begin::Read, (NEXT, &[&after, &STEP_EVENTS, &STEP_BYTES])).await?;
        let events: Vec<i64> = rows.iter_mut().map(Row::next).collect::<Result<_, _>>()?;
        let mut payloads: Vec<(i64, Vec<u8>, Option<Vec<u8>>)> = Vec::new();
        for mut row in run(&mut connection, Begin::Read, (READ, &[&events, &COMPRESSED])).await? {
            let (seq, bytes, sent_bytes) =
                (row.next()?, row.next::<Vec<u8>>()?, row.next::<Option<Vec<u8>>>()?);
            payloads.push((
                seq,
                PAYLOADS.compress(&bytes),
                sent_bytes.map(|it| PAYLOADS.compress(&it)),
            ));
        }
        if !payloads.is_empty() {
            let (numbers, bytes) =
                (column(&payloads, |it| it.0), column(&payloads, |it| &it.1[..]));
            let sent_bytes = column(&payloads, |it| it.2.as_deref());
            run(
                &mut connection,
                Begin::Upkeep,
                (REPLACE, &[&numbers, &bytes, &sent_bytes, &COMPRESSED]),
            )
            .await?;
        }
        (done, after) =
            (total.min(done + events.len() as i64), events.last().copied().unwrap_or(newest));
        progress(done.unsigned_abs(), total.unsigned_abs());
    }
    Ok(())
}

async fn run(
    connection: &mut Connection,
    begin: Begin,
    statement: Statement<'_>,
) -> Result<Vec<Row>, Error> {
    Ok(connection.run(Some(begin), &[statement], true).await?.pop().unwrap_or_default().0)
}
