//! The control entities that an initiator sends (§8), read as leniently as real senders need.

use std::str::FromStr;

use super::{Code, Method, ReplaceMethod, Status, Wish};
use crate::proto::limits;
use crate::proto::schedule::Priority;
use crate::proto::time::{Time, XmlTime};
use crate::proto::xml::{Boolean, Node};

pub(crate) enum Request {
    /// The ID, and the rest unless that is faulty.
    Push(String, Result<Box<PushMessage>, Status>),
    Cancel(Selection),
    Status(Selection),
    Capabilities {
        query_id: Option<String>,
        address: String,
    },
}

/// A push, and some of its addresses or with none all.
pub(crate) struct Selection {
    pub(crate) push_id: String,
    pub(crate) addresses: Vec<String>,
}

pub(crate) struct PushMessage {
    pub(crate) addresses: Vec<String>,
    pub(crate) replaces: Option<(String, ReplaceMethod)>,
    pub(crate) after: Option<Time>,
    pub(crate) before: Option<Time>,
    pub(crate) source: Option<String>,
    pub(crate) notify: Option<String>,
    pub(crate) progress_notes: bool,
    pub(crate) has_quality: bool,
    pub(crate) priority: Priority,
    pub(crate) method: Method,
    pub(crate) network: Option<Wish>,
    pub(crate) bearer: Option<Wish>,
}

fn bad(cause: impl std::fmt::Display) -> Status {
    Code::BAD_REQUEST.because(cause)
}

fn text(node: &Node, name: &str) -> Result<Option<String>, Status> {
    match node.get(name) {
        Some(long) if long.len() > limits::PAP_TEXT.get() => Err(bad(format_args!(
            "{name} is longer than {} bytes (limits.pap_text)",
            limits::PAP_TEXT.get()
        ))),
        value => Ok(value.map(String::from)),
    }
}

fn required(node: &Node, name: &str) -> Result<String, Status> {
    text(node, name)?.ok_or_else(|| bad(format_args!("{} has no {name}", node.name)))
}

fn word<T: FromStr<Err: std::fmt::Display>>(node: &Node, name: &str) -> Result<Option<T>, Status> {
    let read = |text: String| text.parse().map_err(|why| bad(format_args!("{name}: {why}")));
    text(node, name)?.map(read).transpose()
}

fn flag(node: &Node, name: &str) -> Result<bool, Status> {
    Ok(word(node, name)?.is_some_and(|Boolean(is)| is))
}

fn addresses(node: &Node) -> Result<Vec<String>, Status> {
    if node.all("address").count() > limits::ADDRESSES.get() {
        return Err(Code::MULTIPLE_ADDRESSES_NOT_SUPPORTED.because(format_args!(
            "a message has at most {} addresses (limits.addresses)",
            limits::ADDRESSES.get()
        )));
    }
    node.all("address").map(|address| required(address, "address-value")).collect()
}

impl Request {
    /// An error is for a `badmessage-response`.
    pub(crate) fn read(document: &[u8]) -> Result<Self, Status> {
        let root = Node::read_as("pap", document)
            .map_err(|error| bad(format_args!("the control entity is not PAP: {error}")))?;
        let [node] = root.children() else {
            return Err(bad("pap must hold exactly one message"));
        };
        let addresses = || addresses(node).map_err(|Status(_, cause)| bad(cause));
        let selection =
            || Ok(Selection { push_id: required(node, "push-id")?, addresses: addresses()? });
        match &*node.name.to_ascii_lowercase() {
            "push-message" => {
                Ok(Self::Push(required(node, "push-id")?, PushMessage::read(node).map(Box::new)))
            }
            "cancel-message" => selection().map(Self::Cancel),
            "statusquery-message" => selection().map(Self::Status),
            "ccq-message" => match <[String; 1]>::try_from(addresses()?) {
                Ok([address]) => {
                    Ok(Self::Capabilities { query_id: text(node, "query-id")?, address })
                }
                Err(_) => Err(bad("ccq-message must have exactly one address")),
            },
            other => Err(bad(format_args!("{other} is no message that an initiator sends"))),
        }
    }
}

impl PushMessage {
    fn read(node: &Node) -> Result<Self, Status> {
        if let Some(other) = node
            .children()
            .iter()
            .find(|child| !child.is("address") && !child.is("quality-of-service"))
        {
            return Err(bad(format_args!("push-message cannot hold {}", other.name)));
        } else if node.child("address").is_none() || node.all("quality-of-service").count() > 1 {
            return Err(bad(
                "push-message needs an address, and has one quality-of-service at most",
            ));
        }
        let none = Node::default();
        let quality = node.child("quality-of-service").unwrap_or(&none);
        let time = |name| Ok::<_, Status>(word(node, name)?.map(|XmlTime(time)| time));
        let wish = |name, required| {
            Ok::<_, Status>(Wish::new(text(quality, name)?.as_deref(), flag(quality, required)?))
        };
        let replace_method = word(node, "replace-method")?.unwrap_or(ReplaceMethod::All);
        Ok(Self {
            addresses: addresses(node)?,
            replaces: text(node, "replace-push-id")?.map(|id| (id, replace_method)),
            after: time("deliver-after-timestamp")?,
            before: time("deliver-before-timestamp")?,
            source: text(node, "source-reference")?,
            notify: text(node, "ppg-notify-requested-to")?,
            progress_notes: flag(node, "progress-notes-requested")?,
            has_quality: node.child("quality-of-service").is_some(),
            priority: word(quality, "priority")?.unwrap_or(Priority::Medium),
            method: word(quality, "delivery-method")?.unwrap_or(Method::NotSpecified),
            network: wish("network", "network-required")?,
            bearer: wish("bearer", "bearer-required")?,
        })
    }
}

/// Whether the body of an answer to a notification turns it down. Many initiators send none.
pub(crate) fn refuses_notification(answer: &[u8]) -> bool {
    let root = Node::read_as("pap", answer).unwrap_or_default();
    root.children()
        .iter()
        .filter_map(|response| response.get("code"))
        .any(|code| !code.starts_with('1'))
}
