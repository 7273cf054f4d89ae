//! What the dispatcher stores of a push as it goes.

use super::PushState;
use crate::proto::pap::Code;
use crate::proto::push::Rejection;
use crate::proto::time::Time;

/// How a push ended.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Verdict {
    pub(crate) state: PushState,
    /// Where the state does not imply it.
    pub(crate) code: Option<Code>,
    pub(crate) reason: Option<String>,
}

impl Verdict {
    pub(crate) fn failure(code: Code, reason: impl Into<String>) -> Self {
        Self { state: PushState::Undeliverable, code: Some(code), reason: Some(reason.into()) }
    }
}

/// PAP has the terminal's reason in its code (WAP-247 §8.14.5).
impl From<Rejection> for Verdict {
    fn from(rejection: Rejection) -> Self {
        Self {
            state: PushState::Aborted,
            code: Some(Code(5000 + rejection.0)),
            reason: Some(format!("the terminal says {rejection}")),
        }
    }
}

impl From<PushState> for Verdict {
    fn from(state: PushState) -> Self {
        Self { state, code: None, reason: None }
    }
}

/// What the dispatcher has to say of a push.
#[derive(Clone, Default)]
pub(crate) struct Update {
    pub(crate) sent_at: Option<Time>,
    pub(crate) broadcast_bytes: u64,
    /// Only the first counts.
    pub(crate) verdict: Option<Verdict>,
    /// It will not be sent again, and its content is kept until this time, if at all.
    pub(crate) retirement: Option<Option<Time>>,
    pub(crate) carriage: Option<Carriage>,
}

/// How a push came to one terminal.
#[derive(Clone, Debug)]
pub(crate) struct Carriage {
    pub(crate) bearer: &'static str,
    pub(crate) is_confirmed: bool,
    /// The Content-Type and the body of the terminal's answer.
    pub(crate) response: Option<(String, Vec<u8>)>,
}
