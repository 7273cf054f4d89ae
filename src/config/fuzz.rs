//! The harnesses for the configuration.

use std::fs;
use std::net::SocketAddr;

use toml::de::DeValue;

use super::channel::Surroundings;
use super::{Carriers, ChannelConfig, Config, listing, tidy};
use crate::net::Hosts;
use crate::proto::text;

pub(crate) fn channel_file(input: &[u8]) -> Option<()> {
    let folder = tempfile::tempdir().expect("a scratch folder");
    fs::write(folder.path().join("news.toml"), input).expect("a scratch file");
    let surroundings = Surroundings { accounts: &[], centres: &[], carriers: &Carriers::default() };
    let read = ChannelConfig::read_all(folder.path(), surroundings, None);
    read.inspect_err(|error| assert!(error.to_string().contains("news.toml:"), "{error}"))
        .ok()
        .map(drop)
}

/// In a folder with a secret and a channel. Every fault names its file.
pub(crate) fn gateway_file(input: &[u8]) -> Option<()> {
    let text = text::decode_lossy(input);
    if tidy::parse(&text).is_ok_and(|root| reaches_out(&DeValue::Table(root.into_inner()), "")) {
        return None;
    }
    let folder = tempfile::tempdir().expect("a scratch folder");
    let path = |name| folder.path().join(name);
    fs::create_dir(path("channels")).expect("a scratch folder");
    for (name, content) in [
        ("pushcast.toml", input),
        ("secret", b"s3cret\n"),
        ("channels/updates.toml", include_bytes!("../../channels/updates.toml")),
    ] {
        fs::write(path(name), content).expect("a scratch file");
    }
    let home = folder.path().to_string_lossy();
    let loaded = Config::load(Some(&path("pushcast.toml")));
    loaded
        .inspect_err(|error| assert!(error.to_string().contains(&*home), "{error}"))
        .ok()
        .map(drop)
}

/// Whether checking it might open a file outside its folder, or look up a host.
fn reaches_out(value: &DeValue<'_>, key: &str) -> bool {
    match value {
        DeValue::String(text) if key == "proxy" => text.parse::<SocketAddr>().is_err(),
        DeValue::String(text) => text.starts_with('/') || text.contains(".."),
        DeValue::Array(all) => all.iter().any(|one| reaches_out(one.get_ref(), key)),
        DeValue::Table(table) => {
            table.iter().any(|(key, value)| reaches_out(value.get_ref(), key.get_ref()))
        }
        _ => false,
    }
}

/// A file's, or a host's. An original is named within its copy.
pub(crate) fn name(input: &[u8]) -> Option<()> {
    let name = str::from_utf8(input).ok()?;
    let originals =
        listing::originals(name).inspect(|original| assert!(original.len() < name.len()));
    (originals.count() > 0 || Hosts::new(&[name.into()]).is_ok()).then_some(())
}
