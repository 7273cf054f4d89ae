//! The harnesses for what only the client reads.

use super::{capture as captures, naming, parts};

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

/// One with a name for its host is left out, as that would be looked up.
pub(crate) fn cbsp_source(input: &[u8]) -> Option<()> {
    let url = url::Url::parse(str::from_utf8(input).ok()?).ok()?;
    url.host_str()?.trim_matches(['[', ']']).parse::<std::net::IpAddr>().ok()?;
    super::cell::Controller::parse(&url).ok().map(drop)
}

pub(crate) fn sip_source(input: &[u8]) -> Option<()> {
    super::unicast::sip::source::Options::read(str::from_utf8(input).ok()?).ok().map(drop)
}
