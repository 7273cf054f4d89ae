//! The Linux socket calls that socket2 lacks. All the unsafe code of the packet path is here.
#![allow(unsafe_code)]

use std::mem::{MaybeUninit, zeroed};
use std::net::{Ipv6Addr, SocketAddr, SocketAddrV6};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::{io, ptr};

use libc::{c_int, cmsghdr, iovec, mmsghdr, sockaddr_storage};
use socket2::{SockAddr, SockAddrStorage, Socket};

/// The most messages in one call.
pub(super) const MESSAGES: usize = 64;
/// What a message can be, beyond its head. No power of two, so that tails share no cache sets.
const TAIL: usize = (1 << 16) + 1536;

/// A control message whose data is a `T`, laid out as `CMSG_DATA` and `CMSG_SPACE` have it.
#[repr(C)]
#[derive(Clone, Copy)]
struct Control<T> {
    header: cmsghdr,
    value: T,
}

fn checked(result: c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

fn set_option<T>(socket: &Socket, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let (value, len) = (ptr::from_ref(value).cast(), size_of::<T>() as _);
    // SAFETY: the kernel reads `len` bytes from a live `T`.
    checked(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, len) }).map(drop)
}

/// Whether the kernel can cut one buffer into datagrams (Linux 4.18).
pub(super) fn can_segment(socket: &Socket) -> bool {
    set_option(socket, libc::SOL_UDP, libc::UDP_SEGMENT, &0).is_ok()
}

/// Whether there is an interface of this name that is up and has a carrier.
pub(super) fn is_running(socket: &Socket, interface: &str) -> bool {
    // SAFETY: it is a C structure of integers and pointers, for which all zeros is a value.
    let mut request: libc::ifreq = unsafe { zeroed() };
    for (place, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *place = byte as _;
    }
    // SAFETY: this request reads a name that ends in a zero from a live `ifreq`, and writes the flags.
    let asked = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFFLAGS as _, &mut request) };
    // SAFETY: every byte of the union has been set, and any bytes are flags.
    asked == 0 && c_int::from(unsafe { request.ifr_ifru.ifru_flags }) & libc::IFF_RUNNING != 0
}

/// Lets the kernel hand over several datagrams as one buffer (Linux 5.0).
pub(super) fn enable_coalescing(socket: &Socket) -> io::Result<()> {
    set_option(socket, libc::SOL_UDP, libc::UDP_GRO, &1)
}

/// Sets the receive buffer past `net.core.rmem_max`, which takes `CAP_NET_ADMIN`.
pub(super) fn force_receive_buffer(socket: &Socket, bytes: c_int) -> io::Result<()> {
    set_option(socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, &bytes)
}

/// How many buffers the kernel has dropped for want of room in this socket.
pub(super) fn drops(socket: &Socket) -> u32 {
    const SO_MEMINFO: c_int = 55;
    let mut info = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let (value, mut len) = (info.as_mut_ptr().cast(), size_of_val(&info) as _);
    // SAFETY: the kernel writes at most `len` bytes into `info`. On failure it stays zero.
    unsafe {
        libc::getsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, SO_MEMINFO, value, &raw mut len)
    };
    info[libc::SK_MEMINFO_DROPS as usize]
}

pub(super) fn join_source_v6(
    socket: &Socket,
    group: Ipv6Addr,
    source: Ipv6Addr,
    interface: u32,
) -> io::Result<()> {
    let storage = |ip| {
        let mut storage = SockAddr::from(SocketAddrV6::new(ip, 0, 0, 0)).as_storage();
        // SAFETY: this is the very type that the storage wraps.
        unsafe { *storage.view_as::<sockaddr_storage>() }
    };
    let request = libc::group_source_req {
        gsr_interface: interface,
        gsr_group: storage(group),
        gsr_source: storage(source),
    };
    set_option(socket, libc::IPPROTO_IPV6, libc::MCAST_JOIN_SOURCE_GROUP, &request)
}

/// One datagram, or several of `segment` bytes each, of which the last may be shorter.
pub(super) struct Message<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) segment: usize,
}

