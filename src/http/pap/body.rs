//! The parts of a PAP request, read one after the other as they arrive.

use std::pin::Pin;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};

use crate::proto::limits;
use crate::proto::mime::{self, Headers, MimeError};
use crate::proto::multipart::{Base64, Piece, Splitter};
use crate::proto::text;

pub(in crate::http) struct Body {
    input: Pin<Box<dyn Stream<Item = Result<Bytes, String>> + Send>>,
    content_type: String,
    /// `None` for a body that is one plain document.
    splitter: Option<Splitter>,
    ended: bool,
    /// What has ended the current part, once something has.
    stop: Option<Piece>,
    /// What was read with the part's headers and is not of them.
    ahead: Vec<u8>,
    base64: Option<Base64>,
}

impl Body {
    pub(in crate::http) fn new(
        content_type: &str,
        input: impl Stream<Item = Result<Bytes, String>> + Send + 'static,
    ) -> Result<Self, String> {
        let boundary = mime::is_in_range(content_type, "multipart/*").then(|| {
            let boundary =
                mime::parameter(content_type, "boundary").filter(|boundary| !boundary.is_empty());
            boundary.ok_or_else(|| MimeError::NoBoundary.to_string())
        });
        let splitter = boundary.transpose()?.map(Splitter::new);
        Ok(Self {
            input: Box::pin(input),
            content_type: content_type.into(),
            splitter,
            ended: false,
            stop: None,
            ahead: Vec::new(),
            base64: None,
        })
    }

    async fn raw(&mut self) -> Result<Option<Vec<u8>>, String> {
        let Some(splitter) = &mut self.splitter else {
            return Ok(self.input.try_next().await?.map(Vec::from));
        };
        while self.stop.is_none() {
            match splitter.next(self.ended) {
                Some(Piece::Bytes(bytes)) => return Ok(Some(bytes)),
                Some(stop) => self.stop = Some(stop),
                None if self.ended => {
                    return Err(
                        "the multipart ends before its closing boundary, which must start its line"
                            .into(),
                    );
                }
                None => {
                    self.ended =
                        self.input.try_next().await?.map(|chunk| splitter.feed(&chunk)).is_none()
                }
            }
        }
        Ok(None)
    }

    /// The next bytes of the current part, decoded.
    async fn chunk(&mut self) -> Result<Option<Vec<u8>>, String> {
        let bytes = if self.ahead.is_empty() {
            self.raw().await?
        } else {
            Some(std::mem::take(&mut self.ahead))
        };
        let Some(mut base64) = self.base64.take() else {
            return Ok(bytes);
        };
        let decoded = base64.decode(bytes.as_deref().unwrap_or_default(), bytes.is_none());
        self.base64 = bytes.and(Some(base64));
        decoded.map(Some).map_err(|error| error.to_string())
    }

    pub(in crate::http) fn content(&mut self) -> impl Stream<Item = Result<Bytes, String>> {
        stream::try_unfold(self, async |body| {
            Ok(body.chunk().await?.map(|bytes| (bytes.into(), body)))
        })
    }

    pub(in crate::http) async fn entity(&mut self) -> Result<Vec<u8>, String> {
        let mut entity = Vec::new();
        while let Some(bytes) = self.chunk().await? {
            append(&mut entity, bytes);
            if entity.len() > limits::PAP_ENTITY.get() {
                return Err(format!(
                    "only the content entity may be longer than {} bytes (limits.pap_entity)",
                    limits::PAP_ENTITY.get()
                ));
            }
        }
        Ok(entity)
    }

    /// Goes on to the next part, and returns its headers. `None` after the last.
    pub(in crate::http) async fn next_part(&mut self) -> Result<Option<Headers>, String> {
        self.entity().await?;
        if self.stop.take_if(|stop| *stop == Piece::Boundary).is_none() {
            return Ok(None);
        }
        let mut start = Vec::new();
        while start.len() < limits::PART_HEAD.get()
            && let Some(bytes) = self.raw().await?
        {
            append(&mut start, bytes);
        }
        let (headers, rest) = Headers::read_loosely(&start).map_err(|error| error.to_string())?;
        if rest.is_empty() && self.stop.is_none() {
            return Err(format!(
                "the headers of a part are longer than {} bytes (limits.part_head)",
                limits::PART_HEAD.get()
            ));
        }
        self.ahead = rest.into();
        self.base64 = match headers
            .get("Content-Transfer-Encoding")
            .map(str::to_ascii_lowercase)
            .as_deref()
        {
            None | Some("7bit" | "8bit" | "binary") => None,
            Some("base64") => Some(Base64::default()),
            Some(other) => {
                return Err(format!(
                    "the Content-Transfer-Encoding {other:?} is not supported; use binary or base64"
                ));
            }
        };
        Ok(Some(headers))
    }

    /// The first entity, as its charset has it.
    pub(in crate::http) async fn control(&mut self) -> Result<Vec<u8>, String> {
        let mut content_type = self.content_type.clone();
        if self.splitter.is_some() {
            self.ahead = self.raw().await?.unwrap_or_default();
            if text::is_utf16(self.ahead.strip_prefix(b"\n").unwrap_or_default()) {
                return Err("the multipart is in UTF-16 as a whole; save it as UTF-8".into());
            }
            let headers = self.next_part().await?.ok_or("the multipart has no part")?;
            content_type = headers.get("Content-Type").unwrap_or_default().into();
        }
        Ok(text::recode(&self.entity().await?, &content_type).into())
    }
}

/// Most entities come in one piece, which is then not copied.
fn append(all: &mut Vec<u8>, piece: Vec<u8>) {
    match all.is_empty() {
        true => *all = piece,
        false => all.extend(piece),
    }
}
