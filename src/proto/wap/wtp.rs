//! The Wireless Transaction Protocol (WAP-224) between two peers, as initiator and as responder.
//! It has no segmentation, so a message is one datagram.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use bytes::Buf;

use crate::proto::octets::{Malformed, take, take_all};

const INVOKE: u8 = 1 << 3;
const RESULT: u8 = 2 << 3;
const ACK: u8 = 3 << 3;
const ABORT: u8 = 4 << 3;
const TYPE: u8 = 0xf << 3;
/// The last packet of its group and of its message.
const WHOLE: u8 = 0b110;
const RESENT: u8 = 0b001;
/// In an Ack, "is this TID yours?" and the answer "yes".
const VERIFY: u8 = 0b100;
const USER_ACK: u8 = 0x10;
/// In the TID of whatever a responder sends.
const FROM_RESPONDER: u16 = 0x8000;

/// The timers for IP bearers (Appendix A).
pub(crate) const RETRY: Duration = Duration::from_secs(4);
const RETRIES: u8 = 8;
/// How long a responder knows an Invoke for a repeat.
const MEMORY: Duration = Duration::from_secs(40);
const MAX_REMEMBERED: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Class {
    Unreliable = 0,
    Acknowledged = 1,
    WithResult = 2,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Abort {
    Provider(u8),
    /// With WSP's reason.
    User(u8),
}

impl Abort {
    const PROTOCOL_ERROR: Self = Self::Provider(1);
    const INVALID_TID: Self = Self::Provider(2);
    const NO_SEGMENTATION: Self = Self::Provider(4);
    const WRONG_VERSION: Self = Self::Provider(6);
    const NO_CAPACITY: Self = Self::Provider(7);
    pub(crate) const NO_RESPONSE: Self = Self::Provider(8);
}

#[derive(Debug, PartialEq)]
pub(crate) enum Event {
    /// Unless it is unreliable, it needs [`Wtp::answer`] or [`Wtp::abort`].
    Invoked(u16, Class, Vec<u8>),
    /// One of ours has ended, with its result if its class has one.
    Ended(u16, Result<Vec<u8>, Abort>),
    /// The peer has the result of one of its own.
    Received(u16),
}

/// A packet that is sent again until it is answered.
struct Retry {
    packet: Vec<u8>,
    due: Option<Instant>,
    left: u8,
}

impl Retry {
    fn new(packet: Vec<u8>, due: Option<Instant>) -> Self {
        Self { packet, due, left: RETRIES }
    }

    fn again(&mut self) -> Vec<u8> {
        self.packet[0] |= if self.packet[0] & TYPE == ABORT { 0 } else { RESENT };
        self.packet.clone()
    }
}

struct Theirs {
    since: Instant,
    answer: Option<Retry>,
}

pub(crate) struct Wtp {
    next_tid: u16,
    ours: HashMap<u16, (Class, Retry)>,
    theirs: HashMap<u16, Theirs>,
    packets: VecDeque<Vec<u8>>,
}

fn packet(first: u8, tid: u16, rest: &[u8]) -> Vec<u8> {
    [&[first][..], &tid.to_be_bytes(), rest].concat()
}

fn abort_packet(tid: u16, abort: Abort) -> Vec<u8> {
    match abort {
        Abort::Provider(reason) => packet(ABORT, tid, &[reason]),
        Abort::User(reason) => packet(ABORT | 1, tid, &[reason]),
    }
}

/// Whether a datagram could start a conversation.
pub(crate) fn is_invoke(datagram: &[u8]) -> bool {
    matches!(datagram, [first, _, _, _, _, ..] if first & TYPE == INVOKE || *first == 0)
}

impl Wtp {
    /// The first TID should be random, as the peer may remember those of an earlier run.
    pub(crate) fn new(first_tid: u16) -> Self {
        Self {
            next_tid: first_tid,
            ours: HashMap::new(),
            theirs: HashMap::new(),
            packets: VecDeque::new(),
        }
    }

    pub(crate) fn invoke(&mut self, class: Class, data: &[u8], now: Instant) -> u16 {
        self.next_tid = self.next_tid.wrapping_add(1) & !FROM_RESPONDER;
        let flags = class as u8 | if class == Class::Unreliable { 0 } else { USER_ACK };
        let invoke = packet(INVOKE | WHOLE, self.next_tid, &[&[flags], data].concat());
        if class != Class::Unreliable {
            self.ours.insert(self.next_tid, (class, Retry::new(invoke.clone(), Some(now + RETRY))));
        }
        self.packets.push_back(invoke);
        self.next_tid
    }

    /// Gives up one of ours.
    pub(crate) fn withdraw(&mut self, tid: u16, reason: u8) {
        self.packets.extend(self.ours.remove(&tid).map(|_| abort_packet(tid, Abort::User(reason))));
    }

    /// Acknowledges one of theirs, or gives it its result.
    pub(crate) fn answer(&mut self, tid: u16, result: Option<&[u8]>, now: Instant) {
        let first = if result.is_some() { RESULT | WHOLE } else { ACK };
        self.reply(
            tid,
            Retry::new(
                packet(first, tid | FROM_RESPONDER, result.unwrap_or_default()),
                result.map(|_| now + RETRY),
            ),
        );
    }

    /// Turns down one of theirs.
    pub(crate) fn abort(&mut self, tid: u16, abort: Abort) {
        self.reply(tid, Retry::new(abort_packet(tid | FROM_RESPONDER, abort), None));
    }

    fn reply(&mut self, tid: u16, answer: Retry) {
        self.packets.push_back(answer.packet.clone());
        self.theirs.entry(tid).and_modify(|theirs| theirs.answer = Some(answer));
    }

    /// A datagram holds one packet, or several with their lengths (§8.5).
    pub(crate) fn receive(
        &mut self,
        datagram: &[u8],
        now: Instant,
    ) -> Result<Vec<Event>, Malformed> {
        let packets = match datagram {
            [0, rest @ ..] => take_all(rest, |rest| match rest.try_get_u8()? {
                short @ ..0x80 => take(rest, short),
                high => rest
                    .try_get_u8()
                    .map_err(Malformed::from)
                    .and_then(|low| take(rest, u16::from_be_bytes([high & 0x7f, low]))),
            })?,
            one => vec![one],
        };
        packets
            .into_iter()
            .filter_map(|packet| self.receive_packet(packet, now).transpose())
            .collect()
    }

    fn receive_packet(
        &mut self,
        mut input: &[u8],
        now: Instant,
    ) -> Result<Option<Event>, Malformed> {
        let (first, tid) = (input.try_get_u8()?, input.try_get_u16()?);
        let fourth = if matches!(first & TYPE, INVOKE | ABORT) { input.try_get_u8()? } else { 0 };
        let mut has_item = first & 0x80 != 0;
        while has_item {
            let item = input.try_get_u8()?;
            let len = if item & 0b100 == 0 { item & 0b11 } else { input.try_get_u8()? };
            take(&mut input, len)?;
            has_item = item & 0x80 != 0;
        }
        let (is_ours, tid) = (tid & FROM_RESPONDER != 0, tid & !FROM_RESPONDER);
        let ended =
            |wtp: &mut Self, result| wtp.ours.remove(&tid).map(|_| Event::Ended(tid, result));
        Ok(match (first & TYPE, is_ours, self.ours.get(&tid).map(|ours| ours.0)) {
            (INVOKE, false, _) => self.receive_invoke(first, tid, fourth, input, now),
            (ACK, true, known) if first & VERIFY != 0 => {
                self.packets.push_back(known.map_or_else(
                    || abort_packet(tid, Abort::INVALID_TID),
                    |_| packet(ACK | VERIFY, tid, &[]),
                ));
                None
            }
            (ACK, true, Some(Class::Acknowledged)) => ended(self, Ok(Vec::new())),
            (RESULT, true, _) => {
                self.packets.push_back(packet(ACK, tid, &[]));
                ended(self, Ok(input.into()))
            }
            (ABORT, true, _) => ended(
                self,
                Err(if first & 0b111 == 1 { Abort::User(fourth) } else { Abort::Provider(fourth) }),
            ),
            (ACK | ABORT, false, _) => {
                let awaited =
                    self.theirs.get_mut(&tid).and_then(|theirs| theirs.answer.as_mut()?.due.take());
                awaited.filter(|_| first & TYPE == ACK).map(|_| Event::Received(tid))
            }
            // "Hold on": the result is still to come.
            (ACK, true, _) => None,
            _ => return Err(Malformed("it is no packet of WTP that is supported")),
        })
    }

    fn receive_invoke(
        &mut self,
        first: u8,
        tid: u16,
        flags: u8,
        data: &[u8],
        now: Instant,
    ) -> Option<Event> {
        self.theirs.retain(|_, theirs| now - theirs.since < MEMORY);
        // The peer says that it has started its TIDs afresh.
        if flags & 0x20 != 0 && first & RESENT == 0 {
            self.theirs.clear();
        }
        if let Some(theirs) = self.theirs.get_mut(&tid) {
            self.packets.extend(theirs.answer.as_mut().map(Retry::again));
            return None;
        }
        let oldest = self
            .theirs
            .iter()
            .filter(|(_, theirs)| theirs.answer.is_some())
            .min_by_key(|(_, theirs)| theirs.since);
        if let Some((&oldest, _)) = oldest.filter(|_| self.theirs.len() == MAX_REMEMBERED) {
            self.theirs.remove(&oldest);
        }
        let class = match (flags >> 6, first & 0b010, flags & 0b11) {
            (1.., ..) => Err(Abort::WRONG_VERSION),
            (_, 0, _) => Err(Abort::NO_SEGMENTATION),
            (.., 0) => return Some(Event::Invoked(tid, Class::Unreliable, data.into())),
            _ if self.theirs.len() == MAX_REMEMBERED => Err(Abort::NO_CAPACITY),
            (.., 1) => Ok(Class::Acknowledged),
            (.., 2) => Ok(Class::WithResult),
            _ => Err(Abort::PROTOCOL_ERROR),
        };
        let class = class.map_err(|abort| self.abort(tid, abort)).ok()?;
        self.theirs.insert(tid, Theirs { since: now, answer: None });
        Some(Event::Invoked(tid, class, data.into()))
    }

    /// When [`Self::tick`] next has work.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let answers = self.theirs.values().filter_map(|theirs| theirs.answer.as_ref());
        self.ours
            .values()
            .map(|(_, retry)| retry)
            .chain(answers)
            .filter_map(|retry| retry.due)
            .min()
    }

    pub(crate) fn tick(&mut self, now: Instant) -> Vec<Event> {
        let answers = self.theirs.values_mut().filter_map(|theirs| theirs.answer.as_mut());
        for retry in self.ours.values_mut().map(|(_, retry)| retry).chain(answers) {
            if retry.due.take_if(|due| *due <= now).is_some() && retry.left > 0 {
                (retry.due, retry.left) = (Some(now + RETRY), retry.left - 1);
                self.packets.push_back(retry.again());
            }
        }
        let lost = self.ours.extract_if(|_, (_, retry)| retry.due.is_none());
        lost.map(|(tid, _)| Event::Ended(tid, Err(Abort::NO_RESPONSE))).collect()
    }

    pub(crate) fn next_packet(&mut self) -> Option<Vec<u8>> {
        self.packets.pop_front()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sent(wtp: &mut Wtp) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| wtp.next_packet()).collect()
    }

    #[test]
    fn an_invoke_is_sent_nine_times_and_then_given_up() {
        let (mut wtp, start) = (Wtp::new(0), Instant::now());
        let (tid, mut ended) = (wtp.invoke(Class::Acknowledged, b"x", start), None);
        while let Some(now) = wtp.deadline() {
            ended = wtp.tick(now).pop().map(|event| (event, (now - start).as_secs()));
        }
        assert_eq!(ended, Some((Event::Ended(tid, Err(Abort::NO_RESPONSE)), 36)));
        assert_eq!(
            sent(&mut wtp),
            [vec![b"\x0e\x00\x01\x11x"], vec![b"\x0f\x00\x01\x11x"; 8]].concat()
        );
    }

    #[test]
    fn through_loss_and_repeats_each_invoke_is_taken_once_and_ends_once() {
        let (mut random, mut now) = (fastrand::Rng::with_seed(1), Instant::now());
        let (mut initiator, mut responder) = (Wtp::new(0x7ff0), Wtp::new(0));
        for round in 0..200u8 {
            let class = [Class::Acknowledged, Class::WithResult][usize::from(round % 2)];
            let (tid, mut taken, mut ended) =
                (initiator.invoke(class, &[round], now), 0, Vec::new());
            while ended.is_empty() {
                for packet in sent(&mut initiator) {
                    for _ in 0..[0, 1, 1, 1, 1, 1, 1, 2][random.usize(..8)] {
                        if let Some(Event::Invoked(tid, _, data)) =
                            responder.receive(&packet, now).unwrap().pop()
                        {
                            responder.answer(
                                tid,
                                Some(&data[..]).filter(|_| class == Class::WithResult),
                                now,
                            );
                            taken += 1;
                        }
                    }
                }
                for packet in sent(&mut responder).into_iter().filter(|_| random.u8(..8) > 0) {
                    ended.extend(initiator.receive(&packet, now).unwrap());
                }
                now += RETRY;
                ended.extend(initiator.tick(now).into_iter().chain(responder.tick(now)));
            }
            let result = if class == Class::WithResult { vec![round] } else { Vec::new() };
            assert_eq!((taken, ended), (1, vec![Event::Ended(tid, Ok(result))]));
        }
    }

    #[test]
    fn joined_packets_items_and_verification_are_understood_and_segments_refused() {
        let (mut wtp, now) = (Wtp::new(0), Instant::now());
        wtp.invoke(Class::Acknowledged, b"", now);
        sent(&mut wtp);
        let events = wtp.receive(b"\x00\x03\x1c\x80\x01\x03\x1c\x80\x09\x06\xa1\x80\x01\xee\x09\x00\x05\x0c\x00\x07\x02x", now);
        assert_eq!(events, Ok(vec![Event::Ended(1, Err(Abort::User(0xee)))]));
        assert_eq!(
            sent(&mut wtp),
            [&b"\x1c\x00\x01"[..], b"\x20\x00\x09\x02", b"\x20\x80\x07\x04"]
        );
    }

    #[test]
    fn noise_leaves_a_bounded_memory() {
        let (mut random, mut wtp, now) = (fastrand::Rng::with_seed(1), Wtp::new(0), Instant::now());
        for _ in 0..20_000 {
            let noise: Vec<_> = (0..random.usize(..8))
                .map(|at| if at == 0 && random.bool() { 0x0e } else { random.u8(..) & 0x8f })
                .collect();
            let _ = (wtp.receive(&noise, now), sent(&mut wtp));
        }
        assert!((100..=MAX_REMEMBERED).contains(&wtp.theirs.len()));
    }
}
