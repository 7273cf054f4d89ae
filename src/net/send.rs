//! A UDP socket that sends whole batches, with segmentation offload where the system has it.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::time::{Duration, Instant};

use socket2::{Domain, SockAddr, Socket, Type};

use super::interface::Link;
use super::sys::{self, Message};
use super::{Interface, NetError};
use crate::proto::batch::Batch;

/// The kernel's limits on one segmented buffer.
const MAX_SEGMENTS: usize = 64;
const MAX_SEGMENTED_BYTES: usize = 65_507;
/// Offload saves little on less, and would hide the real packets from a capture on this host.
const MIN_SEGMENTED_BYTES: usize = 16 << 10;

const LINK_CHECK_INTERVAL: Duration = Duration::from_millis(50);

/// The bytes that IP and UDP add to each datagram.
pub(crate) fn header_len(destination: SocketAddr) -> u16 {
    if destination.is_ipv4() { 28 } else { 48 }
}

pub(crate) struct SendSocket {
    /// Never connected: a unicast receiver that is not up yet would turn into errors here.
    socket: Socket,
    destination: SockAddr,
    source: IpAddr,
    segment: bool,
    link: Option<Link>,
    /// When the link was last found running.
    running_at: Option<Instant>,
}

impl SendSocket {
    pub(crate) fn open(
        mut destination: SocketAddr,
        interface: Option<&Interface>,
        ttl: Option<u8>,
        dscp: u8,
    ) -> Result<Self, NetError> {
        let link = interface.map(|i| i.resolve(destination.ip())).transpose()?;
        if let (SocketAddr::V6(destination), Some(link)) = (&mut destination, &link) {
            destination.set_scope_id(link.index);
        }
        let failed = |error| {
            let remedy =
                if link.is_some() { "check that the interface is up" } else { "name an interface" };
            NetError(format!("cannot send to {destination}: {error}; {remedy}"))
        };
        let source = source_address(destination, link.as_ref()).map_err(failed)?;
        let socket = configured(destination, link.as_ref(), ttl, dscp).map_err(failed)?;
        // Bound, so that the source stays the one that receivers were told to filter on.
        socket.bind(&source.into()).map_err(failed)?;
        Ok(Self {
            segment: sys::can_segment(&socket),
            running_at: link
                .as_ref()
                .filter(|link| sys::is_running(&socket, &link.name))
                .map(|_| Instant::now()),
            link,
            socket,
            destination: destination.into(),
            source: source.ip(),
        })
    }

    pub(crate) fn source(&self) -> IpAddr {
        self.source
    }

    /// Sends the batch from datagram `*sent` on. After an error, `*sent` says where to resume.
    pub(crate) fn send(&mut self, batch: &Batch, sent: &mut usize) -> io::Result<()> {
        let result = self.check_link().and_then(|()| self.send_rest(batch, sent));
        result.map_err(|error| {
            self.follow_link();
            match self.link.as_ref().and_then(|link| Some((link, link.new_address()?))) {
                Some((Link { name, address, .. }, new)) => io::Error::other(format!(
                    "{name} has {new} in place of {address}; a reload sends from that"
                )),
                None => error,
            }
        })
    }

    /// Linux takes packets for an interface that has lost its carrier, and drops them. One that
    /// never had any may serve receivers on this host.
    fn check_link(&mut self) -> io::Result<()> {
        let is_due = self.running_at.is_none_or(|at| at.elapsed() >= LINK_CHECK_INTERVAL);
        match self.link.as_ref().filter(|_| is_due) {
            Some(link) if sys::is_running(&self.socket, &link.name) => {
                self.running_at = Some(Instant::now())
            }
            Some(link) if self.running_at.is_some() => {
                return Err(io::Error::other(format!("{} is down, or has no carrier", link.name)));
            }
            _ => {}
        }
        Ok(())
    }

    fn follow_link(&mut self) -> Option<()> {
        let link = self.link.as_ref()?.successor(&self.socket)?;
        let mut destination = self.destination.as_socket()?;
        if let SocketAddr::V6(destination) = &mut destination {
            destination.set_scope_id(link.index);
        }
        aim(&self.socket, destination, &link).ok()?;
        (self.destination, self.link) = (destination.into(), Some(link));
        Some(())
    }

