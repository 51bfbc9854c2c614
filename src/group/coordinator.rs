//! Keeps the group's time, its start, its members and their corrections. It only ever answers.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::gate::Gate;
use super::messages::{Correction, Entry, Message, Orders, Refusal, Roster, Status};
use super::wire::{Envelope, Key, Rejection};
use super::{MAX_DEVICES, MS, SECOND};
use crate::calibration::outcome::{Goal, Outcome, Verdict};
use crate::calibration::plan::Kind;
use crate::calibration::rounds::{Calibration, Participant, Progress};

/// A member that has been silent this long has left.
const SILENCE: i64 = 2 * SECOND;
/// After this long, another run may have its name.
const NAME_HELD: i64 = 800 * MS;
/// For this long, a coordinator takes over the start time that keepers have from its last run.
const ADOPTION: i64 = 10 * SECOND;
/// How long the music is held back for that, once keepers are heard calling its last run.
const HANDOVER: i64 = 2500 * MS;
/// A calibration waits this long after the last arrival, so that its clock and card have settled.
const SETTLING: i64 = 500 * MS;
const ROSTER_PAGE: usize = 8;

#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// The name of the coordinator's own device.
    pub host: String,
    /// Zero to calibrate only on request.
    pub group_size: usize,
    pub goal: Goal,
    pub level: f32,
    pub live_latency: i64,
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
    Left {
        name: String,
    },
    /// With the speakers that are measured again because their latency did not hold.
    Round {
        kind: Kind,
        unsteady: Vec<String>,
    },
    Calibrated(Outcome),
    /// The saved corrections hold for everyone, so there is no calibration.
    Restored(Outcome),
    Warning(String),
}

struct Member {
    id: u64,
    address: SocketAddr,
    status: Status,
    /// Of that status, and when it came.
    counter: u64,
    last_heard: i64,
    /// Whether it has been through a calibration, or needs none.
    settled: bool,
}

impl Member {
    fn takes_part(&self) -> bool {
        let profile = &self.status.profile;
        profile.ready && (profile.speaker || profile.microphone)
    }
}

pub struct Coordinator {
    pub settings: Settings,
    key: Key,
    id: u64,

