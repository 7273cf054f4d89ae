//! A small document read whole, for formats whose meaning lies in their nesting.

use std::fmt::Display;
use std::str::FromStr;

use super::{Item, XmlError, scan};
use crate::proto::limits;

/// An element under its local name.
#[derive(Debug, Default)]
pub(crate) struct Node {
    pub(crate) name: String,
    /// What follows its last child, trimmed.
    pub(crate) text: String,
    attributes: Vec<(Option<String>, String, String)>,
    children: Vec<Node>,
}

impl Node {
    pub(crate) fn read(document: &[u8]) -> Result<Self, XmlError> {
        let (mut open, mut root, mut count) = (Vec::<Self>::new(), Self::default(), 0);
        scan(document, |item| {
            match item {
                Item::Start(_) if !limits::XML_ELEMENTS.has_room(count) => {
                    return Err(XmlError::new("there are too many elements (limits.xml_elements)"));
                }
                Item::Start(element) => {
                    let attributes = element.attributes.iter().map(|a| {
                        (a.namespace.map(String::from), a.name.into(), a.value.trim().into())
                    });
                    let (name, attributes) = (element.name.into(), attributes.collect());
                    open.push(Self { name, attributes, ..Self::default() });
                    count += 1;
                }
                Item::End(text) => {
                    let node = Self { text: text.trim().into(), ..open.pop().unwrap_or_default() };
                    match open.last_mut() {
                        Some(parent) => parent.children.push(node),
                        None => root = node,
                    }
                }
            }
            Ok(())
        })?;
        Ok(root)
    }

    /// As [`Self::read`], for a document whose root must be `name`.
    pub(crate) fn read_as(name: &str, document: &[u8]) -> Result<Self, XmlError> {
        let root = Some(Self::read(document)?).filter(|root| root.is(name));
        root.ok_or_else(|| XmlError::new(format_args!("the root is not {name}")))
    }

    pub(crate) fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    pub(crate) fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.is(name))
    }

    pub(crate) fn children(&self) -> &[Self] {
        &self.children
    }

    /// The value of an attribute in whichever namespace.
    pub(crate) fn get_anywhere(&self, name: &str) -> Option<&str> {
        self.attributes
            .iter()
            .find(|a| a.1.eq_ignore_ascii_case(name))
            .map(|(_, _, value)| &**value)
    }

    pub(crate) fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.is(name))
    }

    /// The value of an attribute that has no prefix, unless it is empty.
    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.find(None, name)
    }

    pub(crate) fn get_in(&self, namespace: &str, name: &str) -> Option<&str> {
        self.find(Some(namespace), name)
    }

    /// The value of an attribute, or else the text of the child of that name, as a `T`.
    pub(crate) fn value<T: FromStr<Err: Display>>(
        &self,
        name: &str,
    ) -> Result<Option<T>, XmlError> {
        let text = self.get(name).or_else(|| Some(&self.child(name)?.text));
        let invalid =
            |why| XmlError::new(format_args!("{name} of {} is invalid: {why}", self.name));
        text.map(str::parse).transpose().map_err(invalid)
    }

    fn find(&self, namespace: Option<&str>, name: &str) -> Option<&str> {
        let found = self
            .attributes
            .iter()
            .find(|a| a.0.as_deref() == namespace && a.1.eq_ignore_ascii_case(name));
        found.map(|(_, _, value)| &**value).filter(|value| !value.is_empty())
    }
}

/// An `xs:boolean`.
pub(crate) struct Boolean(pub(crate) bool);

impl FromStr for Boolean {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match &*text.to_ascii_lowercase() {
            "true" | "1" => Ok(Self(true)),
            "false" | "0" => Ok(Self(false)),
            _ => Err("it is neither true nor false"),
        }
    }
}
