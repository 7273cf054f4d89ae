//! A stored push as a message in memory, which is how every bearer but FLUTE carries it.

use crate::gateway::Refusal;
use crate::gateway::bearer::Cargo;
use crate::proto::limits;
use crate::proto::push::{ApplicationId, Message, PUSH_ID, envelope};
use crate::store::{Push, StoreError};

/// It has every header that a client needs and cannot know. Content that is too large for any
/// such bearer is left out.
pub(super) async fn message(cargo: Cargo<'_>) -> Result<Message, Refusal> {
    let Cargo { push, channel, is_only_way, .. } = cargo;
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
    if let Some(inline) = &push.inline {
        message.body = inline.to_vec();
    } else if push.size <= limits::WHOLE_SIZE.wide() {
        message.body = super::integrity::read(cargo).await.map_err(StoreError::from)?;
    }
    Ok(message)
}

/// As [`Message::compact`], unless the push forbids that.
pub(super) fn compact(message: &mut Message, push: &Push) -> Result<(), Refusal> {
    let is_own = message.content_type == push.content_type
        && push.inline.as_deref() == Some(&message.body[..]);
    if let Some(compiled) = push.compiled.get().filter(|_| is_own) {
        (message.content_type, message.body) = (**compiled).clone();
    } else if !push.service.verbatim {
        message.compact().map_err(|error| Refusal::Untransformable(error.to_string()))?;
        if is_own && message.content_type != push.content_type {
            push.compiled
                .get_or_init(|| (message.content_type.clone(), message.body.clone()).into());
        }
    }
    Ok(())
}
