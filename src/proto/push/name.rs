//! The name under which a file is pushed.

use std::fmt;
use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::proto::units::InvalidValue;

/// All but RFC 3986's unreserved characters and the slash.
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');

/// A relative path with `/` between its parts, which every receiver can write as it stands.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FileName(String);

impl FileName {
    pub(crate) const MAX_PART: usize = 255;
    pub(crate) const MAX_LEN: usize = 1024;

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    /// A plain `stem`, with the usual extension of a media type.
    pub(crate) fn made_up(stem: &str, content_type: &str) -> Self {
        let essence =
            content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
        let (subtype, known) = (
            essence.rsplit(['/', '.']).next(),
            mime_guess::get_mime_extensions_str(&essence).unwrap_or_default(),
        );
        let usual = known
            .iter()
            .find(|&&extension| Some(extension) == subtype || ["txt", "bin"].contains(&extension));
        let compiled = subtype.filter(|subtype| ["sic", "slc", "coc"].contains(subtype));
        let extension = usual
            .or(known.first())
            .copied()
            .or(compiled)
            .map_or(String::new(), |extension| format!(".{extension}"));
        Self(format!("{stem}{extension}"))
    }

    /// As the path of a URI.
    pub(crate) fn encoded(&self) -> impl fmt::Display {
        utf8_percent_encode(&self.0, ESCAPED)
    }

    /// The media type that the name's extension suggests.
    pub(crate) fn guess_type(&self) -> &'static str {
        match self
            .0
            .rsplit_once('.')
            .map(|(_, extension)| extension.to_ascii_lowercase())
            .as_deref()
        {
            Some("si") => "text/vnd.wap.si",
            Some("sl") => "text/vnd.wap.sl",
            _ => mime_guess::from_path(&self.0).first_raw().unwrap_or("application/octet-stream"),
        }
    }
}

impl FromStr for FileName {
    type Err = InvalidValue;

    fn from_str(name: &str) -> Result<Self, InvalidValue> {
        let fault = if name.contains(char::is_control) {
            "holds a control character"
        } else if name.split('/').any(|part| matches!(part, "" | "." | "..")) {
            "has a part that is empty, \".\" or \"..\""
        } else if name.len() > Self::MAX_LEN || name.split('/').any(|p| p.len() > Self::MAX_PART) {
            "is longer than 1024 bytes, or 255 in one part"
        } else {
            return Ok(Self(name.to_owned()));
        };
        Err(InvalidValue::new(format!("the file name {name:?} {fault}; choose another")))
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
