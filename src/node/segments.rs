//! Hands the kernel several datagrams as one, which it cuts up as late as it can (`UDP_SEGMENT`).

use std::io::{self, IoSlice};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use rustix::net::SocketAddrAny;

/// The kernel's limits.
const MAX_SEGMENTS: usize = 64;
const MAX_BYTES: usize = 65_000;

/// How many of the first `datagrams` can go together: all have one size, but for a shorter last.
pub fn run_length(datagrams: &[&[u8]]) -> usize {
    let size = datagrams[0].len();
    let equal = datagrams.iter().take_while(|own| own.len() == size).count();
    let has_shorter = datagrams.get(equal).is_some_and(|own| own.len() < size);
    (equal + usize::from(has_shorter)).min((MAX_BYTES / size.max(1)).clamp(1, MAX_SEGMENTS))
}

/// Fails where the kernel or the route cannot do it, and then nothing has been sent.
pub fn send(socket: &UdpSocket, run: &[&[u8]], to: SocketAddr) -> io::Result<()> {
    #[repr(C)]
    struct Control {
        header: libc::cmsghdr,
        segment_size: u16,
    }
    let address = SocketAddrAny::from(to);
    let parts = Vec::from_iter(run.iter().map(|datagram| IoSlice::new(datagram)));
    // SAFETY: all zeros is valid for both structures. The call only reads, and what the message
    // points to outlives it. An `IoSlice` is an `iovec`, and a `cmsghdr` needs no padding after it.
    let sent = unsafe {
        let mut control: Control = std::mem::zeroed();
        control.header.cmsg_len = libc::CMSG_LEN(size_of::<u16>() as u32) as _;
        control.header.cmsg_level = libc::SOL_UDP;
        control.header.cmsg_type = libc::UDP_SEGMENT;
        control.segment_size = run[0].len() as u16;
        let mut message: libc::msghdr = std::mem::zeroed();
        message.msg_name = address.as_ptr().cast_mut().cast();
        message.msg_namelen = address.addr_len();
        message.msg_iov = parts.as_ptr().cast_mut().cast();
        message.msg_iovlen = parts.len() as _;
        message.msg_control = (&raw mut control).cast();
        message.msg_controllen = size_of::<Control>() as _;
        libc::sendmsg(socket.as_raw_fd(), &message, 0)
    };
    (sent >= 0)
        .then_some(())
        .ok_or_else(io::Error::last_os_error)
}

#[cfg(test)]
mod tests {
    use crate::node::socket::Socket;
    use crate::timing::Span;

    #[test]
    fn a_burst_of_any_sizes_arrives_as_its_datagrams() {
        let socket = Socket::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let sizes = [[900; 3].as_slice(), &[20, 1300, 1300], &[10; 70], &[5, 4]].concat();
        let datagrams = Vec::from_iter((0..).zip(sizes).map(|(n, size)| vec![n; size]));
        let slices = Vec::from_iter(datagrams.iter().map(Vec::as_slice));
        socket.send_burst(&slices, socket.address);
        for datagram in datagrams {
            assert_eq!(socket.receive(Span::from_secs(60)).unwrap().bytes, datagram);
        }
    }
}
