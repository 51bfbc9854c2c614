//! One device's part: keeps the group's time, tells the coordinator of itself, and holds its orders.
//!
//! What it hands out is on its *steady* clock. That is the group's clock, except that it does not
//! jump when a coordinator with another time takes over: [`Keeper::shift`] takes up the difference.

use std::collections::VecDeque;

use super::link::Link;
use super::messages::{Correction, Message, Orders, Profile, Refusal, Report, Status};
use super::wire::Key;
use crate::timing::{ClockEstimate, Exchange, NetworkTracker, nanoseconds};

const STATUS_INTERVAL: f64 = 0.1;
/// Seconds without an answer before the user is told.
const PATIENCE: f64 = 3.0;
/// A name may be held by this device's own last run, so a refusal must last this long to count.
const REFUSED_FOR: f64 = 2.5;
/// Seconds after which a time request is no longer waited for.
const REPLY_LIFE: f64 = 2.0;
/// A clock this uncertain is too young to calibrate by, for at most this many seconds.
const SETTLING: (f64, f64) = (40e-6, 3.0);

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// Also after `Unreachable`, and when the coordinator's `info` has changed.
    Connected {
        info: String,
    },
    Unreachable,
    Refused(Refusal),
    Corrected(Correction),
}

/// Where a keeper gets the group's time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeSource {
    Network,
    /// It runs beside the coordinator, on the same clock.
    Own,
    /// The application gives all nodes one clock.
    Shared,
}

pub struct Keeper {
    name: String,
    source: TimeSource,
    link: Link,
    pub profile: Profile,
    pub report: Option<Report>,
    /// Counts the application's wishes for a calibration.
    pub requests: u32,
    /// Whether something runs by the steady clock, so that it must not jump.
    pub clock_in_use: bool,
    steady: ClockEstimate,
    shift: i64,
    /// The coordinator that `tracker` and `orders_counter` are about, and since when.
    session: Option<(u64, f64)>,
    tracker: NetworkTracker,
    synced: bool,
    /// Numbers and times of the requests that await a reply.
    pending: VecDeque<(u64, f64)>,
    next_number: u64,
    next_request: f64,
    next_status: f64,
    orders: Option<Orders>,
    orders_counter: u64,
    /// The start time from an earlier coordinator, until the new one has had its say.
    earlier_start: Option<i64>,
    refused_since: Option<f64>,
    waiting_since: f64,
    /// What the application was last told.
    told: Option<Event>,
    events: Vec<Event>,
}

impl Keeper {
    /// `id` must be random. `local` is the steady clock until the group's is known.
    pub fn new(
        name: String,
        key: Key,
        id: u64,
        source: TimeSource,
        local: ClockEstimate,
        now: f64,
    ) -> Self {
        Self {
            name,
            source,
            link: Link::new(key, id),
            profile: Profile::default(),
            report: None,
            requests: 0,
            clock_in_use: false,
            steady: local,
            shift: 0,
            session: None,
            tracker: NetworkTracker::default(),
            synced: false,
            pending: VecDeque::new(),
            next_number: 0,
            next_request: now,
            next_status: now,
            orders: None,
            orders_counter: 0,
            earlier_start: None,
            refused_since: None,
            waiting_since: now,
            told: None,
            events: Vec::new(),
        }
    }

    pub fn clock(&self) -> ClockEstimate {
        self.steady
    }

    pub fn coordinator_time(&self, now: f64) -> Option<i64> {
        self.link.coordinator_time(now)
    }

    /// The group's time less the steady clock's.
    pub fn shift(&self) -> i64 {
        self.shift
    }

    /// The last orders, which hold while the coordinator is away.
    pub fn orders(&self) -> Option<&Orders> {
        self.orders.as_ref()
    }

    pub fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    fn tell(&mut self, event: Event) {
        if self.told.as_ref() != Some(&event) {
            self.events.push(self.told.insert(event).clone());
        }
    }

    /// When [`Self::poll`] next has something to do.
    pub fn next_poll(&self) -> f64 {
        if self.source == TimeSource::Network {
            self.next_request.min(self.next_status)
        } else {
            self.next_status
        }
    }

