//! The documents of the API, which the `pushcast` command reads too.

use chrono::Utc;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::cell_view::BroadcastView;
use crate::gateway::Status;
use crate::proto::pap::Method;
use crate::proto::schedule::{Priority, Recurrence, Window};
use crate::proto::time::Time;
use crate::store::{PushRecord, PushState, Recipient, Session, SessionState, Tally, Terms, Timing};

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct PushView {
    pub(crate) push_id: String,
    pub(crate) state: PushState,
    pub(crate) channel: String,
    /// If it is not for the whole channel.
    pub(crate) address: Option<String>,
    pub(crate) name: String,
    pub(crate) content_type: String,
    pub(crate) size: u64,
    pub(crate) accepted_at: Time,
    pub(crate) ended_at: Option<Time>,
    /// From 0 to 1, while it is pending.
    pub(crate) progress: Option<f64>,
    /// What failed, or what it is waiting for.
    pub(crate) reason: Option<String>,
    pub(crate) session_id: Option<String>,
    /// These three, unless its session decides them.
    pub(crate) priority: Option<Priority>,
    pub(crate) at: Option<Time>,
    pub(crate) until: Option<Time>,
    pub(crate) delivery_method: Option<Method>,
    /// The one that carried it to one terminal, or the only one that it uses.
    pub(crate) bearer: Option<String>,
    /// Whether that one terminal confirmed it.
    pub(crate) confirmed: Option<bool>,
    pub(crate) sent_at: Option<Time>,
    #[serde(default)]
    pub(crate) broadcast_bytes: u64,
    #[serde(default)]
    pub(crate) repair_bytes: u64,
    pub(crate) reports: Option<Tally>,
    /// The first of those in each state, the missing before the rest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) recipients: Option<Vec<Recipient>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) cbs: Option<BroadcastView>,
}

impl From<Status> for PushView {
    fn from(Status { record, progress }: Status) -> Self {
        let PushRecord { push, state, reason, ended_at, .. } = record;
        let (session_id, priority, at, until) = match push.timing {
            Timing::Own { after, before, priority } => (None, Some(priority), after, before),
            Timing::Session(id) => (Some(id), None, None, None),
        };
        Self {
            push_id: push.id.to_string(),
            state,
            channel: push.channel.to_string(),
            address: push.address.map(|address| address.to_string()),
            name: push.name.to_string(),
            content_type: push.content_type,
            size: push.size,
            accepted_at: push.accepted_at,
            ended_at,
            progress,
            reason,
            session_id,
            priority,
            at,
            until,
            delivery_method: Some(push.service.method),
            bearer: record
                .carried
                .as_ref()
                .map(|(bearer, _)| bearer.clone())
                .or(push.service.bearer),
            confirmed: record.carried.map(|(_, confirmed)| confirmed),
            sent_at: record.sent_at,
            broadcast_bytes: record.broadcast_bytes,
            repair_bytes: record.repair_bytes,
            reports: record.tally,
            recipients: None,
            cbs: None,
        }
    }
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct RecipientList {
    pub(crate) recipients: Vec<Recipient>,
    /// The `after` of the next page, if there may be one.
    pub(crate) next: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct SessionView {
    pub(crate) session_id: String,
    pub(crate) state: SessionState,
    pub(crate) channel: String,
    pub(crate) start: Time,
    pub(crate) stop: Time,
    pub(crate) recur: Option<Recurrence>,
    pub(crate) recur_until: Option<Time>,
    pub(crate) time_zone: String,
    /// In seconds.
    pub(crate) carousel: Option<f64>,
    pub(crate) priority: Priority,
    /// The one that is open, or else the next.
    pub(crate) window: Option<Window>,
    /// That one and those after it, up to 32.
    #[serde(default)]
    pub(crate) windows: Vec<Window>,
    pub(crate) missed_windows: u32,
    pub(crate) files: u64,
    pub(crate) size: u64,
    /// The seconds that sending every file once takes.
    pub(crate) estimate: f64,
    pub(crate) created_at: Time,
}

impl From<Session> for SessionView {
    fn from(session: Session) -> Self {
        let Terms { timetable, carousel, priority } = session.terms;
        Self {
            session_id: session.id,
            state: session.state,
            channel: session.channel.to_string(),
            start: timetable.first.start,
            stop: timetable.first.stop,
            recur: timetable.recurrence,
            recur_until: timetable.until,
            time_zone: timetable.zone.to_string(),
            carousel: carousel.map(|interval| interval.as_secs_f64()),
            priority,
            window: timetable.after(Utc::now()).next().filter(|_| !session.state.is_final()),
            windows: timetable
                .after(Utc::now())
                .take(if session.state.is_final() { 0 } else { 32 })
                .collect(),
            missed_windows: session.missed_windows,
            files: session.files.count,
            size: session.files.size,
            estimate: (session.estimate * 1000.0).ceil() / 1000.0,
            created_at: session.created_at,
        }
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct SessionList {
    pub(crate) sessions: Vec<SessionView>,
    /// The `before` of the next page, if there may be one.
    pub(crate) next: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct FileList {
    pub(crate) files: Vec<PushView>,
    /// The `after` of the next page, if there may be one.
    pub(crate) next: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct PushList {
    pub(crate) pushes: Vec<PushView>,
    /// The `before` of the next page, if there may be one.
    pub(crate) next: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct ChannelView {
    pub(crate) name: String,
    pub(crate) title: String,
    pub(crate) uri: String,
    pub(crate) application_id: Option<String>,
    pub(crate) bearers: Vec<BearerView>,
    pub(crate) members: u64,
    pub(crate) pending: u32,
    /// A client must show one to register.
    #[serde(default)]
    pub(crate) needs_account: bool,
    /// It takes no push outside a session.
    #[serde(default)]
    pub(crate) sessions_only: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct BearerView {
    pub(crate) name: String,
    /// What keeps it from sending just now.
    pub(crate) trouble: Option<String>,
    /// Its limit in bits a second, if it has one.
    pub(crate) rate: Option<u64>,
    /// All that it has sent since it was opened, with IP and UDP, if it counts that.
    pub(crate) sent_bytes: Option<u64>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct ChannelList {
    pub(crate) channels: Vec<ChannelView>,
    /// When these figures were read.
    pub(crate) at: Option<Time>,
}
