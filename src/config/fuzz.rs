//! The harnesses for the configuration.

use super::channel::Surroundings;
use super::document::Document;
use super::gateway::GatewayFile;
use super::limits::Limits;
use super::{Carriers, ChannelConfig, SharedConfig, listing};
use crate::net::Hosts;

pub(crate) fn channel_file(input: &[u8]) -> Option<()> {
    let folder = tempfile::tempdir().expect("a scratch folder");
    std::fs::write(folder.path().join("news.toml"), input).expect("a scratch file");
    let surroundings = Surroundings { accounts: &[], centres: &[], carriers: &Carriers::default() };
    let read = ChannelConfig::read_all(folder.path(), surroundings, None);
    read.inspect_err(|error| assert!(error.to_string().contains("news.toml:"), "{error}"))
        .ok()
        .map(drop)
}

/// All its tables are read, but of their checks only those run that open no file and look up no host.
pub(crate) fn gateway_file(input: &[u8]) -> Option<()> {
    let scratch = tempfile::NamedTempFile::new().expect("a scratch file");
    std::fs::write(scratch.path(), input).expect("a scratch file");
    let document = Document::read(scratch.path()).ok()?;
    let file: GatewayFile = document.parse().ok()?;
    Limits::check(file.limits, &document).ok()?;
    SharedConfig::check(file.database, file.content, file.s3, "data".as_ref(), &document)
        .ok()
        .map(drop)
}

/// A file's, or a host's. An original is named within its copy.
pub(crate) fn name(input: &[u8]) -> Option<()> {
    let name = str::from_utf8(input).ok()?;
    let originals =
        listing::originals(name).inspect(|original| assert!(original.len() < name.len()));
    (originals.count() > 0 || Hosts::new(&[name.into()]).is_ok()).then_some(())
}
