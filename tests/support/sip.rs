//! A SIP core that a test speaks for, and a terminal's end of MSRP.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};

use super::controller::free_tcp_port;
use super::{PATIENCE, Process, Site};

/// A SIP message.
#[derive(Clone)]
pub struct Sip {
    pub head: String,
    pub body: Vec<u8>,
}

impl Sip {
    #[track_caller]
    pub fn get(&self, name: &str) -> &str {
        super::initiator::header(&self.head, name)
            .unwrap_or_else(|| panic!("no {name} in {}", self.head))
    }

    pub fn text(&self) -> String {
        format!("{}{}", self.head, String::from_utf8_lossy(&self.body))
    }

    /// What stands between the first `start` and the next `end`.
    #[track_caller]
    pub fn between(&self, start: &str, end: &str) -> String {
        let text = self.text();
        text.split_once(start).and_then(|(_, rest)| rest.split_once(end)).expect(&text).0.into()
    }

    pub fn code(&self) -> u16 {
        self.head[8..11].parse().unwrap()
    }
}

/// It has UDP alone.
pub struct Core {
    socket: UdpSocket,
    pub peer: Cell<SocketAddr>,
    seen: RefCell<HashSet<String>>,
    /// Requests that came while a response was awaited.
    early: RefCell<Vec<Sip>>,
}

impl Site {
    /// A gateway behind a core. `keys` are for `[sip]`, and may go on to other tables.
    pub fn with_core(keys: &str) -> (Self, Core) {
        let (site, core) =
            (Self::new(), Core::on("127.0.0.1", ([127, 0, 0, 1], free_tcp_port()).into()));
        let table =
            format!("[sip]\nlisten = \"{}\"\nproxy = \"{}\"", core.peer.get(), core.address());
        site.write("pushcast.toml", format!("listen = \"127.0.0.1:0\"\n{table}\n{keys}\n"));
        site.write("channels/.keep", "");
        (site, core)
    }
}

