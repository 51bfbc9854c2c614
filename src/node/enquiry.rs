//! Asks a coordinator about its group, without joining it.

use std::net::SocketAddr;

use super::key_file;
use super::socket::{self, Socket};
use crate::group::link::Link;
use crate::group::messages::{Message, Roster};
use crate::group::wire::Key;
use crate::system::monotonic;

/// Seconds.
const PATIENCE: f64 = 3.0;
const RETRY: f64 = 0.1;

pub struct Enquiry {
    link: Link,
    socket: Socket,
    coordinator: SocketAddr,
}

impl Enquiry {
    pub fn new(coordinator: SocketAddr, key: Key) -> Result<Self, String> {
        let socket =
            Socket::bind(socket::local_for(coordinator)).map_err(|error| error.to_string())?;
        Ok(Self {
            link: Link::new(key, key_file::random_id()?),
            socket,
            coordinator,
        })
    }

    /// The whole roster. With `calibrate_after`, a calibration starts if that many have ended.
    pub fn roster(&mut self, calibrate_after: Option<u32>) -> Result<Roster, String> {
        let mut roster = self.page(0, calibrate_after)?;
        while roster.entries.len() < usize::from(roster.total) {
            let page = self.page(roster.entries.len() as u8, None)?;
            if page.entries.is_empty() {
                break;
            }
            roster.entries.extend(page.entries);
        }
        Ok(roster)
    }

    fn page(&mut self, first: u8, calibrate_after: Option<u32>) -> Result<Roster, String> {
        let deadline = monotonic::now() + PATIENCE;
        while monotonic::now() < deadline {
            let hello = self.link.greet(monotonic::now());
            for request in hello.into_iter().chain(self.link.send(Message::Enquiry {
                first,
                calibrate_after,
            })) {
                self.socket.send(&request, self.coordinator);
            }
            let answer = self
                .socket
                .receive(RETRY)
                .and_then(|answer| self.link.receive(&answer.bytes, answer.arrived));
            match answer {
                Some((_, Message::Roster(roster))) if roster.first == first => return Ok(roster),
                _ => {}
            }
        }
        Err(format!(
            "no answer from {}; check that it runs, and the address, the port and the key",
            self.coordinator
        ))
    }
}
