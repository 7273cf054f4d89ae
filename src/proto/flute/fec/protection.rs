//! Turns the user's one figure, the redundancy, into symbols, blocks and numbers of repair symbols.
//!
//! The redundancy is what a full-sized block gets. From it follows the random loss that such a
//! block survives all but once in a million times. A shorter block, with fewer packets to average
//! its luck over, gets as many repair symbols as make it equally safe at that loss.

use std::fmt;
use std::str::FromStr;

use super::oti::Division;
use super::{Layout, Oti, OtiError, Scheme};
use crate::proto::units::InvalidValue;

const RISK: f64 = 1e-6;
/// The Raptor codes' full-sized block: past it they grow slower, and hardly any safer.
const FULL_BLOCK: u32 = 1024;
/// The symbol alignment that RFC 5053 and RFC 6330 recommend.
const ALIGNMENT: u16 = 4;
/// Reed-Solomon leaves room among its 255 symbols for fresh repair in this many passes.
const FRESH_PASSES: u32 = 4;
/// What a packet costs beside its symbol, about.
const PACKET_OVERHEAD: u64 = 60;
/// An object of fewer symbols than this may cost less when cut into shorter ones.
const FEW_SYMBOLS: u64 = 64;

/// A forward error correction scheme.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fec {
    /// None: FEC Encoding ID 0.
    #[default]
    Null,
    /// RFC 5053, which MBMS devices decode.
    Raptor,
    /// RFC 6330, which needs the fewest packets.
    RaptorQ,
    /// RFC 5510, over GF(2^8).
    ReedSolomon,
}

impl Fec {
    pub(crate) fn encoding_id(self) -> u8 {
        match self {
            Self::Null => 0,
            Self::Raptor => 1,
            Self::ReedSolomon => 5,
            Self::RaptorQ => 6,
        }
    }

    /// The chance that a block cannot be decoded from this many symbols more than it has.
    fn failure_with(self, surplus: u32) -> f64 {
        match self {
            // A fit to the code's behaviour, which the codes' own tests bear out.
            Self::Raptor => 0.85 * 0.567f64.powf(surplus.into()),
            // RFC 6330 §5.8.
            Self::RaptorQ => 0.01f64.powf(f64::from(surplus) + 1.0),
            Self::Null | Self::ReedSolomon => 0.0,
        }
    }

    /// The chance that a block sent with `repair` symbols is lost, at a random `loss` below 1.
    fn risk(self, repair: u32, block_len: u32, loss: f64) -> f64 {
        let sent = block_len + repair;
        // The binomial distribution, in logarithms because its first terms underflow.
        let mut log_chance = f64::from(sent) * (-loss).ln_1p();
        let mut survival = 0.0;
        for lost in 0..=repair {
            survival += log_chance.exp() * (1.0 - self.failure_with(repair - lost));
            log_chance += (f64::from(sent - lost) / f64::from(lost + 1) * loss / (1.0 - loss)).ln();
        }
        1.0 - survival
    }
}

impl FromStr for Fec {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.trim().to_ascii_lowercase().replace(['_', ' '], "-").as_str() {
            "null" | "none" => Ok(Self::Null),
            "raptor" => Ok(Self::Raptor),
            "raptorq" => Ok(Self::RaptorQ),
            "reed-solomon" => Ok(Self::ReedSolomon),
            _ => Err(InvalidValue::new(format!(
                "{text:?} is not an FEC scheme; use \"null\", \"raptor\", \"raptorq\" or \"reed-solomon\""
            ))),
        }
    }
}

impl fmt::Display for Fec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Null => "null",
            Self::Raptor => "raptor",
            Self::RaptorQ => "raptorq",
            Self::ReedSolomon => "reed-solomon",
        })
    }
}

/// The repair data of a large file as a share of its size, from `0%` to `1000%`. By default 20%.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Redundancy {
    per_mille: u32,
}

impl Redundancy {
    /// Rounded up.
    pub(crate) fn percent(self) -> u32 {
        self.per_mille.div_ceil(10)
    }

    fn of(self, symbols: u32) -> u32 {
        (symbols * self.per_mille).div_ceil(1000)
    }
}

impl Default for Redundancy {
    fn default() -> Self {
        Self { per_mille: 200 }
    }
}

impl FromStr for Redundancy {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let percent =
            text.trim().strip_suffix('%').and_then(|number| number.trim().parse::<f64>().ok());
        match percent {
            Some(percent @ 0.0..=1000.0) => Ok(Self { per_mille: (percent * 10.0).round() as u32 }),
            _ => Err(InvalidValue::new(format!(
                "{text:?} is not a redundancy; write it like \"20%\", up to \"1000%\""
            ))),
        }
    }
}

