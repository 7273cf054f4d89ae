//! The frames of MSRP (RFC 4975 §7, §9).

use bytes::BytesMut;
use memchr::memmem;

use crate::proto::mime::Headers;
use crate::proto::octets::Malformed;
use crate::proto::push::Rejection;

const MAX_START: usize = 512;
const DASHES: &str = "-------";

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Kind {
    Send,
    Report,
    /// Any other request.
    Unknown,
    Response(u16),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Flag {
    More = b'+' as isize,
    Last = b'$' as isize,
    Abandoned = b'#' as isize,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Frame {
    pub(crate) transaction: String,
    pub(crate) kind: Kind,
    /// The paths are first. It has a body, if only an empty one, where a Content-Type is last.
    pub(crate) headers: Headers,
    pub(crate) body: Vec<u8>,
    pub(crate) flag: Flag,
}

/// Ours and the peer's.
#[derive(Clone, Default)]
pub(crate) struct Paths {
    pub(crate) own: String,
    pub(crate) peer: String,
}

impl Paths {
    /// `transaction` is random, so that no body holds its end-line.
    pub(crate) fn frame(&self, kind: Kind, transaction: String) -> Frame {
        let headers = Headers::default().with("To-Path", &self.peer).with("From-Path", &self.own);
        Frame { transaction, kind, headers, body: Vec::new(), flag: Flag::Last }
    }
}

/// The session ID of the first URI of a path.
pub(crate) fn session(path: &str) -> Option<&str> {
    path.split_whitespace().next()?.split_once("://")?.1.split_once('/')?.1.split(';').next()
}

/// The status for a push that a terminal turns down.
pub(crate) fn status_of(rejection: Rejection) -> u16 {
    match rejection {
        Rejection::UNKNOWN_TYPE => 415,
        Rejection::NO_RESOURCES | Rejection::REQUESTED => 408,
        _ => 403,
    }
}

pub(crate) fn rejection_of(status: u16) -> Rejection {
    match status {
        415 => Rejection::UNKNOWN_TYPE,
        408 | 481 => Rejection::REQUESTED,
        _ => Rejection::REFUSED,
    }
}

pub(crate) fn phrase(status: u16) -> &'static str {
    match status {
        200 => "OK",
        400 => "Bad Request",
        413 => "Stop Sending",
        481 => "No Such Session",
        501 => "Unknown Method",
        506 => "Wrong Connection",
        _ => "Not Taken",
    }
}

impl Frame {
    pub(crate) fn with(mut self, name: &str, value: &str) -> Self {
        self.headers.add(name, value);
        self
    }

    /// The first byte, counted from 1, the last and the total, where they are known.
    pub(crate) fn range(&self) -> Option<(u64, Option<u64>, Option<u64>)> {
        let (start, rest) = self.headers.get("Byte-Range").unwrap_or("1-*/*").split_once('-')?;
        let (end, total) = rest.split_once('/')?;
        let known = |text: &str| if text == "*" { Some(None) } else { text.parse().ok().map(Some) };
        Some((start.parse().ok().filter(|&start| start > 0)?, known(end)?, known(total)?))
    }

    /// A report's.
    pub(crate) fn status(&self) -> Option<u16> {
        self.headers.get("Status")?.strip_prefix("000 ")?.get(..3)?.parse().ok()
    }

    /// `None` where none is owed (§7.1.2, §7.2).
    pub(crate) fn response(&self, status: u16) -> Option<Self> {
        let is_wanted = match self.headers.get("Failure-Report") {
            Some("no") => false,
            Some("partial") => status != 200,
            _ => true,
        };
        let first = |name| Some(self.headers.get(name)?.split_whitespace().next()?.to_owned());
        let paths = Paths { own: first("To-Path")?, peer: first("From-Path")? };
        (is_wanted && matches!(self.kind, Kind::Send | Kind::Unknown))
            .then(|| paths.frame(Kind::Response(status), self.transaction.clone()))
    }

    pub(crate) fn write(&self) -> Vec<u8> {
        let Self { transaction, kind, headers, body, flag } = self;
        let start = match kind {
            Kind::Response(status) => format!("{status} {}", phrase(*status)),
            Kind::Report => "REPORT".into(),
            Kind::Send | Kind::Unknown => "SEND".into(),
        };
        let mut out = format!("MSRP {transaction} {start}\r\n").into_bytes();
        headers.write(&mut out);
        match headers.get("Content-Type") {
            Some(_) => out.extend([body, &b"\r\n"[..]].concat()),
            None => out.truncate(out.len() - 2),
        }
        out.extend(format!("{DASHES}{transaction}{}\r\n", *flag as u8 as char).bytes());
        out
    }
}

/// Cuts a stream into frames.
pub(crate) struct Splitter {
    limit: usize,
    /// How much of the input is known to hold no end-line.
    searched: usize,
}

impl Splitter {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, searched: 0 }
    }

    /// After an error the stream is of no use.
    pub(crate) fn next(&mut self, input: &mut BytesMut) -> Result<Option<Frame>, Malformed> {
        const NOT_MSRP: Malformed = Malformed("it is not MSRP");
        let Some(start) = memmem::find(&input[..input.len().min(MAX_START)], b"\r\n") else {
            return if input.len() < MAX_START { Ok(None) } else { Err(NOT_MSRP) };
        };
        let line = String::from_utf8_lossy(&input[..start]);
        let (transaction, kind) = match line.split(' ').collect::<Vec<_>>()[..] {
            ["MSRP", id, word, ..]
                if !id.is_empty() && id.bytes().all(|b| b.is_ascii_graphic()) =>
            {
                match word {
                    "SEND" => (id.to_owned(), Kind::Send),
                    "REPORT" => (id.to_owned(), Kind::Report),
                    other => (id.to_owned(), other.parse().map_or(Kind::Unknown, Kind::Response)),
                }
            }
            _ => return Err(NOT_MSRP),
        };
        let (end_line, from) = (format!("\r\n{DASHES}{transaction}"), self.searched.max(start));
        let found = memmem::find_iter(&input[from..], &end_line).find_map(|at| {
            let flag = match input.get(from + at + end_line.len()..)?.get(..3)? {
                b"+\r\n" => Flag::More,
                b"$\r\n" => Flag::Last,
                b"#\r\n" => Flag::Abandoned,
                _ => return None,
            };
            Some((from + at, flag))
        });
        let Some((end, flag)) = found else {
            self.searched = input.len().saturating_sub(end_line.len() + 3);
            return if input.len() > self.limit {
                Err(Malformed("a chunk is too long"))
            } else {
                Ok(None)
            };
        };
        self.searched = 0;
        let frame = input.split_to(end + end_line.len() + 3);
        let inner = &frame[start..end];
        let (head, body) = memmem::find(inner, b"\r\n\r\n")
            .map_or((inner, &[][..]), |at| (&inner[..at], &inner[at + 4..]));
        let head = [head.trim_ascii_start(), b"\r\n\r\n"].concat();
        let (headers, _) = Headers::read(&head).map_err(|_| Malformed("a header is malformed"))?;
        Ok(Some(Frame { transaction, kind, headers, body: body.into(), flag }))
    }
}
