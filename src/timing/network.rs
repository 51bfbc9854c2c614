//! A remote clock against the local one, from requests and replies.
//!
//! Queues only ever add delay. So of each batch, the quickest way there and the quickest way back
//! count, and the remote clock lies halfway between the bounds that they give. If one way is always
//! slower, the result is off by half the difference, which no exchange of messages can show.

use std::collections::VecDeque;

use super::{ClockEstimate, Tracker, seconds};

/// Exchanges in a batch, and the same where delays vary by more than `RESTLESS` seconds. The error
/// of a minimum falls with their number, but that of an average only with its root.
const BATCH: u32 = 16;
const LONG_BATCH: u32 = 48;
const RESTLESS: f64 = 500e-6;
const SETTLING_BATCHES: u32 = 4;
/// Batches over which the shortest round trip is taken.
const ROUND_TRIPS: usize = 16;
/// Computers' crystals are within a few times this of each other.
const SKEW_PRIOR: f64 = 50e-6;

/// One request and its reply: local seconds, and the remote clock's nanoseconds.
#[derive(Clone, Copy, Debug)]
pub struct Exchange {
    pub sent: f64,
    pub arrived: i64,
    pub answered: i64,
    pub received: f64,
}

#[derive(Clone, Debug, Default)]
pub struct NetworkTracker {
    tracker: Tracker,
    origin: Option<i64>,
    /// How far the remote clock is ahead of the estimate at least and at most, in this batch.
    bounds: (f64, f64),
    count: u32,
    batch_start: f64,
    /// Of the round trips in this batch.
    total: f64,
    round_trips: VecDeque<f64>,
}

impl NetworkTracker {
    pub fn update(&mut self, exchange: Exchange) {
        let origin = *self.origin.get_or_insert(exchange.arrived);
        let line = self.tracker.estimate().line;
        let ahead =
            |remote: i64, local: f64| seconds(remote.saturating_sub(origin)) - line.at(local);
        let (least, most) = (
            ahead(exchange.answered, exchange.received),
            ahead(exchange.arrived, exchange.sent),
        );
        // After an outage, what is left of the batch is too old to go with new exchanges.
        if self.count == 0 || exchange.sent - self.batch_start > 3.0 {
            (self.bounds, self.batch_start) = ((least, most), exchange.sent);
            (self.count, self.total) = (0, 0.0);
        }
        self.bounds = (self.bounds.0.max(least), self.bounds.1.min(most));
        (self.count, self.total) = (self.count + 1, self.total + most - least);
        let queueing = self.total / f64::from(self.count) - (self.bounds.1 - self.bounds.0);
        if self.count
            < if queueing > RESTLESS {
                LONG_BATCH
            } else {
                BATCH
            }
        {
            return;
        }
        if self.tracker.readings() == 0 {
            self.tracker =
                Tracker::expecting(1e-6 + queueing.abs() / f64::from(self.count), SKEW_PRIOR);
        }
        self.count = 0;
        let middle = (self.batch_start + exchange.received) / 2.0;
        self.tracker.update(
            middle,
            line.at(middle) + (self.bounds.0 + self.bounds.1) / 2.0,
            0.0,
        );
        self.round_trips.truncate(ROUND_TRIPS - 1);
        self.round_trips
            .push_front((self.bounds.1 - self.bounds.0).max(0.0));
    }

    /// Seconds from one request to the next.
    pub fn pause(&self) -> f64 {
        let vague = self.tracker.estimate().uncertainty > 10e-6 || self.tracker.calm_for() < 1.0;
        match self.tracker.readings() {
            ..SETTLING_BATCHES => 0.005,
            _ if vague => 0.01,
            _ => 0.05,
        }
    }

    pub fn round_trip(&self) -> f64 {
        self.round_trips
            .iter()
            .copied()
            .reduce(f64::min)
            .unwrap_or(0.0)
    }

    pub fn estimate(&self) -> Option<ClockEstimate> {
        let origin = self
            .origin
            .filter(|_| self.tracker.readings() >= SETTLING_BATCHES)?;
        Some(ClockEstimate {
            origin,
            since_origin: self.tracker.estimate(),
        })
    }
}
