//! Requests written by hand, so that a test decides every byte.

use std::io::{Read, Write};
use std::net::TcpStream;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use super::{Gateway, PATIENCE, assert_has};

pub struct Answer {
    pub status: u16,
    /// In lower case.
    pub head: String,
    pub body: Vec<u8>,
}

impl Answer {
    pub fn text(&self) -> String {
        String::from_utf8(self.body.clone()).unwrap()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", String::from_utf8_lossy(&self.body));
        self
    }

    #[track_caller]
    pub fn refuses(self, status: u16, detail: &str) -> Self {
        assert_has(&self.head, "content-type: application/problem+json");
        assert_has(self.json()["detail"].as_str().unwrap(), detail);
        self.is(status)
    }
}

pub fn basic(account: &str, secret: &str) -> String {
    format!("Authorization: Basic {}", BASE64_STANDARD.encode(format!("{account}:{secret}")))
}

/// Sends the head of a request such as "GET /healthz". HTTP/1.0 keeps the answer unchunked.
fn begin(url: &str, request: &str, headers: &[&str], len: usize) -> TcpStream {
    let address = url.trim_start_matches("http://");
    let mut head = format!("{request} HTTP/1.0\r\nContent-Length: {len}\r\n");
    if !headers.iter().any(|header| header.starts_with("Host:")) {
        head += &format!("Host: {address}\r\n");
    }
    head.extend(headers.iter().map(|header| format!("{header}\r\n")));
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all((head + "\r\n").as_bytes()).unwrap();
    stream
}

fn read_answer(mut stream: TcpStream) -> Answer {
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer).unwrap();
    let end = answer.windows(4).position(|window| window == b"\r\n\r\n").unwrap();
    let head = String::from_utf8_lossy(&answer[..end]).to_lowercase();
    Answer { status: head[9..12].parse().unwrap(), head, body: answer[end + 4..].to_vec() }
}

pub fn get(url: &str, path: &str) -> Answer {
    read_answer(begin(url, &format!("GET {path}"), &[], 0))
}

impl Gateway {
    pub fn begin(&self, request: &str, headers: &[&str], len: usize) -> TcpStream {
        begin(&self.url, request, headers, len)
    }

    pub fn ask(&self, request: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Answer {
        let mut stream = self.begin(request, headers, body.as_ref().len());
        stream.write_all(body.as_ref()).unwrap();
        read_answer(stream)
    }

    pub fn get(&self, path: &str) -> Answer {
        get(&self.url, path)
    }

    pub fn put(&self, name: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Answer {
        self.ask(&format!("PUT /api/v1/channels/news/files/{name}"), headers, body)
    }

    pub fn members(&self, channel: &str) -> Vec<Value> {
        let list = self.get(&format!("/api/v1/channels/{channel}/clients")).is(200).json();
        list["clients"].as_array().unwrap().clone()
    }
}
