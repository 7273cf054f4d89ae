//! The binary form of MMS headers (WAP-209 §7).

use chrono::TimeDelta;

use crate::proto::limits;
use crate::proto::mime::Headers;
use crate::proto::octets::{Malformed, take, take_terminated};
use crate::proto::sip::field::date;
use crate::proto::time::Time;
use crate::proto::wap::wsp::value::{self, put_data, put_integer, put_long, put_text};
use crate::proto::wap::wsp::{Version, media};
use crate::proto::wap::{CHARSETS, name_of};

const VERSION: u8 = 0x11;
const UTF_8: u8 = 106;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Kind(u8);

impl Kind {
    pub(crate) const SEND_REQ: Self = Self(0);
    pub(crate) const SEND_CONF: Self = Self(1);
    pub(crate) const NOTIFICATION: Self = Self(2);
    pub(crate) const NOTIFY_RESP: Self = Self(3);
    pub(crate) const RETRIEVE_CONF: Self = Self(4);
    pub(crate) const ACKNOWLEDGE: Self = Self(5);
    pub(crate) const DELIVERY: Self = Self(6);
    pub(crate) const READ_REC: Self = Self(7);
    pub(crate) const READ_ORIG: Self = Self(8);
}

/// How a field's value is coded.
#[derive(Clone, Copy)]
enum Form {
    /// The names of its tokens, from 0.
    Token(&'static [&'static str]),
    Version,
    Text,
    /// Text that may have a character set.
    Words,
    Number,
    Date,
    /// A date, or seconds from now.
    Deadline,
    Sender,
}

macro_rules! fields {
    ($($variant:ident = $code:literal, $name:literal, $form:expr;)+) => {
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub(crate) enum Field { $($variant = $code),+ }

        const FIELDS: &[(Field, &str, Form)] = &[$((Field::$variant, $name, $form)),+];
    };
}

const YES_OR_NO: Form = Form::Token(&["Yes", "No"]);

fields! {
    Bcc = 0x01, "Bcc", Form::Words;
    Cc = 0x02, "Cc", Form::Words;
    Location = 0x03, "X-Mms-Content-Location", Form::Text;
    Date = 0x05, "Date", Form::Date;
    DeliveryReport = 0x06, "X-Mms-Delivery-Report", YES_OR_NO;
    DeliveryTime = 0x07, "X-Mms-Delivery-Time", Form::Deadline;
    Expiry = 0x08, "X-Mms-Expiry", Form::Deadline;
    From = 0x09, "From", Form::Sender;
    Class = 0x0a, "X-Mms-Message-Class", Form::Token(&["Personal", "Advertisement", "Informational", "Auto"]);
    MessageId = 0x0b, "Message-ID", Form::Text;
    Type = 0x0c, "X-Mms-Message-Type", Form::Token(&[
        "m-send-req", "m-send-conf", "m-notification-ind", "m-notifyresp-ind", "m-retrieve-conf",
        "m-acknowledge-ind", "m-delivery-ind", "m-read-rec-ind", "m-read-orig-ind",
    ]);
    Version = 0x0d, "X-Mms-MMS-Version", Form::Version;
    Size = 0x0e, "X-Mms-Message-Size", Form::Number;
    Priority = 0x0f, "X-Mms-Priority", Form::Token(&["Low", "Normal", "High"]);
    ReadReport = 0x10, "X-Mms-Read-Report", YES_OR_NO;
    ReportAllowed = 0x11, "X-Mms-Report-Allowed", YES_OR_NO;
    ResponseStatus = 0x12, "X-Mms-Response-Status", Form::Token(&["Ok"]);
    ResponseText = 0x13, "X-Mms-Response-Text", Form::Words;
    Visibility = 0x14, "X-Mms-Sender-Visibility", Form::Token(&["Hide", "Show"]);
    Status = 0x15, "X-Mms-Status", Form::Token(&[
        "Expired", "Retrieved", "Rejected", "Deferred", "Unrecognised", "Indeterminate", "Forwarded", "Unreachable",
    ]);
    Subject = 0x16, "Subject", Form::Words;
    To = 0x17, "To", Form::Words;
    Transaction = 0x18, "X-Mms-Transaction-Id", Form::Text;
    RetrieveStatus = 0x19, "X-Mms-Retrieve-Status", Form::Token(&["Ok"]);
    RetrieveText = 0x1a, "X-Mms-Retrieve-Text", Form::Words;
    ReadStatus = 0x1b, "X-Mms-Read-Status", Form::Token(&["Read", "Deleted without being read"]);
}

