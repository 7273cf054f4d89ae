//! What the requests of one dialog share (RFC 3261 §12).

use super::{Request, Response, field};
use crate::proto::mime::Headers;

pub(crate) struct Dialog {
    /// Ours and the peer's, with their tags.
    parties: [String; 2],
    call_id: String,
    target: String,
    routes: Vec<String>,
    sequence: u32,
}

impl Dialog {
    /// For the side that has asked.
    pub(crate) fn opened(request: &Request, response: &Response) -> Self {
        let mut dialog = Self::new(&response.headers, ["From", "To"], &request.uri);
        dialog.routes.reverse();
        dialog.sequence = request.headers.sequence().map_or(0, |(number, _)| number);
        dialog.retarget(&response.headers);
        dialog
    }

    /// For the side that has answered.
    pub(crate) fn accepted(request: &Request, response: &Response) -> Self {
        let from = request.headers.get("From").map(field::uri);
        let mut dialog = Self::new(&response.headers, ["To", "From"], from.unwrap_or_default());
        dialog.retarget(&request.headers);
        dialog
    }

    fn new(headers: &Headers, parties: [&str; 2], target: &str) -> Self {
        Self {
            parties: parties.map(|name| headers.get(name).unwrap_or_default().into()),
            call_id: headers.call_id().into(),
            target: target.replace(' ', ""),
            routes: headers.elements("Record-Route").map(String::from).collect(),
            sequence: 0,
        }
    }

    pub(crate) fn retarget(&mut self, headers: &Headers) {
        if let Some(contact) = headers.elements("Contact").next() {
            self.target = field::uri(contact).replace(' ', "");
        }
    }

    /// An ACK has the number of the request before it.
    pub(crate) fn request(&mut self, method: &str) -> Request {
        self.sequence += u32::from(method != "ACK");
        let routed =
            self.routes.iter().fold(Headers::default(), |all, route| all.with("Route", route));
        let headers = routed
            .with("Max-Forwards", "70")
            .with("From", &self.parties[0])
            .with("To", &self.parties[1])
            .with("Call-ID", &self.call_id)
            .with("CSeq", &format!("{} {method}", self.sequence));
        Request { method: method.into(), uri: self.target.clone(), headers, body: Vec::new() }
    }
}
