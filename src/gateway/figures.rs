//! What the gateway counts while it runs. Every key is from the configuration or from a fixed list.

use std::collections::HashMap;

use crate::net::Health;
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
