//! Which version of PAP a document is in, and which to answer it in (§9).

use serde::{Deserialize, Serialize};

use super::{Code, Status};
use crate::proto::text::find_word;
use crate::proto::xml::Writer;

type Version = (u32, u32);

/// The most preferred first.
const SUPPORTED: [Version; 5] = [(2, 3), (2, 2), (2, 1), (2, 0), (1, 0)];
const FIRST: Version = (1, 0);

/// How to write to one initiator. It is stored with a push, for its notification (§9.5).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Dialect {
    version: Version,
    public_id: String,
    /// The initiator knows a version above 1.0, and so is told ours (§9.2).
    discovers: bool,
}

impl Default for Dialect {
    fn default() -> Self {
        Self::of(FIRST, false)
    }
}

/// The text in the first quotes after `mark`.
fn quoted_after<'a>(text: &'a str, mark: &str) -> Option<&'a str> {
    let rest = text[find_word(text.as_bytes(), mark)? + mark.len()..]
        .trim_start_matches(|c: char| c.is_whitespace() || c == '=');
    let quote = rest.chars().next().filter(|c| ['"', '\''].contains(c))?;
    rest[1..].split(quote).next()
}

fn number(text: &str) -> Option<Version> {
    let (major, minor) = text.trim().split_once('.')?;
    Some((major.parse().ok()?, minor.parse().ok()?))
}

impl Dialect {
    fn of(version @ (major, minor): Version, discovers: bool) -> Self {
        Self { version, public_id: format!("-//WAPFORUM//DTD PAP {major}.{minor}//EN"), discovers }
    }

    /// From the prolog alone, so that even a broken document is answered in its version. One that we
    /// do not have comes with the status to answer it with.
    pub(crate) fn detect(document: &str) -> (Self, Option<Status>) {
        let prolog = &document[..find_word(document.as_bytes(), "<pap").unwrap_or(document.len())];
        let id = quoted_after(prolog, "PUBLIC").unwrap_or_default();
        let runs = id.split(|c: char| !c.is_ascii_digit() && c != '.');
        let stated = runs.filter(|run| !run.is_empty()).find_map(number).unwrap_or(FIRST);
        let listed: Vec<_> = quoted_after(prolog, "supported-versions")
            .unwrap_or_default()
            .split(',')
            .map(str::trim)
            .collect();
        let discovers =
            stated > FIRST || listed.iter().any(|&entry| !["", "1.0", "1.*"].contains(&entry));
        if SUPPORTED.contains(&stated) {
            let is_sound = id.starts_with("-//")
                && id.len() <= 64
                && id.bytes().all(|b| b.is_ascii_alphanumeric() || b"-/. ".contains(&b));
            let dialect = match is_sound {
                true => Self { version: stated, public_id: id.into(), discovers },
                false => Self::of(stated, discovers),
            };
            return (dialect, None);
        }
        let ours = |entry: &&str| {
            SUPPORTED
                .into_iter()
                .find(|&v| number(entry) == Some(v) || *entry == format!("{}.*", v.0))
        };
        let cause =
            format!("PAP {}.{} is not supported; use 1.0 or 2.0 to 2.3", stated.0, stated.1);
        (
            Self::of(listed.iter().find_map(ours).unwrap_or(FIRST), discovers),
            Some(Code::VERSION_NOT_SUPPORTED.because(cause)),
        )
    }

    /// Whether it has `oneshot` and `confirmed-with-response`.
    pub(super) fn has_later_methods(&self) -> bool {
        self.version >= (2, 1)
    }

    pub(crate) fn lists_recipients(&self) -> bool {
        self.version >= (2, 3)
    }

    pub(super) fn begin(&self, operation: &'static str) -> Writer {
        let Self { version: (major, minor), public_id, .. } = self;
        let home = if self.has_later_methods() {
            "www.openmobilealliance.org/tech"
        } else {
            "www.wapforum.org"
        };
        let subset = match self.discovers {
            true => {
                let versions = SUPPORTED.map(|(major, minor)| format!("{major}.{minor}")).join(",");
                format!(" [<?wap-pap-ver supported-versions=\"{versions}\"?>]")
            }
            false => String::new(),
        };
        let doctype = format_args!(
            "<!DOCTYPE pap PUBLIC \"{public_id}\" \"http://{home}/DTD/pap_{major}.{minor}.dtd\"{subset}>\n"
        );
        let mut xml = Writer::with_prolog(doctype, "pap");
        xml.attribute("product-name", concat!("pushcast/", env!("CARGO_PKG_VERSION")))
            .start(operation);
        xml
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn detect(id: &str, versions: &str) -> (Version, bool, bool) {
        let subset = if versions.is_empty() {
            String::new()
        } else {
            format!("[<?wap-pap-ver supported-versions=\"{versions}\"?>]")
        };
        let (dialect, refusal) =
            Dialect::detect(&format!("<!DOCTYPE pap PUBLIC '{id}' 'pap_9.9.dtd' {subset}><pap/>"));
        (dialect.version, dialect.discovers, refusal.is_none())
    }

    #[test]
    fn versions_are_detected_and_discovered_as_section_9_says() {
        assert_eq!(detect("-//WAPFORUM//DTD PAP//EN", ""), ((1, 0), false, true));
        assert_eq!(detect("-//WAPFORUM//DTD PAP 1.0//EN", "2.0,1.*"), ((1, 0), true, true));
        assert_eq!(detect("-//OMA//DTD PAP 2.1//EN", "2.0"), ((2, 1), true, true));
        assert_eq!(detect("-/WAPFORUM/DTD PAP2.0/EN", ""), ((2, 0), true, true));
        assert_eq!(detect("-//WAPFORUM//DTD PAP 3.1//EN", "3.1, 2.0,2.*"), ((2, 0), true, false));
        assert_eq!(detect("-//WAPFORUM//DTD PAP 2.10//EN", "3.*,2.*"), ((2, 3), true, false));
        assert_eq!(detect("-//WAPFORUM//DTD PAP 3.0//EN", "3.0"), ((1, 0), true, false));
    }
}
