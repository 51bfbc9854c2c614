//! Keeps the group's time, its start, its members and their corrections.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::gate::Gate;
use super::member::Member;
use super::messages::{Entry, Message, Orders, Part, Refusal, Roster, Status};
use super::music::{Flow, Offer, Subscription};
use super::start::Start;
use super::wire::{Envelope, Header, Key, Rejection, Version};
use crate::calibration::limits::MAX_DEVICES;
use crate::calibration::outcome::{Correction, Goal, Outcome, Verdict};
use crate::calibration::plan::Kind;
use crate::calibration::rounds::{Calibration, Measured, Participant, Progress};
use crate::timing::{GroupTime, Span};

/// Once a member has been silent this long, another run may have its name.
const NAME_HELD: Span = Span::from_millis(800);
/// A calibration waits this long after the last arrival, so that its clock and card have settled.
const SETTLING: Span = Span::from_millis(500);
/// A round trip may differ from the measured one by this, and by a part of it.
const PATH_SLACK: Span = Span::from_micros(200);
const PATH_PARTS: i64 = 20;
const ROSTER_PAGE: usize = 8;

#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// The name of the coordinator's own device.
    pub host: String,
    /// Zero to calibrate only on request.
    pub group_size: usize,
    pub goal: Goal,
    pub level: f32,
    pub live_latency: Span,
    pub shared_clock: bool,
    pub info: String,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// Also when its address or `info` has changed.
    Joined {
        name: String,
        address: SocketAddr,
        info: String,
    },
    /// Also when its address has changed.
    Subscribed {
        name: String,
        address: SocketAddr,
        subscription: Subscription,
    },
    Left {
        name: String,
    },
    /// With the speakers that are measured again because their latency did not hold.
    Round {
        kind: Kind,
        unsteady: Vec<String>,
    },
    /// A round has ended.
    Measured(Vec<Measured>),
    Calibrated(Outcome),
    /// The saved corrections hold for everyone, so there is no calibration.
    Restored(Outcome),
    Warning(String),
}

pub struct Coordinator {
    pub settings: Settings,
    /// Of a coordinator that streams.
    pub offer: Option<Offer>,
    pub flow: Option<Flow>,
    key: Key,
    id: u64,

    gate: Gate,
    members: BTreeMap<String, Member>,
    start: Start,
    outcome: Outcome,
    calibration: Option<Calibration>,
    requested: bool,
    /// Whether the application has been told of `outcome`.
    announced: bool,
    last_arrival: GroupTime,
    last_round: u32,
    calibrations: u32,
    /// What went wrong in the last of them.
    problem: Option<String>,
    complaints: Vec<Rejection>,
    events: Vec<Event>,
}

impl Coordinator {
    /// `id` must be random. `saved` is an earlier outcome.
    pub fn new(settings: Settings, key: Key, id: u64, saved: Option<Outcome>) -> Self {
        Self {
            outcome: saved
                .filter(|saved| saved.goal == settings.goal)
                .unwrap_or_default(),
            settings,
            key,
            id,

            gate: Gate::default(),
            members: BTreeMap::new(),
            start: Start::default(),
            offer: None,
            flow: None,
            calibration: None,
            requested: false,
            announced: false,
            last_arrival: GroupTime::default(),
            // Watchers must not take a round of this run for one of the last.
            last_round: id as u32,
            calibrations: 0,
            problem: None,
            complaints: Vec::new(),
            events: Vec::new(),
        }
    }

    /// Sets when the music starts, unless other members depend on a start that is set already.
    pub fn begin(&mut self, start: GroupTime, now: GroupTime) {
        if self.start(now).is_some() && self.is_alone() {
            self.start.move_to(start);
        } else {
            self.start.choose(start, now);
        }
    }

    pub fn start(&self, now: GroupTime) -> Option<GroupTime> {
        self.start.settled(now)
    }

    /// Whether no device but its own has joined.
    pub fn is_alone(&self) -> bool {
        self.members.keys().all(|name| *name == self.settings.host)
    }

    pub fn outcome(&self) -> &Outcome {
        &self.outcome
    }

    pub fn calibrate(&mut self) {
        self.requested = true;
    }

