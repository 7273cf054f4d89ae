//! Reads one TOML file, and says of every fault where it is.

use std::fmt;
use std::marker::PhantomData;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use serde::de::{self, Deserialize, DeserializeOwned, Deserializer};
use toml::Spanned;
use toml::de::DeValue;

use super::tidy;
use crate::net::read_settings;

use crate::proto::text;
use crate::proto::units::{self, InvalidValue};

#[derive(Clone, Debug)]
pub(crate) struct Place {
    file: PathBuf,
    line: Option<usize>,
}

impl Place {
    pub(super) fn file(file: &Path) -> Self {
        Self { file: file.into(), line: None }
    }

    pub(crate) fn error(&self, message: impl fmt::Display) -> ConfigError {
        ConfigError(vec![format!("{self}: {message}")])
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.file.display())?;
        self.line.map_or(Ok(()), |line| write!(f, ":{line}"))
    }
}

/// One or more faults, a line each: the file, the line, what is wrong and the remedy.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.join("\n"))]
pub(crate) struct ConfigError(Vec<String>);

impl ConfigError {
    /// Fails with all of `errors`, if there are any.
    pub(super) fn gather(errors: Vec<Self>) -> Result<(), Self> {
        let lines: Vec<_> = errors.into_iter().flat_map(|error| error.0).collect();
        if lines.is_empty() { Ok(()) } else { Err(Self(lines)) }
    }
}

pub(super) struct Document {
    path: PathBuf,
    text: String,
}

impl Document {
    pub(super) fn empty(path: &Path) -> Self {
        Self { path: path.into(), text: String::new() }
    }

    pub(super) fn read(path: &Path) -> Result<Self, ConfigError> {
        let place = Place::file(path);
        let unreadable = |error| place.error(format_args!("cannot be read: {error}"));
        if path.is_dir() {
            return Err(place.error("is not a configuration file; give a TOML file"));
        }
        let bytes = read_settings(path).map_err(unreadable)?;
        match text::decode(&bytes) {
            Ok(text) => Ok(Self { path: path.into(), text: text.into_owned() }),
            Err(error) => Err(Place { line: Some(error.line), ..place }.error(error)),
        }
    }

    pub(super) fn parse<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        let root = tidy::parse(&self.text)
            .map_err(|(span, message)| self.place(span).error(text::printable(&message)))?;
        T::deserialize(toml::Deserializer::from(root)).map_err(|error| {
            let message = text::printable(error.message())
                .replace("unknown field", "unknown key")
                .replace("unknown variant", "unknown choice");
            let place = self.place(error.span().unwrap_or_default());
            match message.strip_prefix("missing field ") {
                Some(key) => place.error(format_args!("{key} is missing; add it to this table")),
                None if message.starts_with("invalid type: string")
                    && ["a boolean", "u8", "u16", "u32", "u64", "usize", "f64"]
                        .iter()
                        .any(|kind| message.ends_with(kind)) =>
                {
                    place.error(format_args!("{message}; write it with no quotes"))
                }
                None => place.error(message),
            }
        })
    }

    pub(super) fn place(&self, span: Range<usize>) -> Place {
        Place { file: self.path.clone(), line: Some(text::line_at(&self.text, span.start)) }
    }

    /// Where a key stands, given with the tables above it, or else the nearest of those.
    pub(super) fn place_of(&self, keys: &[&str]) -> Place {
        let root = tidy::parse(&self.text).map(Spanned::into_inner).unwrap_or_default();
        let (mut table, mut span) = (Some(&root), 0..0);
        for key in keys {
            let Some((key, value)) = table.and_then(|table| table.get_key_value(*key)) else {
                break;
            };
            (table, span) = (DeValue::as_table(value.get_ref()), key.span());
        }
        self.place(span)
    }

    /// Resolves a path that the file gives.
    pub(super) fn relative(&self, path: impl AsRef<Path>) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }
}

/// A value that is read through its `FromStr`, whether or not it stands in quotes.
pub(super) struct Text<T>(pub(super) T);

impl<'de, T: FromStr<Err = InvalidValue>> Deserialize<'de> for Text<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(TextVisitor(PhantomData))
    }
}

struct TextVisitor<T>(PhantomData<T>);

impl<T: FromStr<Err = InvalidValue>> de::Visitor<'_> for TextVisitor<T> {
    type Value = Text<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a whole number or text in quotes")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Text<T>, E> {
        text.parse().map(Text).map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Text<T>, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<Text<T>, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<Text<T>, E> {
        self.visit_str(&value.to_string())
    }
}

/// One text or table, or an array that is not empty.
pub(super) struct List<T>(pub(super) Vec<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ListVisitor(PhantomData))
    }
}

struct ListVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> de::Visitor<'de> for ListVisitor<T> {
    type Value = List<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value, or a list of them in square brackets")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<List<T>, E> {
        T::deserialize(de::value::StrDeserializer::new(text)).map(|one| List(vec![one]))
    }

    fn visit_map<A: de::MapAccess<'de>>(self, table: A) -> Result<List<T>, A::Error> {
        T::deserialize(de::value::MapAccessDeserializer::new(table)).map(|one| List(vec![one]))
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, elements: A) -> Result<List<T>, A::Error> {
        match Vec::deserialize(de::value::SeqAccessDeserializer::new(elements))? {
            none if none.is_empty() => {
                Err(de::Error::custom("this list is empty; fill it, or remove the key"))
            }
            all => Ok(List(all)),
        }
    }
}

/// Declares a type that [`Text`] reads with the given function.
macro_rules! readable {
    ($name:ident($inner:ty), $parse:expr) => {
        pub(super) struct $name(pub(super) $inner);

        impl FromStr for $name {
            type Err = InvalidValue;

            fn from_str(text: &str) -> Result<Self, InvalidValue> {
                $parse(text).map(Self)
            }
        }
    };
}

readable!(Span(Duration), |text: &str| units::parse_duration(text).inspect(|_| {
    if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        tracing::warn!(
            "{text:?} could be minutes or months, and is read as minutes; write \"m\", or days"
        );
    }
}));
readable!(Size(u64), |text: &str| units::parse_size(text).inspect(|_| {
    if ["Kb", "Mb", "Gb", "Tb"].iter().any(|unit| text.ends_with(unit)) {
        tracing::warn!("{text:?} could be bits or bytes, and is read as bytes; write \"B\"");
    }
}));
readable!(Address(std::net::SocketAddr), units::parse_address);
readable!(Ip(std::net::IpAddr), |text: &str| text
    .trim()
    .parse()
    .map_err(|_| InvalidValue::new(format!("{text:?} is not an IP address"))));
readable!(Byte(u8), |text| whole(text, u8::MAX));
readable!(Short(u16), |text| whole(text, u16::MAX));
readable!(Count(u32), |text| whole(text, u32::MAX));

fn whole<T: FromStr + fmt::Display>(text: &str, most: T) -> Result<T, InvalidValue> {
    let invalid =
        |_| InvalidValue::new(format!("{text} is out of range; use a whole number, 0-{most}"));
    text.trim().parse().map_err(invalid)
}
