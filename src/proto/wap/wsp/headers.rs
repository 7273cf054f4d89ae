//! Headers in binary (WAP-230 §8.4). What has no code in a version, or no compact form, goes as text.

use base64::prelude::{BASE64_STANDARD, Engine};
use chrono::DateTime;

use super::tables::{HEADERS, Kind, header_version};
use super::value::{Value, is_token, put_data, put_integer, put_long, put_text};
use super::{Version, media};
use crate::proto::limits;
use crate::proto::mime::Headers;
use crate::proto::octets::{Malformed, put_terminated, take, take_terminated};
use crate::proto::push::ApplicationId;
use crate::proto::wap::{code_of, name_of};

const DISPOSITIONS: [(u32, &str); 2] = [(0, "form-data"), (1, "attachment")];

pub(super) fn put(out: &mut Vec<u8>, headers: &Headers, version: Version) {
    // Any other first octet would be read as a header's code, or as a shift of the code page.
    for (name, text) in
        headers.iter().filter(|(name, _)| name.starts_with(|c: char| c.is_ascii_graphic()))
    {
        // A header that has several codes takes the latest.
        let mut known = (0..HEADERS.len()).rev().filter(|&code| header_version(code) <= version);
        let coded =
            known.find(|&code| HEADERS[code].0.eq_ignore_ascii_case(name)).and_then(|code| {
                let (kind, mut coded) = (HEADERS[code].1, Vec::new());
                // Each element of a list is a header of its own (§8.4.1).
                for element in text.split(|c| c == ',' && kind.is_list()) {
                    coded.push(code as u8 | 0x80);
                    kind.put(&mut coded, element.trim(), version)?;
                }
                Some(coded)
            });
        match coded {
            Some(coded) => out.extend(coded),
            None => [name, text].into_iter().for_each(|text| put_text(out, text)),
        }
    }
}

/// A header whose code or form we do not know is left out.
pub(super) fn read(mut input: &[u8]) -> Result<Headers, Malformed> {
    let (mut headers, mut page) = (Headers::default(), 1);
    for _ in 0..limits::WSP_HEADERS.get() {
        match input.first() {
            None => return Ok(headers),
            Some(0x7f) => page = take(&mut input, 2)?[1],
            Some(..0x20) => page = take(&mut input, 1)?[0],
            Some(0x20..0x7f) => {
                let name = String::from_utf8_lossy(take_terminated(&mut input)?);
                Value::take(&mut input)?.text().inspect(|value| headers.add(&name, value));
            }
            Some(0x80..) => {
                let (code, value) = (take(&mut input, 1)?[0] & 0x7f, Value::take(&mut input)?);
                if let Some((name, kind)) = HEADERS.get(usize::from(code)).filter(|_| page == 1) {
                    kind.read(value).inspect(|value| headers.add(name, value));
                }
            }
        }
    }
    if input.is_empty() {
        return Ok(headers);
    }
    limits::WSP_HEADERS.note();
    Err(Malformed("it has too many headers (limits.wsp_headers)"))
}

impl Kind {
    fn is_list(self) -> bool {
        matches!(self, Self::Media | Self::Application | Self::Word(_) | Self::Caching)
    }

    /// `None` if the value has no compact form.
    fn put(self, out: &mut Vec<u8>, text: &str, version: Version) -> Option<()> {
        match self {
            Self::Text => put_text(out, text),
            Self::Quoted => put_terminated(out, &format!("\"{text}")),
            Self::Integer(radix) => put_integer(out, u64::from_str_radix(text, radix).ok()?),
            Self::Date => {
                put_long(out, DateTime::parse_from_rfc2822(text).ok()?.timestamp().try_into().ok()?)
            }
            Self::Digest => put_data(out, &BASE64_STANDARD.decode(text).ok()?),
            Self::Media => media::put_content_type(
                out,
                Some(text).filter(|text| !text.contains(';'))?,
                version,
            ),
            Self::Application if text == "*" => put_integer(out, 0u8),
            Self::Application => {
                let id = ApplicationId::for_the_air(text).ok()?;
                match u32::from_str_radix(&id, 16) {
                    Ok(code) => put_integer(out, code),
                    Err(_) => put_text(out, &id),
                }
            }
            Self::Word(words) => match code_of(words, text) {
                Some(code) => put_integer(out, code),
                None => put_text(out, Some(text).filter(|text| is_token(text))?),
            },
            Self::Caching => match text.split_once('=') {
                None => Self::Word(&DIRECTIVES).put(out, text, version)?,
                Some((directive, seconds)) => {
                    let mut general = Vec::new();
                    put_integer(&mut general, code_of(&DIRECTIVES, directive)?);
                    put_integer(&mut general, seconds.parse::<u32>().ok()?);
                    put_data(out, &general);
                }
            },
            Self::Disposition => {
                let mut general = Vec::new();
                put_integer(&mut general, code_of(&DISPOSITIONS, text.split(';').next()?.trim())?);
                media::put_parameters(&mut general, text);
                put_data(out, &general);
            }
            Self::Version => {
                let &[major @ b'1'..=b'7', b'.', minor @ b'0'..=b'9'] = text.as_bytes() else {
                    return None;
                };
                put_integer(out, (major & 0xf) << 4 | minor & 0xf);
            }
            Self::Other => return None,
        }
        Some(())
    }

    fn read(self, value: Value<'_>) -> Option<String> {
        Some(match (self, value) {
            (Self::Media, _) => media::read_content_type(value).ok()?,
            (Self::Quoted, _) => value.text()?.trim_matches('"').into(),
            (Self::Text, _) | (_, Value::Text(_)) => value.text()?,
            (Self::Integer(2), _) => format!("{:b}", value.integer()?),
            (Self::Integer(16), _) => format!("{:02X}", value.integer()?),
            (Self::Integer(_), _) => value.integer()?.to_string(),
            (Self::Date, _) => DateTime::from_timestamp(value.integer()?.try_into().ok()?, 0)?
                .format("%a, %d %b %Y %T GMT")
                .to_string(),
            (Self::Digest, Value::Data(digest)) => BASE64_STANDARD.encode(digest),
            (Self::Application, _) => {
                format!("{:x}", value.integer()?).parse::<ApplicationId>().ok()?.to_string()
            }
            (Self::Word(words), _) => name_of(words, value.integer()?)?.into(),
            (Self::Caching, Value::Short(code)) => name_of(&DIRECTIVES, code)?.into(),
            (Self::Caching, Value::Data(mut general)) => {
                let mut next = || Value::take(&mut general).ok()?.integer();
                format!("{}={}", name_of(&DIRECTIVES, next()?)?, next()?)
            }
            (Self::Disposition, Value::Data(mut general)) => {
                let kind = Value::take(&mut general).ok()?;
                let known = || {
                    name_of(&DISPOSITIONS, kind.integer().unwrap_or(0)).unwrap_or("inline").into()
                };
                kind.text().unwrap_or_else(known) + &media::read_parameters(general).ok()?
            }
            (Self::Version, Value::Short(version)) => format!("{}.{}", version >> 4, version & 0xf),
            _ => return None,
        })
    }
}

const DIRECTIVES: [(u32, &str); 12] = [
    (0, "no-cache"),
    (1, "no-store"),
    (2, "max-age"),
    (3, "max-stale"),
    (4, "min-fresh"),
    (5, "only-if-cached"),
    (6, "public"),
    (7, "private"),
    (8, "no-transform"),
    (9, "must-revalidate"),
    (10, "proxy-revalidate"),
    (11, "s-maxage"),
];
