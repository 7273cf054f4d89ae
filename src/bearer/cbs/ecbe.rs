//! osmo-cbc's REST interface, made to look like a controller that has one cell.

use std::sync::Arc;
use std::time::Duration;

use chrono::Utc;
use reqwest::{Client, StatusCode};
use serde_json::json;
use url::Url;

use super::desk::Desk;
use crate::net::http_client;
use crate::net::tcp::Backoff;
use crate::proto::cbs::cbsp::{Cause, Frame, Kind};
use crate::proto::cbs::{Agenda, Category, Cell, Interface};
use crate::proto::text::hex;

/// osmo-cbc itself waits up to 15 seconds for its controllers.
const TIMEOUT: Duration = Duration::from_secs(20);
const PATH: &str = "/api/ecbe/v1/message";

/// Runs for ever.
pub(super) async fn run(desk: Arc<Desk>, centre: String, url: Url, http: Client) {
    let (mut agenda, mut backoff) =
        (Agenda::new(&centre, &centre, Interface::Ecbe), Backoff::default());
    let root = url.as_str().trim_end_matches('/');
    let messages = format!("{}{PATH}", root.strip_suffix(PATH).unwrap_or(root));
    loop {
        let (key, request) = desk.next_request(&mut agenda).await;
        desk.flush().await;
        desk.store.await_lease().await;
        let (failure, trouble) = match ask(&http, &messages, &request).await {
            Ok(status) => judge(&request, status),
            Err(error) if error.is_connect() => (
                Some(Cause::UNSPECIFIED),
                Some(format!("cannot connect: {}", http_client::cause(&error))),
            ),
            Err(error) => {
                // It may have had its effect, so the agenda hears nothing.
                desk.set_trouble(
                    &centre,
                    Some(format!("no answer: {}", http_client::cause(&error))),
                );
                backoff.wait().await;
                continue;
            }
        };
        backoff.reset();
        desk.set_trouble(&centre, trouble);
        let answer = request.answer(Vec::from_iter(failure.map(|cause| (Cell::ALL, cause))));
        desk.change(|board| agenda.answered(board, &key, &request, &answer, Utc::now())).await;
    }
}

async fn ask(http: &Client, messages: &str, request: &Frame) -> reqwest::Result<StatusCode> {
    let call = match (request.kind, request.id) {
        (Kind::KILL, Some(id)) => http.delete(format!("{messages}/{id}")),
        _ => http.post(messages).json(&json!({
            "cbe_name": "pushcast",
            "category": match request.category {
                Some(Category::High) => "high_priority",
                Some(Category::Background) => "background",
                Some(Category::Normal) | None => "normal",
            },
            "repetition_period": request.period,
            "num_of_bcast": request.count,
            "scope": { "scope_plmn": {} },
            "smscb_message": {
                "message_id": request.id,
                "serial_nr": { "serial_nr_encoded": request.new_serial },
                "payload": { "payload_encoded": {
                    "dcs": request.dcs,
                    "pages": request.pages.iter().map(|page| hex(page)).collect::<Vec<_>>(),
                } },
            },
        })),
    };
    Ok(call.timeout(TIMEOUT).send().await?.status())
}

/// The failure that a status stands for, and what it says of the centre.
fn judge(request: &Frame, status: StatusCode) -> (Option<Cause>, Option<String>) {
    match (request.kind, status) {
        (Kind::WRITE, StatusCode::CREATED)
        | (Kind::KILL, StatusCode::OK | StatusCode::NO_CONTENT | StatusCode::NOT_FOUND) => {
            (None, None)
        }
        (Kind::WRITE, StatusCode::BAD_REQUEST) => (Some(Cause::BAD_VALUE), None),
        (Kind::WRITE, StatusCode::CONFLICT) => (Some(Cause::NO_CAPACITY), None),
        _ => (Some(Cause::UNSPECIFIED), Some(format!("its answer was {status}"))),
    }
}
