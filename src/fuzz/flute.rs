//! FLUTE, its repair, and captures of it.

use std::io::Write;
use std::sync::Arc;

use super::*;
use crate::client::fuzz::capture;
use crate::proto::batch::Batch;
use crate::proto::flute::fdt::{Dialect, FdtInstance, File};
use crate::proto::flute::fec::{Layout, Oti, PayloadId, Protection, Workbench};
use crate::proto::flute::receiver::{self, Receiver};
use crate::proto::flute::sender::{self, Counter, Handle, Object, Profile, Sender};
use crate::proto::flute::storage::Memory;
use crate::proto::flute::{Fec, Version, unbatch};
use crate::proto::mbms::ranges::{self, Pieces};
use crate::proto::mbms::repair::{self, Query, Run};

pub(super) const ALL: &[Target] = &[
    target!(flute, || [Fec::Null, Fec::Raptor, Fec::RaptorQ, Fec::ReedSolomon].map(session).into()),
    target!(
        fdt,
        [
            r#"<FDT-Instance Expires="4007926800" FEC-OTI-FEC-Encoding-ID="1" FEC-OTI-Encoding-Symbol-Length="100" FEC-OTI-Scheme-Specific-Info="AAEBBA=="
        Content-Type="a/b"><File TOI="1" Content-Location="a" Content-Length="5000" Transfer-Length="900" Content-Encoding="gzip" Content-MD5="AAAAAAAAAAAAAAAAAAAAAA==">
        <Alternate-Content-Location-1><Alternate-Content-Location>http://a/</Alternate-Content-Location></Alternate-Content-Location-1></File>
        <File TOI="2" Content-Location="b" Content-Length="1" FEC-OTI-FEC-Encoding-ID="0" FEC-OTI-Maximum-Source-Block-Length="8"/></FDT-Instance>"#
        ]
    ),
    target!(
        oti,
        [
            b"\0\0\0\0\0\x10\0\0\0\0\x64\0\0\0\x08",
            b"\x01\0\0\0\0\x10\0\0\0\0\x64\0\x01\x02\x04",
            b"\x05\0\0\0\0\x10\0\0\x64\x08\x10",
            b"\x06\0\0\0\x10\0\0\0\x64\x01\0\x02\x04\0\0",
        ]
    ),
    target!(
        repair_request,
        [
            "fileURI=a%20b&Content-MD5=AAAAAAAAAAAAAAAAAAAAAA==&SBN=0;ESI=3,7-9,1+2&SBN=0-0",
            "serviceId=s&fdtInstanceId=1",
            "bytes=0-99, 200-, -5",
        ]
    ),
    target!(repair_response, || {
        let parts = "multipart/byteranges; boundary=b\n\r\n--b\r\nContent-Range: bytes 0-9/5000\r\n\r\n0123456789\r\n--b--\r\n";
        vec![
            parts.into(),
            b"bytes 0-9/5000\n0123456789".into(),
            b"symbols\n\0\x01\0\0\0\x030123456789".into(),
        ]
    }),
    target!(capture, captures),
];

/// Two small files, one of them packed. With FEC, a packet is lost.
fn session(fec: Fec) -> Vec<u8> {
    let mut sender = Sender::new(sender::Config {
        profile: Profile::Plain(Version::V1),
        tsi: "1".parse().expect("a TSI"),
        max_datagram: 228,
        fdt_lifetime: Duration::from_secs(300),
        passes: 1,
        protection: Protection::new(fec, Default::default(), 1),
    });
    [Counter::Objects, Counter::Instances]
        .into_iter()
        .for_each(|counter| sender.grant(counter, 0..100));
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    let packed =
        packer.write_all(&[0; 500]).and_then(|()| packer.finish()).expect("memory takes it");
    for (number, bytes, len, encoding) in
        [(1, (0..700).map(|n| n as u8).collect(), 700, None), (2, packed, 500, Some("gzip".into()))]
    {
        let size = bytes.len() as u64;
        let file = File {
            location: number.to_string(),
            content_length: Some(len),
            transfer_length: Some(size),
            content_encoding: encoding,
            ..File::default()
        };
        sender
            .add(Handle(number), Object::new(file, Arc::new(Memory::from(bytes)), size))
            .expect("it fits");
    }
    let (mut packets, mut workbench, mut now) = (Vec::new(), Workbench::default(), now());
    loop {
        let mut batch = Batch::default();
        sender.poll_transmit(now, &mut batch);
        while let Some(job) = sender.poll_job() {
            sender.handle_finished(job.run(&mut workbench, || {}));
        }
        match sender.poll_timeout() {
            _ if !batch.is_empty() => packets.push(batch.bytes().to_vec()),
            Some(due) => now = now + (due - now.instant),
            None => break,
        }
    }
    let first =
        packets.iter().position(|packet| packet.windows(4).any(|four| four == [0, 1, 2, 3]));
    first.filter(|_| fec != Fec::Null).map(|at| packets.remove(at));
    join(packets)
}

