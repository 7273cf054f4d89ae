//! FLUTE packets and captures made and read by hand, with none of the code under test.

use std::collections::BTreeMap;
use std::io::IoSliceMut;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::sys::socket::{self, ControlMessageOwned, MsgFlags, sockopt};
use nix::sys::time::TimeSpec;

use super::PATIENCE;

pub type Packets = Vec<Vec<u8>>;

pub fn unix_now() -> u32 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as u32
}

/// An object of TSI 1 in one block of 1000-byte symbols, each packet with EXT_FTI.
pub fn object(toi: u16, extension: &[u8], bytes: &[u8]) -> Packets {
    let start = [0x10, 0x10, 7 + extension.len() as u8 / 4, 0, 0, 0, 0, 0, 0, 1];
    let len = (bytes.len() as u64).to_be_bytes();
    let fti = [&[64, 4], &len[2..], &[0, 0, 0x03, 0xe8, 0, 0, 0xff, 0xff]].concat();
    let packet = |(esi, symbol): (u32, &[u8])| {
        [&start, &toi.to_be_bytes()[..], extension, &fti, &esi.to_be_bytes(), symbol].concat()
    };
    (0..).zip(bytes.chunks(1000)).map(packet).collect()
}

pub fn fdt(id: u16, document: &[u8]) -> Packets {
    object(0, &(0xc010_0000 | u32::from(id)).to_be_bytes(), document)
}

/// A file under TOI `number`, after an FDT instance of that number, valid until Unix time `until`.
pub fn file_until(
    until: u32,
    number: u16,
    location: &str,
    attributes: &str,
    bytes: &[u8],
) -> Packets {
    let (expires, len) = (until.wrapping_add(2_208_988_800), bytes.len());
    let document = format!(
        r#"<FDT-Instance Expires="{expires}"><File TOI="{number}" Content-Location="{location}"
        Content-Length="{len}" {attributes}/></FDT-Instance>"#
    );
    [fdt(number, document.as_bytes()), object(number, &[], bytes)].concat()
}

pub fn file(number: u16, location: &str, bytes: &[u8]) -> Packets {
    file_until(unix_now() + 600, number, location, "", bytes)
}

/// A pcap file of raw IPv4, every packet at Unix time `at`.
pub fn pcap(at: u32, packets: &[Vec<u8>]) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4u32, 0x0002_0004, 0, 0, 65_535, 101].map(u32::to_be_bytes).concat();
    for packet in packets {
        let len = 28 + packet.len() as u32;
        let ip = [0x4500_0000 | len, 0, 0x0111_0000, 0xc000_0201, 0xefff_0001];
        let udp = [0x1388_0d48, (len - 20) << 16];
        file.extend(
            [&[at, 0, len, len][..], &ip, &udp].concat().iter().flat_map(|word| word.to_be_bytes()),
        );
        file.extend(packet);
    }
    file
}

/// A unicast socket that our sender can be pointed at.
pub struct Tap(UdpSocket);

impl Tap {
    pub fn new() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        // As much of it as the system grants, for when the test is kept from reading.
        socket::setsockopt(&socket, sockopt::RcvBuf, &(4 << 20)).unwrap();
        socket::setsockopt(&socket, sockopt::ReceiveTimestampns, &true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    pub fn address(&self) -> String {
        self.0.local_addr().unwrap().to_string()
    }

    pub fn next(&self) -> Vec<u8> {
        let mut packet = vec![0; 65_536];
        let len = self.0.recv(&mut packet).unwrap();
        packet.truncate(len);
        packet
    }

    /// Each packet, with the time at which the kernel took it.
    pub fn stamped(&self) -> impl Iterator<Item = (SystemTime, Vec<u8>)> {
        std::iter::repeat_with(|| {
            let (mut packet, mut control) = (vec![0; 2000], nix::cmsg_space!(TimeSpec));
            let mut slices = [IoSliceMut::new(&mut packet)];
            let message = socket::recvmsg::<()>(
                self.0.as_raw_fd(),
                &mut slices,
                Some(&mut control),
                MsgFlags::empty(),
            )
            .unwrap();
            let Some(ControlMessageOwned::ScmTimestampns(at)) = message.cmsgs().unwrap().next()
            else {
                panic!("a packet has no time")
            };
            let len = message.bytes;
            (UNIX_EPOCH + Duration::from(at), packet[..len].to_vec())
        })
    }

    /// The next FDT instance that holds `text`, with its ID. The TSI must be of 16 bits.
    pub fn fdt_with(&self, text: &str) -> (u32, String) {
        let mut symbols = BTreeMap::new();
        loop {
            let packet = self.next();
            if packet[1] & 0xf0 != 0x10 || packet[10..13] != [0, 0, 192] {
                continue;
            }
            let word = |at: usize| u32::from_be_bytes(packet[at..at + 4].try_into().unwrap());
            let (id, len) = (word(12) & 0xf_ffff, word(20));
            symbols.insert((id, word(32)), packet[36..].to_vec());
            let document: Vec<u8> =
                symbols.range((id, 0)..(id + 1, 0)).flat_map(|(_, s)| s.clone()).collect();
            let document = String::from_utf8_lossy(&document);
            if document.len() == len as usize && document.contains(text) {
                return (id, document.into_owned());
            }
        }
    }
}

/// The first value of an attribute in some XML.
#[track_caller]
pub fn attribute(xml: &str, name: &str) -> String {
    let (_, rest) =
        xml.split_once(&format!("{name}=\"")).unwrap_or_else(|| panic!("no {name} in {xml}"));
    rest.split('"').next().unwrap().to_owned()
}
