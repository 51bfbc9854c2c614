//! A UDP socket that knows when each datagram really arrived, and when it left.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::path::Path;
use std::sync::Mutex;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::error::Error;
use super::{key_file, segments, stamps};
use crate::group::wire::{Key, MAX_DATAGRAM};
use crate::system::monotonic;
use crate::system::stamp_clock::StampClock;
use crate::timing::{LocalTime, Span};

/// The DSCP of expedited forwarding, as the header holds it. Wi-Fi sends such datagrams before bulk
/// traffic, so they do not wait behind a download.
const EXPEDITED: u8 = 46 << 2;

pub fn find(host: &str, port: u16) -> Result<SocketAddr, Error> {
    let unknown = |cause: io::Error| Error::UnknownHost {
        host: host.to_owned(),
        cause,
    };
    let found = (host.trim_matches(['[', ']']), port).to_socket_addrs();
    // A coordinator listens on IPv4 unless told otherwise, and `localhost` has both.
    (found.map_err(unknown)?.min_by_key(SocketAddr::is_ipv6))
        .ok_or_else(|| unknown(io::Error::other("it has none")))
}

/// As text that needs no name service.
pub fn host_of(address: SocketAddr) -> String {
    match address {
        SocketAddr::V6(own) if own.scope_id() != 0 => format!("{}%{}", own.ip(), own.scope_id()),
        address => address.ip().to_string(),
    }
}

/// Finds `host`, and the key for talking there. Only loopback may do without one.
pub fn resolve(
    host: &str,
    port: u16,
    key_file: Option<&Path>,
) -> Result<(SocketAddr, Option<Key>), Error> {
    let address = find(host, port)?;
    if key_file.is_none() && !address.ip().is_loopback() {
        return Err(Error::KeyRequired(host.to_owned()));
    }
    Ok((address, key_file.map(key_file::read).transpose()?))
}

/// Where a socket that is bound to `address` is reached from this machine.
pub fn reachable(address: SocketAddr) -> SocketAddr {
    match address {
        SocketAddr::V4(any) if any.ip().is_unspecified() => {
            (Ipv4Addr::LOCALHOST, any.port()).into()
        }
        SocketAddr::V6(any) if any.ip().is_unspecified() => {
            (Ipv6Addr::LOCALHOST, any.port()).into()
        }
        specific => specific,
    }
}

/// A free port from which to talk to `remote`, on loopback if that is.
pub fn local_for(remote: SocketAddr) -> SocketAddr {
    let any = if remote.is_ipv4() {
        (Ipv4Addr::UNSPECIFIED, 0).into()
    } else {
        (Ipv6Addr::UNSPECIFIED, 0).into()
    };
    if remote.ip().is_loopback() {
        reachable(any)
    } else {
        any
    }
}

pub struct Datagram {
    pub bytes: Vec<u8>,
    pub from: SocketAddr,
    pub arrived: LocalTime,
}

pub struct Socket {
    inner: UdpSocket,
    pub address: SocketAddr,
    /// The clock that the kernel stamps datagrams by.
    date: Mutex<StampClock>,
}

impl Socket {
    pub fn bind(address: SocketAddr) -> Result<Self, Error> {
        let bind = || {
            let inner = UdpSocket::bind(address)?;
            inner.set_nonblocking(true)?;
            Ok(Self {
                address: inner.local_addr()?,
                inner,
                date: Mutex::new(StampClock::date()),
            })
        };
        let socket: Self = bind().map_err(|cause| Error::CannotListen { address, cause })?;
        stamps::turn_on(&socket.inner, false);
        Ok(socket)
    }

    /// Prepares it for [`Self::send_timed`], and asks the network to hurry its datagrams.
    pub fn for_time(self) -> Self {
        stamps::turn_on(&self.inner, true);
        // A socket of IPv6 may carry both kinds, and one of IPv4 refuses the second call.
        let _ = rustix::net::sockopt::set_ip_tos(&self.inner, EXPEDITED);
        let _ = rustix::net::sockopt::set_ipv6_tclass(&self.inner, EXPEDITED.into());
        self
    }

