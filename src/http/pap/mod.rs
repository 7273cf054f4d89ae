//! The Push Access Protocol over HTTP (WAP-247 §13).

pub(super) mod body;
pub(super) mod content;
mod push;
pub(super) mod queries;

use std::sync::Arc;

use axum::extract::{RawQuery, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};

use super::{Caller, Problem, Routes, chunks, header_text};
use crate::gateway::{Core, Refusal};
use crate::proto::pap::request::Request;
use crate::proto::pap::{self, Code, Dialect, Status};
use crate::proto::text;
use crate::store::StoreError;
use body::Body;

pub(super) fn add_routes(routes: &mut Routes) {
    // The last two are Kannel's.
    for route in ["POST /pap", "POST /wappush", "POST /cgi-bin/wap-push.cgi"] {
        routes
            .add(route, "The Push Access Protocol", serve)
            .takes("multipart/related")
            .takes(pap::MEDIA_TYPE)
            .gives(202, Some(pap::MEDIA_TYPE));
    }
}

/// One request, from a caller that may use PAP.
struct Exchange {
    core: Arc<Core>,
    caller: Caller,
    dialect: Dialect,
}

impl Exchange {
    fn account(&self) -> Option<&str> {
        self.caller.account().map(|account| &*account.name)
    }
}

/// Every PAP answer has the HTTP status 202, whatever its own code (§13.4.1).
fn answer(content_type: &str, body: impl Into<Vec<u8>>) -> Response {
    (StatusCode::ACCEPTED, [(header::CONTENT_TYPE, content_type)], body.into()).into_response()
}

async fn serve(
    State(core): State<Arc<Core>>,
    caller: Caller,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
    body: axum::body::Body,
) -> Result<Response, Problem> {
    let caller = caller.or_from_query(&core, &query.unwrap_or_default())?;
    caller.may_use_api()?;
    let read = async {
        let mut body = Body::new(
            header_text(&headers, header::CONTENT_TYPE).unwrap_or_default(),
            chunks(body),
        )?;
        Ok::<_, String>((body.control().await?, body))
    };
    let (control, mut body) = match read.await {
        Ok(read) => read,
        Err(cause) => {
            return Ok(answer(
                pap::MEDIA_TYPE,
                Dialect::default().bad_message(&Code::BAD_REQUEST.because(cause), ""),
            ));
        }
    };
    let document = text::decode_lossy(&control);
    let (dialect, mismatch) = Dialect::detect(&document);
    let exchange = Exchange { core, caller, dialect };
    let written = match mismatch.map_or_else(|| Request::read(&control), Err) {
        Ok(Request::Push(id, message)) => exchange.push(&id, message, &headers, &mut body).await,
        Ok(Request::Cancel(selection)) => Ok(Box::pin(exchange.cancel(&selection)).await),
        Ok(Request::Status(selection)) => Ok(Box::pin(exchange.status(&selection)).await),
        Ok(Request::Capabilities { query_id, address }) => {
            return Ok(Box::pin(exchange.capabilities(query_id.as_deref(), &address)).await);
        }
        Err(status) => Err(status),
    };
    Ok(answer(
        pap::MEDIA_TYPE,
        written.unwrap_or_else(|status| exchange.dialect.bad_message(&status, &document)),
    ))
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        let code = match refusal {
            Refusal::Invalid(_) | Refusal::BrokenOff(_) => Code::BAD_REQUEST,
            Refusal::Forbidden(_) | Refusal::TooLarge(_) | Refusal::Unfit(_) => Code::FORBIDDEN,
            Refusal::UnknownChannel(_) | Refusal::NoAddress(_) => Code::ADDRESS_ERROR,
            Refusal::Mismatch(_) => Code::CAPABILITIES_MISMATCH,
            Refusal::Unwanted(_) => Code::CAPABILITIES_NOT_SUPPORTED,
            Refusal::Untransformable(_) => Code::TRANSFORMATION_FAILURE,
            Refusal::TooLate(_) => Code::CANCELLATION_NOT_POSSIBLE,
            Refusal::NoMethod(_) => Code::METHOD_NOT_POSSIBLE,
            Refusal::NoNetwork(_) => Code::NETWORK_NOT_AVAILABLE,
            Refusal::NoBearer(_) => Code::BEARER_NOT_AVAILABLE,
            Refusal::Busy(_) | Refusal::TooFast(_) => Code::SERVICE_UNAVAILABLE,
            Refusal::Store(error) => return error.into(),
        };
        code.because(refusal)
    }
}

impl From<StoreError> for Status {
    fn from(error: StoreError) -> Self {
        if let StoreError::ReferenceTaken = error {
            return Code::DUPLICATE_PUSH_ID.because("this push-id has been used");
        }
        error.log();
        if error.is_disk_full() {
            Code::INTERNAL_ERROR.because("the gateway's disk is full")
        } else if error.is_outage() {
            Code::SERVICE_UNAVAILABLE.because("the gateway's store is away; try again later")
        } else {
            Code::INTERNAL_ERROR.because("the gateway's store failed")
        }
    }
}