/// Sends up to [`MESSAGES`] messages, and returns how many went.
pub(super) fn send(socket: &Socket, to: &SockAddr, messages: &[Message<'_>]) -> io::Result<usize> {
    // SAFETY: these are C structures of integers and pointers, for which all zeros is a value.
    let mut slots: [(iovec, Control<u16>); MESSAGES] = unsafe { zeroed() };
    // SAFETY: as above.
    let mut headers: [mmsghdr; MESSAGES] = unsafe { zeroed() };
    for ((message, (vector, control)), header) in messages.iter().zip(&mut slots).zip(&mut headers)
    {
        vector.iov_base = message.bytes.as_ptr().cast_mut().cast();
        vector.iov_len = message.bytes.len();
        let header = &mut header.msg_hdr;
        (header.msg_name, header.msg_namelen) = (to.as_ptr().cast_mut().cast(), to.len());
        (header.msg_iov, header.msg_iovlen) = (vector, 1);
        if message.bytes.len() > message.segment {
            control.header.cmsg_len = (size_of::<cmsghdr>() + size_of::<u16>()) as _;
            (control.header.cmsg_level, control.header.cmsg_type) =
                (libc::SOL_UDP, libc::UDP_SEGMENT);
            control.value = message.segment as u16;
            header.msg_controllen = size_of_val(control) as _;
            header.msg_control = ptr::from_mut(control).cast();
        }
    }
    let count = messages.len().min(MESSAGES) as _;
    // SAFETY: the first `count` headers point into `to`, `slots` and `messages`, which outlive the
    // call and which the kernel only reads.
    checked(unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), count, 0) })
}

/// Room for what does not fit a message's head. Only the pages that are used become resident.
pub(super) struct Tails(Box<[MaybeUninit<u8>]>);

impl Tails {
    pub(super) fn new() -> Self {
        Self(Box::new_uninit_slice(MESSAGES * TAIL))
    }
}

/// One datagram that has come, or several of `segment` bytes each.
pub(super) struct Arrival<'a> {
    pub(super) from: SocketAddr,
    /// Where in the heads it starts.
    pub(super) head: Range<usize>,
    pub(super) tail: &'a [u8],
    pub(super) segment: usize,
}

/// Waits for a message, and returns it with those queued behind it. `heads` is cut into
/// [`MESSAGES`] equal parts, one for the start of each.
pub(super) fn receive<'a>(
    socket: &Socket,
    heads: &mut [u8],
    Tails(tails): &'a mut Tails,
) -> io::Result<Vec<Arrival<'a>>> {
    // SAFETY: these are C structures of integers and pointers, for which all zeros is a value.
    let mut parts: [([iovec; 2], Control<c_int>, SockAddrStorage); MESSAGES] = unsafe { zeroed() };
    // SAFETY: as above.
    let mut headers: [mmsghdr; MESSAGES] = unsafe { zeroed() };
    let head_len = heads.len() / MESSAGES;
    let buffers = heads.chunks_exact_mut(head_len).zip(tails.chunks_exact_mut(TAIL));
    for (((head, tail), (vectors, control, name)), header) in
        buffers.zip(&mut parts).zip(&mut headers)
    {
        vectors[0] = iovec { iov_base: head.as_mut_ptr().cast(), iov_len: head.len() };
        vectors[1] = iovec { iov_base: tail.as_mut_ptr().cast(), iov_len: tail.len() };
        let header = &mut header.msg_hdr;
        (header.msg_iov, header.msg_iovlen) = (vectors.as_mut_ptr(), 2);
        (header.msg_namelen, header.msg_name) = (name.size_of(), ptr::from_mut(name).cast());
        header.msg_controllen = size_of_val(control) as _;
        header.msg_control = ptr::from_mut(control).cast();
    }
    let (fd, flags) = (socket.as_raw_fd(), libc::MSG_WAITFORONE as _);
    // SAFETY: each header points to its own buffers and parts, with their true sizes.
    let count = checked(unsafe {
        libc::recvmmsg(fd, headers.as_mut_ptr(), MESSAGES as _, flags, ptr::null_mut())
    })?;

    let mut arrivals = Vec::with_capacity(count);
    for (index, ((_, control, name), header)) in
        parts.into_iter().zip(&headers[..count]).enumerate()
    {
        let len = header.msg_len as usize;
        let head = index * head_len..index * head_len + len.min(head_len);
        // SAFETY: the kernel has written `len` bytes, of which these are the ones past the head.
        let tail = unsafe { tails[index * TAIL..][..len - head.len()].assume_init_ref() };
        // SAFETY: the kernel has written an address of this length, or left the family zero.
        let from = unsafe { SockAddr::new(name, header.msg_hdr.msg_namelen) }.as_socket();
        let segment = match (control.header.cmsg_level, control.header.cmsg_type) {
            (libc::SOL_UDP, libc::UDP_GRO) => control.value as usize,
            _ => len,
        };
        arrivals.extend(from.map(|from| Arrival { from, head, tail, segment }));
    }
    Ok(arrivals)
}
