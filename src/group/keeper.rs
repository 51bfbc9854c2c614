//! One device's part: keeps the group's time, tells the coordinator of itself, and holds its orders.
//!
//! What it hands out is on its *steady* clock. That is the group's clock, except that it does not
//! jump when a coordinator with another time takes over, or when either machine has slept:
//! [`Keeper::shift`] takes up the difference.

use super::exchanges::{Exchanges, Reply};
use super::link::Link;
use super::member;
use super::messages::{Message, Orders, Profile, Refusal, Status};
use super::music::Offer;
use super::pacing::{OFTEN, Pacing};
use super::record::Standing;
use super::wire::Version;
use crate::calibration::listening::Findings;
use crate::calibration::outcome::Correction;
use crate::calibration::report::Report;
use crate::timing::{
    ClockEstimate, Exchange, Finding, Group, GroupTime, LocalTime, NetworkTracker, Span, Urgency,
};

/// What is due this soon is sent along with what is due now, which saves waking for it.
const TOGETHER: Span = Span::from_millis(20);
/// How long there may be no answer before the user is told.
const PATIENCE: Span = Span::from_secs(3);
/// A name may be held by this device's own last run, so a refusal must last this long to count.
const REFUSED_FOR: Span = Span::from_millis(2500);
/// A clock with more seconds of uncertainty is too young to calibrate by, for at most `SETTLING`.
const SETTLED: f64 = 15e-6;
const SETTLING: Span = Span::from_secs(6);
/// A step of the group's time from this size on is a sleep. The steady clock follows a smaller one.
const SLEEP: Span = Span::SECOND;

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// A coordinator that is new to it has answered its greeting.
    Welcomed(Version),
    /// It has that coordinator's time.
    Synced {
        round_trip: Span,
        shift: Span,
    },
    /// The network or the coordinator's clock has behaved otherwise than before.
    Found(Finding),
    /// Also after `Unreachable`, and when the coordinator's `info` or offer has changed.
    Connected {
        info: String,
        offer: Option<Offer>,
        live_latency: Span,
    },
    /// A round or the sending of music has begun or ended.
    Stirred,
    Unreachable,
    Refused(Refusal),
    Corrected(Correction),
    /// Its volume, its channel or a delay set by hand has changed.
    Adjusted,
}

/// The coordinator that a keeper's time and orders are from.
#[derive(Clone, Copy)]
struct Session {
    coordinator: u64,
    since: LocalTime,
}

/// How much a keeper knows of the coordinator's time.
#[derive(Clone, Copy, PartialEq, Eq)]
enum TimeState {
    Unknown,
    Known,
    /// It was known, but has stepped.
    Lost,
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
    pub findings: Option<Findings>,
    /// Counts the application's wishes for a calibration.
    pub requests: u32,
    /// Counts the times that it was away for so long that the coordinator may have dismissed it.
    pub absences: u32,
    /// Whether something runs by the steady clock, so that it must not jump.
    pub clock_in_use: bool,
    steady: ClockEstimate<Group>,
    shift: Span,
    session: Option<Session>,
    tracker: NetworkTracker,
    time: TimeState,
    exchanges: Exchanges,
    /// Whether the last datagram was a time request.
    has_just_asked: bool,
    next_request: LocalTime,
    is_second_due: bool,
    pacing: Pacing,
    /// With no coordinator, only greetings are worth waking for.
    asleep_until: LocalTime,
    orders: Option<Orders>,
    orders_counter: u64,
    /// The start time from an earlier coordinator, until the new one has had its say.
    earlier_start: Option<GroupTime>,
    /// Whether that start is from before the present coordinator slept.
    has_outrun: bool,
    /// The same for its record.
    earlier_standing: Option<Standing>,
    refused_since: Option<LocalTime>,
    waiting_since: LocalTime,
    /// What the application was last told.
    told: Option<Event>,
    events: Vec<Event>,
}

impl Keeper {
    /// `local` is the steady clock until the group's is known.
    pub fn new(
        name: String,
        link: Link,
        source: TimeSource,
        local: ClockEstimate<Group>,
        now: LocalTime,
    ) -> Self {
        Self {
            name,
            source,
            link,
            profile: Profile::default(),
            report: None,
            findings: None,
            requests: 0,
            absences: 0,
            clock_in_use: false,
            steady: local,
            shift: Span::ZERO,
            session: None,
            tracker: NetworkTracker::default(),
            time: TimeState::Unknown,
            exchanges: Exchanges::default(),
            has_just_asked: false,
            next_request: now,
            is_second_due: false,
            pacing: Pacing::default(),
            asleep_until: now,
            orders: None,
            orders_counter: 0,
            earlier_start: None,
            has_outrun: false,
            earlier_standing: None,
            refused_since: None,
            waiting_since: now,
            told: None,
            events: Vec::new(),
        }
    }

    pub fn clock(&self) -> ClockEstimate<Group> {
        self.steady
    }

    /// How far that may be off `now`, apart from a constant asymmetry of the network.
    pub fn clock_error_bound(&self, now: LocalTime) -> Option<Span> {
        match self.source {
            TimeSource::Network => self.tracker.error_bound(now),
            TimeSource::Own | TimeSource::Shared => Some(Span::ZERO),
        }
    }

