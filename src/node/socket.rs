//! A UDP socket that knows when each datagram really arrived.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::time::{Duration, SystemTime};

use super::key_file;
use crate::group::wire::{Key, MAX_DATAGRAM};
use crate::system::monotonic;

/// Linux's request for the kernel's timestamp of the last datagram.
const SIOCGSTAMPNS: u32 = 0x8907;
/// Seconds beyond which such a timestamp is more likely a step of the date.
const MAX_WAIT: f64 = 1.0;

/// Finds `host`, and the key for talking there. Only loopback may do without one.
pub fn resolve(
    host: &str,
    port: u16,
    key_file: Option<&Path>,
) -> Result<(SocketAddr, Key), String> {
    let found = (host.trim_matches(['[', ']']), port).to_socket_addrs();
    let found = found.map_err(|error| format!("cannot find the address '{host}': {error}"))?;
    // A coordinator listens on IPv4 unless told otherwise, and `localhost` has both.
    let address = found
        .min_by_key(SocketAddr::is_ipv6)
        .ok_or_else(|| format!("'{host}' has no address"))?;
    match key_file {
        Some(path) => Ok((address, key_file::read(path)?)),
        None if address.ip().is_loopback() => Ok((address, Key::default())),
        None => Err(format!(
            "{host} is not loopback, so a shared key is required: make one with 'audiosync keygen', \
             copy it to every device and set key-file"
        )),
    }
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
    /// Local time.
    pub arrived: f64,
}

pub struct Socket(UdpSocket);

impl Socket {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = Self(UdpSocket::bind(address)?);
        socket.0.set_nonblocking(true)?;
        // The first request turns the timestamps on.
        socket.waited();
        Ok(socket)
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// A failure is a lost datagram, which the protocol bears.
    pub fn send(&self, datagram: &[u8], to: SocketAddr) {
        let _ = self.0.send_to(datagram, to);
    }

    /// Waits up to `timeout` seconds.
    pub fn receive(&self, timeout: f64) -> Option<Datagram> {
        // A socket's own timeout counts in the kernel's ticks, of up to 10 ms.
        let mut wanted = libc::pollfd {
            fd: self.0.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        };
        // SAFETY: the pointer is to one `pollfd`.
        unsafe { libc::poll(&mut wanted, 1, (timeout * 1e3).ceil().max(0.0) as i32) };
        // One byte more shows a datagram that is too long.
        let mut buffer = [0; MAX_DATAGRAM + 1];
        let (length, from) = self.0.recv_from(&mut buffer).ok()?;
        let arrived = self
            .waited()
            .map_or_else(monotonic::now, |waited| monotonic::now() - waited);
        Some(Datagram {
            bytes: buffer[..length].to_vec(),
            from,
            arrived,
        })
    }

    /// Seconds since the last datagram reached the kernel. Waking this thread can take far longer
    /// than the network does.
    fn waited(&self) -> Option<f64> {
        let mut stamp: [libc::c_long; 2] = [0; 2];
        // SAFETY: this request writes seconds and nanoseconds as two longs.
        let failed =
            unsafe { libc::ioctl(self.0.as_raw_fd(), SIOCGSTAMPNS as _, stamp.as_mut_ptr()) } != 0;
        let stamp = SystemTime::UNIX_EPOCH
            + Duration::new(stamp[0].try_into().ok()?, stamp[1].try_into().ok()?);
        Some(stamp.elapsed().ok()?.as_secs_f64()).filter(|&waited| !failed && waited < MAX_WAIT)
    }
}
