//! Senders and receivers on virtual time, joined by whatever each test does to the packets.

mod correction;
mod foreign;
mod hostile;
mod loss;
mod mending;
mod packing;
mod restarts;
mod resuming;
mod sending;
mod sharing;

use std::io::Write;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, UNIX_EPOCH};

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::Digest;

use super::fdt::{FdtInstance, File};
use super::fec::{Protection, Workbench};
use super::lct::Header;
use super::receiver::{self, Dropped, Fault, Receiver};
use super::sender::{self, Counter, Handle, Object, Profile, Sender};
use super::storage::Memory;
use super::{Fec, Toi, Tsi, Version};
use crate::proto::batch::Batch;
use crate::proto::time::{Now, NtpSeconds};

type Packets = Vec<Vec<u8>>;

const SECOND: Duration = Duration::from_secs(1);

/// A moment in January 2027.
fn start() -> Now {
    static INSTANT: LazyLock<Instant> = LazyLock::new(Instant::now);
    Now { instant: *INSTANT, wall: UNIX_EPOCH + 1_800_000_000 * SECOND }
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn header(packet: &[u8]) -> Header<'_> {
    Header::read(packet).unwrap().0
}

fn is_fdt(packet: &[u8]) -> bool {
    header(packet).toi == Some(Toi::FDT)
}

fn config(profile: Profile) -> sender::Config {
    sender::Config {
        profile,
        tsi: Tsi(1),
        max_datagram: 1472,
        fdt_lifetime: 300 * SECOND,
        passes: 1,
        protection: Protection::new(Fec::Null, Default::default(), 1),
    }
}

fn plain() -> sender::Config {
    config(Profile::Plain(Version::V1))
}

/// Our sender, sending one packet each `spacing`.
struct Station {
    sender: Sender,
    now: Now,
    spacing: Duration,
    added: u64,
    sent: Vec<u64>,
    workbench: Workbench,
}

impl Station {
    fn new(config: sender::Config) -> Self {
        Self::numbered_from(config, 0, 0)
    }

    fn numbered_from(config: sender::Config, object: u64, instance: u64) -> Self {
        let mut sender = Sender::new(config);
        sender.grant(Counter::Objects, object..u64::MAX);
        sender.grant(Counter::Instances, instance..u64::MAX);
        Self {
            sender,
            now: start(),
            spacing: SECOND / 10_000,
            added: 0,
            sent: Vec::new(),
            workbench: Workbench::default(),
        }
    }

    fn add(&mut self, location: &str, bytes: &[u8]) -> Handle {
        self.add_with(location, bytes, |_| {})
    }

    fn add_with(
        &mut self,
        location: &str,
        bytes: &[u8],
        adjust: impl FnOnce(&mut Object),
    ) -> Handle {
        let file = File {
            location: location.into(),
            content_length: Some(bytes.len() as u64),
            content_type: Some("application/octet-stream".into()),
            md5: Some(md5::Md5::digest(bytes).into()),
            ..File::default()
        };
        let source = Arc::new(Memory::from(bytes.to_vec()));
        let mut object = Object::new(file, source, bytes.len() as u64);
        adjust(&mut object);
        self.added += 1;
        self.sender.add(Handle(self.added), object).unwrap();
        Handle(self.added)
    }

    /// The next packet, once its time has come; `None` when there is nothing left.
    fn next(&mut self) -> Option<Vec<u8>> {
        loop {
            let mut batch = Batch::default();
            self.sender.poll_transmit(self.now, &mut batch);
            while let Some(event) = self.sender.poll_event() {
                if let sender::Event::Sent(Handle(handle), _) = event {
                    self.sent.push(handle);
                }
            }
            let jobs: Vec<_> = std::iter::from_fn(|| self.sender.poll_job()).collect();
            for job in jobs {
                self.sender.handle_finished(job.run(&mut self.workbench, || {}));
            }
            if !batch.is_empty() {
                self.now = self.now + self.spacing;
                return Some(batch.bytes().to_vec());
            }
            self.now = self.now + (self.sender.poll_timeout()? - self.now.instant);
        }
    }

    fn all(&mut self) -> Packets {
        std::iter::from_fn(|| self.next()).collect()
    }

    fn send_to(&mut self, listener: &mut Listener) {
        while let Some(packet) = self.next() {
            listener.now = self.now;
            listener.hear([packet]);
        }
    }
}

/// Our receiver, which runs its jobs at once.
struct Listener {
    receiver: Receiver<Memory>,
    now: Now,
    from: SocketAddr,
    files: Vec<(String, Vec<u8>)>,
    faults: Vec<Fault>,
    expired: Vec<Duration>,
    lacks: Vec<receiver::Lack>,
    workbench: Workbench,
    decodings: usize,
}

impl Listener {
    fn new() -> Self {
        Self::with(receiver::Config::default())
    }

    fn with(config: receiver::Config) -> Self {
        Self {
            receiver: Receiver::new(config, Memory::default),
            now: start(),
            from: "192.0.2.1:5000".parse().unwrap(),
            files: Vec::new(),
            faults: Vec::new(),
            expired: Vec::new(),
            lacks: Vec::new(),
            workbench: Workbench::default(),
            decodings: 0,
        }
    }

    /// Takes packets without running the jobs that they cause.
    fn queue(&mut self, packets: impl IntoIterator<Item = impl AsRef<[u8]>>) {
        let to = ([239, 255, 0, 1], 3400).into();
        for packet in packets {
            self.receiver.handle_datagram(self.now, self.from, to, packet.as_ref());
        }
    }