impl fmt::Display for Redundancy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}%", f64::from(self.per_mille) / 10.0)
    }
}

/// How one object goes out in each pass.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Plan {
    pub(crate) layout: Layout,
    /// For each block.
    pub(crate) repair_symbols: u32,
    /// An object too small for its code is sent this many times over, with Null-FEC.
    pub(crate) copies: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Protection {
    fec: Fec,
    redundancy: Redundancy,
    full_block: u32,
    loss: f64,
}

impl Protection {
    pub(crate) fn new(fec: Fec, redundancy: Redundancy, passes: u32) -> Self {
        let fits = |&k: &u32| k + passes.min(FRESH_PASSES) * redundancy.of(k) <= 255;
        let full_block = match fec {
            Fec::ReedSolomon => (1..=255).rfind(fits).unwrap_or(1),
            Fec::Null | Fec::Raptor | Fec::RaptorQ => FULL_BLOCK,
        };
        let repair = if fec == Fec::Null { 0 } else { redundancy.of(full_block) };
        let per_mille =
            first_where(1..1000, |n| fec.risk(repair, full_block, f64::from(n) / 1000.0) > RISK)
                - 1;
        Self { fec, redundancy, full_block, loss: f64::from(per_mille) / 1000.0 }
    }

    /// The random loss that every block is made to survive, from 0 to 1.
    pub(crate) fn loss(&self) -> f64 {
        self.loss
    }

    /// How many times something of this many packets, with no code, must go to be as safe.
    pub(crate) fn copies(&self, packets: usize) -> u32 {
        ((RISK / packets as f64).ln() / self.loss_to_match().ln()).ceil().max(1.0) as u32
    }

    /// The longest object whose symbols, of up to `room` bytes, can all be numbered.
    pub(crate) fn max_len(&self, room: u16) -> u64 {
        let symbols: u64 = match self.fec {
            Fec::Null => 1 << 32,
            Fec::Raptor => 65_535 * 8192,
            Fec::RaptorQ => 255 * 56_403,
            Fec::ReedSolomon => u64::from(self.full_block) << 24,
        };
        symbols * u64::from(if self.fec == Fec::Null { room } else { room - room % ALIGNMENT })
    }

    pub(crate) fn plan(&self, len: u64, room: u16, max_sub_block: u64) -> Result<Plan, OtiError> {
        // Raptor has no block of under four symbols.
        let least = if self.fec == Fec::Raptor { 4 } else { 1 };
        if self.fec == Fec::Null || len.div_ceil(ALIGNMENT.into()) < least {
            let copies = if len == 0 { 1 } else { self.copies(1) };
            return Ok(Plan { layout: Layout::null(len, room)?, repair_symbols: 0, copies });
        }
        let longest = u64::from(room - room % ALIGNMENT);
        let fewest = len.div_ceil(longest);
        let symbol_lens = match fewest {
            FEW_SYMBOLS.. => vec![longest],
            _ => (0..4)
                .map(|halvings| len.div_ceil(fewest << halvings).next_multiple_of(ALIGNMENT.into()))
                .chain([ALIGNMENT.into()].into_iter().filter(|_| len < 256))
                .collect(),
        };
        let possible =
            symbol_lens.into_iter().filter(|&symbol_len| len.div_ceil(symbol_len) >= least);
        let plans =
            possible.filter_map(|symbol_len| self.plan_with(len, symbol_len, max_sub_block));
        plans.min_by_key(Plan::wire_bytes).ok_or(OtiError::Impossible)
    }

    fn plan_with(&self, transfer_length: u64, symbol_len: u64, max_sub_block: u64) -> Option<Plan> {
        let symbols = transfer_length.div_ceil(symbol_len);
        let divide = |max_blocks: u64, max_sub_blocks: u64| {
            let blocks = symbols.div_ceil(FULL_BLOCK.into()).min(max_blocks);
            let units = symbol_len / u64::from(ALIGNMENT);
            let units_each =
                (max_sub_block / symbols.div_ceil(blocks) / u64::from(ALIGNMENT)).max(5);
            let sub_blocks = units.div_ceil(units_each).min(max_sub_blocks);
            Division {
                blocks: blocks as u16,
                sub_blocks: sub_blocks as u16,
                alignment: ALIGNMENT as u8,
            }
        };
        let scheme = match self.fec {
            Fec::Raptor => Scheme::Raptor(divide(65_535, 255)),
            Fec::RaptorQ => Scheme::RaptorQ(divide(255, 65_535)),
            Fec::ReedSolomon => {
                // The true length: a receiver may drop ESIs past k * max_n / B (RFC 5510 §6.2).
                let blocks = symbols.div_ceil(self.full_block.into());
                Scheme::ReedSolomon { max_block: symbols.div_ceil(blocks) as u8 }
            }
            Fec::Null => return None,
        };
        let layout =
            Layout::new(Oti { transfer_length, symbol_len: symbol_len as u16, scheme }).ok()?;
        let repair_symbols =
            self.repair_for(layout.block_len(0)).min(layout.repair_esis(0).len() as u32);
        Some(Plan { layout, repair_symbols, copies: 1 })
    }

