//! Requests and responses, in datagrams and on streams (RFC 3261 §7, §18.3).

use std::net::SocketAddr;

use bytes::{Buf, BytesMut};
use memchr::memmem;

use super::{ASSERTED, Aor, field};
use crate::proto::limits;
use crate::proto::mime::Headers;
use crate::proto::octets::Malformed;

const VERSION: &str = "SIP/2.0";
/// What a response repeats of its request, after the `Via`s.
const REPEATED: [&str; 4] = ["From", "To", "Call-ID", "CSeq"];
const COMPACT: [(&str, &str); 13] = [
    ("a", "Accept-Contact"),
    ("c", "Content-Type"),
    ("e", "Content-Encoding"),
    ("f", "From"),
    ("i", "Call-ID"),
    ("k", "Supported"),
    ("l", "Content-Length"),
    ("m", "Contact"),
    ("o", "Event"),
    ("s", "Subject"),
    ("t", "To"),
    ("v", "Via"),
    ("x", "Session-Expires"),
];

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Request {
    pub(crate) method: String,
    pub(crate) uri: String,
    /// All but the Content-Length.
    pub(crate) headers: Headers,
    pub(crate) body: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Response {
    pub(crate) code: u16,
    pub(crate) headers: Headers,
    pub(crate) body: Vec<u8>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Message {
    Request(Request),
    Response(Response),
}

/// A message that cannot be used.
#[derive(Debug, PartialEq)]
pub(crate) struct Faulty {
    pub(crate) why: &'static str,
    /// As much as could be read, and the code that it is owed, if it can be answered.
    pub(crate) owed: Option<(Request, u16)>,
}

impl Headers {
    /// Each element of a header, whether on a line of its own or after a comma.
    pub(crate) fn elements<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        let lines = self.iter().filter(move |(key, _)| key.eq_ignore_ascii_case(name));
        lines.flat_map(|(_, value)| field::split(value, ',')).filter(|element| !element.is_empty())
    }

    pub(crate) fn branch(&self) -> Option<&str> {
        field::parameter(self.elements("Via").next()?, "branch")
    }

    pub(crate) fn call_id(&self) -> &str {
        self.get("Call-ID").unwrap_or_default()
    }

    /// The number and the method.
    pub(crate) fn sequence(&self) -> Option<(u32, &str)> {
        let (number, method) = self.get("CSeq")?.split_once([' ', '\t'])?;
        Some((number.parse().ok()?, method.trim()))
    }

    /// A core may assert a `sip:` and a `tel:` identity of one user.
    pub(crate) fn asserted(&self) -> impl Iterator<Item = Aor> {
        self.elements(ASSERTED).filter_map(Aor::of)
    }
}

/// The first line, the headers that are well formed, and whether all are.
fn read_head(head: &[u8]) -> (String, Headers, bool) {
    let text = String::from_utf8_lossy(head)
        .replace("\r\n", "\n")
        .replace("\n ", " ")
        .replace("\n\t", " ");
    let (mut lines, mut headers, mut is_sound) = (text.lines(), Headers::default(), true);
    let first = lines.next().unwrap_or_default().to_owned();
    for line in lines.filter(|line| !line.is_empty()) {
        let is_name = |name: &str| !name.is_empty() && name.bytes().all(|b| b.is_ascii_graphic());
        match line.split_once(':').map(|(name, value)| (name.trim_end(), value)) {
            Some((name, value)) if is_name(name) => {
                let long = COMPACT.iter().find(|(short, _)| short.eq_ignore_ascii_case(name));
                headers.add(long.map_or(name, |(_, long)| long), value);
            }
            _ => is_sound = false,
        }
    }
    (first, headers, is_sound)
}

fn head_len(input: &[u8]) -> Option<usize> {
    let ends = [&b"\n\r\n"[..], b"\n\n"].map(|end| Some(memmem::find(input, end)? + end.len()));
    ends.into_iter().flatten().min()
}

impl Message {
    pub(crate) fn read(datagram: &[u8]) -> Result<Self, Box<Faulty>> {
        let datagram = datagram.trim_ascii_start();
        let (head, rest) = datagram.split_at(head_len(datagram).unwrap_or(datagram.len()));
        let (first, mut headers, is_sound) = read_head(head);
        let len = headers.take("Content-Length").map_or(Ok(rest.len()), |len| len.parse());
        let body = len.as_ref().ok().and_then(|&len| rest.get(..len));
        let fault = if len.is_ok_and(|len| len > limits::SIP_BODY.get())
            || head.len() > limits::SIP_HEAD.get()
        {
            Some((413, "it is too long (limits.sip_head, limits.sip_body)"))
        } else if !is_sound || body.is_none() {
            Some((400, "a header is malformed, or the body is cut short"))
        } else if headers.sequence().is_none()
            || REPEATED.iter().any(|name| headers.get(name).is_none())
        {
            Some((400, "From, To, Call-ID or CSeq is missing"))
        } else {
            None
        };
        let (body, words) =
            (body.unwrap_or_default().to_vec(), first.split(' ').collect::<Vec<_>>());
        let dropped = |why| Box::new(Faulty { why, owed: None });
        if words[0].starts_with("SIP/") {
            let code = words
                .get(1)
                .and_then(|code| code.parse().ok())
                .filter(|code| (100..700).contains(code));
            let code = code
                .filter(|_| fault.is_none())
                .ok_or_else(|| dropped("a response is malformed"))?;
            return Ok(Self::Response(Response { code, headers, body }));
        }
        let fault = fault.or(match words[..] {
            [method, _, VERSION] if headers.sequence().is_some_and(|(_, its)| its == method) => {
                None
            }
            [_, _, other] if other != VERSION && other.starts_with("SIP/") => {
                Some((505, "it is of another version"))
            }
            _ => Some((400, "the request line is malformed, or does not match the CSeq")),
        });
        let request = Request {
            method: words[0].into(),
            uri: words.get(1).copied().unwrap_or_default().into(),
            headers,
            body,
        };
        match fault {
            _ if request.headers.get("Via").is_none() => Err(dropped("it has no Via")),
            Some((_, why)) if request.method == "ACK" => Err(dropped(why)),
            Some((code, why)) => Err(Faulty { why, owed: Some((request, code)) }.into()),
            None => Ok(Self::Request(request)),
        }
    }
}

fn write(first: &str, headers: &Headers, body: &[u8]) -> Vec<u8> {
    let mut out = format!("{first}\r\n").into_bytes();
    headers.clone().with("Content-Length", &body.len().to_string()).write(&mut out);
    out.extend(body);
    out
}

impl Request {
    /// Outside any dialog. `id` is random, and serves as the Call-ID and for the tag.
    pub(crate) fn new(method: &str, uri: &str, from: &Aor, id: &str) -> Self {
        let headers = Headers::default()
            .with("Max-Forwards", "70")
            .with("From", &format!("<{from}>;tag={}", &id[..id.len().min(10)]))
            .with("To", &format!("<{uri}>"))
            .with("Call-ID", id)
            .with("CSeq", &format!("1 {method}"));
        Self { method: method.into(), uri: uri.into(), headers, body: Vec::new() }
    }

    pub(crate) fn with(mut self, name: &str, value: &str) -> Self {
        self.headers.add(name, value);
        self
    }

    pub(crate) fn with_body(self, content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        Self { body: body.into(), ..self.with("Content-Type", content_type) }
    }

    pub(crate) fn set(&mut self, name: &str, value: &str) {
        self.headers.take(name);
        self.headers.add(name, value);
    }

    /// For sending it again as a new transaction.
    pub(crate) fn advance(&mut self) {
        let number = self.headers.sequence().map_or(0, |(number, _)| number);
        self.set("CSeq", &format!("{} {}", number + 1, self.method));
    }

    /// Its CANCEL, or with a refusal's `To` its ACK (§9.1, §17.1.1.3).
    pub(crate) fn sibling(&self, method: &str, to: Option<&str>) -> Self {
        let kept = ["Max-Forwards", "Route", "From", "To", "Call-ID"];
        let mut sibling = Self { method: method.into(), uri: self.uri.clone(), ..Self::default() };
        self.headers
            .iter()
            .filter(|(name, _)| kept.contains(name))
            .for_each(|(name, value)| sibling.headers.add(name, value));
        to.inspect(|to| sibling.set("To", to));
        sibling.with(
            "CSeq",
            &format!("{} {method}", self.headers.sequence().map_or(0, |(number, _)| number)),
        )
    }

    pub(crate) fn write(&self, via: &str) -> Vec<u8> {
        write(
            &format!("{} {} {VERSION}\r\nVia: {via}", self.method, self.uri),
            &self.headers,
            &self.body,
        )
    }

    /// §8.2.6, §18.2.1 and RFC 3581. `tag` is for a `To` that has none.
    pub(crate) fn response(&self, code: u16, source: SocketAddr, tag: &str) -> Response {
        let mut headers = Headers::default();
        for (index, via) in self.headers.elements("Via").enumerate() {
            let noted = field::split(via, ';').map(|part| match part {
                "rport" => format!("rport={}", source.port()),
                part => part.into(),
            });
            let noted = format!("{};received={}", noted.collect::<Vec<_>>().join(";"), source.ip());
            headers.add("Via", if index == 0 { &noted } else { via });
        }
        for route in self.headers.elements("Record-Route").filter(|_| code / 100 == 2) {
            headers.add("Record-Route", route);
        }
        for (name, value) in
            REPEATED.iter().filter_map(|&name| Some((name, self.headers.get(name)?)))
        {
            match name == "To" && field::parameter(value, "tag").is_none() {
                true => headers.add(name, &format!("{value};tag={tag}")),
                false => headers.add(name, value),
            }
        }
        Response { code, headers, body: Vec::new() }
    }
}

impl Response {
    pub(crate) fn is_success(&self) -> bool {
        self.code / 100 == 2
    }

    pub(crate) fn with(mut self, name: &str, value: &str) -> Self {
        self.headers.add(name, value);
        self
    }

    pub(crate) fn write(&self) -> Vec<u8> {
        write(&format!("{VERSION} {self}"), &self.headers, &self.body)
    }
}

/// Its code, with our words for that.
impl std::fmt::Display for Response {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let phrase = match self.code {
            200..300 => "OK",
            400 => "Bad Request",
            401 | 407 => "Unauthorized",
            403 => "Forbidden",
            404 | 604 => "Not Found",
            405 => "Method Not Allowed",
            408 => "Request Timeout",
            413 | 513 => "Too Large",
            415 => "Unsupported Media Type",
            420 => "Bad Extension",
            422 | 423 => "Interval Too Brief",
            480 => "Temporarily Unavailable",
            481 => "Call/Transaction Does Not Exist",
            486 | 600 => "Busy",
            488 | 606 => "Not Acceptable",
            503 => "Service Unavailable",
            505 => "Version Not Supported",
            500..600 => "Server Error",
            _ => "Declined",
        };
        write!(f, "{} {phrase}", self.code)
    }
}

/// Cuts a stream into messages. Many users share it, so it outlives one that is too long.
#[derive(Default)]
pub(crate) struct Splitter {
    /// What is still to come of such a one.
    skip: usize,
}

impl Splitter {
    /// After an error the end of the message cannot be found.
    pub(crate) fn next(&mut self, input: &mut BytesMut) -> Result<Option<BytesMut>, Malformed> {
        let skipped = self.skip.min(input.len());
        self.skip -= skipped;
        input.advance(skipped);
        // Those that keep a connection alive.
        input.advance(input.len() - input.trim_ascii_start().len());
        let Some(head) = head_len(input) else {
            return if input.len() > limits::SIP_HEAD.get().max(limits::SIP_BODY.get()) {
                limits::SIP_HEAD.note();
                Err(Malformed("its headers never end"))
            } else {
                Ok(None)
            };
        };
        let len = read_head(&input[..head]).1.get("Content-Length").map_or(Ok(0), str::parse);
        let len = len.map_err(|_| Malformed("its Content-Length is no number"))?;
        self.skip = if len > limits::SIP_BODY.get() { len } else { 0 };
        let end = head + (len - self.skip);
        Ok((input.len() >= end).then(|| input.split_to(end)))
    }
}
