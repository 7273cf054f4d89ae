//! Lenient reading and safe writing of XML. No DTD or entity is ever fetched or expanded.

mod tree;

use std::borrow::Cow;
use std::fmt::{self, Display, Write};

use quick_xml::events::{BytesStart, Event};
use quick_xml::name::{NamespaceResolver, ResolveResult};
use quick_xml::{NsReader, XmlVersion};

use super::text;
use crate::proto::limits;
pub(crate) use tree::{Boolean, Node};

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub(crate) struct XmlError(String);

impl XmlError {
    pub(crate) fn new(cause: impl Display) -> Self {
        Self(text::printable(&cause.to_string()))
    }
}

/// A start tag. Its name is the local one: real senders agree on little about namespaces. No
/// vocabulary that we read has names that differ only in case, so that is not heeded either.
pub(crate) struct Element<'a> {
    pub(crate) depth: usize,
    pub(crate) name: &'a str,
    /// The text since the tag before it.
    pub(crate) text_before: &'a str,
    attributes: Vec<Attribute<'a>>,
}

struct Attribute<'a> {
    namespace: Option<&'a str>,
    name: &'a str,
    value: Cow<'a, str>,
}

impl<'a> Element<'a> {
    fn new(
        depth: usize,
        text_before: &'a str,
        tag: &'a BytesStart<'_>,
        resolver: &'a NamespaceResolver,
    ) -> Result<Self, XmlError> {
        let mut attributes = Vec::new();
        for (count, attribute) in tag.attributes().enumerate() {
            if !limits::XML_ATTRIBUTES.has_room(count) {
                return Err(XmlError::new(
                    "an element has too many attributes (limits.xml_attributes)",
                ));
            }
            let attribute = attribute.map_err(XmlError::new)?;
            let (namespace, name) = match resolver.resolve_attribute(attribute.key) {
                (ResolveResult::Unbound, name) => (None, name),
                (ResolveResult::Bound(namespace), name) => (Some(namespace.into_inner()), name),
                (ResolveResult::Unknown(_), _) => continue,
            };
            let value = attribute.normalized_value(XmlVersion::Implicit1_0);
            attributes.push(Attribute {
                namespace,
                name: name.into_inner(),
                value: value.map_err(XmlError::new)?,
            });
        }
        Ok(Self { depth, name: tag.local_name().into_inner(), text_before, attributes })
    }

    /// The names and values of the attributes that have no prefix.
    pub(crate) fn attributes(&self) -> impl Iterator<Item = (&str, &str)> {
        self.attributes.iter().filter(|a| a.namespace.is_none()).map(|a| (a.name, &*a.value))
    }

    /// The value of an attribute that has no prefix, trimmed, unless it is empty.
    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.find(None, name)
    }

    pub(crate) fn get_in(&self, namespace: &str, name: &str) -> Option<&str> {
        self.find(Some(namespace), name)
    }

    fn find(&self, namespace: Option<&str>, name: &str) -> Option<&str> {
        let mut attributes = self.attributes.iter();
        let found =
            attributes.find(|a| a.name.eq_ignore_ascii_case(name) && a.namespace == namespace)?;
        Some(found.value.trim()).filter(|value| !value.is_empty())
    }
}

pub(crate) enum Item<'a> {
    Start(&'a Element<'a>),
    /// With the text since the tag before it.
    End(&'a str),
}

