//! The erasure codes: Raptor (RFC 5053), RaptorQ (RFC 6330) and Reed-Solomon (RFC 5510).
//!
//! A code works out from the ESIs alone which symbols to add to which, and writes that down as a
//! [`schedule::Schedule`]. Only the [`machine::Machine`] that runs it touches the symbols' bytes.
//!
//! Decoding succeeds whenever the symbols determine the block, but for two bounds on the work that
//! a sender can cause: see `SURPLUSES` in [`fountain`] and `MAX_INACTIVE` in [`solver`].

mod fountain;
mod gf256;
mod kernel;
mod machine;
mod raptor;
mod raptorq;
mod reed_solomon;
mod schedule;
mod shortcut;
mod solver;
mod symbols;
mod tables;
#[cfg(test)]
mod tests;

pub(crate) use raptor::Raptor;
pub(crate) use raptorq::RaptorQ;
pub(crate) use reed_solomon::ReedSolomon;

/// A systematic erasure code over one source block. A value keeps its plans and scratch space
/// between calls.
pub(crate) trait Code: Send {
    /// `block` is K symbols of `symbol_len` bytes, end to end. Writes the repair symbols with the
    /// wire ESIs `esis` (each >= K) end to end into `repair`.
    fn encode(
        &mut self,
        block: &[u8],
        symbol_len: usize,
        esis: &[u32],
        repair: &mut [u8],
    ) -> Result<(), CodeError>;

    /// Fills in the source symbols `missing` (ascending; their bytes in `block` are garbage on
    /// entry) from the repair symbols `repair`, whose wire ESIs are `esis` (distinct, any order).
    /// Leaves the other symbols untouched, and on an error all of them.
    fn decode(
        &mut self,
        block: &mut [u8],
        symbol_len: usize,
        missing: &[u32],
        esis: &[u32],
        repair: &[u8],
    ) -> Result<(), CodeError>;
}

/// Why a block could not be encoded or decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum CodeError {
    /// More symbols are needed.
    #[error("the symbols received do not determine the source block")]
    Undetermined,
    /// K, an ESI or a length that the code does not have.
    #[error("the FEC code has no such block length, symbol length or encoding symbol ID")]
    Impossible,
}