    fn repair_for(&self, block_len: u32) -> u32 {
        let (asked, full) = (self.redundancy.of(block_len), self.redundancy.of(self.full_block));
        let is_safe = |repair| self.fec.risk(repair, block_len, self.loss_to_match()) <= RISK;
        if asked >= full {
            return asked;
        }
        // From below, since the cost of a try grows with the number tried.
        let mut bounds = std::iter::successors(Some(asked + 8), |bound| Some(2 * bound));
        let bound = bounds.find(|&bound| bound >= full || is_safe(bound));
        first_where(asked..bound.map_or(full, |bound| bound.min(full)), is_safe)
    }

    /// What short blocks and FDTs are sized for. A redundancy of a few percent is safe at next to
    /// no loss, yet mostly gets a large file through some; small ones must not fare worse.
    fn loss_to_match(&self) -> f64 {
        let share =
            f64::from(self.redundancy.per_mille) / f64::from(1000 + self.redundancy.per_mille);
        if self.fec == Fec::Null { 0.0 } else { self.loss.max(0.4 * share) }
    }
}

impl Plan {
    fn wire_bytes(&self) -> u64 {
        let packets = self.layout.symbols()
            + u64::from(self.layout.blocks()) * u64::from(self.repair_symbols);
        packets * (self.layout.symbol_len() as u64 + PACKET_OVERHEAD)
    }
}

/// The first number from which `holds` is true, or else the end of the range.
fn first_where(
    std::ops::Range { mut start, mut end }: std::ops::Range<u32>,
    holds: impl Fn(u32) -> bool,
) -> u32 {
    while start < end {
        let middle = start.midpoint(end);
        if holds(middle) { end = middle } else { start = middle + 1 }
    }
    start
}

#[cfg(test)]
mod tests {
    use super::*;

    const CODES: [Fec; 3] = [Fec::Raptor, Fec::RaptorQ, Fec::ReedSolomon];

    fn protection(fec: Fec, redundancy: &str) -> Protection {
        Protection::new(fec, redundancy.parse().unwrap(), 1)
    }

    #[test]
    fn the_risk_is_the_binomial_tail() {
        // Three or more of five packets lost, at one in ten.
        assert!((Fec::ReedSolomon.risk(2, 3, 0.1) - 0.00856).abs() < 1e-12);
    }

    #[test]
    fn a_large_file_gets_the_redundancy_that_was_asked_for_and_a_small_one_more() {
        for fec in CODES {
            let share = |len| {
                let plan = protection(fec, "20%").plan(len, 1452, 1 << 20).unwrap();
                f64::from(plan.repair_symbols) / f64::from(plan.layout.block_len(0))
            };
            assert!((0.2..0.205).contains(&share(256 << 20)), "{fec}");
            assert!(share(10_000) > 0.4, "{fec}");
            assert_eq!(
                protection(fec, "0%").plan(10_000, 1452, 1 << 20).unwrap().repair_symbols,
                0
            );
        }
    }

    #[test]
    fn every_length_up_to_the_limit_has_a_plan() {
        for (fec, redundancy) in
            CODES.into_iter().flat_map(|fec| [(fec, "1%"), (fec, "20%"), (fec, "1000%")])
        {
            for room in [180, 1453, 65_491] {
                let protection = protection(fec, redundancy);
                let most = protection.max_len(room);
                for len in
                    (0..20).chain((5..40).map(|shift| most.min((1 << shift) + 1))).chain([most])
                {
                    let plan = protection.plan(len, room, 256_000).unwrap();
                    assert!(plan.layout.symbol_len() <= room.into());
                    assert!(
                        len == 0 || plan.repair_symbols > 0 || plan.layout.symbols() == 1,
                        "{fec} {len}"
                    );
                }
                assert!(
                    fec == Fec::ReedSolomon || protection.plan(most + 1, room, 256_000).is_err()
                );
            }
        }
    }

    #[test]
    fn a_bare_number_is_no_redundancy() {
        assert_eq!("12.5 %".parse::<Redundancy>().unwrap().to_string(), "12.5%");
        for text in ["20", "0.2", "-5%", "1001%", "NaN%"] {
            assert!(text.parse::<Redundancy>().is_err(), "{text}");
        }
    }
}
