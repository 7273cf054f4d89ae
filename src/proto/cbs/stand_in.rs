//! Enough of a base station controller to test a centre with. It has every cell that it is asked about.

use std::collections::HashMap;
use std::time::Instant;

use super::cbsp::{Cause, Frame, Kind};
use super::{Cell, CellMessage, MessageId, Period, Serial};
use crate::proto::limits;

struct Held {
    since: Instant,
    period: Period,
    count: u16,
}

impl Held {
    /// The first is made at once.
    fn broadcasts(&self, now: Instant) -> u32 {
        1 + ((now - self.since).as_secs_f64() / self.period.span().as_seconds_f64()).min(65_535.0)
            as u32
    }
}

#[derive(Default)]
pub(crate) struct StandIn(HashMap<(MessageId, Serial), Held>);

impl StandIn {
    /// What it says when a connection opens.
    pub(crate) fn greeting() -> Frame {
        Frame {
            cells: vec![Cell::ALL],
            emergency: Some(false),
            lost: Some(true),
            ..Frame::new(Kind::RESTART)
        }
    }

    /// The answer to a frame, if it gets one, and what it puts on the air.
    pub(crate) fn handle(
        &mut self,
        request: &Frame,
        now: Instant,
    ) -> (Option<Frame>, Option<CellMessage>) {
        self.0.retain(|_, held| held.broadcasts(now) <= held.count.max(1).into());
        let (answer, message) = match request.kind {
            Kind::ERROR => return (None, None),
            Kind::KEEP_ALIVE => (Ok(request.answer(Vec::new())), None),
            Kind::RESET => {
                self.0.clear();
                (Ok(Frame { cells: request.cells.clone(), ..request.answer(Vec::new()) }), None)
            }
            Kind::KILL | Kind::QUERY => (self.look_up(request, now), None),
            Kind::WRITE => self.write(request, now).map_or_else(
                |cause| (Err(cause), None),
                |(answer, message)| (Ok(answer), Some(message)),
            ),
            _ => (Err(Cause::UNKNOWN_MESSAGE), None),
        };
        let refusal = |cause| match cause {
            Cause::UNKNOWN_MESSAGE | Cause::MISSING_ELEMENT => {
                Frame { cause: Some(cause), id: request.id, ..Frame::new(Kind::ERROR) }
            }
            _ => request.answer(request.cells.iter().map(|&cell| (cell, cause)).collect()),
        };
        (Some(answer.unwrap_or_else(refusal)), message)
    }

    /// Of the message with the old serial number, which all but a query remove.
    fn look_up(&mut self, request: &Frame, now: Instant) -> Result<Frame, Cause> {
        let key = request
            .id
            .zip(request.old_serial)
            .filter(|_| !request.cells.is_empty())
            .ok_or(Cause::MISSING_ELEMENT)?;
        let count = self.0.get(&key).ok_or(Cause::UNKNOWN_REFERENCE)?.broadcasts(now) as u16;
        if request.kind != Kind::QUERY {
            self.0.remove(&key);
        }
        Ok(Frame {
            counts: request.cells.iter().map(|&cell| (cell, Some(count))).collect(),
            ..request.answer(Vec::new())
        })
    }

    fn write(&mut self, request: &Frame, now: Instant) -> Result<(Frame, CellMessage), Cause> {
        let (
            &Frame {
                id: Some(id),
                new_serial: Some(serial),
                dcs: Some(dcs),
                period: Some(period),
                count: Some(count),
                ..
            },
            false,
        ) = (request, request.pages.is_empty() || request.cells.is_empty())
        else {
            return Err(Cause::MISSING_ELEMENT);
        };
        if self.0.contains_key(&(id, serial)) {
            return Err(Cause::IN_USE);
        } else if !limits::HELD_BROADCASTS.has_room(self.0.len()) {
            return Err(Cause::NO_CAPACITY);
        }
        let answer = match request.old_serial {
            Some(_) => self.look_up(request, now)?,
            None => Frame { cells: request.cells.clone(), ..request.answer(Vec::new()) },
        };
        self.0.insert((id, serial), Held { since: now, period: Period(period.0.max(1)), count });
        Ok((answer, CellMessage { id, serial, dcs, pages: request.pages.clone() }))
    }
}
