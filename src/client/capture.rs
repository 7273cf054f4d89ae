//! Replays the UDP datagrams of a pcap or pcapng file, at the times that the file gives them.

use std::io::Read;
use std::net::SocketAddr;
use std::time::{Duration, Instant, UNIX_EPOCH};

use etherparse::defrag::IpDefragPool;
use etherparse::{EtherType, IpNumber, NetSlice, SlicedPacket, TransportSlice, UdpSlice};
use pcap_parser::{Block, Linktype, PcapBlockOwned, PcapError};

use crate::net::Parcel;
use crate::proto::flute::unbatch;
use crate::proto::limits;
use crate::proto::time::Now;

/// Longer than any packet record.
const BUFFER: usize = 1 << 20;
/// An unfinished IP datagram is forgotten once this many further fragments have passed.
const FRAGMENT_WINDOW: u64 = 128;

#[derive(Debug, thiserror::Error)]
pub(super) enum CaptureError {
    #[error("the capture is cut short or damaged after packet {0}")]
    Damaged(u64),
    #[error("the capture's link type {0} is none of Ethernet, Linux cooked, loopback and raw IP")]
    LinkType(i32),
}

pub(super) fn is_capture(start: &[u8]) -> bool {
    const MAGIC: [u32; 3] = [0xa1b2_c3d4, 0xa1b2_3c4d, 0x0a0d_0d0a];
    let word = start.first_chunk().map_or(0, |word| u32::from_be_bytes(*word));
    MAGIC.contains(&word) || MAGIC.contains(&word.swap_bytes())
}

#[derive(Clone, Copy)]
struct Interface {
    link: Linktype,
    ticks_per_second: u64,
    offset: i64,
}

/// Hands each datagram to `take`, until that returns false.
pub(super) fn replay(
    file: impl Read + Send,
    mut take: impl FnMut(Parcel) -> bool,
) -> Result<(), CaptureError> {
    let mut reader =
        pcap_parser::create_reader(BUFFER, file).map_err(|_| CaptureError::Damaged(0))?;
    let mut decoder = Decoder::new();
    loop {
        // pcap-parser 0.17 subtracts 12 from this one kind of block's length without checking it.
        if let [1, 0, 0, 0x80, 0..12, 0, 0, 0, ..] | [0x80, 0, 0, 1, 0, 0, 0, 0..12, ..] =
            reader.data()
        {
            return Err(CaptureError::Damaged(decoder.packets));
        }
        match reader.next() {
            Ok((len, block)) => {
                if decoder.block(&block)?.is_some_and(|parcel| !take(parcel)) {
                    return Ok(());
                }
                reader.consume_noshift(len);
            }
            Err(PcapError::Eof) => return Ok(()),
            Err(PcapError::Incomplete(_)) => {
                let before = reader.data().len();
                let read = reader.refill().is_ok();
                if !read || (before > 0 && reader.data().len() == before) {
                    return Err(CaptureError::Damaged(decoder.packets));
                }
            }
            Err(_) => return Err(CaptureError::Damaged(decoder.packets)),
        }
    }
}

struct Decoder {
    interfaces: Vec<Interface>,
    packets: u64,
    clock: Option<Now>,
    /// Each datagram is stamped with the count of fragments at its latest one.
    fragments: IpDefragPool<u64>,
    fragment_count: u64,
}

impl Decoder {
    fn new() -> Self {
        Self {
            interfaces: Vec::new(),
            packets: 0,
            clock: None,
            fragments: IpDefragPool::new(),
            fragment_count: 0,
        }
    }

    fn block(&mut self, block: &PcapBlockOwned<'_>) -> Result<Option<Parcel>, CaptureError> {
        let (index, ticks, frame) = match block {
            PcapBlockOwned::LegacyHeader(header) => {
                let ticks_per_second =
                    if header.is_nanosecond_precision() { 1_000_000_000 } else { 1_000_000 };
                self.describe(header.network, ticks_per_second, 0);
                return Ok(None);
            }
            PcapBlockOwned::NG(Block::InterfaceDescription(interface)) => {
                let ticks_per_second = interface.ts_resolution().unwrap_or(1_000_000);
                self.describe(interface.linktype, ticks_per_second, interface.ts_offset());
                return Ok(None);
            }
            PcapBlockOwned::NG(Block::SectionHeader(_)) => {
                self.interfaces.clear();
                return Ok(None);
            }
            PcapBlockOwned::Legacy(packet) => {
                let scale =
                    self.interfaces.first().map_or(0, |interface| interface.ticks_per_second);
                (0, Some(u64::from(packet.ts_sec) * scale + u64::from(packet.ts_usec)), packet.data)
            }
            PcapBlockOwned::NG(Block::EnhancedPacket(packet)) => (
                packet.if_id,
                Some(u64::from(packet.ts_high) << 32 | u64::from(packet.ts_low)),
                packet.data,
            ),
            PcapBlockOwned::NG(Block::SimplePacket(packet)) => (0, None, packet.data),
            PcapBlockOwned::NG(_) => return Ok(None),
        };
        let interface =
            *self.interfaces.get(index as usize).ok_or(CaptureError::Damaged(self.packets))?;
        self.packets += 1;
        let now = self.advance(ticks.map(|ticks| interface.time(ticks)));
        Ok(slice(interface.link, frame)?.and_then(|packet| self.datagram(now, &packet)))
    }

