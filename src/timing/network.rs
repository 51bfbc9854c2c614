//! A remote clock against the local one, from requests and replies.
//!
//! Queues only ever add delay. So of each batch, the quickest way there and the quickest way back
//! count, and the remote clock lies halfway between the bounds that they give. If one way is always
//! slower, the result is off by half the difference, which no exchange of messages can show.

use std::collections::VecDeque;

use super::clock::ClockEstimate;
use super::time::{Group, GroupTime, LocalTime, Span};
use super::tracker::Tracker;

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
/// After an outage this long, what is left of a batch is too old to go with new exchanges.
const STALE: Span = Span::from_secs(3);
/// From one request to the next: at first, while the estimate is vague, and after.
const SETTLING_PAUSE: Span = Span::from_millis(5);
const VAGUE_PAUSE: Span = Span::from_millis(10);
const CALM_PAUSE: Span = Span::from_millis(50);
/// The same in a stream that has long been steady, with music and without.
const PLAYING_PAUSE: Span = Span::from_millis(250);
const SILENT_PAUSE: Span = Span::from_millis(500);
/// The estimate is vague above this uncertainty, and for this long after an upset, in seconds.
const VAGUE: f64 = 10e-6;
const VAGUE_FOR: f64 = 1.0;
/// Seconds of noise that even the calmest network has.
const LEAST_NOISE: f64 = 1e-6;

/// How much the time matters just now. Each exchange wakes two machines.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    Alert,
    Playing,
    Silent,
}

/// One request and its reply.
#[derive(Clone, Copy, Debug)]
pub struct Exchange {
    pub sent: LocalTime,
    pub arrived: GroupTime,
    pub answered: GroupTime,
    pub received: LocalTime,
}

#[derive(Clone, Debug)]
struct Batch {
    start: LocalTime,
    last: LocalTime,
    count: u32,
    /// Seconds by which the remote clock is ahead of the estimate, at least and at most.
    least: f64,
    most: f64,
    /// The sum of the round trips, in seconds.
    total: f64,
}

#[derive(Clone, Debug, Default)]
pub struct NetworkTracker {
    tracker: Tracker,
    origin: Option<GroupTime>,
    batch: Option<Batch>,
    round_trips: VecDeque<Span>,
}

impl NetworkTracker {
    pub fn update(&mut self, exchange: Exchange) {
        let origin = *self.origin.get_or_insert(exchange.arrived);
        let line = self.tracker.estimate().line;
        let ahead = |remote: GroupTime, local: LocalTime| {
            (remote - origin).seconds() - line.at(local.seconds())
        };
        let least = ahead(exchange.answered, exchange.received);
        let most = ahead(exchange.arrived, exchange.sent);
        let recent = (self.batch.take()).filter(|batch| exchange.sent - batch.last <= STALE);
        let mut batch = recent.unwrap_or(Batch {
            start: exchange.sent,
            last: exchange.sent,
            count: 0,
            least,
            most,
            total: 0.0,
        });
        batch.least = batch.least.max(least);
        batch.most = batch.most.min(most);
        batch.last = exchange.sent;
        batch.count += 1;
        batch.total += most - least;
        let quickest = batch.most - batch.least;
        let queueing = batch.total / f64::from(batch.count) - quickest;
        let needed = if queueing > RESTLESS {
            LONG_BATCH
        } else {
            BATCH
        };
        if batch.count < needed {
            self.batch = Some(batch);
            return;
        }
        if self.tracker.readings() == 0 {
            let noise = LEAST_NOISE + queueing.abs() / f64::from(batch.count);
            self.tracker = Tracker::expecting(noise, SKEW_PRIOR);
        }
        let middle = batch.start.midpoint(exchange.received).seconds();
        let remote = line.at(middle) + batch.least.midpoint(batch.most);
        self.tracker.update(middle, remote, 0.0);
        self.round_trips.truncate(ROUND_TRIPS - 1);
        self.round_trips
            .push_front(Span::from_seconds(quickest.max(0.0)));
    }

    /// From one request to the next.
    pub fn pause(&self, urgency: Urgency) -> Span {
        let vague =
            self.tracker.estimate().uncertainty > VAGUE || self.tracker.calm_for() < VAGUE_FOR;
        match urgency {
            _ if self.tracker.readings() < SETTLING_BATCHES => SETTLING_PAUSE,
            Urgency::Silent => SILENT_PAUSE,
            _ if vague => VAGUE_PAUSE,
            Urgency::Alert => CALM_PAUSE,
            Urgency::Playing => PLAYING_PAUSE,
        }
    }

    pub fn round_trip(&self) -> Span {
        self.round_trips.iter().copied().min().unwrap_or_default()
    }

    pub fn estimate(&self) -> Option<ClockEstimate<Group>> {
        let origin = self
            .origin
            .filter(|_| self.tracker.readings() >= SETTLING_BATCHES)?;
        Some(ClockEstimate {
            origin,
            since_origin: self.tracker.estimate(),
        })
    }
}
