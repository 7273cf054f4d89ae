//! From XML to WBXML.

use chrono::Datelike;

use super::languages::{Language, Token};
use super::*;
use crate::proto::octets::put_terminated;
use crate::proto::text;
use crate::proto::time::XmlTime;
use crate::proto::wap::put_uintvar;
use crate::proto::xml::{self, Element, Item, XmlError};

const VERSION_1_2: u8 = 0x02;
const UTF_8: u8 = 106;

#[derive(Debug, thiserror::Error)]
#[error("it cannot be compiled as {0}: {1}")]
pub(crate) struct CompileError(&'static str, XmlError);

impl Language {
    /// The result is in UTF-8, whatever the source's charset. Text and attributes lose the white space
    /// at their ends.
    pub(crate) fn compile(
        &self,
        source: &[u8],
        content_type: &str,
    ) -> Result<Vec<u8>, CompileError> {
        let (strings, open, tag_page, attribute_page) = Default::default();
        let body = Vec::with_capacity(source.len());
        let mut compiler =
            Compiler { language: self, body, strings, open, tag_page, attribute_page };
        xml::scan(&text::recode(source, content_type), |item| match item {
            Item::Start(element) => compiler.start(element),
            Item::End(text) => {
                compiler.end(text);
                Ok(())
            }
        })
        .map_err(|error| CompileError(self.source_type, error))?;
        let mut out = vec![VERSION_1_2, self.public_code, UTF_8];
        put_uintvar(&mut out, compiler.strings.len());
        Ok([out, compiler.strings, compiler.body].concat())
    }
}

struct Compiler<'a> {
    language: &'a Language,
    body: Vec<u8>,
    /// The names that have no token.
    strings: Vec<u8>,
    /// Where the tag of each open element is in `body`.
    open: Vec<usize>,
    tag_page: u8,
    attribute_page: u8,
}

impl Compiler<'_> {
    fn start(&mut self, element: &Element<'_>) -> Result<(), XmlError> {
        let root = self.language.tags[0].1;
        if element.depth == 0 && !element.name.eq_ignore_ascii_case(root) {
            return Err(XmlError::new(format_args!("the root is not {root}")));
        }
        self.text(element.text_before);
        self.open.last().inspect(|&&parent| self.body[parent] |= HAS_CONTENT);
        let known =
            self.language.tags.iter().filter(|tag| tag.1.eq_ignore_ascii_case(element.name));
        match known.min_by_key(|tag| page(tag.0) != self.tag_page) {
            Some(tag) => {
                put_token(&mut self.body, &mut self.tag_page, tag.0);
                self.open.push(self.body.len() - 1);
            }
            None => {
                self.open.push(self.body.len());
                self.literal(element.name);
            }
        }
        if element.attributes().next().is_some() {
            self.open.last().inspect(|&&tag| self.body[tag] |= HAS_ATTRIBUTES);
            element.attributes().try_for_each(|(name, value)| self.attribute(name, value))?;
            self.body.push(END);
        }
        Ok(())
    }

    fn end(&mut self, text: &str) {
        self.text(text);
        if self.open.pop().is_some_and(|tag| self.body[tag] & HAS_CONTENT != 0) {
            self.body.push(END);
        }
    }

    fn text(&mut self, text: &str) {
        if let (Some(&tag), false) = (self.open.last(), text.trim_ascii().is_empty()) {
            self.body[tag] |= HAS_CONTENT;
            self.string(text.trim_ascii());
        }
    }

    fn string(&mut self, text: &str) {
        if !text.is_empty() {
            self.body.push(INLINE_STRING);
            put_terminated(&mut self.body, text);
        }
    }

    fn literal(&mut self, name: &str) {
        self.body.push(LITERAL);
        put_uintvar(&mut self.body, self.strings.len());
        put_terminated(&mut self.strings, name);
    }

    fn attribute(&mut self, name: &str, value: &str) -> Result<(), XmlError> {
        // A provisioned value may be a password.
        let value = if name.eq_ignore_ascii_case("value") { value } else { value.trim_ascii() };
        // A token may stand for the start of a URI, but terminals take any other for a whole value.
        let fits = |start: &str| {
            value.eq_ignore_ascii_case(start)
                || (value.starts_with(start) && (start.is_empty() || start.contains(':')))
        };
        let starts = self
            .language
            .attributes
            .iter()
            .filter(|start| start.1.eq_ignore_ascii_case(name) && fits(start.2));
        let Some(&(token, name, start)) =
            starts.max_by_key(|start| (start.2.len(), page(start.0) == self.attribute_page))
        else {
            if self.language.attributes.iter().any(|start| start.1.eq_ignore_ascii_case(name)) {
                return Err(XmlError::new(format_args!("{value:?} is not a value of {name}")));
            }
            self.literal(name);
            self.string(value);
            return Ok(());
        };
        put_token(&mut self.body, &mut self.attribute_page, token);
        if DATES.contains(&name) {
            return self.date(name, value);
        }
        self.value(&value[start.len()..]);
        Ok(())
    }

    fn value(&mut self, mut rest: &str) {
        let known = |rest: &str, current: u8| {
            let found = self.language.values.iter().filter_map(|&(token, text)| {
                let at = if text.starts_with('.') {
                    rest.match_indices('.').find(|&(at, _)| rest[at..].starts_with(text))?.0
                } else {
                    (rest == text).then_some(0)?
                };
                Some((at, page(token) != current, token, text.len()))
            });
            found.min()
        };
        while let Some((at, _, token, len)) = known(rest, self.attribute_page) {
            self.string(&rest[..at]);
            put_token(&mut self.body, &mut self.attribute_page, token);
            rest = &rest[at + len..];
        }
        self.string(rest);
    }

    fn date(&mut self, name: &str, value: &str) -> Result<(), XmlError> {
        let XmlTime(time) =
            value.parse().map_err(|why| XmlError::new(format_args!("{name}: {why}")))?;
        if !(0..=9999).contains(&time.year()) {
            return Err(XmlError::new(format_args!("{name} is not in the years 0 to 9999")));
        }
        let digits = time.format("%Y%m%d%H%M%S").to_string();
        let mut packed: Vec<_> =
            digits.as_bytes().chunks(2).map(|pair| pair[0] << 4 | pair[1] & 0xf).collect();
        while packed.pop_if(|octet| *octet == 0).is_some() {}
        self.body.extend([OPAQUE, packed.len() as u8].iter().chain(&packed));
        Ok(())
    }
}

fn page(token: Token) -> u8 {
    token.to_be_bytes()[0]
}

fn put_token(out: &mut Vec<u8>, current: &mut u8, token: Token) {
    if std::mem::replace(current, page(token)) != *current {
        out.extend([SWITCH_PAGE, *current]);
    }
    out.push(token as u8);
}
