//! Errors as RFC 9457 problem documents.

use std::fmt::Display;

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};

use crate::gateway::Refusal;
use crate::store::StoreError;

pub(super) const MEDIA_TYPE: &str = "application/problem+json";

#[derive(serde::Serialize, schemars::JsonSchema)]
#[schemars(rename = "Problem")]
pub(super) struct Details {
    r#type: &'static str,
    title: Option<&'static str>,
    status: u16,
    /// The cause, and what to do.
    detail: String,
}

#[derive(Debug)]
pub(super) struct Problem {
    status: StatusCode,
    detail: String,
}

impl Problem {
    pub(super) fn new(status: StatusCode, detail: impl Display) -> Self {
        Self { status, detail: detail.to_string() }
    }

    pub(super) fn bad_request(detail: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub(super) fn forbidden(detail: impl Display) -> Self {
        Self::new(StatusCode::FORBIDDEN, detail)
    }

    pub(super) fn not_found(detail: impl Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, detail)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let body = serde_json::json!(Details {
            r#type: "about:blank",
            title: self.status.canonical_reason(),
            status: self.status.as_u16(),
            detail: self.detail
        });
        let content_type = [(header::CONTENT_TYPE, MEDIA_TYPE)];
        let mut response = (self.status, content_type, body.to_string()).into_response();
        let advice = match self.status {
            StatusCode::UNAUTHORIZED => {
                Some((header::WWW_AUTHENTICATE, r#"Basic realm="pushcast", charset="UTF-8""#))
            }
            StatusCode::TOO_MANY_REQUESTS => Some((header::RETRY_AFTER, "1")),
            StatusCode::SERVICE_UNAVAILABLE => Some((header::RETRY_AFTER, "10")),
            _ => None,
        };
        response
            .headers_mut()
            .extend(advice.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal {
            Refusal::UnknownChannel(_) | Refusal::NoAddress(_) => StatusCode::NOT_FOUND,
            Refusal::Invalid(_) | Refusal::BrokenOff(_) => StatusCode::BAD_REQUEST,
            Refusal::Forbidden(_) => StatusCode::FORBIDDEN,
            Refusal::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Refusal::Busy(_) => StatusCode::SERVICE_UNAVAILABLE,
            Refusal::TooFast(_) => StatusCode::TOO_MANY_REQUESTS,
            Refusal::Unfit(_)
            | Refusal::Untransformable(_)
            | Refusal::Mismatch(_)
            | Refusal::Unwanted(_)
            | Refusal::NoNetwork(_)
            | Refusal::NoBearer(_)
            | Refusal::NoMethod(_) => StatusCode::UNPROCESSABLE_ENTITY,
            Refusal::TooLate(_) => StatusCode::CONFLICT,
            Refusal::Store(error) => return error.into(),
        };
        Self::new(status, refusal)
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        if let StoreError::ReferenceTaken = error {
            return Self::new(
                StatusCode::CONFLICT,
                "a request with this Idempotency-Key came at the same time; repeat it",
            );
        }
        error.log();
        match error.is_disk_full() {
            true => Self::new(StatusCode::INSUFFICIENT_STORAGE, "the gateway's disk is full"),
            false => Self::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "the gateway's store failed; its log has the cause",
            ),
        }
    }
}

impl From<PathRejection> for Problem {
    fn from(rejection: PathRejection) -> Self {
        Self::bad_request(rejection.body_text())
    }
}

impl From<QueryRejection> for Problem {
    fn from(rejection: QueryRejection) -> Self {
        Self::bad_request(rejection.body_text())
    }
}