    gate: Gate,
    members: BTreeMap<String, Member>,
    /// When running time zero is played, and when that was decided.
    start: Option<(i64, i64)>,
    has_predecessor: bool,
    outcome: Outcome,
    calibration: Option<Calibration>,
    requested: bool,
    /// Whether the application has been told of `outcome`.
    announced: bool,
    last_arrival: i64,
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
            start: None,
            has_predecessor: false,
            calibration: None,
            requested: false,
            announced: false,
            last_arrival: 0,
            // Watchers must not take a round of this run for one of the last.
            last_round: id as u32,
            calibrations: 0,
            problem: None,
            complaints: Vec::new(),
            events: Vec::new(),
        }
    }

    /// Sets when the music starts, unless that is decided.
    pub fn begin(&mut self, start: i64, now: i64) {
        self.start.get_or_insert((start, now));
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
        arrived: i64,
        now: i64,
    ) -> Option<Vec<u8>> {
        let envelope = Envelope::open(datagram, &self.key)
            .map_err(|why| self.complain(why, from))
            .ok()?;
        let Envelope {
            sender, counter, ..
        } = envelope;
        self.has_predecessor |= ![0, self.id].contains(&envelope.receiver);
        if !self.gate.admit(&envelope, self.id, now) {
            return None;
        }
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
        Some(
            Envelope {
                sender: self.id,
                receiver: sender,
                counter,
                ticket: now,
                message,
            }
            .seal(&self.key),
        )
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
        for (name, member) in self.members.extract_if(.., |_, member| leaves(member)) {
            let participants = self
                .calibration
                .iter_mut()
                .flat_map(|calibration| &mut calibration.participants);
            participants
                .filter(|participant| participant.id == member.id)
                .for_each(|p| p.present = false);
            self.events.push(Event::Left { name });
        }
    }

    /// The correction that a device has, if its network path is still the one that was measured.
    fn correction(&self, status: &Status) -> Option<Correction> {
        let correction = self.outcome.correction(&status.name)?;
        let tolerance = 200_000 + correction.round_trip / 20;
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
        now: i64,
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
            if known.is_none_or(|member| {
                (member.address, &member.status.profile.info) != (address, &status.profile.info)
            }) {
                self.events.push(Event::Joined {
                    name: name.clone(),
                    address,
                    info: status.profile.info.clone(),
                });
            }
            if known.is_none_or(|member| !member.status.profile.ready) {
                self.last_arrival = now;
            }
            self.requested |= known.is_some_and(|member| member.status.requests != status.requests);
            if known.is_none()
                && self.outcome.correction(&name).is_some()
                && self.correction(&status).is_none()
            {
                let advice = "its correction may be off until the group is calibrated again";
                self.events.push(Event::Warning(format!(
                    "The network path to '{name}' has changed; {advice}"
                )));
            }
            let needs_none = !status.profile.speaker && !self.outcome.speakers.is_empty();
            let settled = match known {
                Some(member) if member.status.profile.ready => member.settled,
                _ => needs_none || self.correction(&status).is_some(),
            };
            if let (Some((start, decided)), Some(earlier)) = (&mut self.start, status.earlier_start)
                && now - *decided < ADOPTION
            {
                (*start, *decided) = (earlier, now - ADOPTION);
            }
            self.members.insert(
                name.clone(),
                Member {
                    id,
                    address,
                    status,
                    counter,
                    last_heard: now,
                    settled,
                },
            );
        }

        let plan = self.calibration.as_mut().map(|calibration| {
            let number = calibration
                .participants
                .iter()
                .position(|participant| participant.id == id);
            if let Some((number, report)) = number.zip(self.members[&name].status.report.as_ref()) {
                calibration.take_report(number, report);
            }
            // One that takes no part has no blink, but keeps quiet like the others.
            (
                calibration.plan.clone(),
                number.map_or(u8::MAX, |number| number as u8),
            )
        });
        Ok(Orders {
            start: self
                .start
                .filter(|(_, decided)| !self.has_predecessor || now - decided > HANDOVER)
                .map(|(start, _)| start),
            live_latency: self.settings.live_latency,
            correction: self.outcome.correction(&name),
            plan,
            info: self.settings.info.clone(),
        })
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
        };
        Roster {
            calibrations: self.calibrations,
            problem: self.problem.clone(),
            calibrating: self.calibration.is_some() || self.requested,
            total: devices.clone().count() as u8,
            first,
            entries: devices
                .skip(first.into())
                .take(ROSTER_PAGE)
                .map(entry)
                .collect(),
        }
    }

    /// Does what is due, and returns what has happened since the last call.
    pub fn poll(&mut self, now: i64) -> Vec<Event> {
        self.dismiss(|member| now - member.last_heard > SILENCE);
        self.gate.forget_silent_peers(now);
        match self
            .calibration
            .as_mut()
            .map(|calibration| (calibration.poll(now), &calibration.plan))
        {
            Some((Some(Progress::NextRound(unsteady)), plan)) => self.events.push(Event::Round {
                kind: plan.kind,
                unsteady,
            }),
            Some((Some(Progress::Finished(outcome)), plan)) => {
                (self.last_round, self.calibration) = (plan.round, None);
                self.finish(outcome);
            }
            Some((None, _)) => {}
            None if now - self.last_arrival >= SETTLING => self.consider_calibrating(now),
            None => {}
        }
        std::mem::take(&mut self.events)
    }

    fn finish(&mut self, mut outcome: Outcome) {
        (self.calibrations, self.announced) = (self.calibrations + 1, true);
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

    fn consider_calibrating(&mut self, now: i64) {
        let ready: Vec<&mut Member> = self
            .members
            .values_mut()
            .filter(|member| member.takes_part())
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
        (self.requested, self.announced) = (false, true);
        let enlist = |member: &mut Member| {
            member.settled = true;
            let Status {
                name,
                profile,
                round_trip,
                ..
            } = &member.status;
            let round_trip = if self.settings.shared_clock {
                0
            } else {
                *round_trip
            };
            let (speaker, microphone, notice) =
                (profile.speaker, profile.microphone, profile.notice);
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
