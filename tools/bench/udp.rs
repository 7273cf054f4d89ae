//! The bare UDP programs: the loop that is the link's limit, and the meter that judges pacing.

use std::io::IoSliceMut;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::sys::socket::{self, ControlMessageOwned, MsgFlags, MultiHeaders, sockopt};
use nix::sys::time::TimeSpec;

pub const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 1, 1, 1), 3400);
const DATAGRAM: usize = 1472;
const SEGMENTS: usize = 44;

/// Sends `bytes` from memory, with segmentation offload and as fast as it can.
pub fn send(bytes: usize) {
    let socket = UdpSocket::bind("198.51.100.1:0").expect("it runs on host 1");
    socket::setsockopt(&socket, sockopt::UdpGsoSegment, &(DATAGRAM as i32)).expect("UDP_SEGMENT");
    let batch = vec![0; DATAGRAM * SEGMENTS];
    for _ in 0..bytes.div_ceil(batch.len()) {
        socket.send_to(&batch, GROUP).expect("the link is up");
    }
}

fn listen() -> UdpSocket {
    let socket = UdpSocket::bind(GROUP).expect("the port is free");
    socket
        .join_multicast_v4(GROUP.ip(), &Ipv4Addr::new(198, 51, 100, 2))
        .expect("it runs on host 2");
    socket::setsockopt(&socket, sockopt::RcvBufForce, &(256 << 20)).expect("it runs as root");
    eprintln!("listening to {GROUP}");
    socket
}

/// Discards `bytes`, and says so. Between full batches it rests, which spares the sender the
/// cost of waking it for every packet.
pub fn receive(mut bytes: usize) {
    let socket = listen();
    let mut headers = MultiHeaders::<()>::preallocate(64, None);
    let mut buffers = vec![[0; DATAGRAM]; 64];
    while bytes > 0 {
        let mut slices: Vec<_> =
            buffers.iter_mut().map(|buffer| [IoSliceMut::new(buffer)]).collect();
        let batch = socket::recvmmsg(
            socket.as_raw_fd(),
            &mut headers,
            &mut slices,
            MsgFlags::MSG_WAITFORONE,
            None,
        );
        let count = batch.expect("the socket is open").count();
        bytes = bytes.saturating_sub(count * DATAGRAM);
        if count < 64 {
            std::thread::sleep(Duration::from_micros(200));
        }
    }
    println!("done");
}

/// Once two seconds pass with no packet, prints the kernel's time of each, and its size with IP.
pub fn meter() {
    let socket = listen();
    socket::setsockopt(&socket, sockopt::ReceiveTimestampns, &true).expect("SO_TIMESTAMPNS");
    let (mut buffer, mut control, mut report) =
        ([0; DATAGRAM], nix::cmsg_space!(TimeSpec), String::new());
    while let Ok(message) = socket::recvmsg::<()>(
        socket.as_raw_fd(),
        &mut [IoSliceMut::new(&mut buffer)],
        Some(&mut control),
        MsgFlags::empty(),
    ) {
        let Some(ControlMessageOwned::ScmTimestampns(at)) =
            message.cmsgs().expect("there is room").next()
        else {
            panic!("a packet has no time");
        };
        if report.is_empty() {
            socket.set_read_timeout(Some(Duration::from_secs(2))).expect("the socket is open");
        }
        report += &format!("{} {}\n", Duration::from(at).as_nanos(), message.bytes + 28);
    }
    print!("{report}");
}
