//! A stored push as the bearers that speak WSP carry it.

use crate::gateway::Refusal;
use crate::gateway::bearer::Cargo;
use crate::proto::push::{ApplicationId, Message, PUSH_ID, envelope};
use crate::store::StoreError;

/// The most that is read into memory, to see what it comes to once compiled.
const MAX_READ: u64 = 1 << 20;

/// Every header that a client needs and cannot know, and the body in its compact form. Content
/// that is far too large for any such bearer is left out; the number is the body's true length.
pub(super) async fn message(cargo: Cargo<'_>) -> Result<(Message, u64), Refusal> {
    let Cargo { push, content, channel, is_only_way } = cargo;
    let mut message = Message {
        content_type: push.content_type.clone(),
        headers: push.headers.clone(),
        body: Vec::new(),
    };
    let headers = &mut message.headers;

    let implied = channel.application().filter(|id| !ApplicationId::is_default(id));
    if let (None, Some(id)) = (push.headers.get(envelope::APPLICATION_ID), implied) {
        headers.add(envelope::APPLICATION_ID, &id.to_string());
    }
    if !push.unnamed && envelope::stated_name(&push.headers).as_ref() != Some(&push.name) {
        headers.add(envelope::LOCATION, &push.name.encoded().to_string());
    }
    if !is_only_way {
        headers.add(PUSH_ID, push.id.as_str());
    }
    if push.size > MAX_READ {
        return Ok((message, push.size));
    }
    message.body = tokio::fs::read(content).await.map_err(StoreError::from)?;
    if !push.service.verbatim {
        message.compact().map_err(|error| Refusal::Untransformable(error.to_string()))?;
    }
    let len = message.body.len() as u64;
    Ok((message, len))
}
