//! One round of blinks as the coordinator sees it: who takes part, and what they have reported.

use std::collections::BTreeMap;

use super::outcome::Earshot;
use super::plan::{Kind, Plan, Turn};
use super::report::Report;
use super::solver::Observation;
use crate::timing::{GroupTime, Span};

/// Time for a plan to reach everyone through a few losses, and for the music to be turned down.
pub const LEAD: Span = Span::from_millis(500);
/// How long reports are waited for after the last blink.
const GRACE: Span = Span::from_millis(1500);
/// No device gets more warning of its blinks.
const LONGEST_NOTICE: Span = Span::from_secs(10);
/// Time for the last blink to cross the air and a microphone.
const LONGEST_FLIGHT: Span = Span::from_millis(200);

#[derive(Clone, Debug)]
pub struct Participant {
    /// The run of the device that takes part.
    pub id: u64,
    pub name: String,
    /// Whether it blinks, and whether it listens.
    pub speaker: bool,
    pub microphone: bool,
    pub notice: Span,
    pub round_trip: Span,
    /// The standard deviation of its clock.
    pub clock_uncertainty: Span,
    pub present: bool,
}

pub struct Round {
    pub participants: Vec<Participant>,
    pub plan: Plan,
    /// The only microphone that counts, if there is one.
    pub listener: Option<usize>,
    reports: BTreeMap<usize, Report>,
}

impl Round {
    /// It has no blinks until it is scheduled. `last` is the number of the round before.
    pub fn new(participants: Vec<Participant>, level: f32, last: u32) -> Self {
        let start = GroupTime::default();
        Self {
            participants,
            plan: Plan::new(last, Kind::Quick, start, Vec::new(), level, Span::ZERO),
            listener: None,
            reports: BTreeMap::new(),
        }
    }

    /// Becomes the next round, with each speaker's blinks later by its `delay`. No latency is larger
    /// than a round of the kind `widest` can find.
    pub fn schedule(
        &mut self,
        kind: Kind,
        widest: Kind,
        delay: impl Fn(usize) -> Span,
        now: GroupTime,
    ) {
        let turn = |number: usize| Turn {
            speaker: number as u8,
            delay: delay(number),
        };
        let notices = self
            .participants
            .iter()
            .map(|own| own.notice + own.round_trip);
        self.plan = Plan::new(
            self.plan.round.wrapping_add(1),
            kind,
            now + LEAD + notices.max().unwrap_or_default().min(LONGEST_NOTICE),
            self.speakers().map(turn).collect(),
            self.plan.level,
            widest.reach() + LONGEST_FLIGHT,
        );
        self.reports.clear();
    }

    /// Of the device with this `id`, if it takes part.
    pub fn number_of(&self, id: u64) -> Option<usize> {
        self.participants.iter().position(|own| own.id == id)
    }

    pub fn take_report(&mut self, participant: usize, report: &Report) {
        if report.round == self.plan.round && self.is_watcher(participant) {
            self.reports.insert(participant, report.clone());
        }
    }

    fn is_watcher(&self, number: usize) -> bool {
        let participant = &self.participants[number];
        participant.microphone
            && participant.present
            && self.listener.is_none_or(|listener| listener == number)
    }

    pub fn speakers(&self) -> impl Iterator<Item = usize> {
        (0..self.participants.len())
            .filter(|&n| self.participants[n].speaker && self.participants[n].present)
    }

    pub fn name(&self, number: usize) -> String {
        self.participants[number].name.clone()
    }

    pub fn is_over(&self, now: GroupTime) -> bool {
        let is_awaited = |n: usize| self.is_watcher(n) && !self.reports.contains_key(&n);
        now >= self.plan.end + GRACE || !(0..self.participants.len()).any(is_awaited)
    }

    pub fn observations(&self) -> Vec<Observation> {
        let of_report = |(&microphone, report): (&usize, &Report)| {
            let heard = self.plan.blinks().zip(report.blinks.clone());
            let present =
                heard.filter(|(blink, _)| self.participants[usize::from(blink.speaker)].present);
            present.filter_map(move |(blink, interval)| {
                Some(Observation {
                    speaker: blink.speaker.into(),
                    microphone,
                    take: u64::from(self.plan.round) << 8 | u64::from(interval?.take),
                    played: (blink.time - self.plan.start).seconds(),
                    heard: interval?.since_first.seconds(),
                })
            })
        };
        self.reports.iter().flat_map(of_report).collect()
    }

    /// For each microphone that has reported.
    pub fn earshots(&self) -> Vec<Earshot> {
        let observations = self.observations();
        let earshot = |(&microphone, report): (&usize, &Report)| {
            let is_heard = |speaker: &usize| {
                let is_it = |o: &Observation| o.microphone == microphone && o.speaker == *speaker;
                *speaker != microphone && observations.iter().any(is_it)
            };
            Earshot {
                name: self.name(microphone),
                hears: (self.speakers().filter(is_heard).map(|n| self.name(n))).collect(),
                own_lag: report.own_lag,
                own_lead: report.own_lead,
            }
        };
        self.reports.iter().map(earshot).collect()
    }
}
