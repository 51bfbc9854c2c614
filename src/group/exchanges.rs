//! A keeper's time requests, from when they are made until all four of their times are known.
//!
//! Making and sending a datagram takes tens of microseconds, and the longer the rarer it is done.
//! So both sides note when theirs really left, and the coordinator tells that in its next reply.

use std::collections::VecDeque;

use crate::timing::{Exchange, GroupTime, LocalTime, Span};

/// After this long, a request is no longer waited for.
const REPLY_LIFE: Span = Span::from_secs(2);

#[derive(Default)]
pub struct Exchanges {
    last_number: u64,
    /// Numbers and times of the requests that await a reply.
    pending: VecDeque<(u64, LocalTime)>,
    /// The last that was answered.
    held: Option<(u64, Exchange)>,
}

/// As in the message.
pub struct Reply {
    pub number: u64,
    pub arrived: GroupTime,
    pub answered: GroupTime,
    pub earlier: Option<(u64, GroupTime)>,
}

impl Exchanges {
    /// Returns the number for a request that is made `now`.
    pub fn begin(&mut self, now: LocalTime) -> u64 {
        self.last_number += 1;
        self.pending.retain(|(_, sent)| now - *sent < REPLY_LIFE);
        self.pending.push_back((self.last_number, now));
        self.last_number
    }

    /// Of the last request.
    pub fn note_departure(&mut self, left: LocalTime) {
        if let Some((_, sent)) = self.pending.back_mut() {
            *sent = left;
        }
    }

    /// Returns the exchange before the one that `reply` belongs to.
    pub fn complete(&mut self, reply: Reply, received: LocalTime) -> Option<Exchange> {
        let &(_, sent) = self.pending.iter().find(|(own, _)| *own == reply.number)?;
        let exchange = Exchange {
            sent,
            arrived: reply.arrived,
            answered: reply.answered,
            received,
        };
        let (number, last) = self.held.replace((reply.number, exchange))?;
        let left = reply.earlier.filter(|(own, _)| *own == number);
        Some(Exchange {
            answered: left.map_or(last.answered, |(_, left)| left),
            ..last
        })
    }

    /// Those so far were with another coordinator.
    pub fn forget(&mut self) {
        self.pending.clear();
        self.held = None;
    }
}
