//! Keeps the group's time, its start, its members and their corrections.

use std::net::SocketAddr;

use super::calibrator::{Calibrator, SETTLING};
pub use super::event::Event;
use super::gate::Gate;
pub use super::granting::Refused;
use super::job::Group;
use super::member::Member;
use super::members::{Heard, Members};
use super::messages::{Message, Orders, Profile, Refusal, Roster, Status, Walk};
use super::music::{Flow, Offer};
use super::records::Records;
use super::seats::Seats;
pub use super::settings::Settings;
use super::start::Start;
use super::wire::{Envelope, Header, Key, Rejection, Version};
use super::wish::{Answer, Wish};
use super::{doubts, granting, roster};
use crate::calibration::outcome::Outcome;
use crate::calibration::plan::{MAX_DELAY, Plan};
use crate::calibration::walk::call;
use crate::timing::{GroupTime, Span};

/// A round trip that has changed by more than this, and by more than half, is by another path.
const PATH_SLACK: Span = Span::from_millis(2);
/// Requests are answered at once for this long after an urgent one, or a change of seats or of a delay.
const HASTE: Span = Span::from_millis(500);
/// Otherwise frequent requests gather for this long, which saves waking for each.
const GATHERING: Span = Span::from_millis(70);

/// How soon the records should be on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Saving {
    /// The speakers would tell a restarted coordinator of the change again.
    Sometime,
    Now,
}

pub struct Coordinator {
    pub settings: Settings,
    /// Of a coordinator that streams.
    pub offer: Option<Offer>,
    pub flow: Option<Flow>,
    pub command_port: Option<u16>,
    seats: Seats,
    hurries_until: GroupTime,
    trims: u8,
    key: Key,
    id: u64,

    gate: Gate,
    /// The receiver and the number of the last answer, if that was a time reply.
    replied: Option<(u64, u64)>,
    members: Members,
    start: Start,
    records: Records,
    unsaved: Option<Saving>,
    calibrator: Calibrator,
    /// When the speakers stop calling, during a walk.
    walk_until: Option<GroupTime>,
    complaints: Vec<Rejection>,
    events: Vec<Event>,
}