    fn describe(&mut self, link: Linktype, ticks_per_second: u64, offset: i64) {
        if limits::CAPTURE_INTERFACES.has_room(self.interfaces.len()) {
            self.interfaces.push(Interface { link, ticks_per_second, offset });
        }
    }

    /// The wall clock follows the capture; the steady one never goes back.
    fn advance(&mut self, since_epoch: Option<Duration>) -> Now {
        let last = self.clock;
        let wall = since_epoch.map(|since| UNIX_EPOCH + since).or(last.map(|last| last.wall));
        let wall = wall.unwrap_or_else(|| crate::net::now().wall);
        let step = |last: Now| {
            wall.duration_since(last.wall).unwrap_or_default().min(Duration::from_secs(86_400))
        };
        let instant = last.map_or_else(Instant::now, |last| last.instant + step(last));
        *self.clock.insert(Now { instant, wall })
    }

    fn datagram(&mut self, now: Now, packet: &SlicedPacket<'_>) -> Option<Parcel> {
        let (from, to) = match packet.net.as_ref()? {
            NetSlice::Ipv4(ip) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into())
            }
            NetSlice::Ipv6(ip) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into())
            }
            NetSlice::Arp(_) => return None,
        };
        let parcel = |udp: &UdpSlice<'_>| {
            let mut parcel = Parcel::new(now, SocketAddr::new(to, udp.destination_port()));
            for datagram in unbatch(udp.payload()) {
                parcel.push(SocketAddr::new(from, udp.source_port()), datagram);
            }
            parcel
        };
        if let Some(TransportSlice::Udp(udp)) = &packet.transport {
            return Some(parcel(udp));
        }
        if !packet.is_ip_payload_fragmented() {
            return None;
        }
        self.fragment_count += 1;
        let count = self.fragment_count;
        self.fragments.retain(|&stamp| count - stamp < FRAGMENT_WINDOW);
        let whole = self.fragments.process_sliced_packet(packet, count, ()).ok()??;
        let udp = UdpSlice::from_slice(&whole.payload)
            .ok()
            .filter(|_| whole.ip_number == IpNumber::UDP)?;
        Some(parcel(&udp))
    }
}

impl Interface {
    fn time(self, ticks: u64) -> Duration {
        let scale = self.ticks_per_second.max(1);
        let seconds = (ticks / scale).saturating_add_signed(self.offset).min(1 << 40);
        let nanoseconds = u128::from(ticks % scale) * 1_000_000_000 / u128::from(scale);
        Duration::new(seconds, nanoseconds as u32)
    }
}

/// `None` for a frame that is not whole IP.
fn slice(link: Linktype, frame: &[u8]) -> Result<Option<SlicedPacket<'_>>, CaptureError> {
    // Linux's two cooked headers give an EtherType at different places.
    let cooked = |type_at: usize, len: usize| {
        let ether_type = EtherType(u16::from_be_bytes(*frame.get(type_at..)?.first_chunk()?));
        SlicedPacket::from_ether_type(ether_type, frame.get(len..)?).ok()
    };
    Ok(match link {
        Linktype::ETHERNET => SlicedPacket::from_ethernet(frame).ok(),
        Linktype::LINUX_SLL => cooked(14, 16),
        Linktype::LINUX_SLL2 => cooked(0, 20),
        Linktype::RAW | Linktype::IPV4 | Linktype::IPV6 => SlicedPacket::from_ip(frame).ok(),
        Linktype::NULL | Linktype::LOOP => {
            frame.get(4..).and_then(|ip| SlicedPacket::from_ip(ip).ok())
        }
        Linktype(other) => return Err(CaptureError::LinkType(other)),
    })
}
