//! The dialog of one MSRP session: its offers, its timer (RFC 4028) and its end.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::Agent;
use crate::net::sip::{Failure, Following, Incoming};
use crate::proto::push::ApplicationId;
use crate::proto::sip::dialog::Dialog;
use crate::proto::sip::offer::{self, File, Side};
use crate::proto::sip::{Aor, Request, Response, field, push};

pub(super) struct Call {
    agent: Arc<Agent>,
    pub(super) side: Side,
    /// The first INVITE, less its offer.
    opening: Request,
    contact: String,
    dialog: Option<Dialog>,
    pub(super) following: Following,
    /// The number of offers of a new file so far, and the last.
    offers: u32,
    sdp: String,
    seconds: u32,
    /// When the session is next refreshed.
    pub(super) due: Instant,
}

impl Call {
    pub(super) async fn new(
        agent: &Arc<Agent>,
        (uri, application): &(String, ApplicationId),
        user: &Aor,
        session: String,
    ) -> Self {
        let (config, opening) =
            (&agent.config, push::assert_service(agent.request("INVITE", uri, user), application));
        let address = (config.endpoint.contact.ip(), agent.doors.port).into();
        let own = agent.endpoint.contact("pushcast").await.unwrap_or_default();
        Self {
            agent: Arc::clone(agent),
            side: Side { is_sender: true, is_secure: config.msrp_tls, address, session },
            following: agent.endpoint.follow(opening.headers.call_id()),
            opening,
            contact: format!("<{own}>{}", push::tags(std::slice::from_ref(application))),
            dialog: None,
            offers: 0,
            sdp: String::new(),
            seconds: config.session_expires,
            due: Instant::now(),
        }
    }

    pub(super) fn is_open(&self) -> bool {
        self.dialog.is_some()
    }

    /// Each push has an offer of its own (RFC 5547 §8.1).
    pub(super) async fn offer(&mut self, file: &File) -> Result<Response, Failure> {
        self.sdp = self.side.describe(self.offers, file);
        self.offers += 1;
        self.refresh().await
    }

    /// Makes the last offer, and once more if the peer wants a longer timer.
    pub(super) async fn refresh(&mut self) -> Result<Response, Failure> {
        let response = self.invite(None).await?;
        match response
            .headers
            .get("Min-SE")
            .and_then(field::seconds)
            .filter(|_| response.code == 422)
        {
            Some(least) => self.invite(Some(least)).await,
            None => Ok(response),
        }
    }

    async fn invite(&mut self, least: Option<u32>) -> Result<Response, Failure> {
        self.seconds = self.seconds.max(least.unwrap_or(0));
        let mut request = self
            .dialog
            .as_mut()
            .map_or_else(|| self.opening.clone(), |dialog| dialog.request("INVITE"));
        self.opening.advance();
        least.inspect(|least| request.set("Min-SE", &least.to_string()));
        let request = request
            .with("Contact", &self.contact)
            .with("Supported", "timer")
            .with("Session-Expires", &format!("{};refresher=uac", self.seconds))
            .with_body(offer::MEDIA_TYPE, self.sdp.clone());
        let ack = |response: &Response| {
            let dialog = self.dialog.get_or_insert_with(|| Dialog::opened(&request, response));
            dialog.retarget(&response.headers);
            dialog.request("ACK")
        };
        let response = self.agent.endpoint.invite(&request, ack).await?;
        if let Some(granted) = response
            .headers
            .get("Session-Expires")
            .and_then(field::seconds)
            .filter(|_| response.is_success())
        {
            self.seconds = granted.clamp(2, self.seconds);
        }
        self.due = Instant::now() + Duration::from_secs(self.seconds.into()) / 2;
        Ok(response)
    }

    /// Answers a request of the terminal's. False if that ends the dialog.
    pub(super) fn take(&mut self, incoming: Incoming) -> bool {
        let mut response =
            incoming.response(if incoming.request.method == "NOTIFY" { 481 } else { 200 });
        match &*incoming.request.method {
            "BYE" => self.dialog = None,
            "INVITE" => {
                response =
                    response.with("Contact", &self.contact).with("Content-Type", offer::MEDIA_TYPE);
                response.body = self.sdp.clone().into();
            }
            _ => {}
        }
        incoming.answer_with(&response);
        self.is_open()
    }

    pub(super) async fn hang_up(&mut self) {
        if let Some(mut dialog) = self.dialog.take() {
            let _ = self.agent.endpoint.ask(&dialog.request("BYE")).await; // or the timer ends it
        }
    }
}
