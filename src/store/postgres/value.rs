//! Parameters and rows, to and from PostgreSQL's types.

use std::borrow::Cow;

use bytes::BytesMut;
use tokio_postgres::types::{IsNull, ToSql, Type, to_sql_checked};

use crate::store::sql::{Cell, Param, Row};

/// Escapes NUL, which an id may hold and PostgreSQL's text may not. Searches by prefix work on the result.
pub fn escape(text: &str) -> Cow<'_, str> {
    match memchr::memchr2(0, 1, text.as_bytes()).is_some() {
        true => text.replace('\x01', "\x011").replace('\0', "\x010").into(),
        false => text.into(),
    }
}

fn unescape(text: String) -> String {
    if text.contains('\x01') { text.replace("\x010", "\0").replace("\x011", "\x01") } else { text }
}

/// One column of `rows`, to pass as an array.
pub fn column<'a, R, T>(rows: &'a [R], cell: impl Fn(&'a R) -> T) -> Vec<T> {
    rows.iter().map(cell).collect()
}

/// A parameter that knows its type, so that its statement needs no round trip to be prepared.
pub trait Typed: ToSql + Sync {
    fn sql_type(&self) -> Type;
}

/// A value that can also be an element of an array.
pub trait Scalar: ToSql + Sync {
    /// Its own type, and that of an array of it.
    const TYPES: (Type, Type);
}

macro_rules! scalars {
    ($($kind:ty => $one:ident, $array:ident;)*) => {
        $(impl Scalar for $kind {
            const TYPES: (Type, Type) = (Type::$one, Type::$array);
        })*
    };
}

scalars! {
    bool => BOOL, BOOL_ARRAY;
    i32 => INT4, INT4_ARRAY;
    i64 => INT8, INT8_ARRAY;
    &str => TEXT, TEXT_ARRAY;
    String => TEXT, TEXT_ARRAY;
    Cow<'_, str> => TEXT, TEXT_ARRAY;
    &[u8] => BYTEA, BYTEA_ARRAY;
}

impl<T: Scalar> Scalar for Option<T> {
    const TYPES: (Type, Type) = T::TYPES;
}

impl<T: Scalar> Typed for T {
    fn sql_type(&self) -> Type {
        T::TYPES.0
    }
}

impl<T: Scalar> Typed for Vec<T> {
    fn sql_type(&self) -> Type {
        T::TYPES.1
    }
}

impl Typed for Param<'_> {
    fn sql_type(&self) -> Type {
        match self {
            Param::Null => Type::UNKNOWN,
            Param::Integer(_) => Type::INT8,
            Param::Text(_) => Type::TEXT,
            Param::Blob(_) => Type::BYTEA,
            Param::List(_) => Type::INT8_ARRAY,
        }
    }
}

impl ToSql for Param<'_> {
    fn to_sql(
        &self,
        kind: &Type,
        out: &mut BytesMut,
    ) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        match self {
            Self::Null => Ok(IsNull::Yes),
            Self::Integer(number) => number.to_sql_checked(kind, out),
            Self::Text(text) => escape(text).to_sql_checked(kind, out),
            Self::Blob(bytes) => bytes.to_sql_checked(kind, out),
            Self::List(list) => list.to_sql_checked(kind, out),
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

pub fn row(row: &tokio_postgres::Row) -> Result<Row, tokio_postgres::Error> {
    let cell = |(index, column): (usize, &tokio_postgres::Column)| {
        let cell = match *column.type_() {
            Type::INT8 => row.try_get::<_, Option<i64>>(index)?.map(Cell::Integer),
            Type::INT4 => {
                row.try_get::<_, Option<i32>>(index)?.map(|number| Cell::Integer(number.into()))
            }
            Type::BOOL => {
                row.try_get::<_, Option<bool>>(index)?.map(|flag| Cell::Integer(flag.into()))
            }
            Type::BYTEA => row.try_get::<_, Option<_>>(index)?.map(Cell::Blob),
            _ => row.try_get::<_, Option<_>>(index)?.map(|text| Cell::Text(unescape(text))),
        };
        Ok::<_, tokio_postgres::Error>(cell.unwrap_or(Cell::Null))
    };
    let mut cells = Vec::with_capacity(row.len());
    for column in row.columns().iter().enumerate() {
        cells.push(cell(column)?);
    }
    Ok(Row::new(cells))
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn escaping_is_reversible_and_leaves_no_nul(text in "[\\x00\\x0101a]{0,12}") {
        let escaped = escape(&text).into_owned();
        proptest::prop_assert!(!escaped.contains('\0'));
        proptest::prop_assert_eq!(unescape(escaped), text);
    }
}
