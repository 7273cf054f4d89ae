//! Turns any Content-Location into a relative path that is safe to write.

use percent_encoding::percent_decode_str;
use sha2::{Digest, Sha256};

use super::folder::STATE;
use crate::proto::push::{ChannelUri, FileName};
use crate::proto::text;

/// The parts of the path; there is at least one. A file under `channel` is named from there.
pub(super) fn parts(location: &str, channel: Option<&ChannelUri>) -> Vec<String> {
    let path =
        channel.and_then(|channel| channel.relative(location)).unwrap_or_else(|| path_of(location));
    let mut parts: Vec<_> =
        path.split('/').map(part).filter(|part| !matches!(&**part, "" | "." | "..")).collect();
    if parts.iter().map(|part| part.len() + 1).sum::<usize>() > 2 * FileName::MAX_LEN {
        parts.drain(..parts.len() - 1);
    }
    if parts.is_empty() || path.ends_with('/') {
        parts.push("unnamed".into());
    }
    if parts[0].eq_ignore_ascii_case(STATE) {
        parts[0].insert(0, '_');
    }
    parts
}

fn path_of(location: &str) -> &str {
    let is_scheme =
        |name: &str| name.bytes().all(|b| b.is_ascii_alphanumeric() || b"+-.".contains(&b));
    let Some((scheme, rest)) =
        location.split_once(':').filter(|(s, rest)| is_scheme(s) && rest.starts_with('/'))
    else {
        // A bare name, or something like a URN.
        return location;
    };
    // Senders put raw file names into other URIs, where "?" and "#" are then part of the name.
    let is_web = scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https");
    let rest = if is_web { rest.split(['?', '#']).next().unwrap_or(rest) } else { rest };
    match rest.strip_prefix("//") {
        Some(rest) => rest.split_once('/').map_or(rest, |(_host, path)| path),
        None => rest,
    }
}

fn part(encoded: &str) -> String {
    let decoded = percent_decode_str(encoded).decode_utf8().unwrap_or(encoded.into());
    let name = decoded.replace(|c: char| c == '/' || c.is_control(), "_");
    match name.len() {
        ..=FileName::MAX_PART => name,
        _ => with_suffix(&name, &format!("~{}", short_hash(&name))),
    }
}

/// The names to try for a part, for when the first ones belong to something else.
pub(super) fn candidates<'a>(name: &'a str, owner: &'a str) -> impl Iterator<Item = String> + 'a {
    let numbered = (1..10).map(|number| format!(" ({number})"));
    let hashed = (0..10).map(move |round| format!("~{}", short_hash(&format!("{round}{owner}"))));
    std::iter::once(name.to_owned())
        .chain(numbered.chain(hashed).map(|suffix| with_suffix(name, &suffix)))
}

/// Puts `suffix` before the extension, and shortens the stem to make room.
fn with_suffix(name: &str, suffix: &str) -> String {
    let dot = name.rfind('.').filter(|&dot| dot > 0 && name.len() - dot <= 16);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let room = stem.floor_char_boundary(FileName::MAX_PART - suffix.len() - extension.len());
    format!("{}{suffix}{extension}", &stem[..room])
}

fn short_hash(text: &str) -> String {
    text::hex(&Sha256::digest(text)[..5])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(location: &str) -> String {
        parts(location, None).join("/")
    }

    #[test]
    fn every_form_of_location_gives_its_name() {
        for (location, expected) in [
            ("http://example.com/a/b%20c.txt?x=1#y", "a/b c.txt"),
            ("file:///caf%C3%A9%25.txt", "café%.txt"),
            ("file://host/files/what?.txt", "files/what?.txt"),
            ("file:/a", "a"),
            ("100% é.txt", "100% é.txt"),
            ("caf%E9.txt", "caf%E9.txt"),
            ("urn:example:7", "urn:example:7"),
            ("http://example.com/dir/", "dir/unnamed"),
            ("http://example.com", "example.com"),
        ] {
            assert_eq!(path(location), expected);
        }
    }

    #[test]
    fn no_location_leads_out_of_the_folder_or_into_our_own() {
        for (location, expected) in [
            ("../../etc/passwd", "etc/passwd"),
            ("/etc/passwd", "etc/passwd"),
            ("file:///%2e%2e/%2E%2E/x", "x"),
            ("..%2f..%2fx%00%1b", ".._.._x__"),
            ("..", "unnamed"),
            ("./.pushcast/written", "_.pushcast/written"),
        ] {
            assert_eq!(path(location), expected);
        }
    }

    #[test]
    fn long_names_fit_and_stay_distinct() {
        let [a, b] = ["a", "b"].map(|end| path(&format!("{}{end}.txt", "é".repeat(300))));
        assert!(a.len() <= 255 && a.ends_with(".txt") && a != b);
        assert_eq!(path(&format!("{}x", "d/".repeat(3000))), "x");
    }
}
