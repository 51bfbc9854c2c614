//! The client's end of a conversation with the coordinator: who is there, and what is fresh.

use super::messages::Message;
use super::wire::{Envelope, Header, Key, ReplayWindow, Version};
use crate::timing::{GroupTime, LocalTime, Span};

/// After this long without an answer the coordinator may be a new one, which must hear of us before
/// it starts its music. After the longer time, it counts as gone.
const DOUBT: Span = Span::from_millis(220);
const SILENCE: Span = Span::from_millis(700);
const HELLO_INTERVAL: Span = Span::from_millis(200);
/// Greetings that can still be answered.
const OPEN_HELLOS: u64 = 16;

pub struct Link {
    key: Key,
    id: u64,
    counter: u64,
    coordinator: Option<u64>,
    ticket: GroupTime,
    /// The one in which the coordinator answered the greeting.
    version: Version,
    window: ReplayWindow,
    /// The nonces that a `Welcome` may carry.
    hellos: std::ops::Range<u64>,
    last_hello: LocalTime,
    pub last_heard: LocalTime,
}

impl Link {
    /// `id` must be random. `newest` is the newest version that it offers to speak.
    pub fn new(key: Key, id: u64, newest: Version) -> Self {
        Self {
            key,
            id,
            counter: 0,
            coordinator: None,
            ticket: GroupTime::default(),
            version: Version::One,
            window: ReplayWindow::default(),
            hellos: newest.first_nonce()..newest.first_nonce(),
            last_hello: LocalTime::LONG_AGO,
            last_heard: LocalTime::LONG_AGO,
        }
    }

    /// The coordinator's identity, which changes when it restarts.
    pub fn coordinator(&self) -> Option<u64> {
        self.coordinator
    }

    /// That of the last message that it has made.
    pub fn counter(&self) -> u64 {
        self.counter
    }

    pub fn version(&self) -> Version {
        self.version
    }

    /// What the coordinator's clock showed a moment ago.
    pub fn coordinator_time(&self, now: LocalTime) -> Option<GroupTime> {
        self.is_up(now).then_some(self.ticket)
    }

    pub fn is_up(&self, now: LocalTime) -> bool {
        now - self.last_heard < SILENCE
    }

    pub fn next_greeting(&self) -> LocalTime {
        (self.last_heard + DOUBT).max(self.last_hello + HELLO_INTERVAL)
    }

    /// A `Hello`, if one is due.
    pub fn greet(&mut self, now: LocalTime) -> Option<Vec<u8>> {
        if now < self.next_greeting() {
            return None;
        }
        let nonce = self.hellos.end;
        self.hellos = self.hellos.start.max(nonce.saturating_sub(OPEN_HELLOS))..nonce + 1;
        self.last_hello = now;
        Some(self.envelope(Version::One, 0, Message::Hello { nonce }))
    }

    /// `None` until a coordinator has answered.
    pub fn send(&mut self, message: Message) -> Option<Vec<u8>> {
        Some(self.envelope(self.version, self.coordinator?, message))
    }

    fn envelope(&mut self, version: Version, receiver: u64, message: Message) -> Vec<u8> {
        self.counter += 1;
        let header = Header {
            sender: self.id,
            receiver,
            counter: self.counter,
            ticket: self.ticket,
        };
        Envelope {
            version,
            header,
            message,
        }
        .seal(&self.key)
    }

    /// The message with its counter, if it is genuine, meant for this run and not seen before.
    pub fn receive(&mut self, datagram: &[u8], now: LocalTime) -> Option<(u64, Message)> {
        let envelope = Envelope::open(datagram, &self.key)
            .ok()
            .filter(|e| e.header.receiver == self.id)?;
        let known = self.coordinator == Some(envelope.header.sender);
        if envelope.message == Message::Nudge {
            // It answers nothing, so only its time shows that it is no replay.
            let is_fresh = known && envelope.header.ticket > self.ticket;
            self.ticket = *is_fresh.then_some(&envelope.header.ticket)?;
            return Some((0, Message::Nudge));
        }
        if let Message::Welcome { nonce } = envelope.message {
            if !self.hellos.contains(&nonce) {
                return None;
            }
            // Its ticket counts even if it is an earlier one: a shared clock can step back.
            self.hellos.start = self.hellos.end;
            self.ticket = envelope.header.ticket;
            self.version = envelope.version;
            if !known {
                self.coordinator = Some(envelope.header.sender);
                self.window = ReplayWindow::default();
            }
        } else if !known || !self.window.admit(envelope.header.counter) {
            return None;
        }
        self.last_heard = now;
        self.ticket = self.ticket.max(envelope.header.ticket);
        Some((envelope.header.counter, envelope.message))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_greets_again_before_a_restarted_coordinator_would_start_its_music() {
        let at = |millis: i64| LocalTime::default() + Span::from_millis(millis);
        let mut link = Link::new(Key::default(), 1, Version::NEWEST);
        link.last_heard = at(0);
        assert!(link.greet(at(150)).is_none());
        assert!(link.greet(at(250)).is_some() && link.is_up(at(250)));
    }
}
