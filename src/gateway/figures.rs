//! What the gateway counts while it runs. Every key is from the configuration or from a fixed list.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use crate::net::{Health, Standing};
use crate::proto::push::ChannelName;
use crate::store::PushState;

#[derive(Clone, Default)]
pub(crate) struct Counts {
    pub(crate) accepted: HashMap<ChannelName, u64>,
    pub(crate) ended: HashMap<(ChannelName, PushState), u64>,
}

/// A link of the gateway's to a network.
#[derive(Clone)]
pub(crate) struct Link {
    /// The bearer that it serves.
    pub(crate) bearer: &'static str,
    pub(crate) name: String,
    pub(crate) health: Health,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct LinkStanding {
    pub(crate) bearer: String,
    pub(crate) name: String,
    pub(crate) standing: Standing,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct BearerStanding {
    pub(crate) sent_bytes: Option<u64>,
    pub(crate) trouble: Option<String>,
}

/// How far a push in flight has come.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Glimpse {
    pub(super) fraction: f64,
    pub(super) bytes: u64,
    pub(super) remarks: Vec<String>,
}
