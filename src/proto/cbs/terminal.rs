//! What a terminal does with the pages that it hears.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

use super::page::Position;
use super::{CellMessage, MessageId, Serial};
use crate::proto::limits;
use crate::proto::push::Message;
use crate::proto::wap::udh::{Ports, Udh};
use crate::proto::wap::wsp;

/// How long a serial number marks a repeat (TS 23.041 §8.2).
pub(crate) const MEMORY: Duration = Duration::from_secs(24 * 3600);
/// More than a cell can carry in that time; under 3 MiB.
const MAX_REMEMBERED: usize = 65_536;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Dropped {
    Broken,
    Text,
    Repeat,
    OtherPort,
    NoPush,
}

impl Dropped {
    pub(crate) fn describe(self) -> &'static str {
        match self {
            Self::Broken => "broken pages",
            Self::Text => "pages of text",
            Self::Repeat => "pages that had come before",
            Self::OtherPort => "cell broadcasts for other ports",
            Self::NoPush => "cell broadcasts that hold no valid push",
        }
    }
}

type Key = (MessageId, Serial);

#[derive(Debug)]
pub(crate) struct Heard {
    pub(crate) id: MessageId,
    pub(crate) serial: Serial,
    pub(crate) push: Message,
}

struct Unfinished {
    key: Key,
    since: Instant,
    pages: Vec<Option<Vec<u8>>>,
}

#[derive(Default)]
pub(crate) struct Terminal {
    /// The one last heard of is at the back.
    unfinished: VecDeque<Unfinished>,
    remembered: HashSet<Key>,
    ages: VecDeque<(Instant, Key)>,
}

impl Terminal {
    /// Takes a GSM page or a UMTS message, and returns the push that it completes.
    pub(crate) fn hear(&mut self, unit: &[u8], now: Instant) -> Result<Option<Heard>, Dropped> {
        let (CellMessage { id, serial, dcs, pages }, position) =
            CellMessage::read(unit).map_err(|_| Dropped::Broken)?;
        self.forget_old(now);
        if !dcs.is_binary() {
            return Err(Dropped::Text);
        } else if self.remembered.contains(&(id, serial)) {
            return Err(Dropped::Repeat);
        }
        let Some(pages) = self.assemble((id, serial), pages, position, now) else {
            return Ok(None);
        };
        // What is broken is not remembered, as a repeat may bring it whole.
        let push = read_push(&pages)?;
        self.remembered.insert((id, serial));
        self.ages.push_back((now, (id, serial)));
        Ok(Some(Heard { id, serial, push }))
    }

    /// Lets a push that could not be delivered be heard again.
    pub(crate) fn take_back(&mut self, id: MessageId, serial: Serial) {
        self.remembered.remove(&(id, serial));
        self.ages.retain(|(_, key)| *key != (id, serial));
    }

    /// Each message that lacks pages, with how many it has and should have.
    pub(crate) fn unfinished(&self) -> impl Iterator<Item = (Key, usize, usize)> {
        self.unfinished.iter().map(|Unfinished { key, pages, .. }| {
            (*key, pages.iter().flatten().count(), pages.len())
        })
    }

    fn forget_old(&mut self, now: Instant) {
        while let Some(&(since, key)) = self.ages.front()
            && (now - since >= MEMORY || self.ages.len() >= MAX_REMEMBERED)
        {
            self.remembered.remove(&key);
            self.ages.pop_front();
        }
        self.unfinished.retain(|unfinished| now - unfinished.since < MEMORY);
    }

    fn assemble(
        &mut self,
        key: Key,
        new: Vec<Vec<u8>>,
        Position { first, total }: Position,
        now: Instant,
    ) -> Option<Vec<Vec<u8>>> {
        let index = self.unfinished.iter().position(|unfinished| unfinished.key == key);
        let earlier = index
            .and_then(|index| self.unfinished.remove(index))
            .filter(|earlier| earlier.pages.len() == total);
        let mut message =
            earlier.unwrap_or_else(|| Unfinished { key, since: now, pages: vec![None; total] });
        message.pages[first..].iter_mut().zip(new).for_each(|(place, page)| *place = Some(page));
        if message.pages.iter().all(Option::is_some) {
            return message.pages.into_iter().collect();
        }
        if !limits::UNFINISHED_MESSAGES.has_room(self.unfinished.len()) {
            self.unfinished.pop_front();
        }
        self.unfinished.push_back(message);
        None
    }
}

fn read_push(pages: &[Vec<u8>]) -> Result<Message, Dropped> {
    let mut first = &pages[0][..];
    match Udh::take(&mut first).map_err(|_| Dropped::NoPush)? {
        // Cell broadcast numbers its pages itself (WAP-259 §6.8).
        Udh { segment: Some(_), .. } => return Err(Dropped::NoPush),
        Udh { ports: Some(ports), .. } if ports.destination == Ports::PUSH.destination => {}
        _ => return Err(Dropped::OtherPort),
    }
    // The header is on every page or on the first alone; content may look like it by chance.
    let header = &pages[0][..pages[0].len() - first.len()];
    let stripped: Option<Vec<_>> = pages.iter().map(|page| page.strip_prefix(header)).collect();
    let on_every = stripped.and_then(|parts| wsp::read_unit_push(&parts.concat()).ok());
    on_every
        .or_else(|| wsp::read_unit_push(&pages.concat()[header.len()..]).ok())
        .ok_or(Dropped::NoPush)
}
