//! SQL functions that compress and decompress. The schema does not use them, so any SQLite program
//! can still open the store.

use rusqlite::functions::{Context, FunctionFlags};
use rusqlite::{Connection, Result};

use crate::store::compression::{HEADS, PAYLOADS};

/// The head of `events e`, as text. It is empty if the stored head is damaged.
pub const HEAD: &str = "coalesce(decompress_head(e.compressed_head), e.head)";

pub fn add_to(connection: &Connection) -> Result<()> {
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
    connection.create_scalar_function("compress_head", 1, flags, |call| {
        Ok(argument(call)?.map(|head| HEADS.compress(head)))
    })?;
    connection.create_scalar_function("compress_payload", 1, flags, |call| {
        Ok(argument(call)?.map(|payload| PAYLOADS.compress(payload)))
    })?;
    connection.create_scalar_function("decompress_head", 1, flags, |call| {
        Ok(argument(call)?.and_then(|frame| String::from_utf8(HEADS.decompress(frame)?).ok()))
    })
}

fn argument<'a>(call: &'a Context<'_>) -> Result<Option<&'a [u8]>> {
    Ok(call.get_raw(0).as_bytes_or_null()?)
}
