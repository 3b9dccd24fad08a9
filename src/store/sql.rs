//! Parameters and rows, for the plain statements that both databases understand.

use async_trait::async_trait;
use jiff::Timestamp;
use tracing::error;

use super::backend::Tx;
use super::{Error, Result};
use crate::support::time::Moment;

/// Parameters are written `?1`, `?2`.
#[async_trait]
pub trait Sql: Send {
    /// Returns how many rows changed.
    async fn execute(&mut self, sql: &str, params: &[Param<'_>]) -> Result<u64>;

    async fn rows(&mut self, sql: &str, params: &[Param<'_>]) -> Result<Vec<Row>>;

    /// What follows a column to test it against the list in parameter 1.
    fn in_list(&self) -> &'static str;

    /// The head of `events e`, as text. It is empty if the stored head is damaged.
    fn head(&self) -> &'static str;
}

impl dyn Tx + '_ {
    pub(super) async fn query<T>(
        &mut self,
        sql: &str,
        params: &[Param<'_>],
        read: impl Fn(&mut Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.rows(sql, params).await?.iter_mut().map(read).collect()
    }

    /// The first column of the first row.
    pub(super) async fn value<T: FromCell>(
        &mut self,
        sql: &str,
        params: &[Param<'_>],
    ) -> Result<Option<T>> {
        self.rows(sql, params).await?.first_mut().map_or(Ok(None), Row::next)
    }
}

/// The conditions of a query whose shape depends on what was asked. Values only ever go in as
/// parameters.
#[derive(Default)]
pub struct Query<'a> {
    conditions: Vec<String>,
    params: Vec<Param<'a>>,
}

impl<'a> Query<'a> {
    /// Returns the placeholder that stands for `value`.
    pub fn bind(&mut self, value: impl Into<Param<'a>>) -> String {
        self.params.push(value.into());
        format!("?{}", self.params.len())
    }

    pub fn require(&mut self, condition: String) {
        self.conditions.push(condition);
    }

    /// Requires `start` followed by `value`, if there is a value.
    pub fn compare(&mut self, start: &str, value: Option<impl Into<Param<'a>>>) {
        if let Some(value) = value {
            let placeholder = self.bind(value);
            self.require(format!("{start} {placeholder}"));
        }
    }

    pub fn conditions(&self) -> String {
        if self.conditions.is_empty() {
            String::new()
        } else {
            format!("WHERE {}", self.conditions.join(" AND "))
        }
    }

    pub fn params(&self) -> &[Param<'a>] {
        &self.params
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Param<'a> {
    Null,
    Integer(i64),
    Text(&'a str),
    Blob(&'a [u8]),
    List(&'a [i64]),
}

macro_rules! params {
    ($($value:expr),* $(,)?) => { &[$($crate::store::sql::Param::from($value)),*] };
}
pub(super) use params;

macro_rules! param_from {
    ($($kind:ty => |$value:ident| $param:expr,)*) => {
        $(impl<'a> From<$kind> for Param<'a> {
            fn from($value: $kind) -> Self {
                $param
            }
        })*
    };
}

param_from! {
    i64 => |number| Self::Integer(number),
    u64 => |count| Self::Integer(count.try_into().unwrap_or(i64::MAX)),
    u32 => |count| Self::Integer(count.into()),
    bool => |flag| Self::Integer(flag.into()),
    usize => |count| Self::Integer(count.try_into().unwrap_or(i64::MAX)),
    Timestamp => |time| Self::Integer(time.as_millisecond()),
    &'a str => |text| Self::Text(text),
    &'a String => |text| Self::Text(text),
    &'a [u8] => |bytes| Self::Blob(bytes),
    &'a [i64] => |list| Self::List(list),
    &'a Vec<i64> => |list| Self::List(list),
}

impl<'a, T: Into<Param<'a>>> From<Option<T>> for Param<'a> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

pub enum Cell {
    Null,
    Integer(i64),
    Text(String),
    Blob(Vec<u8>),
}

/// A row, read from left to right.
pub struct Row(std::iter::Enumerate<std::vec::IntoIter<Cell>>);

impl Row {
    pub fn new(cells: Vec<Cell>) -> Self {
        Self(cells.into_iter().enumerate())
    }

    pub fn next<T: FromCell>(&mut self) -> Result<T> {
        let (column, cell) = self.0.next().ok_or(Error::Unavailable)?;
        T::from_cell(cell).ok_or_else(|| {
            error!(column, "the store holds a value of the wrong kind");
            Error::Unavailable
        })
    }

    pub fn next_json<T: serde::de::DeserializeOwned + Default>(&mut self) -> Result<T> {
        let text = self.next::<Option<String>>()?;
        Ok(text.and_then(|text| serde_json::from_str(&text).ok()).unwrap_or_default())
    }
}

pub trait FromCell: Sized {
    fn from_cell(cell: Cell) -> Option<Self>;
}

macro_rules! from_cell {
    ($($kind:ty: $cell:pat => $value:expr,)*) => {
        $(impl FromCell for $kind {
            fn from_cell(cell: Cell) -> Option<Self> {
                if let $cell = cell { $value } else { None }
            }
        })*
    };
}

from_cell! {
    i64: Cell::Integer(number) => Some(number),
    u64: Cell::Integer(number) => number.try_into().ok(),
    u32: Cell::Integer(number) => number.try_into().ok(),
    u16: Cell::Integer(number) => number.try_into().ok(),
    Moment: cell @ Cell::Integer(_) => Timestamp::from_cell(cell).map(Moment),
    bool: Cell::Integer(number) => Some(number != 0),
    Timestamp: Cell::Integer(milliseconds) => Timestamp::from_millisecond(milliseconds).ok(),
    String: Cell::Text(text) => Some(text),
    Vec<u8>: Cell::Blob(bytes) => Some(bytes),
}

impl<T: FromCell> FromCell for Option<T> {
    fn from_cell(cell: Cell) -> Option<Self> {
        match cell {
            Cell::Null => Some(None),
            cell => T::from_cell(cell).map(Some),
        }
    }
}