    fn send_rest(&mut self, batch: &Batch, sent: &mut usize) -> io::Result<()> {
        while *sent < batch.spans().len() {
            let runs = self.runs(&batch.spans()[*sent..]);
            let messages = runs.iter().map(|run| Message {
                bytes: &batch.bytes()[run[0].start..run[run.len() - 1].end],
                segment: run[0].len(),
            });
            match sys::send(&self.socket, &self.destination, &messages.collect::<Vec<_>>()) {
                Ok(count) => *sent += runs[..count].iter().map(|run| run.len()).sum::<usize>(),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                // The device cannot checksum segments, or its MTU is below ours.
                Err(error)
                    if runs[0].len() > 1
                        && matches!(
                            error.raw_os_error(),
                            Some(libc::EIO | libc::EINVAL | libc::EMSGSIZE)
                        ) =>
                {
                    tracing::warn!(
                        "sending without segmentation offload ({error}); is mtu above the interface's?"
                    );
                    self.segment = false;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Splits off runs that can each go as one buffer: equal datagrams, then perhaps a shorter one.
    fn runs<'a>(&self, mut spans: &'a [Range<usize>]) -> Vec<&'a [Range<usize>]> {
        let mut runs = Vec::new();
        while let Some(first) = spans.first().filter(|_| runs.len() < sys::MESSAGES) {
            let most = if self.segment {
                (MAX_SEGMENTED_BYTES / first.len()).clamp(1, MAX_SEGMENTS)
            } else {
                1
            };
            let equal =
                spans.iter().take(most).take_while(|span| span.len() == first.len()).count();
            let shorter =
                equal < most && spans.get(equal).is_some_and(|span| span.len() < first.len());
            let worthwhile = equal * first.len() >= MIN_SEGMENTED_BYTES;
            runs.extend(
                spans.split_off(..if worthwhile { equal + usize::from(shorter) } else { 1 }),
            );
        }
        runs
    }
}

fn configured(
    destination: SocketAddr,
    link: Option<&Link>,
    ttl: Option<u8>,
    dscp: u8,
) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(destination), Type::DGRAM, None)?;
    let (class, hops) = (u32::from(dscp) << 2, u32::from(ttl.unwrap_or(1)));
    if destination.is_ipv4() {
        socket.set_tos_v4(class)?;
    } else {
        socket.set_tclass_v6(class)?;
    }
    match (destination.ip(), destination.ip().is_multicast()) {
        (IpAddr::V4(_), true) => socket.set_multicast_ttl_v4(hops)?,
        (IpAddr::V6(_), true) => socket.set_multicast_hops_v6(hops)?,
        _ if ttl.is_none() => {}
        (IpAddr::V4(_), false) => socket.set_ttl_v4(hops)?,
        (IpAddr::V6(_), false) => socket.set_unicast_hops_v6(hops)?,
    }
    link.map_or(Ok(()), |link| aim(&socket, destination, link))?;
    Ok(socket)
}

fn aim(socket: &Socket, destination: SocketAddr, link: &Link) -> io::Result<()> {
    if !destination.ip().is_multicast() {
        // An address alone does not choose the way out for unicast. Before Linux 5.7 this takes
        // a privilege; without it the routing table decides.
        let _ = socket.bind_device(Some(link.name.as_bytes()));
    }
    match link.address {
        IpAddr::V4(address) => socket.set_multicast_if_v4(&address),
        IpAddr::V6(_) => socket.set_multicast_if_v6(link.index),
    }
}

/// The address that packets will come from, with port 0.
fn source_address(destination: SocketAddr, link: Option<&Link>) -> io::Result<SocketAddr> {
    let mut source = destination;
    if let Some(link) = link {
        source.set_ip(link.address);
    } else {
        // Connecting a UDP socket sends nothing; it only looks up the route.
        let probe = configured(destination, None, None, 0)?;
        probe.connect(&destination.into())?;
        source = UdpSocket::from(probe).local_addr()?;
    }
    source.set_port(0);
    Ok(source)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::ReceiveSocket;

    #[test]
    fn datagrams_keep_their_lengths_with_and_without_offload() {
        let lens = [vec![300; 70], vec![120, 300, 400, 400, 1]].concat();
        let mut batch = Batch::default();
        for (index, &len) in lens.iter().enumerate() {
            batch.push(|out| out.resize(out.len() + len, index as u8));
        }
        for segment in [true, false] {
            let free = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
            let receiver = ReceiveSocket::open(free, None, None).unwrap();
            let mut sender = SendSocket::open(free, None, None, 0).unwrap();
            sender.segment &= segment;
            sender.send(&batch, &mut 0).unwrap();

            let mut got = Vec::new();
            let mut parcels = receiver.parcels();
            while got.len() < lens.len() {
                got.extend(parcels.next().unwrap().unwrap().datagrams().map(|(_, d)| d.to_vec()));
            }
            let expected = batch.spans().iter().map(|span| &batch.bytes()[span.clone()]);
            assert_eq!(got, expected.collect::<Vec<_>>());
        }
    }
}