const CONTENT_TYPE: u8 = 0x04;

fn entry(code: u8) -> Option<&'static (Field, &'static str, Form)> {
    FIELDS.iter().find(|(field, ..)| *field as u8 == code)
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Value {
    /// Without its high bit.
    Token(u8),
    /// For `From`, an empty one asks the relay to fill it in.
    Text(String),
    Number(u64),
    Date(Time),
    /// Seconds from now.
    Delay(u32),
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.replace(char::is_control, " "))
    }
}

impl From<u8> for Value {
    fn from(token: u8) -> Self {
        Self::Token(token)
    }
}

/// Fields that we do not know are left out.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Pdu {
    fields: Vec<(Field, Value)>,
    pub(crate) content_type: Option<String>,
    pub(crate) body: Vec<u8>,
}

impl Pdu {
    /// With the fields that must come first.
    pub(crate) fn new(kind: Kind, transaction: Option<&str>) -> Self {
        Self::default()
            .with(Field::Type, kind.0)
            .with_any(Field::Transaction, transaction)
            .with(Field::Version, VERSION)
    }

    pub(crate) fn with(self, field: Field, value: impl Into<Value>) -> Self {
        self.with_any(field, [value])
    }

    pub(crate) fn with_any(
        mut self,
        field: Field,
        values: impl IntoIterator<Item = impl Into<Value>>,
    ) -> Self {
        self.fields.extend(values.into_iter().map(|value| (field, value.into())));
        self
    }

    /// Adds what another has of these fields.
    pub(crate) fn with_those_of(mut self, other: &Self, wanted: &[Field]) -> Self {
        self.fields
            .extend(other.fields.iter().filter(|(field, _)| wanted.contains(field)).cloned());
        self
    }

    pub(crate) fn kind(&self) -> Option<Kind> {
        self.token(Field::Type).map(Kind)
    }

    fn values(&self, wanted: Field) -> impl Iterator<Item = &Value> {
        self.fields.iter().filter(move |(field, _)| *field == wanted).map(|(_, value)| value)
    }

    pub(crate) fn token(&self, field: Field) -> Option<u8> {
        self.values(field)
            .find_map(|value| if let Value::Token(token) = value { Some(*token) } else { None })
    }

    pub(crate) fn texts(&self, field: Field) -> impl Iterator<Item = &str> {
        self.values(field)
            .filter_map(|value| if let Value::Text(text) = value { Some(&**text) } else { None })
    }

    pub(crate) fn text(&self, field: Field) -> Option<&str> {
        self.texts(field).next()
    }

    pub(crate) fn number(&self, field: Field) -> Option<u64> {
        self.values(field)
            .find_map(|value| if let Value::Number(number) = value { Some(*number) } else { None })
    }

    pub(crate) fn time(&self, field: Field, now: Time) -> Option<Time> {
        match *self.values(field).next()? {
            Value::Date(time) => Some(time),
            Value::Delay(seconds) => Some(now + TimeDelta::seconds(seconds.into())),
            _ => None,
        }
    }

    /// Its fields as text. A token that has no name here is its octet, in hexadecimal.
    pub(crate) fn headers(&self) -> Headers {
        let mut headers = Headers::default();
        for (field, value) in &self.fields {
            let Some(&(_, name, form)) = entry(*field as u8) else { continue };
            let text = match (value, form) {
                (Value::Token(token), Form::Token(names)) if usize::from(*token) < names.len() => {
                    names[usize::from(*token)].into()
                }
                (Value::Token(version), Form::Version) => {
                    format!("{}.{}", version >> 4, version & 0xf)
                }
                (Value::Token(token), _) => format!("{:#x}", token | 0x80),
                (Value::Text(text), _) => text.clone(),
                (Value::Number(number), _) => number.to_string(),
                (Value::Date(time), _) => date(*time),
                (Value::Delay(seconds), _) => seconds.to_string(),
            };
            headers.add(name, &text);
        }
        headers
    }

