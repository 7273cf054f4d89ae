//! A push that is small enough to be held whole (WAP-251).

use crate::proto::mime::{self, Headers};
use crate::proto::wap::wbxml::{self, CompileError};

/// Our ID of a push, where it may reach a client in more than one way.
pub(crate) const PUSH_ID: &str = "X-Push-Id";

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Message {
    pub(crate) content_type: String,
    /// All but the Content-Type.
    pub(crate) headers: Headers,
    pub(crate) body: Vec<u8>,
}

impl Message {
    /// Compiles it, if its type has a WBXML form (PPG Service 2.3 §5.1.2.1.1.1). A MAC or a
    /// Content-Encoding is about the body as it is, so then it stays.
    pub(crate) fn compact(&mut self) -> Result<(), CompileError> {
        let is_fixed = mime::parameter(&self.content_type, "mac").is_some()
            || self.headers.get("Content-Encoding").is_some();
        if let Some(language) = wbxml::Language::of_source(&self.content_type).filter(|_| !is_fixed)
        {
            self.body =
                language.compile(&self.body, mime::parameter(&self.content_type, "charset"))?;
            self.content_type = language.compiled_type.into();
        }
        Ok(())
    }
}
