//! The kernel's times of a socket's datagrams.
//!
//! Waking a thread, or a system call through cold caches, can take far longer than the network does.

use std::io::IoSliceMut;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::Mutex;

use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, RecvMsg, SockaddrStorage, TimestampingFlag, Timestamps, recvmsg,
    setsockopt, sockopt,
};

use crate::system::monotonic;
use crate::system::stamp_clock::{self, StampClock};
use crate::timing::{LocalTime, Span};

/// An older timestamp may be from before the last step of the date.
const MAX_AGE: Span = Span::SECOND;

pub struct Received {
    pub length: usize,
    pub from: SocketAddr,
    pub arrived: Option<LocalTime>,
}

/// Where the system cannot, there are no times.
pub fn turn_on(socket: &UdpSocket, for_departures: bool) {
    let mut flags = libc::SOF_TIMESTAMPING_SOFTWARE | libc::SOF_TIMESTAMPING_RX_SOFTWARE;
    if for_departures {
        // As it enters the device's queue. Many Wi-Fi drivers have no later time.
        flags |= libc::SOF_TIMESTAMPING_TX_SCHED | libc::SOF_TIMESTAMPING_OPT_TSONLY;
    }
    let _ = setsockopt(
        socket,
        sockopt::Timestamping,
        &TimestampingFlag::from_bits_retain(flags),
    );
}

fn time_of(message: &RecvMsg<SockaddrStorage>, date: &Mutex<StampClock>) -> Option<LocalTime> {
    let stamp = message.cmsgs().ok()?.find_map(|control| match control {
        ControlMessageOwned::ScmTimestampsns(stamps) => Some(stamps.system),
        _ => None,
    })?;
    let mut date = date.lock().unwrap();
    let time = date.local_time(stamp_clock::since_origin(stamp.tv_sec(), stamp.tv_nsec()));
    let is_recent = (Span::ZERO..MAX_AGE).contains(&(monotonic::now() - time));
    (is_recent && date.is_steady()).then_some(time)
}

pub fn receive(
    socket: &UdpSocket,
    buffer: &mut [u8],
    date: &Mutex<StampClock>,
) -> Option<Received> {
    let mut control = nix::cmsg_space!(Timestamps);
    let mut parts = [IoSliceMut::new(buffer)];
    let message = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut parts,
        Some(&mut control),
        MsgFlags::empty(),
    )
    .ok()?;
    let from = message.address?;
    Some(Received {
        length: message.bytes,
        from: (from.as_sockaddr_in().map(|&own| own.into()))
            .or_else(|| from.as_sockaddr_in6().map(|&own| own.into()))?,
        arrived: time_of(&message, date),
    })
}

/// Takes the oldest note of a departure. `None` if there is none; a note may lack its time.
pub fn take_departure(socket: &UdpSocket, date: &Mutex<StampClock>) -> Option<Option<LocalTime>> {
    let mut control = nix::cmsg_space!(Timestamps, libc::sock_extended_err, libc::sockaddr_in6);
    let message = recvmsg(
        socket.as_raw_fd(),
        &mut [],
        Some(&mut control),
        MsgFlags::MSG_ERRQUEUE,
    );
    message.ok().map(|message| time_of(&message, date))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::node::socket::Socket;

    #[test]
    fn a_datagram_leaves_during_the_call_and_arrives_after_that() {
        for host in ["127.0.0.1:0", "[::1]:0"] {
            let Ok(socket) = Socket::bind(host.parse().unwrap()).map(Socket::for_time) else {
                continue;
            };
            let before = monotonic::now();
            let left = socket.send_timed(b"now", socket.address);
            let datagram = socket.receive(Span::from_secs(60)).unwrap();
            assert_eq!(
                (&datagram.bytes[..], datagram.from),
                (&b"now"[..], socket.address)
            );
            assert!(left.is_none_or(|left| left >= before) && datagram.arrived >= before);
            // A note that was left behind would end this wait at once, and every one after it.
            socket.send(b"unnoted", socket.address);
            assert_eq!(socket.receive_all(Span::from_secs(60)).count(), 1);
            assert!(
                socket
                    .send_timed(b"", socket.address)
                    .is_none_or(|next| Some(next) > left)
            );
        }
    }
}
