//! The gateway's file and the channels' files, strictly checked.

mod account;
mod channel;
mod document;
mod gateway;

pub(crate) use account::{Account, Role};
pub(crate) use channel::{BearerConfig, ChannelConfig, FluteConfig};
pub(crate) use document::{ConfigError, Place};
pub(crate) use gateway::{Config, DEFAULT_FILE};
