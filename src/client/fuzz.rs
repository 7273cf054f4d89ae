//! The harnesses for what only the client reads.

use std::net::IpAddr;

use url::Url;

use super::ledger::Ledger;
use super::source::Source;
use super::{capture as captures, naming, parts, unicast};

pub(crate) fn capture(input: &[u8]) -> Option<()> {
    captures::is_capture(input).then_some(())?;
    captures::replay(input, |_| true).ok()
}

/// No location leads out of the folder.
pub(crate) fn location(input: &[u8]) -> Option<()> {
    for part in naming::parts(str::from_utf8(input).ok()?, None) {
        for name in naming::candidates(&part, "owner") {
            assert!(
                !matches!(&*name, "" | "." | "..")
                    && !name.contains(['/', '\0'])
                    && name.len() <= 255,
                "{name:?}"
            );
        }
    }
    Some(())
}

/// No part's name has a folder, and no two are the same.
pub(crate) fn mms_parts(input: &[u8]) -> Option<()> {
    let mut seen = std::collections::HashSet::new();
    for (name, _) in parts::split(input)?.1 {
        assert!(!name.as_str().contains('/') && seen.insert(name.clone()), "{name}");
    }
    Some(())
}

/// Any that is a URI. No host is looked up, and so a `cbsp://` one must have an address.
pub(crate) fn source(input: &[u8]) -> Option<()> {
    let text = str::from_utf8(input).ok().filter(|text| text.contains("://"))?;
    if let Some(url) = Url::parse(text).ok().filter(|url| url.scheme() == "cbsp") {
        url.host_str()?.trim_matches(['[', ']']).parse::<IpAddr>().ok()?;
    }
    let Source::Unicast(url) = Source::open(text).ok()? else { return Some(()) };
    unicast::source::Source::read(&url, &|_, port| Ok(([127, 0, 0, 1], port).into())).ok().map(drop)
}

pub(crate) fn whitelist_entry(input: &[u8]) -> Option<()> {
    let entry = str::from_utf8(input).ok()?;
    assert!(unicast::trust::doubt(entry, &[]).is_some());
    unicast::trust::host(entry).map(drop)
}

/// However its file ends, what is added is there after the next start.
pub(crate) fn ledger(input: &[u8]) -> Option<()> {
    let file = tempfile::NamedTempFile::new().expect("a scratch file");
    std::fs::write(&file, input).expect("a scratch file");
    let open = || Ledger::open(file.path().into()).expect("it takes any file");
    open().insert(7).expect("there is room");
    assert!(open().contains(7));
    Some(())
}

pub(crate) fn sip_source(input: &[u8]) -> Option<()> {
    unicast::sip::source::Options::read(str::from_utf8(input).ok()?).ok().map(drop)
}
