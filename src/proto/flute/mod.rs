//! FLUTE versions 1 and 2 (RFC 3926, RFC 6726) over ALC and LCT.

pub(crate) mod encoding;
pub(crate) mod fdt;
pub(crate) mod fec;
mod ids;
mod lct;
pub(crate) mod receiver;
pub(crate) mod sender;
pub(crate) mod storage;
#[cfg(test)]
mod tests;
mod tuning;

pub use fec::{Fec, Redundancy};
pub(crate) use ids::{FdtInstanceId, Toi};
pub use ids::{Tsi, Version};
pub(crate) use lct::unbatch;
pub(crate) use tuning::{Filter, SessionId, Tuning};
