//! An initiator's side of PAP: the messages that it writes, and the server that it is notified at.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;

use super::eventually;

pub const MULTIPART: &str = "Content-Type: multipart/related; boundary=b; type=\"application/xml\"";

pub fn document(version: &str, message: &str) -> String {
    format!(
        "<!DOCTYPE pap PUBLIC \"-//WAPFORUM//DTD PAP {version}//EN\" \"pap.dtd\"><pap>{message}</pap>"
    )
}

pub fn user(name: &str) -> String {
    format!(r#"<address address-value="WAPPUSH={name}/TYPE=USER@ppg"/>"#)
}

pub fn push_message(id: &str, attributes: &str, children: &str) -> String {
    format!(r#"<push-message push-id="{id}" {attributes}>{children}</push-message>"#)
}

/// `content` is a whole entity, with its headers.
pub fn submission(control: &str, content: impl AsRef<[u8]>) -> Vec<u8> {
    let start = format!("--b\r\nContent-Type: application/xml\r\n\r\n{control}\r\n--b\r\n");
    [start.as_bytes(), content.as_ref(), b"\r\n--b--\r\n"].concat()
}

pub fn entity(name: &str, content: impl AsRef<[u8]>) -> Vec<u8> {
    let head = format!("Content-Type: text/plain\r\nContent-Location: {name}\r\n\r\n");
    [head.as_bytes(), content.as_ref()].concat()
}

pub struct Listener(TcpListener);

impl Listener {
    pub fn on(port: u16) -> Self {
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    pub fn url(&self) -> String {
        format!("http://{}/", self.0.local_addr().unwrap())
    }

    /// Answers the next request, and returns its head and its body.
    #[track_caller]
    pub fn answer(&self, status: u16, with: &str) -> (String, String) {
        let (mut stream, _) = eventually("a request came", || self.0.accept().ok());
        let (mut reader, mut head) = (BufReader::new(&stream), String::new());
        while reader.read_line(&mut head).unwrap() > 2 {}
        let mut body =
            vec![0; header(&head, "content-length").map_or(0, |len| len.parse().unwrap())];
        reader.read_exact(&mut body).unwrap();
        write!(stream, "HTTP/1.0 {status} -\r\nContent-Length: {}\r\n\r\n{with}", with.len())
            .unwrap();
        (head, String::from_utf8(body).unwrap())
    }
}

pub fn header<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
}
