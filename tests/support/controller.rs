//! A base station controller that a test speaks for, byte by byte.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use super::{PATIENCE, Site, eventually};

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// White space is passed over.
pub fn unhex(text: &str) -> Vec<u8> {
    let digits: Vec<_> = text.chars().filter_map(|c| c.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect()
}

pub fn free_tcp_port() -> u16 {
    super::free_port()
}

impl Site {
    /// A site whose channel `news` has the message ID 1001 at the centre `bsc`, and takes the areas.
    pub fn with_centre(centre: &str, keys: &str) -> Self {
        let site = Self::new();
        site.write("pushcast.toml", format!("listen = \"127.0.0.1:0\"\narea_channel = \"news\"\n[[cbs_centre]]\nname = \"bsc\"\n{centre}\n"));
        site.write(
            "channels/news.toml",
            format!("[cbs]\nmessage_id = 1001\ncentre = \"bsc\"\n{keys}\n"),
        );
        site
    }
}

pub struct Controller(pub TcpStream);

/// A request of the centre's, in hexadecimal.
pub struct Request {
    pub kind: u8,
    pub body: String,
}

impl Request {
    /// The first one that it names.
    pub fn serial(&self) -> u16 {
        u16::from_str_radix(&self.body[8..12], 16).unwrap()
    }
}

impl Controller {
    #[track_caller]
    pub fn accept(listener: &TcpListener) -> Self {
        listener.set_nonblocking(true).unwrap();
        let (stream, _) = eventually("the centre connected", || listener.accept().ok());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(stream)
    }

    #[track_caller]
    pub fn expect(&mut self, kind: u8) -> Request {
        let mut head = [0; 4];
        self.0.read_exact(&mut head).unwrap();
        let mut body = vec![0; u32::from_be_bytes(head) as usize & 0xff_ffff];
        self.0.read_exact(&mut body).unwrap();
        assert_eq!(head[0], kind, "{}", hex(&body));
        Request { kind, body: hex(&body) }
    }

    pub fn send(&mut self, kind: u8, body: &str) {
        let body = unhex(body);
        let head = (u32::from(kind) << 24 | body.len() as u32).to_be_bytes();
        self.0.write_all(&[&head[..], &body].concat()).unwrap();
    }

    /// Takes a request, and says that it is complete.
    #[track_caller]
    pub fn grant(&mut self, kind: u8) -> Request {
        let request = self.expect(kind);
        self.send(
            kind + 1,
            request.body.get(..12).filter(|body| body.starts_with("0e")).unwrap_or_default(),
        );
        request
    }

    /// Answers with a failure that has these elements.
    pub fn fail(&mut self, request: &Request, elements: &str) {
        self.send(request.kind + 2, &format!("{}{elements}", &request.body[..12]));
    }
}
