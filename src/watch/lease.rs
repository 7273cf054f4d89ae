//! Asks Linux whether anyone has a file open for writing.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

/// `None` if the kernel will not say, as for another user's file or on a network file system.
pub(super) fn is_open_for_writing(file: &File) -> Option<bool> {
    const F_SETSIG: libc::c_int = 10;
    let fcntl = |command, argument: libc::c_int| {
        // SAFETY: the descriptor is open, and these commands take an integer and no pointer.
        let result = unsafe { libc::fcntl(file.as_raw_fd(), command, argument) };
        if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    };
    // A writer that comes while the lease is held raises a signal. SIGIO would kill the process.
    fcntl(F_SETSIG, libc::SIGURG).ok()?;
    match fcntl(libc::F_SETLEASE, libc::F_RDLCK) {
        Ok(()) => fcntl(libc::F_SETLEASE, libc::F_UNLCK).ok().map(|()| false),
        Err(error) => (error.kind() == io::ErrorKind::WouldBlock && is_local(file)).then_some(true),
    }
}

/// NFS and SMB also refuse a lease for which they hold no delegation from their server.
fn is_local(file: &File) -> bool {
    const NETWORKED: [u32; 3] = [0x6969, 0xff53_4d42, 0xfe53_4d42];
    rustix::fs::fstatfs(file).is_ok_and(|system| !NETWORKED.contains(&(system.f_type as u32)))
}
