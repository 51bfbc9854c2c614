//! Asks a coordinator about its group, without joining it.

use std::net::SocketAddr;

use super::error::Error;
use super::key_file;
use super::socket::{self, Socket};
use crate::group::link::Link;
use crate::group::messages::{Message, Roster};
use crate::group::wire::{Key, Version};
use crate::group::wish::Wish;
use crate::system::monotonic;
use crate::timing::Span;

const PATIENCE: Span = Span::from_secs(3);
const RETRY: Span = Span::from_millis(100);

pub struct Enquiry {
    link: Link,
    socket: Socket,
    pub coordinator: SocketAddr,
    pub key: Key,
}

impl Enquiry {
    pub fn new(coordinator: SocketAddr, key: Key) -> Result<Self, Error> {
        let socket = Socket::bind(socket::local_for(coordinator))?;
        Ok(Self {
            link: Link::new(key.clone(), key_file::random_id()?, Version::NEWEST),
            socket,
            coordinator,
            key,
        })
    }

    /// Whether a coordinator with this key is there.
    pub fn is_answered(&mut self, patience: Span) -> bool {
        let deadline = monotonic::now() + patience;
        while self.link.coordinator().is_none() && monotonic::now() < deadline {
            if let Some(hello) = self.link.greet(monotonic::now()) {
                self.socket.send(&hello, self.coordinator);
            }
            if let Some(answer) = self.socket.receive(RETRY.min(deadline - monotonic::now())) {
                self.link.receive(&answer.bytes, answer.arrived);
            }
        }
        self.link.coordinator().is_some()
    }

    /// The whole roster. With `calibrate_after`, a calibration starts if that many have ended.
    pub fn roster(&mut self, calibrate_after: Option<u32>) -> Result<Roster, Error> {
        let first_page = self.page(0, calibrate_after, None)?;
        self.complete(first_page)
    }

    /// The whole roster, once `wish` has been granted.
    pub fn ask(&mut self, wish: &Wish) -> Result<Roster, Error> {
        let first_page = self.page(0, None, Some(wish))?;
        match first_page
            .answer
            .clone()
            .ok_or(Error::TooOld(self.coordinator))?
            .refusal
        {
            Some(why) => Err(Error::Refused(why)),
            None => self.complete(first_page),
        }
    }

    fn complete(&mut self, mut roster: Roster) -> Result<Roster, Error> {
        while roster.entries.len() < usize::from(roster.total) {
            let page = self.page(roster.entries.len() as u8, None, None)?;
            if page.entries.is_empty() {
                break;
            }
            roster.entries.extend(page.entries);
        }
        Ok(roster)
    }

    fn page(
        &mut self,
        first: u8,
        calibrate_after: Option<u32>,
        wish: Option<&Wish>,
    ) -> Result<Roster, Error> {
        let deadline = monotonic::now() + PATIENCE;
        let earlier = self.link.counter();
        while monotonic::now() < deadline {
            let hello = self.link.greet(monotonic::now());
            for request in hello.into_iter().chain(self.link.send(Message::Enquiry {
                first,
                calibrate_after,
                wish: wish.cloned(),
            })) {
                self.socket.send(&request, self.coordinator);
            }
            let answer = self
                .socket
                .receive(RETRY)
                .and_then(|answer| self.link.receive(&answer.bytes, answer.arrived));
            match answer {
                // An answer to an earlier request may still have been on its way.
                Some((counter, Message::Roster(roster))) if counter > earlier => return Ok(roster),
                _ => {}
            }
        }
        Err(Error::NoAnswer(self.coordinator))
    }
}
