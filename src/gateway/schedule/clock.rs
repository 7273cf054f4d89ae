//! Moves sessions through their states as time passes.

use std::time::Duration;

use chrono::Utc;

use super::Scheduler;
use crate::net::sleep_until;
use crate::proto::time::Time;
use crate::store::{Session, SessionState, StoreError};

const RETRY: Duration = Duration::from_secs(1);

impl Scheduler {
    pub(in crate::gateway) async fn keep_time(&self) {
        loop {
            match self.advance_next().await {
                Ok(due) => tokio::select! {
                    () = sleep_until(due.unwrap_or(Time::MAX_UTC)) => {}
                    () = self.changed.notified() => {}
                },
                Err(error) => {
                    tracing::error!("cannot keep the sessions' states: {error}");
                    tokio::time::sleep(RETRY).await;
                }
            }
        }
    }

    /// Returns when to come back.
    async fn advance_next(&self) -> Result<Option<Time>, StoreError> {
        let mut stages = self.lock().await?;
        let Some((id, due)) = self.store.next_due_session().await? else {
            return Ok(None);
        };
        if due <= Utc::now()
            && let Some(session) = self.store.session(&id).await?
        {
            self.save_and_announce(&mut stages, session).await?;
        }
        Ok(Some(due))
    }
}

/// Gives a session the state that it has at `now`, and returns when that may next change.
pub(super) fn advance(session: &mut Session, now: Time) -> Option<Time> {
    let timetable = session.terms.timetable;
    match session.state {
        state if state.is_final() => return None,
        SessionState::Draft => {
            let due = timetable
                .after(session.counted_until)
                .next()
                .map(|w| w.stop)
                .filter(|&stop| stop > now);
            session.state = if due.is_some() { SessionState::Draft } else { SessionState::Expired };
            return due;
        }
        _ => {}
    }
    for window in timetable.after(session.counted_until).take_while(|window| window.start <= now) {
        match window.stop > now {
            true => session.opened_windows += 1,
            false => session.missed_windows += 1,
        }
        session.counted_until = window.stop;
    }
    let due;
    (session.state, due) = match timetable.after(now).next() {
        Some(window) if window.start <= now => (SessionState::Active, Some(window.stop)),
        Some(window) => (SessionState::Scheduled, Some(window.start)),
        None if session.opened_windows > 0 => (SessionState::Ended, None),
        None => (SessionState::Expired, None),
    };
    due
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::schedule::{Priority, Recurrence, Timetable, Window};
    use crate::store::Terms;

    #[test]
    fn windows_that_pass_unseen_are_counted_as_missed() {
        let at = |text: &str| format!("2027-01-{text}:00Z").parse::<Time>().unwrap();
        let timetable = Timetable {
            recurrence: Some(Recurrence::Daily),
            until: Some(at("06T00:00")),
            ..Timetable::once(Window { start: at("01T10:00"), stop: at("01T11:00") })
        };
        let mut session = Session {
            id: String::new(),
            channel: "news".parse().unwrap(),
            account: None,
            created_at: at("01T00:00"),
            state: SessionState::Scheduled,
            terms: Terms { timetable, carousel: None, priority: Priority::Low },
            estimate: 0.0,
            opened_windows: 0,
            missed_windows: 0,
            counted_until: at("01T00:00"),
            files: Default::default(),
        };
        for (now, state, due, opened, missed) in [
            ("01T09:00", "scheduled", Some("01T10:00"), 0, 0),
            ("01T10:00", "active", Some("01T11:00"), 1, 0),
            ("01T10:30", "active", Some("01T11:00"), 1, 0),
            ("04T10:59", "active", Some("04T11:00"), 2, 2),
            ("09T00:00", "ended", None, 2, 3),
        ] {
            assert_eq!(advance(&mut session, at(now)), due.map(at));
            assert_eq!(
                (session.state.as_str(), session.opened_windows, session.missed_windows),
                (state, opened, missed)
            );
        }
    }
}
