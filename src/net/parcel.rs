//! Datagrams on their way from a socket to the thread that reads them.

use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::mpsc;
use std::time::Duration;

use socket2::Socket;

use super::sys::{self, Arrival, Tails};
use crate::proto::time::Now;

/// Holds a datagram of Ethernet's MTU, which the kernel then writes straight into the parcel.
const HEAD: usize = 1536;
const BUFFER: usize = sys::MESSAGES * HEAD;
/// Fewer datagrams than this are copied out, rather than have them tie up a whole buffer.
const FEW: usize = sys::MESSAGES / 4;
const SPARE_BUFFERS: usize = 32;
/// While packets stream in, the reader rests this long whenever it has caught up, and so is not
/// woken for every few. It takes a socket buffer that holds several such rests at 10 Gbit/s.
const REST: Duration = Duration::from_micros(500);
const BUFFER_TO_REST: usize = 4 << 20;

/// Datagrams that came to one address at one time.
pub(crate) struct Parcel {
    pub(crate) at: Now,
    pub(crate) to: SocketAddr,
    bytes: Vec<u8>,
    spans: Vec<(SocketAddr, Range<usize>)>,
    /// Where `bytes` goes back to.
    spares: Option<mpsc::SyncSender<Vec<u8>>>,
}

impl Parcel {
    pub(crate) fn new(at: Now, to: SocketAddr) -> Self {
        Self { at, to, bytes: Vec::new(), spans: Vec::new(), spares: None }
    }

    pub(crate) fn push(&mut self, from: SocketAddr, datagram: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(datagram);
        self.spans.push((from, start..self.bytes.len()));
    }

    pub(crate) fn datagrams(&self) -> impl Iterator<Item = (SocketAddr, &[u8])> {
        self.spans.iter().map(|(from, span)| (*from, &self.bytes[span.clone()]))
    }

    /// The memory that it takes.
    pub(crate) fn weight(&self) -> usize {
        256 + self.bytes.capacity()
            + self.spans.capacity() * size_of::<(SocketAddr, Range<usize>)>()
    }
}

impl Drop for Parcel {
    fn drop(&mut self) {
        if let Some(spares) = &self.spares {
            let _ = spares.try_send(std::mem::take(&mut self.bytes)); // there may be enough
        }
    }
}

/// Fills parcels from a socket, and uses their buffers again.
pub(super) struct Packer {
    heads: Vec<u8>,
    tails: Tails,
    returns: mpsc::SyncSender<Vec<u8>>,
    spares: mpsc::Receiver<Vec<u8>>,
    may_rest: bool,
    last_count: usize,
}

impl Packer {
    pub(super) fn new(socket: &Socket) -> Self {
        let may_rest = socket.recv_buffer_size().is_ok_and(|size| size >= BUFFER_TO_REST);
        let (returns, spares) = mpsc::sync_channel(SPARE_BUFFERS);
        Self {
            heads: vec![0; BUFFER],
            tails: Tails::new(),
            returns,
            spares,
            may_rest,
            last_count: 0,
        }
    }

    /// Waits for datagrams.
    pub(super) fn receive(&mut self, socket: &Socket, to: SocketAddr) -> io::Result<Parcel> {
        if self.may_rest && (4..sys::MESSAGES).contains(&self.last_count) {
            std::thread::sleep(REST);
        }
        let arrivals = sys::receive(socket, &mut self.heads, &mut self.tails)?;
        self.last_count = arrivals.len();
        let mut parcel = Parcel::new(super::now(), to);
        let in_place =
            arrivals.len() >= FEW && arrivals.iter().all(|arrival| arrival.tail.is_empty());
        if in_place {
            let spare = self.spares.try_recv().unwrap_or_else(|_| vec![0; BUFFER]);
            (parcel.bytes, parcel.spares) =
                (std::mem::replace(&mut self.heads, spare), Some(self.returns.clone()));
        } else {
            parcel.bytes.reserve_exact(
                arrivals.iter().map(|arrival| arrival.head.len() + arrival.tail.len()).sum(),
            );
        }
        parcel.spans.reserve(arrivals.len());
        for Arrival { from, head: mut span, tail, segment } in arrivals {
            if !in_place {
                let start = parcel.bytes.len();
                parcel.bytes.extend_from_slice(&self.heads[span]);
                parcel.bytes.extend_from_slice(tail);
                span = start..parcel.bytes.len();
            }
            let starts = span.clone().step_by(segment.max(1));
            parcel.spans.extend(starts.map(|start| (from, start..span.end.min(start + segment))));
        }
        Ok(parcel)
    }
}
