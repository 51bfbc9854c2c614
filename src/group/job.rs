//! One calibration from start to end: of the whole group, or of some speakers against a few neighbours.
//!
//! In a large group nobody knows where a newcomer stands. So it first blinks alone, and the
//! microphones that hear it become its neighbours.

use super::event::Event;
use super::member::Member;
use super::members::Members;
use super::merge::{self, Purpose};
use super::messages::Part;
use super::records::Records;
use super::seats::Seats;
use super::settings::Settings;
use crate::calibration::outcome::Outcome;
use crate::calibration::plan::Kind;
use crate::calibration::round::{Participant, Round};
use crate::calibration::rounds::{Calibration, Impossible, Progress, UNHEARD};
use crate::timing::{GroupTime, Span, deviation_within};

/// Settled speakers that take part at a time, and how many such lots are tried.
const NEIGHBOURS: usize = 3;
const MAX_LOTS: usize = 3;

/// What a job works with.
pub struct Group<'a> {
    pub members: &'a Members,
    pub records: &'a mut Records,
    pub settings: &'a Settings,
    pub seats: &'a Seats,
    pub events: &'a mut Vec<Event>,
    pub now: GroupTime,
}

enum Stage {
    /// The subjects blink, and all microphones listen. At first the music stays as it is.
    Calling {
        round: Round,
        over_music: bool,
    },
    Measuring(Box<Calibration>),
}

pub struct Job {
    pub purpose: Purpose,
    stage: Stage,
    /// The settled speakers that have had their turn.
    tried: Vec<String>,
}

fn participant(member: &Member, settings: &Settings) -> Participant {
    let status = &member.status;
    Participant {
        id: member.id,
        name: status.name.clone(),
        speaker: status.profile.speaker,
        microphone: status.profile.microphone,
        notice: status.profile.notice,
        round_trip: member.round_trip(settings.shared_clock),
        clock_uncertainty: deviation_within(status.clock_uncertainty),
        present: true,
    }
}

impl Group<'_> {
    /// The speakers that have a place to give, and have not been `tried`.
    fn settled(&self, purpose: &Purpose, tried: &[String]) -> Vec<&Member> {
        let is_settled = |member: &&Member| {
            let name = member.name();
            member.status.profile.speaker
                && self.records.is_measured(name)
                && !purpose.is_for(name)
                && !self.seats.is_muted(name)
                && !tried.iter().any(|own| own == name)
        };
        self.members.ready(self.now).filter(is_settled).collect()
    }

    fn has_heard(&self, microphone: &str, speaker: &str) -> bool {
        self.records
            .get(microphone)
            .is_some_and(|own| own.has_heard(speaker))
    }

    /// Whether a microphone is known to tie `name` to a subject.
    fn is_near(&self, name: &str, purpose: &Purpose) -> bool {
        let ties = |microphone: &str, subject: &str| {
            [name, subject]
                .iter()
                .all(|own| *own == microphone || self.has_heard(microphone, own))
        };
        let mut microphones = self
            .members
            .ready(self.now)
            .filter(|own| own.status.profile.microphone);
        microphones.any(|own| {
            purpose
                .subjects
                .iter()
                .any(|subject| ties(own.name(), subject))
        })
    }

    fn has_microphone(&self, purpose: &Purpose) -> bool {
        let mut subjects = self
            .members
            .ready(self.now)
            .filter(|own| purpose.is_for(own.name()));
        subjects.any(|own| own.status.profile.microphone)
    }

    /// The next few to measure the subjects against.
    fn neighbours(&self, purpose: &Purpose, tried: &[String]) -> Vec<String> {
        let goal = &self.settings.goal;
        let listener = goal.listener.as_ref().unwrap_or(&self.settings.host);
        let mut settled = self.settled(purpose, tried);
        let are_tied_already = purpose.subjects.len() > 1
            && purpose
                .subjects
                .iter()
                .all(|name| self.records.is_measured(name));
        if !goal.at_listener
            && (are_tied_already || settled.iter().any(|own| self.is_near(own.name(), purpose)))
        {
            settled.retain(|own| self.is_near(own.name(), purpose));
        }
        settled.sort_by_key(|own| (own.name() != listener, !own.status.profile.microphone));
        settled
            .iter()
            .take(NEIGHBOURS)
            .map(|own| own.name().to_owned())
            .collect()
    }

    fn announce(&mut self, round: &Round, unsteady: Vec<String>) {
        self.events.push(Event::Round {
            kind: round.plan.kind,
            speakers: round.speakers().map(|n| round.name(n)).collect(),
            unsteady,
        });
    }

    fn call(&mut self, purpose: &Purpose, over_music: bool, last_round: u32) -> Stage {
        let enlist = |member: &Member| {
            let profile = &member.status.profile;
            let is_subject = purpose.is_for(member.name());
            // An older speaker falls silent in any round.
            let listens =
                profile.microphone && (profile.is_current() || !profile.speaker || !over_music);
            (is_subject || listens).then(|| Participant {
                speaker: is_subject && profile.speaker,
                ..participant(member, self.settings)
            })
        };
        let participants = self.members.ready(self.now).filter_map(enlist).collect();
        let mut round = Round::new(participants, self.settings.level, last_round);
        round.schedule(Kind::Survey, Kind::Survey, |_| Span::ZERO, self.now);
        self.announce(&round, Vec::new());
        Stage::Calling { round, over_music }
    }

    fn measure(
        &mut self,
        purpose: &Purpose,
        tried: &mut Vec<String>,
        last_round: u32,
    ) -> Result<Stage, Impossible> {
        let neighbours = self.neighbours(purpose, tried);
        let takes_part = |member: &&Member| {
            !member.status.profile.speaker
                || purpose.is_for(member.name())
                || neighbours.iter().any(|own| own == member.name())
        };
        let members = self.members.ready(self.now).filter(takes_part);
        let participants = members.map(|own| participant(own, self.settings)).collect();
        let round = Round::new(participants, self.settings.level, last_round);
        let Settings { goal, host, .. } = self.settings;
        let calibration = Calibration::start(round, goal.clone(), host, self.now)?;
        self.announce(&calibration.round, Vec::new());
        tried.extend(neighbours);
        Ok(Stage::Measuring(Box::new(calibration)))
    }
}