    fn hear(&mut self, packets: impl IntoIterator<Item = impl AsRef<[u8]>>) -> &mut Self {
        for packet in packets {
            self.queue([packet]);
            self.work();
        }
        self
    }

    fn work(&mut self) {
        while let Some(job) = self.receiver.poll_job() {
            self.decodings += usize::from(job.is_coding());
            self.receiver.handle_finished(job.run(&mut self.workbench));
        }
        while let Some(event) = self.receiver.poll_event() {
            match event {
                receiver::Event::Received(received) => {
                    assert_eq!(received.content.bytes().len() as u64, received.len);
                    let bytes = received.content.bytes().clone();
                    self.files.push((received.file.location, bytes));
                }
                receiver::Event::Failed(file) | receiver::Event::Abandoned(file) => {
                    self.faults.push(file.fault)
                }
                receiver::Event::Lacking(lack) => self.lacks.push(*lack),
                receiver::Event::Expired(_, by) => self.expired.push(by),
            }
        }
    }

    #[track_caller]
    fn assert_got(&self, expected: &[(&str, &[u8])]) {
        let names: Vec<_> = self.files.iter().map(|(name, _)| name).collect();
        let wanted: Vec<_> = expected.iter().map(|(name, _)| name).collect();
        assert_eq!(names, wanted, "incomplete: {:?}", self.incomplete());
        for ((name, bytes), (_, expected)) in self.files.iter().zip(expected) {
            assert!(bytes == expected, "{name} has other bytes");
        }
    }

    fn incomplete(&self) -> Vec<Fault> {
        self.receiver.incomplete().into_iter().map(|file| file.fault).collect()
    }

    fn dropped(&self, reason: Dropped) -> u64 {
        self.receiver.counts().dropped.get(&reason).copied().unwrap_or(0)
    }
}

// Another maker's packets, laid out here from the RFCs with none of our codec. Symbols are 100
// bytes and blocks 8 symbols.

const OTI: &str = r#"FEC-OTI-Encoding-Symbol-Length="100" FEC-OTI-Maximum-Source-Block-Length="8""#;

fn fti(len: usize) -> Vec<u8> {
    [&[64, 4], &(len as u64).to_be_bytes()[2..], &[0, 0, 0, 100, 0, 0, 0, 8]].concat()
}

fn object_packets(toi: u16, extensions: &[u8], bytes: &[u8]) -> Packets {
    let mut symbols = bytes.chunks(100);
    let (count, blocks) = (symbols.len(), symbols.len().div_ceil(8));
    let mut packets = Vec::new();
    for sbn in 0..blocks {
        for esi in 0..count / blocks + usize::from(sbn < count % blocks) {
            let start = [0x10, 0x10, 3 + extensions.len() as u8 / 4, 0, 0, 0, 0, 0, 0, 1];
            let id = [(sbn as u16).to_be_bytes(), (esi as u16).to_be_bytes()].concat();
            packets.push(
                [&start, &toi.to_be_bytes()[..], extensions, &id, symbols.next().unwrap()].concat(),
            );
        }
    }
    packets
}

fn data(toi: u16, bytes: &[u8]) -> Packets {
    object_packets(toi, &[], bytes)
}

fn raw_fdt(id: u32, extensions: &[u8], document: &[u8]) -> Packets {
    let ext_fdt = (0xc010_0000 | id).to_be_bytes();
    object_packets(0, &[&ext_fdt, extensions, &fti(document.len())].concat(), document)
}

/// An instance that expires `seconds` after the start.
fn document(seconds: i32, files: &str) -> String {
    let expires = NtpSeconds::at(start().wall).0.wrapping_add_signed(seconds);
    format!(r#"<FDT-Instance Expires="{expires}" {OTI}>{files}</FDT-Instance>"#)
}

fn fdt(id: u32, files: &str) -> Packets {
    raw_fdt(id, &[], document(60, files).as_bytes())
}

fn md5_attribute(bytes: &[u8]) -> String {
    format!(r#"Content-MD5="{}""#, BASE64_STANDARD.encode(md5::Md5::digest(bytes)))
}

fn entry_with(toi: u16, location: &str, len: usize, attributes: &str) -> String {
    format!(
        r#"<File TOI="{toi}" Content-Location="{location}" Content-Length="{len}" {attributes}/>"#
    )
}

fn entry(toi: u16, location: &str, bytes: &[u8]) -> String {
    entry_with(toi, location, bytes.len(), &md5_attribute(bytes))
}

/// An FDT instance for one file, then the file.
fn announced(id: u32, toi: u16, location: &str, bytes: &[u8]) -> Packets {
    [fdt(id, &entry(toi, location, bytes)), data(toi, bytes)].concat()
}

fn compress(format: &str, bytes: &[u8]) -> Vec<u8> {
    let (mut packed, level) = (Vec::new(), flate2::Compression::default());
    let mut encoder: Box<dyn Write> = match format {
        "gzip" => Box::new(flate2::write::GzEncoder::new(&mut packed, level)),
        "zlib" => Box::new(flate2::write::ZlibEncoder::new(&mut packed, level)),
        _ => Box::new(flate2::write::DeflateEncoder::new(&mut packed, level)),
    };
    encoder.write_all(bytes).unwrap();
    drop(encoder);
    packed
}
