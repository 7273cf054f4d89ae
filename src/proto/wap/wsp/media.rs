//! Media types and their parameters (WAP-230 §8.4.2.4, §8.4.2.24).

use super::Version;
use super::tables::{PARAMETERS, SECURITY_METHODS, media_code, media_type};
use super::value::{Value, is_token, put_data, put_integer, put_text};
use crate::proto::mime;
use crate::proto::octets::{Malformed, put_terminated};
use crate::proto::wap::{CHARSETS, code_of, name_of};

const UNKNOWN: &str = "application/octet-stream";

pub(crate) fn put_content_type(out: &mut Vec<u8>, content_type: &str, version: Version) {
    let essence = content_type.split(';').next().unwrap_or_default().trim();
    let essence = if essence.is_empty() { UNKNOWN } else { essence };
    let (code, mut general) = (media_code(essence, version), Vec::new());
    match code {
        Some(code) => put_integer(&mut general, code),
        None => put_text(&mut general, essence),
    }
    let bare = general.len();
    put_parameters(&mut general, content_type);
    match general.len() == bare && code.is_none_or(|code| code < 0x80) {
        true => out.extend(general),
        false => put_data(out, &general),
    }
}

pub(crate) fn read_content_type(value: Value<'_>) -> Result<String, Malformed> {
    let (media, parameters) = match value {
        Value::Data(mut general) => (Value::take(&mut general)?, general),
        constrained => (constrained, &[][..]),
    };
    // A code that was assigned after our table still has its content delivered.
    let known = || media.integer().and_then(media_type).unwrap_or(UNKNOWN).into();
    let text = media.text().unwrap_or_else(known) + &read_parameters(parameters)?;
    Ok(text.replace(char::is_control, " "))
}

/// Those of a header's whole value. SEC and MAC have their codes in every version (Push OTA 2.3 §11.3.1.1).
pub(crate) fn put_parameters(out: &mut Vec<u8>, header: &str) {
    for (name, value) in mime::parameters(header).filter(|(name, _)| is_token(name)) {
        let number = match &*name.to_ascii_lowercase() {
            "charset" => code_of(&CHARSETS, value),
            "sec" => value
                .parse::<u8>()
                .ok()
                .filter(|&n| n < 0x80)
                .map(u32::from)
                .or(code_of(&SECURITY_METHODS, value)),
            _ => None,
        };
        match (code_of(&PARAMETERS, name), number) {
            (Some(code), Some(number)) => {
                [code, number].into_iter().for_each(|n| put_integer(out, n))
            }
            (Some(code @ (0x05 | 0x06 | 0x09..=0x0b | 0x12)), None) => {
                put_integer(out, code);
                put_text(out, value);
            }
            _ => {
                put_terminated(out, name);
                out.extend((!is_token(value)).then_some(b'"'));
                put_terminated(out, value);
            }
        }
    }
}

/// Each as `; name=value`. One that we do not know is left out.
pub(crate) fn read_parameters(mut input: &[u8]) -> Result<String, Malformed> {
    let mut text = String::new();
    while !input.is_empty() {
        let (name, value) = (Value::take(&mut input)?, Value::take(&mut input)?);
        let name = name.text().or_else(|| name_of(&PARAMETERS, name.integer()?).map(String::from));
        let value = value.text().or_else(|| match (name.as_deref()?, value.integer()?) {
            ("charset", code) => name_of(&CHARSETS, code).map(String::from),
            ("type", code) => media_type(code).map(String::from),
            ("q", _) => None,
            (_, number) => Some(number.to_string()),
        });
        if let Some((name, value)) = name.filter(|name| is_token(name)).zip(value) {
            let value = value.replace('"', "");
            let quote = if is_token(&value) { "" } else { "\"" };
            text += &format!("; {name}={quote}{value}{quote}");
        }
    }
    Ok(text)
}