    /// The next datagram that is due, if any. It must be sent at once.
    pub fn poll(&mut self, now: f64) -> Option<Vec<u8>> {
        if now - self.link.last_heard.max(self.waiting_since) > PATIENCE {
            self.tell(Event::Unreachable);
        }
        if self.source == TimeSource::Network && now >= self.next_request {
            self.next_request = now
                + if self.link.is_up(now) {
                    self.tracker.pause()
                } else {
                    STATUS_INTERVAL
                };
            self.next_number += 1;
            self.pending.retain(|(_, sent)| now - sent < REPLY_LIFE);
            self.pending.push_back((self.next_number, now));
            if let Some(request) = self.link.send(Message::TimeRequest {
                number: self.next_number,
            }) {
                return Some(request);
            }
        }
        if let Some(hello) = self.link.greet(now) {
            return Some(hello);
        }
        if now < self.next_status {
            return None;
        }
        self.next_status = now + STATUS_INTERVAL;
        let since = self.session.filter(|_| self.synced)?.1;
        let settled = self.steady.since_origin.uncertainty < SETTLING.0 || now - since > SETTLING.1;
        self.link.send(Message::Status(Status {
            name: self.name.clone(),
            profile: Profile {
                ready: self.profile.ready && settled,
                ..self.profile.clone()
            },
            shared_clock: self.source == TimeSource::Shared,
            round_trip: nanoseconds(self.tracker.round_trip()),
            earlier_start: self.earlier_start.map(|start| start + self.shift),
            requests: self.requests,
            clock_uncertainty: nanoseconds(self.steady.since_origin.uncertainty),
            report: self.report.clone(),
        }))
    }

    pub fn goodbye(&mut self) -> Option<Vec<u8>> {
        self.link.send(Message::Goodbye)
    }

    /// Takes a datagram that arrived at `now`.
    pub fn receive(&mut self, datagram: &[u8], now: f64) {
        match self.link.receive(datagram, now) {
            Some((_, Message::Welcome { .. })) => self.welcome(now),
            Some((
                _,
                Message::TimeReply {
                    number,
                    arrived,
                    answered,
                },
            )) => {
                if let Some(&(_, sent)) = self.pending.iter().find(|(own, _)| *own == number) {
                    self.tracker.update(Exchange {
                        sent,
                        arrived,
                        answered,
                        received: now,
                    });
                    self.follow_tracker(now);
                }
            }
            Some((counter, Message::Orders(orders)))
                if self.synced && counter > self.orders_counter =>
            {
                (self.orders_counter, self.refused_since) = (counter, None);
                self.obey(orders);
            }
            Some((_, Message::Refused(why)))
                if now - *self.refused_since.get_or_insert(now) > REFUSED_FOR =>
            {
                self.tell(Event::Refused(why));
            }
            _ => {}
        }
    }

    fn welcome(&mut self, now: f64) {
        let coordinator = self.link.coordinator();
        if coordinator == self.session.map(|(known, _)| known) {
            return;
        }
        self.session = coordinator.map(|coordinator| (coordinator, now));
        (self.tracker, self.synced) = (
            NetworkTracker::default(),
            self.source != TimeSource::Network,
        );
        (self.next_request, self.next_status, self.report) = (now, now, None);
        self.pending.clear();
        if let Some(orders) = &mut self.orders {
            (self.earlier_start, orders.plan) = (orders.start, None);
        }
    }

    fn follow_tracker(&mut self, now: f64) {
        let Some(group) = self.tracker.estimate() else {
            return;
        };
        if !std::mem::replace(&mut self.synced, true) {
            self.shift = if self.clock_in_use || self.orders.is_some() {
                group.at(now) - self.steady.at(now)
            } else {
                0
            };
            self.next_status = now;
        }
        self.steady = ClockEstimate {
            origin: group.origin - self.shift,
            ..group
        };
    }

    fn obey(&mut self, mut orders: Orders) {
        self.earlier_start.take_if(|_| orders.start.is_some());
        orders.start = orders
            .start
            .map(|start| start - self.shift)
            .or(self.earlier_start);
        if let Some((plan, _)) = &mut orders.plan {
            (plan.start, plan.end) = (plan.start - self.shift, plan.end - self.shift);
        }
        self.report.take_if(|report| {
            orders
                .plan
                .as_ref()
                .is_none_or(|(plan, _)| plan.round != report.round)
        });
        // A new coordinator that has no correction yet is no reason to drop a good one.
        let before = self.orders.as_ref().and_then(|orders| orders.correction);
        self.events.extend(
            orders
                .correction
                .filter(|_| orders.correction != before)
                .map(Event::Corrected),
        );
        orders.correction = orders.correction.or(before);
        self.tell(Event::Connected {
            info: orders.info.clone(),
        });
        self.orders = Some(orders);
    }
}
