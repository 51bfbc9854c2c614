//! `tcp://`: raw PCM from one connection after another.

use std::io;
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use rustix::net::sockopt;

use super::inlet::Inlet;
use super::raw::{Reader, SampleFormat, is_readable};

/// Left to itself, the kernel would hold half a minute from a writer that has no clock.
const RECEIVE_BUFFER: usize = 1 << 16;
/// A connection gives way to one that is waiting after so many milliseconds without data, or so
/// many seconds of zeros.
const IDLE: i64 = 500;
const SILENT: f64 = 2.0;
/// After this long without a packet, the kernel asks whether the other end is still there.
const KEEP_ALIVE: Duration = Duration::from_secs(10);

pub fn listen(address: &str) -> io::Result<TcpListener> {
    let listener = TcpListener::bind(address)?;
    sockopt::set_socket_recv_buffer_size(&listener, RECEIVE_BUFFER)?;
    Ok(listener)
}

/// Reads until the other end has gone, or it is silent and `gives_way`.
fn read(
    connection: &TcpStream,
    format: SampleFormat,
    inlet: &Inlet,
    gives_way: impl Fn() -> bool,
) -> io::Result<()> {
    sockopt::set_socket_recv_buffer_size(connection, RECEIVE_BUFFER)?;
    sockopt::set_socket_keepalive(connection, true)?;
    sockopt::set_tcp_keepidle(connection, KEEP_ALIVE)?;
    sockopt::set_tcp_keepintvl(connection, KEEP_ALIVE / 5)?;
    let mut reader = Reader::new(format);
    while !inlet.is_interrupted()
        && match is_readable(connection, IDLE) {
            true => reader.read(connection, inlet)? && !(reader.silence > SILENT && gives_way()),
            false => !gives_way(),
        }
    {}
    Ok(())
}

/// Frees the port at once, and ends the wait of [`serve`].
pub fn stop_listening(listener: &TcpListener) {
    // It fails only if it has stopped already.
    let _ = rustix::net::shutdown(listener, rustix::net::Shutdown::Read);
}

pub fn serve(listener: &TcpListener, format: SampleFormat, inlet: &Inlet) {
    inlet.keep_trying(|| {
        loop {
            match listener.accept() {
                // A writer may end as abruptly as it likes.
                Ok((writer, _)) => drop(read(&writer, format, inlet, || is_readable(listener, 0))),
                Err(why) => return format!("cannot take a connection: {why}"),
            }
        }
    })
}

pub fn fetch(address: &str, format: SampleFormat, inlet: &Inlet) {
    inlet.keep_trying(|| {
        match TcpStream::connect(address).and_then(|own| read(&own, format, inlet, || false)) {
            Ok(()) => format!("{address} has closed the connection"),
            Err(why) => format!("cannot read from {address}: {why}"),
        }
    })
}
