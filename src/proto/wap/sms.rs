//! Datagrams in short messages (WAP-259 §6.3).

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::udh::{Ports, Segment, Udh};
use crate::proto::limits;
use crate::proto::octets::Malformed;

const USER_DATA: usize = 140;
const PATIENCE: Duration = Duration::from_secs(600);

/// How a datagram is cut.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Segmenting {
    /// The reference takes 16 bits, not 8.
    pub(crate) is_wide: bool,
    pub(crate) most: u8,
}

impl Segmenting {
    fn header(self, reference: u16, total: u8, number: u8) -> Vec<u8> {
        let segment =
            (total > 1).then_some(Segment { reference, is_wide: self.is_wide, total, number });
        Udh { segment, ..Udh::PUSH }.write()
    }

    fn room(self, total: u8) -> usize {
        USER_DATA - self.header(0, total, 1).len()
    }

    /// The user data of each message, unless that takes too many.
    pub(crate) fn cut(self, datagram: &[u8], reference: u16) -> Option<Vec<Vec<u8>>> {
        let room = self.room(if datagram.len() <= self.room(1) { 1 } else { 2 });
        let total =
            u8::try_from(datagram.len().div_ceil(room)).ok().filter(|&total| total <= self.most)?;
        Some(
            datagram
                .chunks(room)
                .zip(1..=total)
                .map(|(part, number)| [&self.header(reference, total, number), part].concat())
                .collect(),
        )
    }
}

struct Unfinished {
    key: (String, u16, u8),
    since: Instant,
    parts: Vec<Option<Vec<u8>>>,
}

#[derive(Default)]
pub(crate) struct Reassembly {
    unfinished: VecDeque<Unfinished>,
    /// The datagrams whose other parts never came.
    pub(crate) abandoned: u64,
}

impl Reassembly {
    /// Takes user data that starts with its header, and returns the datagram that it completes.
    pub(crate) fn add(
        &mut self,
        sender: &str,
        mut data: &[u8],
        now: Instant,
    ) -> Result<Option<Vec<u8>>, Malformed> {
        let Udh { ports, segment } = Udh::take(&mut data)?;
        if ports.is_none_or(|ports| ports.destination != Ports::PUSH.destination)
            || data.len() > USER_DATA * 2
        {
            return Err(Malformed("it is not for the push port"));
        }
        let Some(Segment { reference, total, number, .. }) = segment else {
            return Ok(Some(data.into()));
        };
        let key = (sender.to_owned(), reference, total);
        while self.unfinished.front().is_some_and(|oldest| now - oldest.since > PATIENCE)
            || !limits::UNFINISHED_MESSAGES.admits(self.unfinished.len())
        {
            self.unfinished.pop_front();
            self.abandoned += 1;
        }
        let index =
            self.unfinished.iter().position(|unfinished| unfinished.key == key).unwrap_or_else(
                || {
                    self.unfinished.push_back(Unfinished {
                        key,
                        since: now,
                        parts: vec![None; total.into()],
                    });
                    self.unfinished.len() - 1
                },
            );
        let parts = &mut self.unfinished[index].parts;
        parts[usize::from(number) - 1] = Some(data.into());
        let whole =
            parts.iter().all(Option::is_some).then(|| self.unfinished.remove(index)).flatten();
        Ok(whole.map(|whole| whole.parts.into_iter().flatten().flatten().collect()))
    }

    pub(crate) fn unfinished(&self) -> u64 {
        self.unfinished.len() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::text::hex;

    #[test]
    fn each_kind_of_header_leaves_its_room() {
        let heads = |is_wide, len| {
            let parts = Segmenting { is_wide, most: 2 }.cut(&vec![0; len], 0x1234)?;
            Some(
                parts
                    .iter()
                    .map(|part| hex(&part[..=part[0].into()]))
                    .collect::<Vec<_>>()
                    .join(" "),
            )
        };
        assert_eq!(heads(true, 133).unwrap(), "0605040b8423f0");
        assert_eq!(heads(false, 256).unwrap(), "0b05040b8423f00003340201 0b05040b8423f00003340202");
        assert_eq!(
            heads(true, 254).unwrap(),
            "0c05040b8423f0080412340201 0c05040b8423f0080412340202"
        );
        assert_eq!((heads(false, 257), heads(true, 255)), (None, None));
    }

    #[test]
    fn parts_of_several_senders_are_joined_in_any_order_and_strays_expire() {
        let (mut random, mut reassembly, now) =
            (fastrand::Rng::with_seed(1), Reassembly::default(), Instant::now());
        let datagrams = [("a", false), ("b", true)].map(|(sender, is_wide)| {
            (sender, is_wide, (0..900).map(|_| random.u8(..)).collect::<Vec<_>>())
        });
        let mut parts: Vec<_> = datagrams
            .iter()
            .flat_map(|(sender, is_wide, datagram)| {
                Segmenting { is_wide: *is_wide, most: 9 }
                    .cut(datagram, 7)
                    .unwrap()
                    .into_iter()
                    .map(move |part| (*sender, part))
            })
            .collect();
        random.shuffle(&mut parts);
        let mut joined: Vec<_> = parts
            .iter()
            .filter_map(|(sender, part)| {
                Some((*sender, reassembly.add(sender, part, now).unwrap()?))
            })
            .collect();
        joined.sort();
        assert_eq!(joined, datagrams.map(|(sender, _, datagram)| (sender, datagram)));

        (0..1000).for_each(|sender| drop(reassembly.add(&sender.to_string(), &parts[0].1, now)));
        assert_eq!(reassembly.unfinished(), 257);
        reassembly.add("late", &parts[0].1, now + 2 * PATIENCE).unwrap();
        assert_eq!((reassembly.unfinished(), reassembly.abandoned), (1, 1000));
    }
}
