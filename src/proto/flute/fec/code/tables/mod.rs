//! The number tables of the Raptor and RaptorQ specifications.

mod random;
mod raptor;
mod raptorq;

pub(super) use random::V;
pub(super) use raptor::SYSTEMATIC_INDICES;
pub(super) use raptorq::PARAMETERS;
