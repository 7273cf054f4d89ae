//! The FEC building block (RFC 5052): how an object is cut into symbols, how they are named, and
//! how repair symbols are made and used.

mod code;
mod layout;
mod oti;
mod protection;
mod workbench;

pub(crate) use layout::{Layout, Partition};
pub(crate) use oti::{Oti, OtiAttributes, OtiError, PayloadId, Scheme};
pub use protection::{Fec, Redundancy};
pub(crate) use protection::{Plan, Protection};
pub(crate) use workbench::{Recovery, Workbench};
