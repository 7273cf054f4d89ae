//! The Service Indication that stands for a push too large for its bearer.

use super::{FileName, Message};
use crate::proto::mime::{self, Headers};
use crate::proto::wap::wbxml::{self, Language};
use crate::proto::xml::{Node, Writer};

const SI: &str = "text/vnd.wap.si";
/// How the `si-id` of such a one starts.
const MARK: &str = "pushcast-link:";

pub(crate) fn write(href: &str, push_id: &str, name: &FileName) -> Message {
    let (mut xml, name) = (Writer::new("si"), name.as_str().rsplit('/').next().unwrap_or_default());
    xml.start("indication")
        .attribute("href", href)
        .attribute("si-id", format_args!("{MARK}{push_id}"));
    xml.text(&name[..name.floor_char_boundary(40)]);
    Message { content_type: SI.into(), headers: Headers::default(), body: xml.finish().into() }
}

/// The URL and the push's ID, if it is such a one.
pub(crate) fn read(Message { content_type, body, .. }: &Message) -> Option<(String, String)> {
    let root = match Language::of_compiled(content_type) {
        Some(language) => Node::read(wbxml::decompile(body, language).ok()?.as_bytes()),
        None => Node::read(mime::is_type(content_type, SI).then_some(body)?),
    };
    let root = root.ok()?;
    let indication = root.child("indication")?;
    Some((indication.get("href")?.into(), indication.get("si-id")?.strip_prefix(MARK)?.into()))
}
