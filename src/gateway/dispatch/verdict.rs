//! From what became of a push on each bearer to its final state.

use super::airing::Outcomes;
use crate::gateway::bearer::{Outcome, Progress};
use crate::store::{PushState, Verdict};

/// A push that any bearer sent whole has been delivered, whatever became of the others.
pub(super) fn judge(
    outcomes: &Outcomes,
    progress: &Progress,
    sent: bool,
    cancelled: bool,
) -> Verdict {
    if let [(_, Outcome::Ended(verdict))] = &outcomes[..] {
        return verdict.clone();
    }
    let is_idle =
        !outcomes.is_empty() && outcomes.iter().all(|(_, outcome)| *outcome == Outcome::Idle);
    let stopped = outcomes.is_empty() || outcomes.iter().any(|(_, o)| *o == Outcome::Stopped);
    let state = match (sent || is_idle, stopped, cancelled) {
        (true, ..) => PushState::Delivered,
        (false, true, true) if progress.is_in_doubt() => PushState::Undeliverable,
        (false, true, true) => PushState::Cancelled,
        (false, true, false) => PushState::Expired,
        (false, false, _) => PushState::Undeliverable,
    };
    let mut remarks = Vec::from_iter(match state {
        PushState::Expired if outcomes.is_empty() => {
            Some("its time passed before it could start".into())
        }
        PushState::Expired => Some("its time ran out before all of it was sent".into()),
        PushState::Undeliverable if stopped => {
            Some("it was cancelled, but may have gone out".into())
        }
        _ => None,
    });
    for (bearer, outcome) in outcomes {
        match outcome {
            Outcome::Failed(cause) => progress.remark(bearer, Some(cause.clone())),
            Outcome::Stopped if sent && cancelled => remarks.push(format!("{bearer}: cancelled")),
            Outcome::Stopped if sent => remarks.push(format!("{bearer}: its time ran out")),
            _ => {}
        }
    }
    remarks.extend(progress.remarks());
    Verdict { reason: (!remarks.is_empty()).then(|| remarks.join("; ")), ..state.into() }
}
