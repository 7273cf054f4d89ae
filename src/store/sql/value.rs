//! What goes into a query, and what comes out of it.

use std::borrow::Cow;
use std::io;

use serde::Serialize;
use serde_json::ser::{CharEscape, CompactFormatter, Formatter};
use sqlx::postgres::PgRow;
use sqlx::sqlite::SqliteRow;
use sqlx::{ColumnIndex, Row as _};

/// Even a null has a type, since PostgreSQL prepares a statement for the types of its first use.
pub(in crate::store) enum Value<'a> {
    Boolean(Option<bool>),
    Integer(Option<i64>),
    Real(Option<f64>),
    Text(Option<Cow<'a, str>>),
    Bytes(Option<Cow<'a, [u8]>>),
}

pub(in crate::store) trait Encode<'a>: Sized {
    fn encode(value: Option<Self>) -> Value<'a>;
}

macro_rules! encode {
    ($($variant:ident: $($type:ty),+;)+) => {$($(
        impl<'a> Encode<'a> for $type {
            fn encode(value: Option<Self>) -> Value<'a> {
                Value::$variant(value.map(Into::into))
            }
        }
    )+)+};
}

encode! {
    Boolean: bool;
    Integer: u8, u16, u32, i64;
    Real: f64;
    Text: &'a str, &'a String, String;
    Bytes: &'a [u8], &'a Vec<u8>, Vec<u8>;
}

impl<'a, T: Encode<'a>> Encode<'a> for Option<T> {
    fn encode(value: Option<Self>) -> Value<'a> {
        T::encode(value.flatten())
    }
}

impl<'a> Encode<'a> for &'a Option<String> {
    fn encode(value: Option<Self>) -> Value<'a> {
        Encode::encode(value.and_then(Option::as_deref))
    }
}

/// For `json_each`, which makes a row of each element. PostgreSQL takes no NUL in a text, and one
/// client's must not fail a batch, so that becomes U+FFFD.
pub(in crate::store) fn rows(elements: &impl Serialize) -> String {
    struct WithoutNul;

    impl Formatter for WithoutNul {
        fn write_char_escape<W: io::Write + ?Sized>(
            &mut self,
            writer: &mut W,
            escape: CharEscape,
        ) -> io::Result<()> {
            match escape {
                CharEscape::AsciiControl(0) => writer.write_all("\u{fffd}".as_bytes()),
                escape => CompactFormatter.write_char_escape(writer, escape),
            }
        }
    }

    let mut serializer = serde_json::Serializer::with_formatter(Vec::new(), WithoutNul);
    elements.serialize(&mut serializer).expect("it has no map with other keys than texts");
    String::from_utf8(serializer.into_inner()).expect("JSON is UTF-8")
}

/// For `SELECT value ->> 0 FROM json_each(…)`.
pub(in crate::store) fn list<T: Serialize>(items: impl IntoIterator<Item = T>) -> String {
    rows(&items.into_iter().map(|item| [item]).collect::<Vec<_>>())
}

pub(in crate::store) enum Row {
    Sqlite(SqliteRow),
    Postgres(PgRow),
}

/// A name or a position.
pub(in crate::store) trait Column:
    ColumnIndex<SqliteRow> + ColumnIndex<PgRow> + Copy
{
}
impl Column for &str {}
impl Column for usize {}

impl Row {
    pub(in crate::store) fn get<'r, T: Decode<'r>>(
        &'r self,
        column: impl Column,
    ) -> sqlx::Result<T> {
        T::decode(self, column)?
            .ok_or_else(|| sqlx::Error::decode(sqlx::error::UnexpectedNullError))
    }
}

pub(in crate::store) trait Decode<'r>: Sized {
    /// `None` for a null that the type cannot hold.
    fn decode(row: &'r Row, column: impl Column) -> sqlx::Result<Option<Self>>;
}

macro_rules! decode {
    ($($native:ty),+; $($integer:ty),+) => {
        $(impl<'r> Decode<'r> for $native {
            fn decode(row: &'r Row, column: impl Column) -> sqlx::Result<Option<Self>> {
                match row {
                    Row::Sqlite(row) => row.try_get(column),
                    Row::Postgres(row) => row.try_get(column),
                }
            }
        })+
        $(impl<'r> Decode<'r> for $integer {
            fn decode(row: &'r Row, column: impl Column) -> sqlx::Result<Option<Self>> {
                i64::decode(row, column)?.map(Self::try_from).transpose().map_err(sqlx::Error::decode)
            }
        })+
    };
}

decode!(bool, i64, f64, &'r str, String, &'r [u8], Vec<u8>; u8, u16, u32, u64);

impl<'r, T: Decode<'r>> Decode<'r> for Option<T> {
    fn decode(row: &'r Row, column: impl Column) -> sqlx::Result<Option<Self>> {
        T::decode(row, column).map(Some)
    }
}

pub(in crate::store) trait FromRow: Sized {
    fn from_row(row: &Row) -> sqlx::Result<Self>;
}

macro_rules! tuple {
    ($($type:ident $column:literal),+) => {
        impl<$($type: for<'r> Decode<'r>),+> FromRow for ($($type,)+) {
            fn from_row(row: &Row) -> sqlx::Result<Self> {
                Ok(($(row.get($column)?,)+))
            }
        }
    };
}

tuple!(A 0, B 1);
tuple!(A 0, B 1, C 2);
tuple!(A 0, B 1, C 2, D 3);
