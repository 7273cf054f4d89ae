//! The core's requests: each is handed on once, and its repeats get the same answer.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio::sync::{mpsc, oneshot};

use super::{Endpoint, Flow};
use crate::net::{lock, random_hex};
use crate::proto::limits;
use crate::proto::sip::transaction::{self, Seen};
use crate::proto::sip::{Request, Response, field};

const METHODS: &str = "INVITE, ACK, CANCEL, BYE, UPDATE, OPTIONS, MESSAGE, NOTIFY, REGISTER";
const EXTENSIONS: [&str; 3] = ["timer", "gruu", "pref"];

pub(super) struct Tables {
    requests: mpsc::Sender<Incoming>,
    /// By Call-ID.
    dialogs: Mutex<HashMap<String, mpsc::Sender<Incoming>>>,
    /// The answers to INVITEs that are repeated until their ACK, by Call-ID and number.
    unacknowledged: Mutex<HashMap<(String, u32), oneshot::Sender<()>>>,
}

impl Tables {
    pub(super) fn new(requests: mpsc::Sender<Incoming>) -> Self {
        Self { requests, dialogs: Mutex::default(), unacknowledged: Mutex::default() }
    }
}

/// A request that is owed an answer. If it is dropped without one, that is 503.
pub(crate) struct Incoming {
    pub(crate) request: Request,
    source: SocketAddr,
    flow: Flow,
    endpoint: Arc<Endpoint>,
    is_answered: bool,
}

fn call_and_number(request: &Request) -> (String, u32) {
    (request.headers.call_id().into(), request.headers.sequence().map_or(0, |(number, _)| number))
}

impl Incoming {
    pub(crate) fn response(&self, code: u16) -> Response {
        let response = self.request.response(code, self.source, &random_hex::<5>());
        if code == 405 || self.request.method == "OPTIONS" {
            response.with("Allow", METHODS)
        } else {
            response
        }
    }

    pub(crate) fn answer(self, code: u16) {
        let response = self.response(code);
        self.answer_with(&response);
    }

    pub(crate) fn refuse(self, code: u16, why: impl std::fmt::Display) {
        let why = why.to_string().replace(['"', '\\'], "'");
        let response = self.response(code).with("Warning", &format!("399 pushcast \"{why}\""));
        self.answer_with(&response);
    }

    pub(crate) fn answer_with(mut self, response: &Response) {
        self.send(response);
    }

    fn send(&mut self, response: &Response) {
        self.is_answered = true;
        let (endpoint, flow, bytes) =
            (Arc::clone(&self.endpoint), self.flow.clone(), Arc::<[u8]>::from(response.write()));
        let key = transaction::key(&self.request, &self.request.method);
        lock(&endpoint.memory).answer(&key).map(|answer| answer.replace(Arc::clone(&bytes)));
        endpoint.transmit(&flow, &bytes);
        if self.request.method != "INVITE"
            || !(response.is_success() || matches!(flow, Flow::Datagram(_)))
        {
            return;
        }
        let (call, (sender, acknowledged)) = (call_and_number(&self.request), oneshot::channel());
        lock(&endpoint.server.unacknowledged).insert(call.clone(), sender);
        self.endpoint.spawn(async move {
            let repeat = async {
                for pause in transaction::pauses(endpoint.settings.t1, false) {
                    tokio::time::sleep(pause).await;
                    endpoint.transmit(&flow, &bytes);
                }
            };
            tokio::select! {
                _ = acknowledged => {}
                _ = tokio::time::timeout(endpoint.patience(), repeat) => drop(lock(&endpoint.server.unacknowledged).remove(&call)),
            }
        });
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        if !self.is_answered && !self.endpoint.stopped.is_cancelled() {
            self.send(&self.response(503).with("Retry-After", "1"));
        }
    }
}

/// The requests of one dialog, for as long as this is kept.
pub(crate) struct Following {
    pub(crate) requests: mpsc::Receiver<Incoming>,
    call_id: String,
    endpoint: Arc<Endpoint>,
}

impl Drop for Following {
    fn drop(&mut self) {
        lock(&self.endpoint.server.dialogs).remove(&self.call_id);
    }
}

impl Endpoint {
    pub(crate) fn follow(self: &Arc<Self>, call_id: &str) -> Following {
        let (sender, requests) = mpsc::channel(8);
        lock(&self.server.dialogs).insert(call_id.into(), sender);
        Following { requests, call_id: call_id.into(), endpoint: Arc::clone(self) }
    }

    pub(super) fn take_request(self: &Arc<Self>, request: Request, source: SocketAddr, flow: Flow) {
        if request.method == "ACK" {
            return drop(lock(&self.server.unacknowledged).remove(&call_and_number(&request)));
        }
        let seen =
            lock(&self.memory).see(transaction::key(&request, &request.method), Instant::now());
        if let Seen::Before(answer) = seen {
            return answer.iter().for_each(|answer| self.transmit(&flow, answer));
        }
        let incoming =
            Incoming { request, source, flow, endpoint: Arc::clone(self), is_answered: false };
        let Request { method, headers, .. } = &incoming.request;
        let unknown = headers.elements("Require").find(|tag| !EXTENSIONS.contains(tag));
        let dialog = lock(&self.server.dialogs).get(headers.call_id()).cloned();
        let is_tagged = headers.get("To").is_some_and(|to| field::parameter(to, "tag").is_some());
        match (&**method, dialog) {
            _ if matches!(seen, Seen::TooMany) => {}
            // Every INVITE is answered at once, so there is nothing to cancel.
            ("CANCEL", _) => {
                let is_known = lock(&self.memory)
                    .answer(&transaction::key(&incoming.request, "INVITE"))
                    .is_some();
                incoming.answer(if is_known { 200 } else { 481 });
            }
            _ if unknown.is_some() => {
                let response =
                    incoming.response(420).with("Unsupported", unknown.unwrap_or_default());
                incoming.answer_with(&response);
            }
            ("INVITE" | "BYE" | "UPDATE" | "NOTIFY", Some(dialog)) => {
                drop(dialog.try_send(incoming))
            }
            ("BYE" | "UPDATE" | "NOTIFY", None) => incoming.answer(481),
            ("INVITE", None) if is_tagged => incoming.answer(481),
            _ => {
                if let Err(mpsc::error::TrySendError::Full(_)) =
                    self.server.requests.try_send(incoming)
                {
                    limits::SIP_QUEUE.note();
                }
            }
        }
    }
}
