//! Terminals and an SMS centre that a test speaks for, byte by byte.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};

use super::controller::{free_tcp_port, hex, unhex};
use super::{PATIENCE, Site, eventually, free_port};

/// The ports of a gateway's unicast bearers, and of its terminals.
#[derive(Clone, Copy)]
pub struct Ports {
    pub wsp: u16,
    pub push: u16,
    pub http: u16,
    pub call: u16,
    pub smsc: u16,
}

impl Site {
    /// A gateway with the three unicast bearers; `keys` are for their tables, in that order.
    pub fn with_unicast([wsp_keys, http_keys, sms_keys]: [&str; 3]) -> (Self, Ports) {
        let (site, [wsp, push], [http, call, smsc]) =
            (Self::new(), [(); 2].map(|()| free_port()), [(); 3].map(|()| free_tcp_port()));
        let tables = [
            format!(
                "[wsp]\nlisten = [\"127.0.0.1:{wsp}\", \"[::1]:{wsp}\"]\nterminal_port = {push}\n{wsp_keys}"
            ),
            format!(
                "[ota_http]\nlisten = \"127.0.0.1:{http}\"\nterminal_port = {call}\n{http_keys}"
            ),
            format!(
                "[[sms]]\nsmsc = \"127.0.0.1:{smsc}\"\nsystem_id = \"foo\"\nsecret = \"bar\"\n{sms_keys}"
            ),
        ];
        site.write("pushcast.toml", format!("listen = \"127.0.0.1:0\"\n{}\n", tables.join("\n")));
        site.write("channels/.keep", "");
        (site, Ports { wsp, push, http, call, smsc })
    }
}

pub fn address(value: &str) -> String {
    format!(r#"<address address-value="WAPPUSH={value}@ppg"/>"#)
}

/// A terminal's UDP port.
pub struct Radio(pub UdpSocket);

impl Radio {
    pub fn on(ip: &str, port: u16) -> Self {
        let socket = UdpSocket::bind((ip, port)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    /// The next datagram, in hexadecimal.
    #[track_caller]
    pub fn hear(&self) -> String {
        let mut buffer = vec![0; 1 << 16];
        let len = self.0.recv(&mut buffer).unwrap();
        hex(&buffer[..len])
    }

    /// Opens a WSP session with confirmed push and resume, and returns its ID in hexadecimal.
    #[track_caller]
    pub fn connect(&self, port: u16, headers: &[u8]) -> String {
        self.say(
            port,
            &format!("0e 0001 12 01 10 03 {:02x} 0282e0 {}", headers.len(), hex(headers)),
        );
        let reply = self.hear();
        assert!(reply.starts_with("16800102"), "{reply}");
        self.say(port, "18 0001");
        let end = (10..20).step_by(2).find(|&end| reply.as_bytes()[end - 2] < b'8').unwrap();
        reply[8..end].into()
    }

    pub fn say(&self, port: u16, datagram: &str) {
        self.0.send_to(&unhex(datagram), ("127.0.0.1", port)).unwrap();
    }
}

/// One end of an OTA-HTTP connection.
pub struct Line(pub BufReader<TcpStream>);

impl Line {
    pub fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn from(ip: &str, port: u16) -> Self {
        let socket =
            socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::new(ip.parse().unwrap(), 0).into()).unwrap();
        socket.connect(&SocketAddr::from(([127, 0, 0, 1], port)).into()).unwrap();
        Self::new(socket.into())
    }

    /// The head, with its names in lower case, and the body.
    #[track_caller]
    pub fn read(&mut self) -> (String, Vec<u8>) {
        let (mut head, mut line) = (String::new(), String::new());
        while self.0.read_line(&mut line).unwrap() > 2 {
            head += &line
                .split_once(':')
                .map_or(line.clone(), |(name, value)| format!("{}:{value}", name.to_lowercase()));
            line.clear();
        }
        let mut body = vec![
            0;
            super::initiator::header(&head, "content-length")
                .map_or(0, |len| len.parse().unwrap())
        ];
        self.0.read_exact(&mut body).unwrap();
        (head, body)
    }

    /// `head` has a line for each header, after its first.
    pub fn write(&mut self, head: &str, body: &[u8]) {
        let head =
            format!("{}\r\nContent-Length: {}\r\n\r\n", head.replace('\n', "\r\n"), body.len());
        self.0.get_mut().write_all(&[head.as_bytes(), body].concat()).unwrap();
    }

    /// Takes a request, and answers it with this push status and these headers.
    #[track_caller]
    pub fn answer(&mut self, method: &str, status: &str) -> (String, Vec<u8>) {
        let request = self.read();
        assert!(request.0.starts_with(&format!("{method} /wappush HTTP/1.1\r\n")), "{}", request.0);
        self.write(&format!("HTTP/1.1 204 No Content\nX-Wap-Push-Status: {status}"), b"");
        request
    }
}

pub struct Smsc(pub TcpStream);

impl Smsc {
    /// Takes the gateway's connection and its bind.
    #[track_caller]
    pub fn bound(listener: &TcpListener) -> Self {
        listener.set_nonblocking(true).unwrap();
        let mut smsc = Self(eventually("the gateway connected", || listener.accept().ok()).0);
        smsc.0.set_read_timeout(Some(PATIENCE)).unwrap();
        let (sequence, _) = smsc.expect(0x09);
        smsc.send(0x8000_0009, 0, sequence, b"smsc\0");
        smsc
    }

    /// The sequence number and the body. An enquire_link that comes first is answered.
    #[track_caller]
    pub fn expect(&mut self, command: u32) -> (u32, Vec<u8>) {
        let mut head = [0; 16];
        self.0.read_exact(&mut head).unwrap();
        let [len, id, _, sequence] =
            [0, 4, 8, 12].map(|at| u32::from_be_bytes(head[at..at + 4].try_into().unwrap()));
        let mut body = vec![0; len as usize - 16];
        self.0.read_exact(&mut body).unwrap();
        if id == 0x15 && command != id {
            self.send(0x8000_0015, 0, sequence, b"");
            return self.expect(command);
        }
        assert_eq!(id, command, "{}", hex(&body));
        (sequence, body)
    }

    pub fn send(&mut self, command: u32, status: u32, sequence: u32, body: &[u8]) {
        self.0
            .write_all(
                &[
                    &[body.len() as u32 + 16, command, status, sequence]
                        .map(u32::to_be_bytes)
                        .concat(),
                    body,
                ]
                .concat(),
            )
            .unwrap();
    }

    /// Takes a submission under this ID, and returns it in hexadecimal.
    #[track_caller]
    pub fn take(&mut self, id: &str) -> String {
        let (sequence, body) = self.expect(0x04);
        self.send(0x8000_0004, 0, sequence, format!("{id}\0").as_bytes());
        hex(&body)
    }

    #[track_caller]
    pub fn receipt(&mut self, id: &str, state: &str) {
        let text = format!("id:{id} sub:001 dlvrd:001 stat:{state} err:000");
        self.send(
            0x05,
            0,
            7,
            &[b"\0\x01\x011\0\0\0\0\x04\0\0\0\0\0\0\0\0", &[text.len() as u8][..], text.as_bytes()]
                .concat(),
        );
        assert_eq!(self.expect(0x8000_0005).0, 7);
    }
}
