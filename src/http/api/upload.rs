//! Uploading a file, as a push of its own or into a session.

use axum::Json;

use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};

use super::views::PushView;
use crate::gateway::{Core, Submission, Target};
use crate::http::{Problem, header_text, secrets};
use crate::proto::flute::fdt::Md5;
use crate::proto::mime::{self, Headers};
use crate::proto::push::envelope;
use crate::store::PushRecord;

pub(super) fn accepted(core: &Core, record: PushRecord) -> Response {
    let location = [(header::LOCATION, format!("/api/v1/pushes/{}", record.push.id))];
    (StatusCode::ACCEPTED, location, Json(PushView::from(core.status(record)))).into_response()
}

/// What a request's headers say of its file.
pub(super) fn submission(
    target: Target,
    name: &str,
    headers: &HeaderMap,
) -> Result<Submission, Problem> {
    let plain = Submission::new(target, name.parse().map_err(Problem::bad_request)?);
    refuse_partial_or_packed(headers)?;
    // The form type is what curl and its kind send when told nothing.
    let content_type = header_text(headers, header::CONTENT_TYPE)
        .filter(|given| !mime::is_type(given, "application/x-www-form-urlencoded"));
    Ok(Submission {
        content_type: content_type.unwrap_or(&plain.content_type).into(),
        headers: push_headers(headers)?,
        secrets: secrets(|name| header_text(headers, name)),
        size: header_text(headers, header::CONTENT_LENGTH).and_then(|size| size.parse().ok()),
        md5: header_text(headers, "content-md5").map(digest).transpose()?,
        ..plain
    })
}

fn refuse_partial_or_packed(headers: &HeaderMap) -> Result<(), Problem> {
    if headers.contains_key(header::CONTENT_RANGE) {
        return Err(Problem::bad_request("send the whole file, with no Content-Range"));
    }
    match headers.get(header::CONTENT_ENCODING) {
        Some(encoding) if encoding != "identity" => Err(Problem::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "send the file as it is; gzip = true in the channel compresses it for the air",
        )),
        _ => Ok(()),
    }
}

fn push_headers(all: &HeaderMap) -> Result<Headers, Problem> {
    let mut headers = Headers::default();
    for (name, value) in all.iter().filter(|(name, _)| envelope::is_push_header(name.as_str())) {
        let value = str::from_utf8(value.as_bytes());
        headers.add(
            name.as_str(),
            value.map_err(|_| Problem::bad_request(format!("{name} is not UTF-8")))?,
        );
    }
    Ok(headers)
}

fn digest(text: &str) -> Result<Md5, Problem> {
    let digest = BASE64_STANDARD.decode(text).ok().and_then(|bytes| bytes.try_into().ok());
    digest.ok_or_else(|| Problem::bad_request("Content-MD5 is not 16 bytes in base64"))
}
