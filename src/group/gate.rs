//! Which authentic datagrams the coordinator lets in: fresh ones, once each, and not too many.

use std::collections::BTreeMap;

use super::messages::Message;
use super::wire::{Envelope, ReplayWindow};
use crate::calibration::limits::MAX_DEVICES;
use crate::timing::{GroupTime, Span};

/// A message must show a ticket younger than this.
const TICKET_LIFE: Span = Span::from_secs(5);
/// Longer than that, so that a forgotten sender's messages cannot be replayed.
const PEER_MEMORY: Span = Span::from_secs(10);
const MAX_PEERS: usize = 4 * MAX_DEVICES;
/// The most messages a second from one peer, and greetings from all together.
const MAX_RATE: u32 = 400;

/// Counts messages, a second at a time.
#[derive(Default)]
struct Allowance {
    since: GroupTime,
    spent: u32,
}

impl Allowance {
    fn spend(&mut self, now: GroupTime) -> bool {
        if (now - self.since).abs() >= Span::SECOND {
            self.since = now;
            self.spent = 0;
        }
        self.spent = self.spent.saturating_add(1);
        self.spent <= MAX_RATE
    }
}

/// A greeting can be replayed, so no one sender may use up what all are allowed.
#[derive(Default)]
struct Greetings {
    allowance: Allowance,
    second: i64,
    senders: Vec<u64>,
}

impl Greetings {
    fn admit(&mut self, sender: u64, now: GroupTime) -> bool {
        const EACH: usize = 10;
        if std::mem::replace(&mut self.second, now.nanos() / Span::SECOND.nanos()) != self.second {
            self.senders.clear();
        }
        let admitted = self
            .senders
            .iter()
            .filter(|&&other| other == sender)
            .count()
            < EACH
            && self.allowance.spend(now);
        self.senders.extend(admitted.then_some(sender));
        admitted
    }
}

#[derive(Default)]
struct Peer {
    window: ReplayWindow,
    allowance: Allowance,
    last_heard: GroupTime,
    /// The number of its last time reply, and when that left.
    departure: Option<(u64, GroupTime)>,
}

#[derive(Default)]
pub struct Gate {
    peers: BTreeMap<u64, Peer>,
    greetings: Greetings,
}

impl Gate {
    /// `own` is the coordinator's identity.
    pub fn admit(&mut self, envelope: &Envelope, own: u64, now: GroupTime) -> bool {
        if matches!(envelope.message, Message::Hello { .. }) {
            return self.greetings.admit(envelope.header.sender, now);
        }
        let fresh = (Span::ZERO..TICKET_LIFE).contains(&(now - envelope.header.ticket));
        let has_room =
            self.peers.len() < MAX_PEERS || self.peers.contains_key(&envelope.header.sender);
        if envelope.header.receiver != own || !fresh || !has_room {
            return false;
        }
        let peer = self.peers.entry(envelope.header.sender).or_default();
        peer.last_heard = now;
        peer.window.admit(envelope.header.counter) && peer.allowance.spend(now)
    }

    /// Of a sender that was admitted.
    pub fn departure(&mut self, sender: u64) -> Option<&mut Option<(u64, GroupTime)>> {
        Some(&mut self.peers.get_mut(&sender)?.departure)
    }

    pub fn forget_silent_peers(&mut self, now: GroupTime) {
        self.peers
            .retain(|_, peer| now - peer.last_heard < PEER_MEMORY);
    }
}
