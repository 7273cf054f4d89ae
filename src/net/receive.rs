//! A UDP socket that joins a group and reads it in batches.

use std::io;
use std::net::{IpAddr, Ipv6Addr, Shutdown, SocketAddr};

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use super::interface::Link;
use super::parcel::{Packer, Parcel};
use super::{Interface, NetError, lock, sys};

/// The receive buffer asked for. It is the kernel's memory, and is taken only while packets wait.
const BUFFER: i32 = 64 << 20;

pub(crate) struct ReceiveSocket {
    socket: Socket,
    address: SocketAddr,
    source: Option<IpAddr>,
    /// Those on which the group could be joined, each with whether it was running when last seen.
    links: Mutex<Vec<(Link, bool)>>,
    joined: AtomicBool,
    stopped: AtomicBool,
}

impl ReceiveSocket {
    /// With a source, the join is source-specific. With no interface, it is made on every one
    /// that the source could be behind.
    pub(crate) fn open(
        address: SocketAddr,
        interface: Option<&Interface>,
        source: Option<IpAddr>,
    ) -> Result<Self, NetError> {
        let socket = bound(address).map_err(|error| {
            let remedy = match error.kind() {
                io::ErrorKind::AddrInUse => "another program holds that port for itself",
                _ => "give a multicast group or an address of this machine",
            };
            NetError(format!("cannot listen on {address}: {error}; {remedy}"))
        })?;
        let group = address.ip();
        let mut links = match interface {
            Some(interface) => vec![interface.resolve(group)?],
            None => Link::all(group)?,
        };
        if interface.is_none() && source.is_some_and(|source| source.is_loopback()) {
            links.retain(|link| link.address.is_loopback());
        }
        let mut failure = "no interface is up".to_owned();
        links.retain(|link| {
            let mut note = |error| failure = format!("{}: {error}", link.name);
            group.is_multicast() && join(&socket, group, source, link).map_err(&mut note).is_ok()
        });
        if group.is_multicast() && links.is_empty() {
            return Err(NetError(format!("cannot join {group}: {failure}")));
        }
        let with_state = |link: Link| (link.clone(), sys::is_running(&socket, &link.name));
        let links = Mutex::new(links.into_iter().map(with_state).collect());
        Ok(Self { socket, address, source, links, joined: true.into(), stopped: false.into() })
    }

    /// The interfaces on which the group is joined.
    pub(crate) fn interfaces(&self) -> Vec<String> {
        lock(&self.links).iter().map(|(link, _)| link.name.clone()).collect()
    }

    /// Joins the group on interfaces that have been made anew. Returns those that have gone down
    /// or come up since the last call, with which it is.
    pub(crate) fn review_interfaces(&self) -> Vec<(String, bool)> {
        let (group, mut changes) = (self.address.ip(), Vec::new());
        for (link, was_running) in lock(&self.links).iter_mut() {
            if let Some(next) = link.successor(&self.socket) {
                let _ = leave(&self.socket, group, link); // it counts against the socket's limit
                if !self.joined.load(Ordering::Relaxed)
                    || join(&self.socket, group, self.source, &next).is_ok()
                {
                    *link = next;
                }
            }
            let is_running = sys::is_running(&self.socket, &link.name);
            if std::mem::replace(was_running, is_running) != is_running {
                changes.push((link.name.clone(), is_running));
            }
        }
        changes
    }

    /// Leaves the group, or joins it again.
    pub(crate) fn set_joined(&self, joined: bool) -> Result<(), NetError> {
        if self.joined.swap(joined, Ordering::Relaxed) == joined {
            return Ok(());
        }
        let (group, links) = (self.address.ip(), lock(&self.links));
        let results = links.iter().map(|(link, _)| match joined {
            true => join(&self.socket, group, self.source, link),
            false => leave(&self.socket, group, link),
        });
        let result = results.reduce(Result::or).unwrap_or(Ok(()));
        result.map_err(|error| NetError(format!("cannot join or leave {group}: {error}")))
    }

    /// Blocks for each parcel, and ends after [`Self::stop`]. It is for a thread that does no more.
    pub(crate) fn parcels(&self) -> impl Iterator<Item = io::Result<Parcel>> {
        // On a busy host the work on packets can wait, and taking them cannot.
        super::favour_this_thread();
        let mut packer = Packer::new(&self.socket);
        let results = std::iter::repeat_with(move || packer.receive(&self.socket, self.address));
        results.take_while(|_| !self.stopped.load(Ordering::Acquire)).filter(|result| {
            !result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::Interrupted)
        })
    }

    pub(crate) fn stop(&self) {
        self.stopped.store(true, Ordering::Release);
        // Linux answers ENOTCONN, and wakes the reader all the same.
        let _ = self.socket.shutdown(Shutdown::Read);
    }

    /// At least this many packets reached the host and found the socket's buffer full.
    pub(crate) fn dropped(&self) -> u64 {
        sys::drops(&self.socket).into()
    }
}

fn bound(mut address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_reuse_address(address.ip().is_multicast())?;
    // Otherwise Linux also passes on what other sockets have joined, from any source.
    match address.ip() {
        IpAddr::V4(_) => socket.set_multicast_all_v4(false)?,
        IpAddr::V6(group) => {
            socket.set_only_v6(true)?;
            let _ = socket.set_multicast_all_v6(false); // since Linux 4.20
            // A group of link scope can be bound on one interface only.
            if group.is_multicast() && group.segments()[0] & 0xf <= 2 {
                address.set_ip(Ipv6Addr::UNSPECIFIED.into());
            }
        }
    }
    if sys::force_receive_buffer(&socket, BUFFER).is_err() {
        socket.set_recv_buffer_size(BUFFER as usize)?;
    }
    let _ = sys::enable_coalescing(&socket); // without it, datagrams come singly
    socket.bind(&address.into())?;
    Ok(socket)
}

fn join(socket: &Socket, group: IpAddr, source: Option<IpAddr>, link: &Link) -> io::Result<()> {
    match (group, source, link.address) {
        (IpAddr::V4(group), None, _) => {
            socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(link.index))
        }
        (IpAddr::V6(group), None, _) => socket.join_multicast_v6(&group, link.index),
        (IpAddr::V4(group), Some(IpAddr::V4(source)), IpAddr::V4(interface)) => {
            socket.join_ssm_v4(&source, &group, &interface)
        }
        (IpAddr::V6(group), Some(IpAddr::V6(source)), _) => {
            sys::join_source_v6(socket, group, source, link.index)
        }
        _ => Err(io::Error::other("the source and the group are of different families")),
    }
}

/// The group's sources go with it.
fn leave(socket: &Socket, group: IpAddr, link: &Link) -> io::Result<()> {
    match group {
        IpAddr::V4(group) => {
            socket.leave_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(link.index))
        }
        IpAddr::V6(group) => socket.leave_multicast_v6(&group, link.index),
    }
}
