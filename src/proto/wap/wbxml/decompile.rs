//! From WBXML to XML.

use std::borrow::Cow;

use bytes::Buf;
use encoding_rs::Encoding;

use super::languages::{LANGUAGES, Language};
use super::*;
use crate::proto::limits;
use crate::proto::octets::{Malformed, take, take_terminated};
use crate::proto::text;
use crate::proto::wap::{CHARSETS, name_of, take_uintvar};
use crate::proto::xml::Writer;

const UNKNOWN_TOKEN: Malformed = Malformed("it has a token that its language does not");

/// A document that does not name its language is taken to be in `assumed`.
pub(crate) fn decompile(mut input: &[u8], assumed: &Language) -> Result<String, Malformed> {
    let (version, public_code) = (input.try_get_u8()?, take_uintvar(&mut input)?);
    if public_code == 0 {
        take_uintvar(&mut input)?; // where the public ID is in the string table
    }
    let language = LANGUAGES
        .iter()
        .find(|language| public_code == u32::from(language.public_code))
        .unwrap_or(assumed);
    let charset = if version == 0 { 0 } else { take_uintvar(&mut input)? };
    let encoding = match name_of(&CHARSETS, charset) {
        None if charset == 0 => Some(encoding_rs::UTF_8),
        name => name.and_then(|name| Encoding::for_label(name.as_bytes())),
    };
    let len = take_uintvar(&mut input)?;
    let mut decompiler = Decompiler {
        language,
        encoding: encoding
            .filter(|encoding| encoding.is_ascii_compatible())
            .ok_or(Malformed("its charset is not supported"))?,
        strings: take(&mut input, len)?,
        input,
        expanded: 0,
        tag_page: 0,
        attribute_page: 0,
        xml: Writer::bare(format_args!(
            "<!DOCTYPE {} PUBLIC {}>\n",
            language.tags[0].1, language.doctype
        )),
    };
    let root = decompiler.next(|d| &mut d.tag_page)?;
    decompiler.element(root, 0)?;
    Ok(decompiler.xml.finish())
}

struct Decompiler<'a> {
    language: &'a Language,
    encoding: &'static Encoding,
    strings: &'a [u8],
    input: &'a [u8],
    expanded: usize,
    tag_page: u8,
    attribute_page: u8,
    xml: Writer,
}

impl Decompiler<'_> {
    /// The next token that is no switch of `page`.
    fn next(&mut self, page: fn(&mut Self) -> &mut u8) -> Result<u8, Malformed> {
        loop {
            match self.input.try_get_u8()? {
                SWITCH_PAGE => *page(self) = self.input.try_get_u8()?,
                token => return Ok(token),
            }
        }
    }

    fn element(&mut self, tag: u8, depth: usize) -> Result<(), Malformed> {
        if !limits::XML_DEPTH.has_room(depth) {
            return Err(Malformed("its elements are nested too deeply (limits.xml_depth)"));
        }
        let name = match tag & !(HAS_CONTENT | HAS_ATTRIBUTES) {
            LITERAL => self.literal()?,
            code => {
                let token = u16::from_be_bytes([self.tag_page, code]);
                self.language.tags.iter().find(|tag| tag.0 == token).ok_or(UNKNOWN_TOKEN)?.1.into()
            }
        };
        self.xml.start(name);
        if tag & HAS_ATTRIBUTES != 0 {
            self.attributes()?;
        }
        if tag & HAS_CONTENT != 0 {
            while let token @ (SWITCH_PAGE | ENTITY..) = self.next(|d| &mut d.tag_page)? {
                match self.string(token)? {
                    Some(text) => drop(self.xml.text(text)),
                    None => self.element(token, depth + 1)?,
                }
            }
        }
        self.xml.end();
        Ok(())
    }

    fn attributes(&mut self) -> Result<(), Malformed> {
        let mut all = Vec::<(Cow<'_, str>, String)>::new();
        while let code @ (SWITCH_PAGE | ENTITY..) = self.next(|d| &mut d.attribute_page)? {
            let token = u16::from_be_bytes([self.attribute_page, code]);
            let start = match self.language.attributes.iter().find(|start| start.0 == token) {
                Some(&(_, name, start)) => Some((name.into(), start.into())),
                None if code == LITERAL => Some((self.literal()?, String::new())),
                None => None,
            };
            if let Some(start) = start {
                if all.len() == 128 || all.iter().any(|(name, _)| *name == start.0) {
                    return Err(Malformed("an element repeats an attribute, or has too many"));
                }
                all.push(start);
                continue;
            }
            let (name, value) = all.last_mut().ok_or(UNKNOWN_TOKEN)?;
            let known = self
                .language
                .values
                .iter()
                .find(|value| value.0 == token)
                .map(|value| value.1.into());
            *value += &match code {
                OPAQUE if DATES.contains(&&**name) => date(self.opaque()?)?,
                _ => self.string(code)?.or(known).ok_or(UNKNOWN_TOKEN)?,
            };
        }
        for (name, value) in all {
            self.xml.attribute(&name, value);
        }
        Ok(())
    }

    /// The text that a token brings, if it is of that kind.
    fn string(&mut self, token: u8) -> Result<Option<String>, Malformed> {
        let encoding = self.encoding;
        let bytes = match token {
            INLINE_STRING => take_terminated(&mut self.input)?,
            OPAQUE => self.opaque()?,
            ENTITY => {
                let character = char::from_u32(take_uintvar(&mut self.input)?);
                return Ok(Some(character.unwrap_or(char::REPLACEMENT_CHARACTER).into()));
            }
            TABLE_STRING => {
                let offset = take_uintvar(&mut self.input)? as usize;
                let bytes = take_terminated(&mut self.strings.get(offset..).unwrap_or_default())?;
                self.expanded += bytes.len();
                Some(bytes)
                    .filter(|_| limits::WBXML_EXPANSION.admits(self.expanded))
                    .ok_or(Malformed("it expands too far (limits.wbxml_expansion)"))?
            }
            _ => return Ok(None),
        };
        Ok(Some(encoding.decode_without_bom_handling(bytes).0.into()))
    }

    fn opaque(&mut self) -> Result<&[u8], Malformed> {
        let len = take_uintvar(&mut self.input)?;
        take(&mut self.input, len)
    }

    fn literal(&mut self) -> Result<Cow<'static, str>, Malformed> {
        let is_name = |name: &String| {
            name.starts_with(char::is_alphabetic)
                && name.chars().all(|c| c.is_alphanumeric() || "-_.:".contains(c))
        };
        self.string(TABLE_STRING)?
            .filter(is_name)
            .map(Cow::Owned)
            .ok_or(Malformed("a literal is no XML name"))
    }
}

fn date(packed: &[u8]) -> Result<String, Malformed> {
    let digits = format!("{:0<14}", text::hex(packed));
    let time = chrono::NaiveDateTime::parse_from_str(&digits, "%Y%m%d%H%M%S");
    Ok(time.map_err(|_| Malformed("it has a date that is none"))?.format("%FT%TZ").to_string())
}