    /// The answer to a datagram that `arrived` a moment before `now`, for the address it came from.
    pub fn receive(
        &mut self,
        datagram: &[u8],
        from: SocketAddr,
        arrived: GroupTime,
        now: GroupTime,
    ) -> Option<Vec<u8>> {
        let envelope = Envelope::open(datagram, &self.key)
            .map_err(|why| self.complain(why, from))
            .ok()?;
        let Header {
            sender,
            receiver,
            counter,
            ..
        } = envelope.header;
        if ![0, self.id].contains(&receiver) {
            self.start.note_stray(sender);
        }
        if !self.gate.admit(&envelope, self.id, now) {
            return None;
        }
        let version = match envelope.message {
            Message::Hello { nonce } => Version::agreed(nonce),
            _ => {
                self.start.note_alive(sender);
                envelope.version
            }
        };
        let message = match envelope.message {
            Message::Hello { nonce } => Message::Welcome { nonce },
            Message::TimeRequest { number } => Message::TimeReply {
                number,
                arrived,
                answered: now,
            },
            Message::Status(status) => self
                .take_status(sender, counter, from, status, now)
                .map_or_else(Message::Refused, Message::Orders),
            Message::Enquiry {
                first,
                calibrate_after,
            } => {
                self.requested |=
                    calibrate_after == Some(self.calibrations) && self.calibration.is_none();
                Message::Roster(self.roster(first))
            }
            Message::Goodbye => {
                self.dismiss(|member| member.id == sender);
                return None;
            }
            _ => return None,
        };
        // A request is answered once at most, so its counter serves for the answer.
        Some(self.seal(version, sender, counter, message, now))
    }

    fn seal(
        &self,
        version: Version,
        receiver: u64,
        counter: u64,
        message: Message,
        now: GroupTime,
    ) -> Vec<u8> {
        let header = Header {
            sender: self.id,
            receiver,
            counter,
            ticket: now,
        };
        let envelope = Envelope {
            version,
            header,
            message,
        };
        envelope.seal(&self.key)
    }

    /// A datagram for each keeper that reports seldom and whose orders have changed.
    pub fn nudges(&mut self, now: GroupTime) -> Vec<(Vec<u8>, SocketAddr)> {
        let is_behind = |(name, member): &(&String, &Member)| {
            member.may_be_nudged(now) && member.told != self.orders(name, now)
        };
        let behind = self.members.iter().filter(is_behind);
        let mut nudges = Vec::new();
        for name in Vec::from_iter(behind.map(|(name, _)| name.clone())) {
            let Member { id, address, .. } = self.members[&name];
            nudges.push((self.seal(Version::Two, id, 0, Message::Nudge, now), address));
            (self.members.entry(name)).and_modify(|member| member.last_nudge = now);
        }
        nudges
    }

    pub fn is_often_asked(&self) -> bool {
        const FEW: usize = 6;
        self.members.len() > FEW || self.flow.is_some_and(|flow| flow.is_sending)
    }

    /// Whether [`Self::poll`] should be called often.
    pub fn is_busy(&self, now: GroupTime) -> bool {
        self.calibration.is_some() || self.requested || now - self.last_arrival <= SETTLING * 2
    }

    fn complain(&mut self, why: Rejection, from: SocketAddr) {
        let text = match why {
            Rejection::OtherKey => {
                format!("A node at {from} has another key; give all the same key file")
            }
            Rejection::OtherVersion(version) => format!(
                "A node at {from} speaks version {version} of the protocol; update all to one release"
            ),
            Rejection::Malformed => return,
        };
        if !self
            .complaints
            .iter()
            .any(|said| std::mem::discriminant(said) == std::mem::discriminant(&why))
        {
            self.complaints.push(why);
            self.events.push(Event::Warning(text));
        }
    }

    fn dismiss(&mut self, leaves: impl Fn(&Member) -> bool) {
        self.excuse(&leaves);
        let left = self.members.extract_if(.., |_, member| leaves(member));
        self.events
            .extend(left.map(|(name, _)| Event::Left { name }));
    }

    /// A calibration goes on without these.
    fn excuse(&mut self, is_away: impl Fn(&Member) -> bool) {
        let Some(calibration) = &mut self.calibration else {
            return;
        };
        for member in self.members.values().filter(|member| is_away(member)) {
            let participants = calibration.participants.iter_mut();
            participants
                .filter(|participant| participant.id == member.id)
                .for_each(|participant| participant.present = false);
        }
    }

