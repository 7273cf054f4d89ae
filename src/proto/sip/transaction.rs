//! When a message is sent again, and how a repeat is known (RFC 3261 §17).

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Request, field};
use crate::proto::limits;

pub(crate) const T1: Duration = Duration::from_millis(500);

/// How long a transaction lasts: the timers B, F, H and J.
pub(crate) fn lifetime(t1: Duration) -> Duration {
    64 * t1
}

/// The pauses between the sendings of a datagram. Only an INVITE's grow beyond T2.
pub(crate) fn pauses(t1: Duration, is_invite: bool) -> impl Iterator<Item = Duration> {
    let most = if is_invite { lifetime(t1) } else { 8 * t1 };
    std::iter::successors(Some(t1), move |&pause| Some(most.min(2 * pause)))
}

/// What a request shares with its repeats, and with its CANCEL but for the method (§17.2.3).
pub(crate) fn key(request: &Request, method: &str) -> [u8; 16] {
    let headers = &request.headers;
    let sender = headers.elements("Via").next().map(field::essence);
    let number = headers.sequence().map(|(number, _)| number);
    digest(&format!("{:?}", (headers.branch(), sender, headers.call_id(), number, method)))
}

pub(crate) fn digest(text: &str) -> [u8; 16] {
    let mut md5 = fast_md5::Md5::new();
    md5.update(text.as_bytes());
    md5.finalize()
}

pub(crate) enum Seen {
    Never,
    /// With what was sent in answer, if anything has been.
    Before(Option<Arc<[u8]>>),
    /// It is new, and there is no room to remember it.
    TooMany,
}

/// The answers to recent messages.
pub(crate) struct Memory {
    lifetime: Duration,
    answers: HashMap<[u8; 16], Option<Arc<[u8]>>>,
    order: VecDeque<(Instant, [u8; 16])>,
}

impl Memory {
    pub(crate) fn new(t1: Duration) -> Self {
        Self { lifetime: lifetime(t1.max(T1)), answers: HashMap::new(), order: VecDeque::new() }
    }

    pub(crate) fn see(&mut self, key: [u8; 16], now: Instant) -> Seen {
        while let Some((_, old)) = self.order.pop_front_if(|(seen, _)| now - *seen > self.lifetime)
        {
            self.answers.remove(&old);
        }
        if let Some(answer) = self.answers.get(&key) {
            return Seen::Before(answer.clone());
        } else if !limits::SIP_TRANSACTIONS.has_room(self.order.len()) {
            return Seen::TooMany;
        }
        self.answers.insert(key, None);
        self.order.push_back((now, key));
        Seen::Never
    }

    /// The outer `None` is for a message that has not been seen.
    pub(crate) fn answer(&mut self, key: &[u8; 16]) -> Option<&mut Option<Arc<[u8]>>> {
        self.answers.get_mut(key)
    }
}