/// `None` unless two files arrive.
fn flute(input: &[u8]) -> Option<()> {
    // The spools here are memory, so what a length may claim is kept small.
    let mut receiver = Receiver::new(
        receiver::Config { max_file_size: 1 << 20, ..Default::default() },
        Memory::default,
    );
    let (mut workbench, mut files) = (Workbench::default(), 0);
    for datagram in datagrams(input).flat_map(unbatch) {
        receiver.handle_datagram(
            now(),
            ([192, 0, 2, 1], 1).into(),
            ([239, 255, 0, 1], 1).into(),
            datagram,
        );
        while let Some(job) = receiver.poll_job() {
            receiver.handle_finished(job.run(&mut workbench));
        }
        while let Some(event) = receiver.poll_event() {
            if let receiver::Event::Received(received) = event {
                assert_eq!(received.content.bytes().len() as u64, received.len);
                files += 1;
            }
        }
    }
    receiver.incomplete();
    receiver.handle_tick(now() + Duration::from_secs(86_400));
    (files == 2).then_some(())
}

fn fdt(input: &[u8]) -> Option<()> {
    let (instance, _) = FdtInstance::read(input).ok()?;
    instance
        .files
        .iter()
        .filter_map(|(_, file)| file.layout().ok())
        .for_each(|layout| survey(&layout));
    is_xml(&instance.write(Dialect::V2));
    Some(())
}

fn oti(input: &[u8]) -> Option<()> {
    let (&encoding_id, fti) = input.split_first()?;
    let layout = Layout::new(Oti::read(encoding_id, fti).ok()?).ok()?;
    PayloadId::read(&layout, fti.get(14..).unwrap_or_default());
    survey(&layout);
    Some(())
}

/// The first and the last block lie within the object.
fn survey(layout: &Layout) {
    for sbn in layout.blocks().checked_sub(1).into_iter().flat_map(|last| [0, last]) {
        assert!(layout.block_start(sbn) < layout.len() && layout.block_len(sbn) > 0);
        assert!(layout.unpadded_len(sbn, layout.block_len(sbn) - 1) <= layout.symbol_len());
        layout.repair_esis(sbn);
    }
}

fn layout() -> Layout {
    Layout::null(5000, 10).expect("a layout")
}

fn repair_request(input: &[u8]) -> Option<()> {
    if let Some(ranges) = ranges::read_request(text(input)?, 5000) {
        assert!(
            ranges.iter().all(|range| range.start < range.end && range.end <= 5000),
            "{ranges:?}"
        );
        return Some(());
    }
    let runs = Query::read(text(input)?).ok()?.runs(&layout()).ok()?;
    assert!(runs.iter().map(|run| run.esis.len()).sum::<usize>() <= 2 * 500 + 256);
    Some(())
}

fn repair_response(input: &[u8]) -> Option<()> {
    let (head, body) = headed(input)?;
    let pieces = Pieces::read(head, Some(head), body);
    let symbols = pieces.and_then(|pieces| pieces.symbols(&layout(), &Run { sbn: 0, esis: 0..1 }));
    (repair::read_container(&layout(), body).count() > 0 || symbols.is_some()).then_some(())
}

/// A pcap of Ethernet with a datagram in two fragments, and a pcapng of raw IP.
fn captures() -> Vec<Vec<u8>> {
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let ip = |[high, low]: [u8; 2], payload: &[u8]| {
        let head = [
            0x45,
            0,
            0,
            20 + payload.len() as u8,
            0,
            1,
            high,
            low,
            1,
            17,
            0,
            0,
            192,
            0,
            2,
            1,
            239,
            255,
            0,
            1,
        ];
        [&head, payload].concat()
    };
    let udp = b"\0\x01\0\x02\0\x10\0\0abcdefgh";
    let record = |packet: Vec<u8>| {
        [words(&[1_800_000_000, 5, 42, 42]), vec![0; 12], vec![8, 0], packet].concat()
    };
    let pcap = [
        words(&[0xa1b2_c3d4, 0x4_0002, 0, 0, 65_535, 1]),
        record(ip([0x20, 0], &udp[..8])),
        record(ip([0, 1], &udp[8..])),
    ];
    let pcapng = [
        words(&[0x0a0d_0d0a, 28, 0x1a2b_3c4d, 1, u32::MAX, u32::MAX, 28]),
        words(&[1, 44, 101, 0, 0x1_0009, 9, 0x8_000e, 1, 0, 0, 44]),
        words(&[6, 68, 0, 1, 2, 36, 36]),
        ip([0, 0], udp),
        words(&[68]),
    ];
    vec![pcap.concat(), pcapng.concat()]
}
