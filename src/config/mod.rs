//! The gateway's file and the channels' files, strictly checked.

mod account;
mod bearer;
mod cbs;
mod channel;
mod document;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod gateway;
mod limits;
mod listing;
mod mms;
mod shared;
mod sip;
mod sms;
mod tidy;
mod unicast;

pub(crate) use account::{Account, Role};
pub(crate) use bearer::{Aftercare, BearerConfig, FluteConfig, RepairKind};
pub(crate) use cbs::{CbsConfig, CentreConfig, Way};
pub(crate) use channel::ChannelConfig;
pub(crate) use document::{ConfigError, Place};
pub(crate) use gateway::{AnnouncementConfig, Config, DEFAULT_FILE};
pub(crate) use mms::MmsConfig;
pub(crate) use shared::{BucketConfig, ContentPlace, SharedConfig};
pub(crate) use sip::{SipConfig, SipSecurity, Terminals};
pub(crate) use sms::SmsConfig;
pub(crate) use unicast::{Carrier, Carriers, OtaHttpConfig, UnicastConfig, WspConfig};
