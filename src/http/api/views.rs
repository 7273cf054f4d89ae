//! The documents of the API, which the `pushcast` command reads too.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::gateway::Status;
use crate::store::{PushRecord, PushState};

#[derive(Serialize, Deserialize)]
pub(crate) struct PushView {
    pub(crate) push_id: String,
    pub(crate) state: PushState,
    pub(crate) channel: String,
    pub(crate) name: String,
    pub(crate) content_type: String,
    pub(crate) size: u64,
    pub(crate) accepted_at: DateTime<Utc>,
    pub(crate) ended_at: Option<DateTime<Utc>>,
    /// From 0 to 1, while it is pending.
    pub(crate) progress: Option<f64>,
    /// What failed, or what it is waiting for.
    pub(crate) reason: Option<String>,
}

impl From<Status> for PushView {
    fn from(Status { record, progress }: Status) -> Self {
        let PushRecord { push, state, reason, ended_at } = record;
        Self {
            push_id: push.id.to_string(),
            state,
            channel: push.channel.to_string(),
            name: push.name.to_string(),
            content_type: push.content_type,
            size: push.size,
            accepted_at: push.accepted_at,
            ended_at,
            progress,
            reason,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PushList {
    pub(crate) pushes: Vec<PushView>,
    /// The `before` of the next page, if there may be one.
    pub(crate) next: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ChannelView {
    pub(crate) name: String,
    pub(crate) title: String,
    pub(crate) uri: String,
    pub(crate) application_id: Option<String>,
    pub(crate) bearers: Vec<BearerView>,
    pub(crate) members: u64,
    pub(crate) pending: u32,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct BearerView {
    pub(crate) name: String,
    /// What keeps it from sending just now.
    pub(crate) trouble: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ChannelList {
    pub(crate) channels: Vec<ChannelView>,
}
