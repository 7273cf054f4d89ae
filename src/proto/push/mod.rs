//! OMA Push's own formats: application IDs, channel URIs, the envelope and service registration.

mod application;
mod channel;
pub(crate) mod envelope;
pub(crate) mod grant;
mod message;
mod name;
pub(crate) mod registration;

pub use application::ApplicationId;
pub(crate) use channel::{ChannelName, ChannelUri};
pub(crate) use message::{Message, PUSH_ID};
pub(crate) use name::FileName;