/// Calls `visit` for each element in order, building no tree.
pub(crate) fn read(
    document: &[u8],
    mut visit: impl FnMut(&Element<'_>) -> Result<(), XmlError>,
) -> Result<(), XmlError> {
    scan(document, |item| match item {
        Item::Start(element) => visit(element),
        Item::End(_) => Ok(()),
    })
}

/// Calls `visit` for each tag in order. What follows the root is ignored.
pub(crate) fn scan(
    document: &[u8],
    mut visit: impl FnMut(Item<'_>) -> Result<(), XmlError>,
) -> Result<(), XmlError> {
    let document = text::decode(document)
        .map_err(|error| XmlError::new(format_args!("line {}: {error}", error.line)))?;
    let mut reader = NsReader::from_str(&document);
    reader.config_mut().expand_empty_elements = true;
    let (mut depth, mut text) = (0, String::new());
    loop {
        match reader.read_event().map_err(XmlError::new)? {
            Event::Start(_) if !limits::XML_DEPTH.has_room(depth) => {
                return Err(XmlError::new("elements are nested too deeply (limits.xml_depth)"));
            }
            Event::Start(tag) => {
                visit(Item::Start(&Element::new(depth, &text, &tag, reader.resolver())?))?;
                depth += 1;
                text.clear();
            }
            Event::End(_) if depth <= 1 => return visit(Item::End(&text)),
            Event::End(_) => {
                visit(Item::End(&text))?;
                depth -= 1;
                text.clear();
            }
            Event::Text(piece) => text.push_str(&piece.xml10_content()),
            Event::CData(piece) => text.push_str(&piece.xml10_content()),
            Event::GeneralRef(name) => {
                // An entity that XML does not define stays as it was written.
                let reference = format!("&{};", &*name);
                text.push_str(
                    quick_xml::escape::unescape(&reference).as_deref().unwrap_or(&reference),
                );
            }
            Event::Eof if depth == 0 => return Err(XmlError::new("there is no XML element")),
            Event::Eof => return Err(XmlError::new("the XML ends inside an element")),
            _ => {}
        }
    }
}

/// Builds a document. Names must be valid; every value is escaped.
pub(crate) struct Writer {
    text: String,
    open: Vec<Cow<'static, str>>,
    in_tag: bool,
}

impl Writer {
    pub(crate) fn new(root: &'static str) -> Self {
        Self::with_prolog("", root)
    }

    /// `prolog` is markup, such as a DOCTYPE.
    pub(crate) fn with_prolog(prolog: impl Display, root: &'static str) -> Self {
        let mut writer = Self::bare(prolog);
        writer.start(root);
        writer
    }

    /// With no root yet.
    pub(crate) fn bare(prolog: impl Display) -> Self {
        let mut text = String::with_capacity(512);
        let _ = write!(text, "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{prolog}");
        Self { text, open: Vec::new(), in_tag: false }
    }

    pub(crate) fn start(&mut self, name: impl Into<Cow<'static, str>>) -> &mut Self {
        let name = name.into();
        self.leave_tag();
        self.text.extend(["<", &name]);
        self.open.push(name);
        self.in_tag = true;
        self
    }

    pub(crate) fn attribute(&mut self, name: &str, value: impl Display) -> &mut Self {
        debug_assert!(self.in_tag, "attributes come before content");
        self.text.extend([" ", name, "=\""]);
        self.escape(value);
        self.text.push('"');
        self
    }

    pub(crate) fn optional(
        &mut self,
        name: &'static str,
        value: Option<impl Display>,
    ) -> &mut Self {
        match value {
            Some(value) => self.attribute(name, value),
            None => self,
        }
    }

    /// A whole element that holds only text.
    pub(crate) fn leaf(&mut self, name: &'static str, text: impl Display) -> &mut Self {
        self.start(name).text(text).end()
    }

    /// Line breaks are kept.
    pub(crate) fn text(&mut self, text: impl Display) -> &mut Self {
        self.leave_tag();
        for line in text.to_string().split_inclusive('\n') {
            let content = line.trim_end_matches(['\r', '\n']);
            self.escape(content);
            self.text.push_str(&line[content.len()..].replace('\r', "&#13;"));
        }
        self
    }

    pub(crate) fn end(&mut self) -> &mut Self {
        match (self.open.pop(), std::mem::take(&mut self.in_tag)) {
            (Some(_), true) => self.text.push_str("/>"),
            (Some(name), false) => self.text.extend(["</", &name, ">"]),
            (None, _) => {}
        }
        self
    }

    /// Ends whatever is still open.
    pub(crate) fn finish(mut self) -> String {
        while !self.open.is_empty() {
            self.end();
        }
        self.text + "\n"
    }

    fn leave_tag(&mut self) {
        if std::mem::take(&mut self.in_tag) {
            self.text.push('>');
        }
    }

    fn escape(&mut self, value: impl Display) {
        let _ = write!(Escaping(&mut self.text), "{value}");
    }
}

struct Escaping<'a>(&'a mut String);

impl Write for Escaping<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let is_plain = |byte| {
            matches!(byte, b' '..=b'~') && !matches!(byte, b'<' | b'>' | b'&' | b'\'' | b'"')
        };
        if text.bytes().all(is_plain) {
            return self.0.write_str(text);
        }
        // XML 1.0 has no way to write these, not even as character references.
        let forbidden = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
        for (index, piece) in text.split(forbidden).enumerate() {
            self.0.extend((index > 0).then_some(' '));
            self.0.push_str(&quick_xml::escape::escape(piece));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn values(document: &str) -> Result<Vec<String>, XmlError> {
        let mut values = Vec::new();
        read(document.as_bytes(), |element| {
            values.extend(element.get("v").map(String::from));
            Ok(())
        })?;
        Ok(values)
    }

    #[test]
    fn markup_in_a_value_stays_text() {
        let mut writer = Writer::new("a");
        writer.attribute("v", "\"><b v='x'/>&\0.").leaf("c", "</c>");
        assert_eq!(values(&writer.finish()).unwrap(), ["\"><b v='x'/>& ."]);
    }

    #[test]
    fn text_keeps_its_line_breaks_and_markup() {
        let mut writer = Writer::new("a");
        writer.leaf("b", "v=0\r\n<&]]>\nend");
        assert_eq!(
            Node::read(writer.finish().as_bytes()).unwrap().value("b"),
            Ok(Some("v=0\r\n<&]]>\nend".to_owned()))
        );
        assert_eq!(
            Node::read(b"<!DOCTYPE a [<!ENTITY e 'x'>]><a>&e;<![CDATA[<]]></a>").unwrap().text,
            "&e;<"
        );
    }

    #[test]
    fn entities_are_not_expanded() {
        assert!(values("<!DOCTYPE a [<!ENTITY e 'x'>]><a v='&e;'/>").is_err());
    }

    #[test]
    fn cut_empty_and_deep_documents_are_refused() {
        let deep = "<a>".repeat(40) + &"</a>".repeat(40);
        for document in ["", "plain", "<a><b/>", "<a></b>", &deep] {
            assert!(values(document).is_err(), "{document}");
        }
    }

    #[test]
    fn padding_after_the_root_is_ignored() {
        assert_eq!(values("<a v='1'/>\0\0<").unwrap(), ["1"]);
    }
}
