//! The FEC building block (RFC 5052): how an object is cut into symbols and how they are named.

mod layout;
mod oti;

pub(crate) use layout::Layout;
pub(crate) use oti::{Oti, OtiAttributes, OtiError, PayloadId, Scheme};
