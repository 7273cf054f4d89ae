//! User Agent Profiles: what a device says that it can do, in RDF.

use std::collections::BTreeMap;

use crate::proto::mime;
use crate::proto::xml::{Node, Writer, XmlError};

const SCHEMA: &str = "http://www.openmobilealliance.org/tech/profiles/UAPROF/ccppschema-20021212#";
const PUSH: &str = "PushCharacteristics";
const ACCEPT: &str = "Push-Accept";

#[derive(Clone, Debug, PartialEq, serde::Serialize)]
#[serde(untagged)]
enum Value {
    One(String),
    Many(Vec<String>),
}

/// The attributes of each component, by their local names.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize)]
pub(crate) struct Profile(BTreeMap<String, BTreeMap<String, Value>>);

/// Names are written back as elements, so only plain ones are kept.
fn is_plain(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.".contains(&b))
}

impl Profile {
    pub(crate) fn read(document: &[u8]) -> Result<Self, XmlError> {
        let (root, mut profile) = (Node::read_as("RDF", document)?, Self::default());
        let components = root
            .children()
            .iter()
            .flat_map(|device| device.all("component"))
            .flat_map(Node::children);
        for component in components {
            let kind = component
                .child("type")
                .and_then(|kind| kind.get_anywhere("resource")?.rsplit('#').next());
            let name = kind
                .or(component.get_anywhere("ID"))
                .filter(|name| is_plain(name))
                .unwrap_or("Other");
            let attributes =
                component.children().iter().filter(|node| !node.is("type") && is_plain(&node.name));
            profile.0.entry(name.into()).or_default().extend(attributes.map(|node| {
                let items = |list: &Node| {
                    Value::Many(list.all("li").map(|item| item.text.clone()).collect())
                };
                (
                    node.name.clone(),
                    node.children().first().map_or_else(|| Value::One(node.text.clone()), items),
                )
            }));
        }
        Ok(profile)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes the list of an `Accept` in place of what the profile says.
    pub(crate) fn set_accepted(&mut self, list: &str) {
        let types =
            list.split(',').map(|entry| entry.split(';').next().unwrap_or_default().trim().into());
        self.0.entry(PUSH.into()).or_default().insert(ACCEPT.into(), Value::Many(types.collect()));
    }

    /// The media types of the pushes that the device takes; none if it does not say.
    pub(crate) fn accepted(&self) -> &[String] {
        match self.0.values().find_map(|attributes| attributes.get(ACCEPT)) {
            Some(Value::Many(types)) => types,
            Some(Value::One(only)) => std::slice::from_ref(only),
            None => &[],
        }
    }

    /// False only if it is known not to take this type.
    pub(crate) fn may_accept(&self, content_type: &str) -> bool {
        self.accepted().is_empty()
            || self.accepted().iter().any(|range| mime::is_in_range(content_type, range))
    }

    pub(crate) fn write(&self) -> String {
        let mut xml = Writer::new("rdf:RDF");
        xml.attribute("xmlns:rdf", "http://www.w3.org/1999/02/22-rdf-syntax-ns#")
            .attribute("xmlns:prf", SCHEMA);
        xml.start("rdf:Description").attribute("rdf:ID", "Profile");
        for (component, attributes) in &self.0 {
            xml.start("prf:component").start("rdf:Description").attribute("rdf:ID", component);
            xml.start("rdf:type")
                .attribute("rdf:resource", format_args!("{SCHEMA}{component}"))
                .end();
            for (name, value) in attributes {
                xml.start(format!("prf:{name}"));
                match value {
                    Value::One(text) => xml.text(text),
                    Value::Many(items) => items
                        .iter()
                        .fold(xml.start("rdf:Bag"), |xml, item| xml.leaf("rdf:li", item))
                        .end(),
                }
                .end();
            }
            xml.end().end();
        }
        xml.finish()
    }
}
