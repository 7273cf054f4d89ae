//! OMA Push's own formats: application IDs, channel URIs, the envelope and service registration.

mod application;
mod channel;
pub(crate) mod envelope;
pub(crate) mod grant;
pub(crate) mod link;
mod message;
mod name;
pub(crate) mod registration;
mod rejection;
pub(crate) mod seal;
pub(crate) mod sia;
pub(crate) mod whitelist;

pub use application::ApplicationId;
pub(crate) use channel::{ChannelName, ChannelUri};
pub(crate) use message::{Message, PUSH_ID};
pub(crate) use name::FileName;
pub(crate) use rejection::Rejection;