    pub fn coordinator_time(&self, now: LocalTime) -> Option<GroupTime> {
        self.link.coordinator_time(now)
    }

    pub fn correction(&self) -> Option<Correction> {
        self.orders.as_ref()?.correction
    }

    /// The group's time less the steady clock's.
    pub fn shift(&self) -> Span {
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

    /// How long the coordinator has not been heard.
    fn silence(&self, now: LocalTime) -> Span {
        now - self.link.last_heard.max(self.waiting_since)
    }

    /// When [`Self::poll`] next has something to do.
    pub fn next_poll(&self) -> LocalTime {
        if self.source == TimeSource::Network {
            self.next_request
                .min(self.pacing.next_report())
                .max(self.asleep_until)
        } else {
            self.pacing.next_report()
        }
    }

    fn urgency(&self, is_relaxed: bool) -> Urgency {
        let orders = self.orders.as_ref();
        match orders.and_then(|orders| orders.flow) {
            _ if orders.is_some_and(|orders| orders.part.is_some()) => Urgency::Calibrating,
            Some(flow) if is_relaxed && flow.is_sending => Urgency::Playing,
            Some(_) if is_relaxed => Urgency::Silent,
            _ => Urgency::Alert,
        }
    }

    /// The next datagram that is due, if any. It must be sent at once.
    pub fn poll(&mut self, now: LocalTime) -> Option<Vec<u8>> {
        self.has_just_asked = false;
        self.asleep_until = now;
        if self.silence(now) > PATIENCE {
            self.asleep_until = self.link.next_greeting();
            self.tell(Event::Unreachable);
        }
        self.pacing.watch(&self.profile, self.requests, now);
        let is_relaxed = self.pacing.is_relaxed(now, self.link.last_heard);
        let is_up = self.link.is_up(now);
        let pause = self.tracker.pause(self.urgency(is_relaxed));
        // After a pause that is shorter than `TOGETHER`, the next request would always be due.
        let may_gather = !is_up || (is_relaxed && pause > TOGETHER);
        let soon = now + TOGETHER * i64::from(may_gather);
        if self.source == TimeSource::Network && soon >= self.next_request {
            // Seldom requests go in pairs. The second leaves more promptly, through warm caches.
            self.is_second_due = is_relaxed && pause > OFTEN && !self.is_second_due;
            self.next_request = match is_up {
                _ if self.is_second_due => now,
                // Asking early now and then must not raise the rate.
                true => now.max(self.next_request) + pause,
                false => now + OFTEN,
            };
            let number = self.exchanges.begin(now);
            let is_urgent = self.tracker.is_hurried();
            if let Some(request) = self.link.send(Message::TimeRequest { number, is_urgent }) {
                self.has_just_asked = true;
                return Some(request);
            }
        }
        if !is_relaxed && let Some(hello) = self.link.greet(now) {
            return Some(hello);
        }
        if soon < self.pacing.next_report() {
            return None;
        }
        self.pacing.note_report(now);
        // In silence, the two go together.
        if self.urgency(is_relaxed) == Urgency::Silent
            && pause > OFTEN
            && self.next_request - now < OFTEN * 4
        {
            self.next_request = now;
        }
        let since = self
            .session
            .filter(|_| self.time == TimeState::Known)?
            .since;
        let settled = self.steady.since_origin.uncertainty < SETTLED || now - since > SETTLING;
        self.link.send(Message::Status(Status {
            name: self.name.clone(),
            profile: Profile {
                ready: self.profile.ready && settled,
                ..self.profile.clone()
            },
            shared_clock: self.source == TimeSource::Shared,
            round_trip: self.tracker.round_trip(),
            earlier_start: self.earlier_start.map(|start| start + self.shift),
            has_outrun: self.has_outrun,
            requests: self.requests,
            clock_uncertainty: self.clock_error_bound(now)?,
            report: self.report.clone(),
            earlier_standing: self.earlier_standing,
            findings: self.findings,
        }))
    }

    /// The datagram from the last [`Self::poll`] has left at this time.
    pub fn note_departure(&mut self, left: LocalTime) {
        if self.has_just_asked {
            self.exchanges.note_departure(left);
        }
    }

    pub fn goodbye(&mut self) -> Option<Vec<u8>> {
        self.link.send(Message::Goodbye)
    }

    /// Takes a datagram that arrived at `now`.
    pub fn receive(&mut self, datagram: &[u8], now: LocalTime) {
        let silence = self.silence(now);
        let received = self.link.receive(datagram, now);
        let is_long = |orders: &Orders| silence > orders.live_latency + member::SILENCE / 2;
        if self.silence(now) < silence && self.orders.as_ref().is_some_and(is_long) {
            self.absences += 1;
        }
        match received {
            Some((_, Message::Welcome { .. })) => self.welcome(now),
            Some((
                _,
                Message::TimeReply {
                    number,
                    arrived,
                    answered,
                    earlier,
                },
            )) => {
                let reply = Reply {
                    number,
                    arrived,
                    answered,
                    earlier,
                };
                if let Some(exchange) = self.exchanges.complete(reply, now) {
                    self.take_exchange(exchange, now);
                }
            }
            Some((counter, Message::Orders(orders)))
                if self.time == TimeState::Known && counter > self.orders_counter =>
            {
                self.orders_counter = counter;
                self.refused_since = None;
                self.pacing.note_answer();
                self.obey(orders, now);
            }
            Some((_, Message::Nudge)) => {
                self.pacing.report_at_once(now);
                self.next_request = now;
            }
            Some((_, Message::Refused(why)))
                if now - *self.refused_since.get_or_insert(now) > REFUSED_FOR =>
            {
                self.tell(Event::Refused(why));
            }
            _ => {}
        }
    }

    fn welcome(&mut self, now: LocalTime) {
        let coordinator = self.link.coordinator();
        if coordinator == self.session.map(|session| session.coordinator) {
            return;
        }
        self.session = coordinator.map(|coordinator| Session {
            coordinator,
            since: now,
        });
        self.events.push(Event::Welcomed(self.link.version()));
        self.tracker = NetworkTracker::default();
        self.time = match self.source {
            TimeSource::Network => TimeState::Unknown,
            TimeSource::Own | TimeSource::Shared => TimeState::Known,
        };
        self.next_request = now;
        self.pacing.report_at_once(now);
        self.exchanges.forget();
        self.has_outrun = false;
        if let Some(orders) = &self.orders {
            self.earlier_start = orders.start;
            self.earlier_standing = orders.standing;
        }
        self.drop_timed_orders();
    }

    /// Forgets what was planned by a time that no longer holds.
    fn drop_timed_orders(&mut self) {
        self.pacing.is_steady = false;
        self.report = None;
        if let Some(orders) = &mut self.orders {
            orders.part = None;
            orders.walk = None;
            orders.offer = None;
            orders.flow = None;
        }
    }

    fn take_exchange(&mut self, exchange: Exchange, now: LocalTime) {
        let findings = self.tracker.update(exchange);
        if self.time == TimeState::Known && findings.contains(&Finding::Stepped) {
            self.time = TimeState::Lost;
        }
        self.events.extend(findings.into_iter().map(Event::Found));
        if self.tracker.is_hurried() {
            let pause = self.tracker.pause(Urgency::Alert);
            self.next_request = self.next_request.min(now + pause);
        }
        let Some(group) = self.tracker.estimate() else {
            return;
        };
        if self.time != TimeState::Known {
            self.take_up_step(group.at(now) - self.shift - self.steady.at(now));
            self.time = TimeState::Known;
            self.events.push(Event::Synced {
                round_trip: self.tracker.round_trip(),
                shift: self.shift,
            });
            self.pacing.report_at_once(now);
        }
        self.steady = ClockEstimate {
            origin: group.origin - self.shift,
            ..group
        };
    }

    /// Decides whether the shift or the steady clock takes a `step` of the group's time.
    fn take_up_step(&mut self, step: Span) {
        match self.time {
            TimeState::Lost if step.abs() < SLEEP => {}
            TimeState::Lost => {
                self.shift += step;
                // Answers that are still on their way know nothing of the sleep.
                self.orders_counter = self.link.counter();
                if step < Span::ZERO && self.earlier_start.is_none() {
                    self.earlier_start = self.orders.as_ref().and_then(|orders| orders.start);
                    self.has_outrun = true;
                }
                self.drop_timed_orders();
            }
            _ if self.clock_in_use || self.orders.is_some() => self.shift += step,
            _ => {}
        }
    }

    fn obey(&mut self, mut orders: Orders, now: LocalTime) {
        self.earlier_start.take_if(|_| orders.start.is_some());
        self.has_outrun = false;
        orders.start = orders
            .start
            .map(|start| start - self.shift)
            .or(self.earlier_start);
        if let Some(part) = &mut orders.part {
            part.plan.start = part.plan.start - self.shift;
            part.plan.end = part.plan.end - self.shift;
        }
        self.earlier_standing = None;
        if let Some(walk) = &mut orders.walk {
            walk.zero = walk.zero - self.shift;
        }
        if let Some(offer) = &mut orders.offer {
            offer.zero = offer.zero - self.shift;
        }
        let round = orders.part.as_ref().map(|part| part.plan.round);
        self.report.take_if(|report| Some(report.round) != round);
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
            offer: orders.offer,
            live_latency: orders.live_latency,
        });
        let shares = self.profile.subscription.is_some_and(|own| own.shares);
        self.pacing.is_steady = shares && orders.flow.is_some() && !orders.has_blinks();
        if self
            .orders
            .as_ref()
            .is_some_and(|old| old.is_idle() != orders.is_idle())
        {
            self.pacing.stir(now);
            self.events.push(Event::Stirred);
        }
        let old = self.orders.as_ref();
        if old.and_then(|old| old.sound) != orders.sound
            || old.is_some_and(|old| old.trims != orders.trims)
        {
            self.events.push(Event::Adjusted);
        }
        self.orders = Some(orders);
    }
}