impl Job {
    pub fn start(purpose: Purpose, group: &mut Group, last_round: u32) -> Result<Self, Impossible> {
        if !group
            .members
            .ready(group.now)
            .any(|own| own.status.profile.microphone)
        {
            let speakers = group.members.ready(group.now).count();
            return Err(if speakers < 2 {
                Impossible::TooFewSpeakers
            } else {
                Impossible::NoMicrophone
            });
        }
        let settled = group.settled(&purpose, &[]);
        let must_search = settled.len() > NEIGHBOURS
            && !group.settings.goal.at_listener
            && !settled
                .iter()
                .any(|own| group.is_near(own.name(), &purpose))
            && !purpose
                .subjects
                .iter()
                .all(|name| group.records.is_measured(name));
        let mut tried = Vec::new();
        let stage = match must_search {
            true => group.call(&purpose, true, last_round),
            false => group.measure(&purpose, &mut tried, last_round)?,
        };
        Ok(Self {
            purpose,
            stage,
            tried,
        })
    }

    pub fn round(&self) -> &Round {
        match &self.stage {
            Stage::Calling { round, .. } => round,
            Stage::Measuring(calibration) => &calibration.round,
        }
    }

    /// For the member with this `id`, if it takes part.
    pub fn part(&self, id: u64) -> Option<Part> {
        Some(Part {
            number: self.round().number_of(id)? as u8,
            plan: self.round().plan.clone(),
        })
    }

    /// Whether that member only listens, and leaves its music as it is.
    pub fn listens_over_music(&self, id: u64) -> bool {
        let Stage::Calling { round, over_music } = &self.stage else {
            return false;
        };
        *over_music
            && round
                .number_of(id)
                .is_some_and(|n| !round.participants[n].speaker)
    }

    /// Returns whether it has ended. What it has found is in the records by then.
    pub fn poll(&mut self, group: &mut Group) -> bool {
        let round = match &mut self.stage {
            Stage::Calling { round, .. } => round,
            Stage::Measuring(calibration) => &mut calibration.round,
        };
        take_reports(round, group);
        let last_round = round.plan.round;
        let goes_on = match &mut self.stage {
            Stage::Calling { round, .. } if !round.is_over(group.now) => return false,
            Stage::Calling { round, over_music } => {
                let is_heard = note_hearers(round, group.records, &self.purpose);
                if !is_heard && *over_music {
                    self.stage = group.call(&self.purpose, false, last_round);
                    return false;
                }
                is_heard || group.has_microphone(&self.purpose)
            }
            Stage::Measuring(calibration) => {
                let Some(progress) = calibration.poll(group.now) else {
                    return false;
                };
                group
                    .events
                    .push(Event::Measured(calibration.measured.clone()));
                let outcome = match progress {
                    Progress::NextRound(unsteady) => {
                        group.announce(&calibration.round, unsteady);
                        return false;
                    }
                    Progress::Finished(outcome) => outcome,
                };
                merge::calibration(group.records, &outcome, &self.purpose, last_round);
                self.may_find_others(&outcome, group)
            }
        };
        let next = goes_on.then(|| {
            group
                .measure(&self.purpose, &mut self.tried, last_round)
                .ok()
        });
        next.flatten().map(|stage| self.stage = stage).is_none()
    }

    /// Whether the subjects are tied to nobody yet, and their own microphones may hear speakers that
    /// have not had their turn.
    fn may_find_others(&self, outcome: &Outcome, group: &Group) -> bool {
        let sets = |of_subjects: bool| {
            let own = outcome
                .speakers
                .iter()
                .filter(move |own| self.purpose.is_for(&own.name) == of_subjects);
            own.filter_map(|verdict| verdict.set)
        };
        let is_tied = sets(true).any(|set| sets(false).any(|other| other == set));
        !is_tied
            && (1..NEIGHBOURS * MAX_LOTS).contains(&self.tried.len())
            && group.has_microphone(&self.purpose)
            && !group.neighbours(&self.purpose, &self.tried).is_empty()
    }
}

/// The round goes on without those that have fallen silent.
fn take_reports(round: &mut Round, group: &Group) {
    for number in 0..round.participants.len() {
        let participant = &mut round.participants[number];
        let member = (group.members.get(&participant.name))
            .filter(|member| member.id == participant.id && !member.is_silent(group.now));
        participant.present &= member.is_some();
        if let Some(report) = member.and_then(|member| member.status.report.as_ref()) {
            round.take_report(number, report);
        }
    }
}

/// Returns whether any microphone but the subjects' own has heard one of them.
fn note_hearers(round: &Round, records: &mut Records, purpose: &Purpose) -> bool {
    for name in purpose
        .subjects
        .iter()
        .filter(|name| !records.is_measured(name))
        .cloned()
        .collect::<Vec<_>>()
    {
        records.of(&name).problem = Some(UNHEARD.to_owned());
    }
    let mut is_heard = false;
    for earshot in round.earshots() {
        is_heard |= !earshot.hears.is_empty() && !purpose.is_for(&earshot.name);
        let record = records.of(&earshot.name);
        record.has_listened = true;
        for name in earshot.hears {
            if !record.has_heard(&name) {
                record.hears.get_or_insert_default().push(name);
            }
        }
    }
    is_heard
}