    pub(crate) fn read(mut input: &[u8]) -> Result<Self, Malformed> {
        let mut pdu = Self::default();
        while let Some(&first) = input.first().filter(|_| pdu.content_type.is_none()) {
            // An application's own header has text for a name.
            let name = if first < 0x80 { take_terminated(&mut input) } else { take(&mut input, 1) };
            match (name?, value::Value::take(&mut input)?) {
                (&[code @ 0x80..=0xff], value) if code & 0x7f == CONTENT_TYPE => {
                    pdu.content_type = Some(media::read_content_type(value)?)
                }
                (&[code @ 0x80..=0xff], value) => {
                    if let Some(&(field, _, form)) = entry(code & 0x7f) {
                        pdu.fields.push((
                            field,
                            form.read(value).ok_or(Malformed("a field is malformed"))?,
                        ));
                    }
                }
                _ => {}
            }
            if !limits::MMS_FIELDS.admits(pdu.fields.len()) {
                return Err(Malformed("it has too many fields (limits.mms_fields)"));
            }
        }
        pdu.body = input.into();
        pdu.kind().and(Some(pdu)).ok_or(Malformed("it has no message type"))
    }

    pub(crate) fn write(&self) -> Vec<u8> {
        let mut out = Vec::new();
        for (field, value) in &self.fields {
            out.push(*field as u8 | 0x80);
            entry(*field as u8).inspect(|(.., form)| form.put(&mut out, value));
        }
        if let Some(content_type) = &self.content_type {
            out.push(CONTENT_TYPE | 0x80);
            media::put_content_type(&mut out, content_type, Version::ASSUMED);
            out.extend(&self.body);
        }
        out
    }
}

impl Form {
    fn read(self, value: value::Value<'_>) -> Option<Value> {
        use value::Value::{Data, Short, Text};
        let time =
            |seconds: u64| Time::from_timestamp(seconds.try_into().ok()?, 0).map(Value::Date);
        match (self, value) {
            (Self::Token(_) | Self::Version, Short(token)) => Some(token.into()),
            (Self::Number, _) => value.integer().map(Value::Number),
            (Self::Date, _) => time(value.integer()?),
            (Self::Deadline, Data([choice, rest @ ..])) => {
                let number = value::Value::take(&mut &*rest).ok()?.integer()?;
                if *choice == 0x80 {
                    time(number)
                } else {
                    Some(Value::Delay(number.try_into().unwrap_or(u32::MAX)))
                }
            }
            (Self::Sender, Data([0x81])) => Some("".into()),
            (Self::Sender, Data([0x80, rest @ ..])) => {
                Self::Words.read(value::Value::take(&mut &*rest).ok()?)
            }
            (Self::Words, Data(mut rest @ [_, ..])) => {
                let charset = name_of(&CHARSETS, value::Value::take(&mut rest).ok()?.integer()?);
                let encoding = match charset {
                    Some("iso-10646-ucs-2" | "utf-16") => Some(encoding_rs::UTF_16BE),
                    label => {
                        label.and_then(|label| encoding_rs::Encoding::for_label(label.as_bytes()))
                    }
                };
                let text = rest.strip_prefix(&[0x7f]).unwrap_or(rest);
                Some(
                    (*encoding
                        .unwrap_or(encoding_rs::UTF_8)
                        .decode(text.strip_suffix(&[0]).unwrap_or(text))
                        .0)
                        .into(),
                )
            }
            (Self::Token(_) | Self::Text | Self::Words, Text(_) | Data([])) => {
                Some((*value.text()?).into())
            }
            _ => None,
        }
    }

    fn put(self, out: &mut Vec<u8>, value: &Value) {
        let mut data = Vec::new();
        let seconds = |time: &Time| time.timestamp().max(0).cast_unsigned();
        match (self, value) {
            (_, Value::Token(token)) => return put_integer(out, *token),
            (_, Value::Number(number)) => return put_long(out, *number),
            (Self::Deadline, Value::Date(time)) => {
                data.push(0x80);
                put_long(&mut data, seconds(time));
            }
            (_, Value::Date(time)) => return put_long(out, seconds(time)),
            (_, Value::Delay(delay)) => {
                data.push(0x81);
                put_long(&mut data, (*delay).into());
            }
            (Self::Sender, Value::Text(text)) if text.is_empty() => data.push(0x81),
            (Self::Sender, Value::Text(_)) => {
                data.push(0x80);
                Self::Words.put(&mut data, value);
            }
            (Self::Words, Value::Text(text)) if !text.is_ascii() => {
                put_integer(&mut data, UTF_8);
                put_text(&mut data, text);
            }
            (_, Value::Text(text)) => return put_text(out, text),
        }
        put_data(out, &data);
    }
}
