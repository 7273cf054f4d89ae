//! The control entities that the gateway sends (§8).

use super::{Dialect, Method, Status};
use crate::proto::schedule::Priority;
use crate::proto::time::Time;
use crate::proto::xml::Writer;

const MAX_FRAGMENT: usize = 200;

fn stamp(time: Time) -> impl std::fmt::Display {
    time.to_rfc3339_opts(chrono::SecondsFormat::Secs, true)
}

fn status(xml: &mut Writer, Status(code, desc): &Status) {
    xml.attribute("code", code.0).attribute("desc", desc);
}

fn address(xml: &mut Writer, value: &str) {
    xml.start("address").attribute("address-value", value).end();
}

/// What has become of a push for one address.
pub(crate) struct Outcome {
    pub(crate) address: Option<String>,
    /// PAP's `message-state`.
    pub(crate) state: &'static str,
    pub(crate) status: Status,
    pub(crate) event_time: Option<Time>,
    /// The qualities that were used, if the push asked for any.
    pub(crate) quality: Option<(Priority, Method, Option<String>)>,
}

impl Dialect {
    fn outcome(&self, xml: &mut Writer, outcome: &Outcome) {
        status(
            xml.optional("event-time", outcome.event_time.map(stamp))
                .attribute("message-state", outcome.state),
            &outcome.status,
        );
        outcome.address.iter().for_each(|value| address(xml, value));
        if let Some((priority, method, bearer)) = &outcome.quality {
            let method = if *method == Method::OneShot && !self.has_later_methods() {
                Method::Unconfirmed
            } else {
                *method
            };
            xml.start("quality-of-service")
                .attribute("priority", priority)
                .attribute("delivery-method", method);
            xml.optional("bearer", bearer.as_ref()).end();
        }
    }

    pub(crate) fn bad_message(&self, cause: &Status, message: &str) -> String {
        let mut xml = self.begin("badmessage-response");
        status(&mut xml, cause);
        xml.attribute(
            "bad-message-fragment",
            &message[..message.floor_char_boundary(MAX_FRAGMENT)],
        );
        xml.finish()
    }

    pub(crate) fn push_response(
        &self,
        push_id: &str,
        sender: &str,
        notes: &[(&str, Time)],
        result: &Status,
        now: Time,
    ) -> String {
        let mut xml = self.begin("push-response");
        xml.attribute("push-id", push_id).attribute("sender-address", sender);
        xml.attribute("sender-name", "pushcast").attribute("reply-time", stamp(now));
        for (stage, time) in notes {
            xml.start("progress-note").attribute("stage", stage).attribute("note", "passed");
            xml.attribute("time", stamp(*time)).end();
        }
        status(xml.start("response-result"), result);
        xml.finish()
    }

    pub(crate) fn cancel_response(
        &self,
        push_id: &str,
        results: &[(Option<String>, Status)],
    ) -> String {
        let mut xml = self.begin("cancel-response");
        xml.attribute("push-id", push_id);
        for (about, result) in results {
            status(xml.start("cancel-result"), result);
            about.iter().for_each(|value| address(&mut xml, value));
            xml.end();
        }
        xml.finish()
    }

    pub(crate) fn status_response(&self, push_id: &str, outcomes: &[Outcome]) -> String {
        let mut xml = self.begin("statusquery-response");
        xml.attribute("push-id", push_id);
        for outcome in outcomes {
            self.outcome(xml.start("statusquery-result"), outcome);
            xml.end();
        }
        xml.finish()
    }

    pub(crate) fn capabilities_response(
        &self,
        query_id: Option<&str>,
        about: &str,
        result: &Status,
    ) -> String {
        let mut xml = self.begin("ccq-response");
        status(xml.optional("query-id", query_id), result);
        address(&mut xml, about);
        xml.finish()
    }

    /// `recipients` are the addresses of the successful ones, and of the others (PPG Service §5.2.2).
    pub(crate) fn notification(
        &self,
        push_id: &str,
        sender: &str,
        received: Time,
        outcome: &Outcome,
        recipients: &[Vec<String>; 2],
    ) -> String {
        let mut xml = self.begin("resultnotification-message");
        xml.attribute("push-id", push_id)
            .attribute("sender-address", sender)
            .attribute("sender-name", "pushcast");
        self.outcome(xml.attribute("received-time", stamp(received)), outcome);
        for (name, list) in
            ["successful-recipients", "unsuccessful-recipients"].into_iter().zip(recipients)
        {
            if !list.is_empty() {
                xml.leaf(name, list.join(","));
            }
        }
        xml.finish()
    }
}