impl Coordinator {
    /// `id` must be random.
    pub fn new(settings: Settings, key: Key, id: u64, saved: Option<Records>) -> Self {
        let mut records = saved.unwrap_or_else(|| Records {
            group: (id >> 32) as u32,
            ..Records::default()
        });
        if !records.devices.keys().any(|name| records.is_measured(name)) {
            records.goal = settings.goal.clone();
        }
        Self {
            calibrator: Calibrator::new(id as u32, records.goal != settings.goal),
            records,
            settings,
            key,
            id,

            gate: Gate::default(),
            replied: None,
            members: Members::default(),
            start: Start::default(),
            offer: None,
            flow: None,
            command_port: None,
            seats: Seats::default(),
            hurries_until: GroupTime::default(),
            trims: 0,
            unsaved: None,
            walk_until: None,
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
        self.members
            .all()
            .all(|own| own.name() == self.settings.host)
    }

    pub fn records(&self) -> &Records {
        &self.records
    }

    /// Whether they have changed since the last call.
    pub fn take_unsaved(&mut self) -> Option<Saving> {
        self.unsaved.take()
    }

    pub fn outcome(&self) -> Outcome {
        self.records.outcome(|_| true)
    }

    /// How much later than the others the last speaker plays.
    pub fn longest_correction(&self) -> Span {
        let corrections = self
            .members
            .speakers()
            .filter_map(|own| self.records.correction(own.name()));
        corrections.map(|own| own.delay).max().unwrap_or_default()
    }

    /// Returns whether a speaker is to sound otherwise, and so should be nudged at once.
    pub fn seat(&mut self, seats: Seats, now: GroupTime) -> bool {
        let mut has_changed = false;
        for name in self.seats.changed_by(&seats) {
            has_changed = true;
            self.hurries_until = now + HASTE;
            self.records.note_change_of(name);
        }
        self.seats = seats;
        has_changed
    }

    pub fn profile(&self, name: &str) -> Option<&Profile> {
        Some(&self.members.get(name)?.status.profile)
    }

    /// That of the round that is running.
    pub fn plan(&self) -> Option<&Plan> {
        Some(&self.calibrator.job.as_ref()?.round().plan)
    }

    pub fn is_walking(&self) -> bool {
        self.walk_until.is_some()
    }

    pub fn calibrate(&mut self) {
        self.calibrator.is_requested = true;
    }

    /// Whether a calibration runs, or is about to.
    pub fn is_calibrating(&self) -> bool {
        let now = self
            .members
            .all()
            .map(|own| own.last_heard)
            .max()
            .unwrap_or_default();
        self.calibrator.is_busy()
            || self
                .calibrator
                .is_near(&self.members, &self.records, &self.settings, now)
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
        self.replied = None;
        let message = match envelope.message {
            Message::Hello { nonce } => Message::Welcome { nonce },
            Message::TimeRequest { number, is_urgent } => {
                if is_urgent {
                    self.hurries_until = now + HASTE;
                }
                self.replied = Some((sender, number));
                Message::TimeReply {
                    number,
                    arrived,
                    answered: now,
                    earlier: self.gate.departure(sender).and_then(Option::take),
                }
            }
            Message::Status(status) => {
                let heard = Heard {
                    id: sender,
                    counter,
                    address: from,
                    status,
                };
                self.take_status(heard, now)
                    .map_or_else(Message::Refused, Message::Orders)
            }
            Message::Enquiry {
                first,
                calibrate_after,
                wish,
            } => Message::Roster(self.answer(first, calibrate_after, wish, now)),
            Message::Goodbye => {
                self.members
                    .dismiss(|member| member.id == sender, &mut self.events);
                return None;
            }
            _ => return None,
        };
        // A request is answered once at most, so its counter serves for the answer.
        Some(self.seal(version, sender, counter, message, now))
    }

    /// The last answer has left at this time.
    pub fn note_departure(&mut self, left: GroupTime) {
        if let Some((receiver, number)) = self.replied.take()
            && let Some(departure) = self.gate.departure(receiver)
        {
            *departure = Some((number, left));
        }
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
        let pause = Span::from_millis(if now < self.hurries_until { 20 } else { 100 });
        let is_behind = |member: &&Member| {
            member.may_be_nudged(now - pause) && member.told != self.orders(member, now)
        };
        let behind = self.members.all().filter(is_behind);
        let mut nudges = Vec::new();
        for name in Vec::from_iter(behind.map(|member| member.name().to_owned())) {
            let Some(member) = self.members.get_mut(&name) else {
                continue;
            };
            member.last_nudge = now;
            let Member { id, address, .. } = *member;
            nudges.push((self.seal(Version::Two, id, 0, Message::Nudge, now), address));
        }
        nudges
    }

    /// How long requests may wait in the socket. The kernel notes when each came, so none is falsified.
    pub fn gathering(&self, now: GroupTime) -> Span {
        const FEW: usize = 6;
        let is_often_asked = self.members.all().len() > FEW
            || self.flow.is_some_and(|flow| flow.is_sending)
            || self.seats.any_is_sent();
        GATHERING * i64::from(is_often_asked && !self.is_busy(now))
    }

    /// Whether [`Self::poll`] should be called often.
    pub fn is_busy(&self, now: GroupTime) -> bool {
        self.calibrator.is_busy()
            || self.offer.is_none()
            || now < self.hurries_until
            || now - self.members.last_arrival <= SETTLING * 2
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

    fn take_status(&mut self, heard: Heard, now: GroupTime) -> Result<Orders, Refusal> {
        self.members
            .admit(&heard, &self.settings, now, &mut self.events)?;
        let name = heard.status.name.clone();
        let known = self.members.get(&name);
        if known.is_none_or(|member| heard.counter > member.counter) {
            match heard.status.earlier_start {
                Some(earlier) if heard.status.has_outrun => self.start.catch_up(earlier),
                Some(earlier) => self.start.adopt(earlier, now),
                None => {}
            }
            self.note_status(&heard.status, known.is_none());
            let requests = heard.status.requests;
            let before = self.members.update(heard, now, &mut self.events);
            self.calibrator.is_requested |=
                before.is_some_and(|status| status.requests != requests);
            self.make_room();
        }
        let orders = (self.members.get(&name))
            .map_or_else(Orders::default, |member| self.orders(member, now));
        if let Some(member) = self.members.get_mut(&name) {
            member.told = orders.clone();
        }
        Ok(orders)
    }

    fn mark_unsaved(&mut self, saving: Saving) {
        self.unsaved = self.unsaved.max(Some(saving));
    }

    /// Puts into the records what lasts of it.
    fn note_status(&mut self, status: &Status, has_just_joined: bool) {
        let name = &status.name;
        if (status.earlier_standing).is_some_and(|standing| self.records.adopt(name, &standing)) {
            self.mark_unsaved(Saving::Now);
        }
        if let Some(growth) =
            (status.findings).and_then(|findings| self.records.follow(name, &findings))
        {
            let name = name.clone();
            self.events.push(Event::Followed { name, growth });
            self.mark_unsaved(Saving::Sometime);
        }
        let Some(record) = self.records.devices.get_mut(name) else {
            return;
        };
        let advice = "its correction may be off until it is calibrated again";
        let measured = record.place.measure.map(|own| own.round_trip);
        let is_other_path = |old: Span| (status.round_trip - old).abs() > PATH_SLACK.max(old / 2);
        if has_just_joined && !self.settings.shared_clock && measured.is_some_and(is_other_path) {
            let text = format!("The network path to '{name}' has changed; {advice}");
            self.events.push(Event::Warning(text));
        }
        if let Some(new) = status
            .profile
            .output
            .as_ref()
            .filter(|&new| record.output.as_ref() != Some(new))
        {
            if let Some(old) = record.output.replace(new.clone()) {
                record.has_new_output = true;
                record.problem.take_if(|_| measured.is_some());
                let text = format!("'{name}' now plays through {new}, and not {old}; {advice}");
                self.events.push(Event::Warning(text));
            }
            self.mark_unsaved(Saving::Now);
        }
    }

    /// No speaker can play before the music has come, so if one would have to, all wait longer.
    fn make_room(&mut self) {
        let least = self
            .records
            .least_delay(self.members.speakers().map(Member::name));
        if least < Span::ZERO {
            self.records
                .shift_with_unmeasured(-least, self.members.speakers().map(Member::name));
            self.mark_unsaved(Saving::Sometime);
        }
    }

    fn orders(&self, member: &Member, now: GroupTime) -> Orders {
        let name = member.name();
        let job = self.calibrator.job.as_ref();
        let call = self
            .walk_until
            .and_then(|_| self.records.get(name)?.place.call);
        let seat = self.seats.get(name);
        Orders {
            start: self.start(now),
            live_latency: self.settings.live_latency,
            correction: self
                .records
                .correction(name)
                .filter(|_| member.status.profile.speaker),
            part: job.and_then(|job| job.part(member.id)),
            info: self.settings.info.clone(),
            offer: seat.map(|own| own.offer).or(self.offer),
            flow: seat.map(|own| own.flow).or(self.flow),
            sound: seat.map(|own| own.sound),
            trims: self.trims,
            listens_over_music: job.is_some_and(|job| job.listens_over_music(member.id)),
            standing: self.records.standing(name),
            brief: doubts::brief(name, &self.members, &self.records)
                .filter(|_| doubts::stands_out(name, &self.members, &self.records, &self.seats)),
            walk: call.map(|call| Walk {
                call,
                mark: call::mark(name),
                zero: GroupTime::default(),
                level: self.settings.level,
            }),
        }
    }

    fn answer(
        &mut self,
        first: u8,
        calibrate_after: Option<u32>,
        wish: Option<Wish>,
        now: GroupTime,
    ) -> Roster {
        let calibrator = &mut self.calibrator;
        if calibrate_after == Some(calibrator.count) && calibrator.job.is_none() {
            match self.walk_until {
                Some(_) => self
                    .events
                    .push(calibrator.give_up("a walk is running; end that first")),
                None => calibrator.is_requested = true,
            }
        }
        let answer = wish.map(|wish| Answer {
            refusal: self.grant(&wish, now).err().map(|why| why.to_string()),
            marks: self.records.marks(),
        });
        let mut roster = self.roster();
        let page = roster.entries.into_iter().skip(first.into());
        roster.entries = page.take(roster::PAGE).collect();
        Roster {
            first,
            answer,
            ..roster
        }
    }

    /// With all devices.
    pub fn roster(&self) -> Roster {
        let entries = roster::entries(&self.members, &self.records, &self.seats);
        Roster {
            calibrations: self.calibrator.count,
            problem: self.calibrator.problem.clone(),
            calibrating: self.calibrator.is_busy() || self.is_walking(),
            total: entries.len() as u8,
            first: 0,
            latency: self.offer.map(|_| self.settings.live_latency),
            entries,
            answer: None,
            command_port: self.command_port,
        }
    }

    pub fn grant(&mut self, wish: &Wish, now: GroupTime) -> Result<(), Refused> {
        let before = self.records.clone();
        let mut group = Group {
            members: &self.members,
            records: &mut self.records,
            settings: &self.settings,
            seats: &self.seats,
            events: &mut self.events,
            now,
        };
        let granted = granting::grant(wish, &mut self.calibrator, &mut self.walk_until, &mut group);
        self.make_room();
        if self.records != before {
            self.mark_unsaved(Saving::Now);
            if wish.delay.is_some() {
                self.trims = self.trims.wrapping_add(1);
                // A sink may hold its audio for that long, and no blink can get past it.
                self.calibrator.waits_until = now + MAX_DELAY;
                self.hurries_until = now + HASTE;
            }
        }
        granted
    }

    /// Does what is due, and returns what has happened since the last call.
    pub fn poll(&mut self, now: GroupTime) -> Vec<Event> {
        let latency = self.settings.live_latency;
        self.members
            .dismiss(|member| member.has_left(now, latency), &mut self.events);
        self.gate.forget_silent_peers(now);
        self.walk_until.take_if(|until| now > *until);
        let is_playing = |member: &Member| Some(member.status.findings?.is_playing);
        let has_music = (self.flow).map_or_else(
            || {
                self.members
                    .all()
                    .filter_map(is_playing)
                    .reduce(|a, b| a || b)
                    .unwrap_or(true)
            },
            |flow| flow.is_sending,
        );
        let mut group = Group {
            members: &self.members,
            records: &mut self.records,
            settings: &self.settings,
            seats: &self.seats,
            events: &mut self.events,
            now,
        };
        if self.walk_until.is_none() && self.calibrator.poll(has_music, &mut group) {
            self.mark_unsaved(Saving::Now);
        }
        std::mem::take(&mut self.events)
    }
}