    /// Asks for room for a burst of this many bytes. The system may grant less.
    pub fn reserve(&self, bytes: usize) {
        let _ = rustix::net::sockopt::set_socket_recv_buffer_size(&self.inner, bytes);
    }

    /// A failure is a lost datagram, which the protocol bears.
    pub fn send(&self, datagram: &[u8], to: SocketAddr) {
        let _ = self.inner.send_to(datagram, to);
    }

    /// Like [`Self::send`], and says when it left if the kernel knows that at once.
    pub fn send_timed(&self, datagram: &[u8], to: SocketAddr) -> Option<LocalTime> {
        let before = monotonic::now();
        self.send(datagram, to);
        let mut departures = std::iter::from_fn(|| stamps::take_departure(&self.inner, &self.date));
        departures.find_map(|left| left.filter(|&left| left >= before))
    }

    /// Like [`Self::send`], but waits a while if the network is slower than a burst.
    pub fn send_patiently(&self, datagram: &[u8], to: SocketAddr) {
        const PATIENCE: Span = Span::from_millis(100);
        let is_full = |error: io::Error| error.kind() == io::ErrorKind::WouldBlock;
        while self.inner.send_to(datagram, to).is_err_and(is_full)
            && self.wait(PollFlags::OUT, PATIENCE)
        {}
    }

    /// Sends `datagrams` in as few calls as the kernel allows.
    pub fn send_burst(&self, datagrams: &[&[u8]], to: SocketAddr) {
        let mut rest = datagrams;
        while !rest.is_empty() {
            let (run, later) = rest.split_at(segments::run_length(rest));
            let is_sent = run.len() > 1 && segments::send(&self.inner, run, to).is_ok();
            for datagram in run.iter().filter(|_| !is_sent) {
                self.send_patiently(datagram, to);
            }
            rest = later;
        }
    }

    /// Ends any wait for a datagram, now and for good. Sending still works.
    pub fn stop_receiving(&self) {
        // Linux calls it an error on a socket that is not connected, and does it all the same.
        let _ = rustix::net::shutdown(&self.inner, rustix::net::Shutdown::Read);
    }

    /// A socket's own timeout counts in the kernel's ticks, of up to 10 ms.
    fn wait(&self, wanted: PollFlags, timeout: Span) -> bool {
        let timeout = Timespec::try_from(timeout.to_duration()).ok();
        let mut polled = [PollFd::new(&self.inner, wanted)];
        let is_ready = poll(&mut polled, timeout.as_ref()) == Ok(1);
        // Notes of departures that nobody took would end every wait.
        while polled[0].revents().contains(PollFlags::ERR)
            && stamps::take_departure(&self.inner, &self.date).is_some()
        {}
        is_ready
    }

    pub fn receive(&self, timeout: Span) -> Option<Datagram> {
        self.wait(PollFlags::IN, timeout).then_some(())?;
        self.take()
    }

    /// Waits for a datagram, and gives all that are there, up to a limit.
    pub fn receive_all(&self, timeout: Span) -> impl Iterator<Item = Datagram> {
        const MOST: usize = 256;
        let has_any = self.wait(PollFlags::IN, timeout);
        std::iter::from_fn(move || has_any.then(|| self.take())?).take(MOST)
    }

    fn take(&self) -> Option<Datagram> {
        // One byte more shows a datagram that is too long.
        let mut buffer = [0; MAX_DATAGRAM + 1];
        let received = stamps::receive(&self.inner, &mut buffer, &self.date)?;
        Some(Datagram {
            bytes: buffer[..received.length].to_vec(),
            from: received.from,
            arrived: received.arrived.unwrap_or_else(monotonic::now),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_sockets_for_the_time_ask_for_expedited_forwarding() {
        use rustix::net::sockopt::{ip_tos, ipv6_tclass};

        let plain = Socket::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        assert_eq!(ip_tos(&plain.inner), Ok(0));
        assert_eq!(ip_tos(&plain.for_time().inner), Ok(0xb8));
        if let Ok(socket) = Socket::bind("[::1]:0".parse().unwrap()) {
            assert_eq!(ipv6_tclass(&socket.for_time().inner), Ok(0xb8));
        }
    }
}