    /// The correction that a device has, if its network path is still the one that was measured.
    fn correction(&self, status: &Status) -> Option<Correction> {
        let correction = self.outcome.correction(&status.name)?;
        let tolerance = PATH_SLACK + correction.round_trip / PATH_PARTS;
        (self.settings.shared_clock
            || (status.round_trip - correction.round_trip).abs() <= tolerance)
            .then_some(correction)
    }

    fn take_status(
        &mut self,
        id: u64,
        counter: u64,
        address: SocketAddr,
        status: Status,
        now: GroupTime,
    ) -> Result<Orders, Refusal> {
        let name = status.name.clone();
        if status.shared_clock != self.settings.shared_clock {
            return Err(Refusal::OtherClock);
        }
        self.dismiss(|member| {
            member.status.name == name && member.id != id && now - member.last_heard > NAME_HELD
        });
        // A coordinator without speaker or microphone has a place of its own.
        let full = self
            .members
            .values()
            .filter(|member| member.status.name != self.settings.host)
            .count()
            >= MAX_DEVICES;
        let known = match self.members.get(&name) {
            Some(member) if member.id != id => return Err(Refusal::NameTaken),
            None if full => return Err(Refusal::GroupFull),
            known => known,
        };

        if known.is_none_or(|member| counter > member.counter) {
            self.update_member(id, counter, address, status, now);
        }
        let orders = self.orders(&name, now);
        (self.members.entry(name)).and_modify(|member| member.told = orders.clone());
        Ok(orders)
    }

    fn update_member(
        &mut self,
        id: u64,
        counter: u64,
        address: SocketAddr,
        status: Status,
        now: GroupTime,
    ) {
        let name = status.name.clone();
        let known = self.members.remove(&name);
        let known = known.as_ref();
        let unmoved = known.filter(|member| member.address == address);
        let profile = unmoved.map(|member| &member.status.profile);
        if profile.is_none_or(|profile| profile.info != status.profile.info) {
            self.events.push(Event::Joined {
                name: name.clone(),
                address,
                info: status.profile.info.clone(),
            });
        }
        if let Some(subscription) = status.profile.subscription
            && profile.is_none_or(|profile| profile.subscription != Some(subscription))
        {
            self.events.push(Event::Subscribed {
                name: name.clone(),
                address,
                subscription,
            });
        }
        if known.is_none_or(|member| !member.status.profile.ready) {
            self.last_arrival = now;
        }
        self.requested |= known.is_some_and(|member| member.status.requests != status.requests);
        let is_corrected = self.correction(&status).is_some();
        if known.is_none() && self.outcome.correction(&name).is_some() && !is_corrected {
            let advice = "its correction may be off until the group is calibrated again";
            self.events.push(Event::Warning(format!(
                "The network path to '{name}' has changed; {advice}"
            )));
        }
        let needs_none = !status.profile.speaker && !self.outcome.speakers.is_empty();
        let settled = match known {
            Some(member) if member.status.profile.ready => member.settled,
            _ => needs_none || is_corrected,
        };
        if let Some(earlier) = status.earlier_start {
            self.start.adopt(earlier, now);
        }
        if let Some((calibration, report)) = self.calibration.as_mut().zip(status.report.as_ref())
            && let Some(number) = calibration.number_of(id)
        {
            calibration.take_report(number, report);
        }
        let member = Member {
            id,
            address,
            status,
            counter,
            last_heard: now,
            settled,
            told: Orders::default(),
            last_nudge: GroupTime::default(),
        };
        self.members.insert(name, member);
    }

    fn orders(&self, name: &str, now: GroupTime) -> Orders {
        let part = self.calibration.as_ref().map(|calibration| Part {
            plan: calibration.plan.clone(),
            // One that takes no part has no blink, but keeps quiet like the others.
            number: (calibration.number_of(self.members[name].id)).map_or(u8::MAX, |n| n as u8),
        });
        Orders {
            start: self.start(now),
            live_latency: self.settings.live_latency,
            correction: self.outcome.correction(name),
            part,
            info: self.settings.info.clone(),
            offer: self.offer,
            flow: self.flow,
        }
    }

