//! Requests to the gateway on port 8080 of this thread's host, which may be down.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use super::{PATIENCE, eventually};

pub const ADDRESS: &str = "127.0.0.1:8080";
/// A line of `pushcast.toml`: the account that these requests are made with.
pub const ACCOUNT: &str = r#"account = [{name = "ops", secret = "ops", role = "operator"}]"#;

pub struct Reply {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl Reply {
    #[track_caller]
    pub fn json(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.body);
        serde_json::from_str(&self.body).unwrap()
    }
}

/// The head of a request such as "GET /healthz". Each of `headers` ends with CRLF.
pub fn head(request: &str, headers: &str, len: usize) -> String {
    format!(
        "{request} HTTP/1.0\r\nHost: {ADDRESS}\r\nAuthorization: Basic b3BzOm9wcw==\r\n{headers}Content-Length: {len}\r\n\r\n"
    )
}

pub fn begin(request: &str, headers: &str, len: usize) -> io::Result<TcpStream> {
    let mut stream = TcpStream::connect(ADDRESS)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(head(request, headers, len).as_bytes())?;
    Ok(stream)
}

pub fn finish(mut stream: TcpStream, body: &[u8]) -> io::Result<Reply> {
    let (sent, mut text) = (stream.write_all(body), Vec::new());
    // A refusal may come before all is sent, and a reset after it.
    let read = stream.read_to_end(&mut text);
    let text = String::from_utf8_lossy(&text);
    let Some((head, body)) = text.split_once("\r\n\r\n") else {
        return sent.and(read).and(Err(io::ErrorKind::UnexpectedEof.into()));
    };
    Ok(Reply { status: head[9..12].parse().unwrap(), head: head.to_lowercase(), body: body.into() })
}

#[track_caller]
pub fn ask(request: &str, headers: &str, body: &[u8]) -> Reply {
    finish(begin(request, headers, body.len()).unwrap(), body).unwrap()
}

/// `target` is such as "news/files/a?at=now". Returns the push's ID.
#[track_caller]
pub fn push(target: &str, headers: &str, body: &[u8]) -> String {
    let push = ask(&format!("PUT /api/v1/channels/{target}"), headers, body).json(202);
    push["push_id"].as_str().unwrap().into()
}

#[track_caller]
pub fn status(id: &str) -> Value {
    ask(&format!("GET /api/v1/pushes/{id}"), "", b"").json(200)
}

/// The status of a push, once it is as wanted.
#[track_caller]
pub fn await_status(id: &str, what: &str, is_wanted: impl Fn(&Value) -> bool) -> Value {
    eventually(&format!("{id} {what}"), || Some(status(id)).filter(&is_wanted))
}

#[track_caller]
pub fn ended(id: &str) -> Value {
    await_status(id, "ended", |push| push["state"] != "pending")
}
