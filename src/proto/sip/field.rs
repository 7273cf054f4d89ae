//! The parts of a header's value (RFC 3261 §20, §25).

/// Splits at a separator that is in neither quotes nor angle brackets.
pub(crate) fn split(value: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut quoted, mut escaped, mut bracketed) = (false, false, false);
    let parts = value.split(move |c| {
        match c {
            _ if std::mem::take(&mut escaped) => {}
            '\\' => escaped = quoted,
            '"' if !bracketed => quoted = !quoted,
            '<' | '>' if !quoted => bracketed = c == '<',
            _ => return c == separator && !quoted && !bracketed,
        }
        false
    });
    parts.map(str::trim)
}

/// What stands before the parameters.
pub(crate) fn essence(value: &str) -> &str {
    split(value, ';').next().unwrap_or_default()
}

/// The URI of an address, with or without a display name.
pub(crate) fn uri(value: &str) -> &str {
    let address = essence(value);
    address
        .strip_suffix('>')
        .and_then(|rest| rest.rsplit_once('<'))
        .map_or(address, |(_, uri)| uri.trim())
}

/// Without its quotes; empty if it has no value.
pub(crate) fn parameter<'a>(value: &'a str, name: &str) -> Option<&'a str> {
    find(split(value, ';').skip(1), name)
}

pub(crate) fn find<'a>(mut pairs: impl Iterator<Item = &'a str>, name: &str) -> Option<&'a str> {
    pairs.find_map(|pair| {
        let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
        key.trim().eq_ignore_ascii_case(name).then(|| value.trim().trim_matches('"'))
    })
}

/// Seconds, as in `Expires`. Too many count as the most that there can be.
pub(crate) fn seconds(value: &str) -> Option<u32> {
    let digits = Some(essence(value))
        .filter(|text| !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit()))?;
    Some(digits.parse().unwrap_or(u32::MAX))
}

pub(crate) fn date(time: crate::proto::time::Time) -> String {
    time.format("%a, %d %b %Y %H:%M:%S GMT").to_string()
}