    fn roster(&self, first: u8) -> Roster {
        let devices = self
            .members
            .values()
            .filter(|m| m.status.profile.speaker || m.status.profile.microphone);
        let entry = |Member { status, .. }: &Member| Entry {
            name: status.name.clone(),
            speaker: status.profile.speaker,
            microphone: status.profile.microphone,
            correction: self.outcome.correction(&status.name),
            sink: status.profile.sink,
            nearest: self.outcome.nearest(&status.name),
            reception: status.profile.reception,
        };
        Roster {
            calibrations: self.calibrations,
            problem: self.problem.clone(),
            calibrating: self.calibration.is_some() || self.requested,
            total: devices.clone().count() as u8,
            first,
            latency: self.offer.map(|_| self.settings.live_latency),
            entries: devices
                .skip(first.into())
                .take(ROSTER_PAGE)
                .map(entry)
                .collect(),
        }
    }

    /// Does what is due, and returns what has happened since the last call.
    pub fn poll(&mut self, now: GroupTime) -> Vec<Event> {
        let latency = self.settings.live_latency;
        self.excuse(|member| member.is_silent(now));
        self.dismiss(|member| member.has_left(now, latency));
        self.gate.forget_silent_peers(now);
        if let Some(calibration) = &mut self.calibration {
            if let Some(progress) = calibration.poll(now) {
                self.events
                    .push(Event::Measured(calibration.measured.clone()));
                self.last_round = calibration.plan.round;
                match progress {
                    Progress::NextRound(unsteady) => {
                        let kind = calibration.plan.kind;
                        self.events.push(Event::Round { kind, unsteady });
                    }
                    Progress::Finished(outcome) => self.finish(outcome),
                }
            }
        } else if now - self.last_arrival >= SETTLING {
            self.consider_calibrating(now);
        }
        std::mem::take(&mut self.events)
    }

    fn finish(&mut self, mut outcome: Outcome) {
        self.calibration = None;
        self.calibrations += 1;
        self.announced = true;
        let mut problems = outcome.speakers.iter().filter_map(Verdict::complaint);
        self.problem = problems.next().map(|first| match problems.count() {
            0 => first,
            more => format!("{first} (and {more} more)"),
        });
        // A round that placed nobody leaves everyone as they were.
        if outcome
            .speakers
            .iter()
            .any(|verdict| verdict.correction.is_some())
        {
            outcome.carry_over(&self.outcome);
            self.outcome = outcome.clone();
        }
        self.events.push(Event::Calibrated(outcome));
    }

    fn consider_calibrating(&mut self, now: GroupTime) {
        let ready: Vec<&mut Member> = self
            .members
            .values_mut()
            .filter(|member| member.takes_part(now))
            .take(MAX_DEVICES)
            .collect();
        let complete = (1..=ready.len()).contains(&self.settings.group_size);
        let wanted = self.requested || (complete && ready.iter().any(|member| !member.settled));
        if !wanted {
            if complete && !std::mem::replace(&mut self.announced, true) {
                self.events.push(Event::Restored(self.outcome.clone()));
            }
            return;
        }
        self.requested = false;
        self.announced = true;
        let enlist = |member: &mut Member| {
            member.settled = true;
            let Status {
                name,
                profile,
                round_trip,
                ..
            } = &member.status;
            let round_trip = if self.settings.shared_clock {
                Span::ZERO
            } else {
                *round_trip
            };
            let speaker = profile.speaker;
            let microphone = profile.microphone;
            let notice = profile.notice;
            Participant {
                id: member.id,
                name: name.clone(),
                speaker,
                microphone,
                notice,
                round_trip,
                clock_uncertainty: member.status.clock_uncertainty,
                present: true,
            }
        };
        let participants = ready.into_iter().map(enlist).collect();
        let Settings {
            goal, host, level, ..
        } = &self.settings;
        match Calibration::start(
            participants,
            goal.clone(),
            host,
            *level,
            self.last_round,
            now,
        ) {
            Ok(calibration) => {
                self.events.push(Event::Round {
                    kind: calibration.plan.kind,
                    unsteady: Vec::new(),
                });
                self.calibration = Some(calibration);
            }
            Err(why) => {
                self.calibrations += 1;
                self.events.push(Event::Warning(
                    self.problem
                        .insert(format!("Cannot calibrate: {why}"))
                        .clone(),
                ));
            }
        }
    }
}