impl Core {
    pub fn on(ip: &str, peer: SocketAddr) -> Self {
        let socket = UdpSocket::bind((ip, 0)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { socket, peer: peer.into(), seen: RefCell::default(), early: RefCell::default() }
    }

    pub fn address(&self) -> SocketAddr {
        self.socket.local_addr().unwrap()
    }

    /// `head` has a line for each header, after its first.
    pub fn send(&self, head: &str, body: &[u8]) {
        let head = format!(
            "{}\r\nContent-Length: {}\r\n\r\n",
            head.trim_end().replace('\n', "\r\n"),
            body.len()
        );
        self.send_bytes(&[head.as_bytes(), body].concat());
    }

    pub fn send_bytes(&self, datagram: &[u8]) {
        self.socket.send_to(datagram, self.peer.get()).unwrap();
    }

    /// The next message, even if it is a repeat. Its sender becomes the peer.
    #[track_caller]
    pub fn hear(&self) -> Sip {
        let mut buffer = vec![0; 1 << 16];
        let (len, from) = self.socket.recv_from(&mut buffer).unwrap();
        self.peer.set(from);
        let end = memchr::memmem::find(&buffer, b"\r\n\r\n").unwrap() + 4;
        Sip { head: String::from_utf8_lossy(&buffer[..end]).into(), body: buffer[end..len].into() }
    }

    /// The next request that is no repeat.
    #[track_caller]
    pub fn expect(&self, method: &str) -> Sip {
        loop {
            let request = if self.early.borrow().is_empty() {
                self.hear()
            } else {
                self.early.borrow_mut().remove(0)
            };
            if !request.head.starts_with("SIP/")
                && self.seen.borrow_mut().insert(request.head.clone())
            {
                assert!(request.head.starts_with(method), "{}", request.text());
                return request;
            }
        }
    }

    pub fn answer(&self, request: &Sip, code: u16, headers: &str, body: &str) {
        let [via, from, to, id, number] =
            ["Via", "From", "To", "Call-ID", "CSeq"].map(|name| request.get(name));
        let tag = if to.contains(">;tag=") { "" } else { ";tag=t" };
        self.send(&format!("SIP/2.0 {code} -\nVia: {via}\nFrom: {from}\nTo: {to}{tag}\nCall-ID: {id}\nCSeq: {number}\n{headers}"), body.as_bytes());
    }

    /// The next request, which is answered with this code.
    #[track_caller]
    pub fn take(&self, method: &str, code: u16) -> Sip {
        let request = self.expect(method);
        self.answer(&request, code, "", "");
        request
    }

    /// The next requests, in whichever order they come, each answered with its code.
    #[track_caller]
    pub fn take_each(&self, wanted: &[(&str, u16)]) {
        let mut wanted = wanted.to_vec();
        while !wanted.is_empty() {
            let request = self.expect("");
            let at = wanted.iter().position(|(method, _)| request.head.starts_with(method));
            self.answer(&request, wanted.remove(at.expect(&request.head)).1, "", "");
        }
    }

    /// Waits for a message to come again. Only repeats may come before it.
    #[track_caller]
    pub fn await_repeat(&self, message: &Sip) {
        for heard in std::iter::repeat_with(|| self.hear()) {
            if heard.text() == message.text() {
                return;
            }
            let is_old = heard.head.starts_with("SIP/") || self.seen.borrow().contains(&heard.head);
            assert!(is_old, "{}", heard.text());
        }
    }

    /// The head of a request of this user's. Of `headers`, a From, To, Call-ID or CSeq prevails.
    pub fn request(&self, method: &str, user: &str, headers: &str) -> String {
        let (id, uri) = (fastrand::u64(..), format!("<sip:{user}@example.org>"));
        let usual = [
            ("From", format!("{uri};tag=1")),
            ("To", uri),
            ("Call-ID", id.to_string()),
            ("CSeq", format!("1 {method}")),
        ];
        let usual: String = usual
            .iter()
            .filter(|(name, _)| !headers.contains(&format!("{name}: ")))
            .map(|(name, value)| format!("{name}: {value}\n"))
            .collect();
        format!(
            "{method} sip:pushcast@example.org SIP/2.0\nVia: SIP/2.0/UDP {};branch=z9hG4bK{id}\n{usual}{headers}",
            self.address()
        )
    }

    /// Sends a request, and returns its response.
    #[track_caller]
    pub fn ask(&self, head: &str, body: &[u8]) -> Sip {
        self.send(head, body);
        let branch = head.split_once("branch=").unwrap().1.lines().next().unwrap();
        loop {
            match self.hear() {
                request if !request.head.starts_with("SIP/") => {
                    self.early.borrow_mut().push(request)
                }
                response if response.head.contains(branch) => return response,
                _ => {}
            }
        }
    }

    /// Starts a program that registers, and grants that. `{}` in `line` is the query that names this core.
    #[track_caller]
    pub fn admit(site: &Site, program: &str, line: &str) -> (Self, Process) {
        let core = Self::on("127.0.0.1", ([127, 0, 0, 1], 9).into());
        let process =
            site.start(program, &line.replace("{}", &format!("?proxy={}", core.address())));
        core.take("REGISTER", 200);
        (core, process)
    }

    /// The next request that is no repeat, but for those that begin with `ignored`.
    #[track_caller]
    pub fn expect_past(&self, ignored: &str, method: &str) -> Sip {
        let mut requests = std::iter::repeat_with(|| self.expect(""));
        let request = requests.find(|request| !request.head.starts_with(ignored)).unwrap();
        assert!(request.head.starts_with(method), "{}", request.text());
        request
    }

    /// By a third-party REGISTER.
    #[track_caller]
    pub fn register(&self, user: &str, seconds: u32) -> u16 {
        self.ask(
            &self.request(
                "REGISTER",
                user,
                &format!("Contact: <sip:core.example.org>\nExpires: {seconds}"),
            ),
            b"",
        )
        .code()
    }
}

pub const TERMINAL_PATH: &str = "msrp://127.0.0.1:9/t;tcp";

/// A terminal's answer to an offer. With port 0 it turns the file down.
pub fn sdp_answer(port: u16) -> String {
    format!(
        "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=message {port} TCP/MSRP *\r\na=setup: active\r\na=recvonly\r\na=accept-types: *\r\na=path: {TERMINAL_PATH}\r\n"
    )
}

pub struct Msrp {
    stream: BufReader<TcpStream>,
    pub path: String,
}

impl Msrp {
    /// Connects, and returns the status of the SEND that names the session.
    pub fn open(path: &str) -> (Self, u16) {
        let stream = TcpStream::connect(path.split('/').nth(2).unwrap()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut msrp = Self { stream: BufReader::new(stream), path: path.into() };
        msrp.write("bind SEND", "Message-ID: 1\r\n");
        let status = msrp.read().head[10..13].parse().unwrap();
        (msrp, status)
    }

    pub fn write(&mut self, start: &str, rest: &str) {
        let id = start.split(' ').next().unwrap();
        write!(
            self.stream.get_mut(),
            "MSRP {start}\r\nTo-Path: {}\r\nFrom-Path: {TERMINAL_PATH}\r\n{rest}-------{id}$\r\n",
            self.path
        )
        .unwrap();
    }

    /// Its head ends with its end-line.
    #[track_caller]
    pub fn read(&mut self) -> Sip {
        let (mut head, mut body) = (String::new(), Vec::new());
        while !head.ends_with("\r\n\r\n") && !head.contains("\n-------") {
            assert!(self.stream.read_line(&mut head).unwrap() > 0);
        }
        let end = format!("\r\n-------{}", head.split(' ').nth(1).unwrap());
        while !head.contains(&end) {
            assert!(self.stream.read_until(b'\n', &mut body).unwrap() > 0);
            if let Some(at) = body
                .len()
                .checked_sub(end.len() + 3)
                .filter(|&at| body[at..].starts_with(end.as_bytes()))
            {
                head += str::from_utf8(&body.split_off(at)).unwrap();
            }
        }
        Sip { head, body }
    }

    /// Takes a whole push, and reports on it. `more` is the report's content.
    #[track_caller]
    pub fn take(&mut self, status: u16, more: &str) -> Sip {
        let mut whole = Sip { head: String::new(), body: Vec::new() };
        while !whole.head.ends_with("$\r\n") {
            let chunk = self.read();
            assert!(chunk.get("Byte-Range").starts_with(&format!("{}-", whole.body.len() + 1)));
            self.write(&format!("{} 200 OK", chunk.between("MSRP ", " ")), "");
            whole = Sip { head: chunk.head, body: [whole.body, chunk.body].concat() };
        }
        let (id, len) = (whole.get("Message-ID"), whole.body.len());
        self.write("unexpected REPORT", "Message-ID: other\r\nStatus: 000 403\r\n");
        self.write(
            "report REPORT",
            &format!(
                "Message-ID: {id}\r\nByte-Range: 1-{len}/{len}\r\nStatus: 000 {status} -\r\n{more}"
            ),
        );
        whole
    }
}
