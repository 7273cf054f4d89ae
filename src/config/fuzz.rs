//! The harness for a channel's file. The gateway's is read in the same way, but names files and hosts.

use super::channel::Surroundings;
use super::{Carriers, ChannelConfig};

pub(crate) fn channel_file(input: &[u8]) -> Option<()> {
    let folder = tempfile::tempdir().expect("a scratch folder");
    std::fs::write(folder.path().join("news.toml"), input).expect("a scratch file");
    let surroundings = Surroundings { accounts: &[], centres: &[], carriers: &Carriers::default() };
    let read = ChannelConfig::read_all(folder.path(), surroundings, None);
    read.inspect_err(|error| assert!(error.to_string().contains("news.toml:"), "{error}"))
        .ok()
        .map(drop)
}
