//! The client's end of a conversation with the coordinator: who is there, and what is fresh.

use super::messages::Message;
use super::wire::{Envelope, Key, ReplayWindow};

/// Seconds without an answer after which the coordinator may be a new one.
const SILENCE: f64 = 0.7;
const HELLO_INTERVAL: f64 = 0.2;
/// Greetings that can still be answered.
const OPEN_HELLOS: u64 = 16;

pub struct Link {
    key: Key,
    id: u64,
    counter: u64,
    coordinator: Option<u64>,
    ticket: i64,
    window: ReplayWindow,
    /// The nonces that a `Welcome` may carry.
    hellos: std::ops::Range<u64>,
    last_hello: f64,
    pub last_heard: f64,
}

impl Link {
    /// `id` must be random.
    pub fn new(key: Key, id: u64) -> Self {
        Self {
            key,
            id,
            counter: 0,
            coordinator: None,
            ticket: 0,
            window: ReplayWindow::default(),
            hellos: 0..0,
            last_hello: f64::NEG_INFINITY,
            last_heard: f64::NEG_INFINITY,
        }
    }

    /// The coordinator's identity, which changes when it restarts.
    pub fn coordinator(&self) -> Option<u64> {
        self.coordinator
    }

    /// What the coordinator's clock showed a moment ago.
    pub fn coordinator_time(&self, now: f64) -> Option<i64> {
        self.is_up(now).then_some(self.ticket)
    }

    pub fn is_up(&self, now: f64) -> bool {
        now - self.last_heard < SILENCE
    }

    /// A `Hello`, if one is due.
    pub fn greet(&mut self, now: f64) -> Option<Vec<u8>> {
        if self.is_up(now) || now - self.last_hello < HELLO_INTERVAL {
            return None;
        }
        let nonce = self.hellos.end;
        self.hellos = self.hellos.start.max(nonce.saturating_sub(OPEN_HELLOS))..nonce + 1;
        self.last_hello = now;
        Some(self.envelope(0, Message::Hello { nonce }))
    }

    /// `None` until a coordinator has answered.
    pub fn send(&mut self, message: Message) -> Option<Vec<u8>> {
        Some(self.envelope(self.coordinator?, message))
    }

    fn envelope(&mut self, receiver: u64, message: Message) -> Vec<u8> {
        self.counter += 1;
        Envelope {
            sender: self.id,
            receiver,
            counter: self.counter,
            ticket: self.ticket,
            message,
        }
        .seal(&self.key)
    }

    /// The message with its counter, if it is genuine, meant for this run and not seen before.
    pub fn receive(&mut self, datagram: &[u8], now: f64) -> Option<(u64, Message)> {
        let envelope = Envelope::open(datagram, &self.key)
            .ok()
            .filter(|e| e.receiver == self.id)?;
        let known = self.coordinator == Some(envelope.sender);
        if let Message::Welcome { nonce } = envelope.message {
            if !self.hellos.contains(&nonce) {
                return None;
            }
            // Its ticket counts even if it is an earlier one: a shared clock can step back.
            (self.hellos.start, self.ticket) = (self.hellos.end, envelope.ticket);
            if !known {
                (self.coordinator, self.window) = (Some(envelope.sender), ReplayWindow::default());
            }
        } else if !known || !self.window.admit(envelope.counter) {
            return None;
        }
        (self.last_heard, self.ticket) = (now, self.ticket.max(envelope.ticket));
        Some((envelope.counter, envelope.message))
    }
}
