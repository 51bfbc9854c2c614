//! Runs rounds of blinks until two in a row agree.
//!
//! A quick round comes first. Only if that leaves a speaker in doubt does a slow survey look for
//! large latencies. Fine rounds then repeat the measurement with the corrections applied.

use std::collections::{BTreeMap, BTreeSet};

use super::outcome::{Correction, Distance, Goal, Outcome, Verdict};
use super::plan::{Kind, MAX_DELAY, Plan, Turn};
use super::report::Report;
use super::solver::{self, Observation, Pair, Solution};
use crate::dsp::{SPEED_OF_SOUND, stats};
use crate::timing::{GroupTime, Span};

/// Time for a plan to reach everyone through a few losses, and for the music to fade.
const LEAD: Span = Span::from_millis(500);
/// How long reports are waited for after the last blink.
const GRACE: Span = Span::from_millis(1500);
/// No device gets more warning of its blinks.
const LONGEST_NOTICE: Span = Span::from_secs(10);
/// Time for the last blink to cross the air and a microphone.
const LONGEST_FLIGHT: Span = Span::from_millis(200);
const MAX_FINE_ROUNDS: u32 = 5;
/// Seconds by which two rounds may differ. It doubles with each further round, as a restless
/// network or room may allow no better; the uncertainty then says so.
const AGREEMENT: f64 = 60e-6;
/// Seconds of uncertainty beyond which a speaker counts as not placed.
const VAGUE: f64 = 500e-6;
/// A change of this many seconds means that blinks were taken for one another.
const CONFUSED: f64 = 0.05;

#[derive(Clone, Debug)]
pub struct Participant {
    /// The run of the device that takes part.
    pub id: u64,
    pub name: String,
    pub speaker: bool,
    pub microphone: bool,
    pub notice: Span,
    pub round_trip: Span,
    pub clock_uncertainty: Span,
    pub present: bool,
}

/// Why a calibration cannot start.
#[derive(Debug, thiserror::Error)]
pub enum Impossible {
    #[error("it takes two speakers or more")]
    TooFewSpeakers,
    #[error("no device has a microphone; give one to at least one of them")]
    NoMicrophone,
    #[error("the listener '{0}' has not joined with a microphone")]
    ListenerAbsent(String),
    #[error("there are several microphones; name one as the listener")]
    ListenerUnnamed,
}

/// What one round showed of a speaker.
#[derive(Clone, Debug, PartialEq)]
pub struct Measured {
    pub name: String,
    /// How often a microphone heard one of its blinks.
    pub hearings: usize,
    /// Against one of the speakers.
    pub latency: Option<Span>,
}

/// The round before this one.
#[derive(Default)]
struct Previous {
    observations: Vec<Observation>,
    solution: Solution,
}

pub enum Progress {
    /// With the speakers whose latency did not hold, if that is why.
    NextRound(Vec<String>),
    Finished(Outcome),
}

pub struct Calibration {
    pub participants: Vec<Participant>,
    pub plan: Plan,
    /// Of the last round that ended.
    pub measured: Vec<Measured>,
    goal: Goal,
    /// The only microphone that counts, if there is one.
    listener: Option<usize>,
    reports: BTreeMap<usize, Report>,
    previous: Previous,
    surveyed: bool,
    fine_rounds: u32,
    ever_heard: BTreeSet<usize>,
}

impl Calibration {
    /// `host` is the coordinator's own device.
    pub fn start(
        participants: Vec<Participant>,
        goal: Goal,
        host: &str,
        level: f32,
        round: u32,
        now: GroupTime,
    ) -> Result<Self, Impossible> {
        let microphones: Vec<usize> = (0..participants.len())
            .filter(|&n| participants[n].microphone)
            .collect();
        if participants
            .iter()
            .filter(|participant| participant.speaker)
            .count()
            < 2
        {
            return Err(Impossible::TooFewSpeakers);
        }
        if microphones.is_empty() {
            return Err(Impossible::NoMicrophone);
        }
        let named = |name: &str| {
            microphones
                .iter()
                .copied()
                .find(|&n| participants[n].name == name)
        };
        let listener = match (goal.at_listener, &goal.listener, microphones.as_slice()) {
            (false, ..) => None,
            (true, Some(name), _) => {
                Some(named(name).ok_or_else(|| Impossible::ListenerAbsent(name.clone()))?)
            }
            (true, None, &[only]) => Some(only),
            (true, None, _) => Some(named(host).ok_or(Impossible::ListenerUnnamed)?),
        };
        let mut calibration = Self {
            plan: Plan::new(round, Kind::Quick, now, Vec::new(), level, Span::ZERO),
            participants,
            measured: Vec::new(),
            goal,
            listener,
            reports: BTreeMap::new(),
            previous: Default::default(),
            surveyed: false,
            fine_rounds: 0,
            ever_heard: BTreeSet::new(),
        };
        calibration.schedule(Kind::Quick, &Solution::default(), now);
        Ok(calibration)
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

    fn speakers(&self) -> impl Iterator<Item = usize> {
        (0..self.participants.len())
            .filter(|&n| self.participants[n].speaker && self.participants[n].present)
    }

    fn schedule(&mut self, kind: Kind, known: &Solution, now: GroupTime) {
        let delays = delays(known);
        let delay = |speaker: usize| {
            delays
                .get(&speaker)
                .map_or(Span::ZERO, |&delay| delay.min(MAX_DELAY))
        };
        let speakers = self
            .speakers()
            .map(|n| Turn {
                speaker: n as u8,
                delay: delay(n),
            })
            .collect();
        let notice = self
            .participants
            .iter()
            .map(|p| p.notice + p.round_trip)
            .max()
            .unwrap_or_default();
        let longest = if self.surveyed {
            Kind::Survey
        } else {
            Kind::Quick
        }
        .reach()
            + LONGEST_FLIGHT;
        let start = now + LEAD + notice.min(LONGEST_NOTICE);
        self.plan = Plan::new(
            self.plan.round.wrapping_add(1),
            kind,
            start,
            speakers,
            self.plan.level,
            longest,
        );
        self.reports.clear();
    }

    /// `None` while the round goes on.
    pub fn poll(&mut self, now: GroupTime) -> Option<Progress> {
        let awaited = (0..self.participants.len())
            .any(|n| self.is_watcher(n) && !self.reports.contains_key(&n));
        if awaited && now < self.plan.end + GRACE {
            return None;
        }
        let observations = self.observations();
        self.ever_heard
            .extend(observations.iter().map(|observation| observation.speaker));
        let mut solution = self.solve(&observations);
        let measured = |n: usize| Measured {
            name: self.participants[n].name.clone(),
            hearings: observations.iter().filter(|o| o.speaker == n).count(),
            latency: (solution.latencies.get(&n)).map(|found| Span::from_seconds(found.seconds)),
        };
        self.measured = self.speakers().map(measured).collect();
        if self.plan.kind == Kind::Survey {
            self.schedule(Kind::Fine, &solution, now);
            return Some(Progress::NextRound(Vec::new()));
        }
        solution
            .latencies
            .retain(|_, latency| latency.uncertainty < VAGUE);

        let mut unsteady = Vec::new();
        let confused;
        if self.plan.kind == Kind::Quick {
            confused = !self.speakers().all(|n| {
                solution
                    .latencies
                    .get(&n)
                    .is_some_and(|latency| latency.repeated)
            });
        } else {
            let changes = self.changes(&solution);
            let allowed = AGREEMENT * f64::from(1 << self.fine_rounds);
            self.fine_rounds += 1;
            unsteady = changes
                .iter()
                .filter(|(_, change)| **change > allowed)
                .map(|(&n, _)| n)
                .collect();
            if unsteady.is_empty() || self.fine_rounds == MAX_FINE_ROUNDS {
                return Some(Progress::Finished(self.conclude(
                    observations,
                    &changes,
                    &unsteady,
                )));
            }
            confused = changes
                .values()
                .any(|&change| change > CONFUSED && change.is_finite());
            // The first fine round after a survey has nothing to be compared with.
            unsteady.retain(|n| self.previous.solution.latencies.contains_key(n));
        }

        if confused && !self.surveyed {
            self.surveyed = true;
            self.previous = Default::default();
            // A slow speaker's last blink may still be on its way.
            let silent = self
                .plan
                .blinks()
                .map(|blink| blink.time + Kind::Survey.reach() - LEAD)
                .fold(now, GroupTime::max);
            self.schedule(Kind::Survey, &Solution::default(), silent);
        } else {
            // A speaker that was lost keeps its delay, so that it is listened for where it was.
            let lost_one = self
                .speakers()
                .any(|n| !solution.latencies.contains_key(&n));
            let last = self.plan.speakers.clone();
            self.schedule(Kind::Fine, &solution, now);
            if lost_one {
                self.plan.speakers.iter_mut().for_each(|own| {
                    *own = *last
                        .iter()
                        .find(|l| l.speaker == own.speaker)
                        .unwrap_or(own)
                });
            }
            self.previous = Previous {
                observations,
                solution,
            };
        }
        Some(Progress::NextRound(
            unsteady
                .into_iter()
                .map(|n| self.participants[n].name.clone())
                .collect(),
        ))
    }

    fn observations(&self) -> Vec<Observation> {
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

    fn solve(&self, observations: &[Observation]) -> Solution {
        let given = |(a, b): Pair| {
            let names = [a, b].map(|n| self.participants[n].name.as_str());
            let fits =
                |given: &&Distance| given.between == names || given.between == [names[1], names[0]];
            Some(self.goal.distances.iter().find(fits)?.metres / SPEED_OF_SOUND)
        };
        // For a listener, the way through the air is part of what is to be corrected.
        solver::solve(observations, &|ends| {
            self.listener.map(|_| 0.0).or_else(|| given(ends))
        })
    }

    /// Seconds by which each speaker has moved against the others since the round before, beyond
    /// what noise explains. Infinite for one that was placed in only one of the two.
    fn changes(&self, solution: &Solution) -> BTreeMap<usize, f64> {
        let both = |n: usize| {
            (
                self.previous.solution.latencies.get(&n),
                solution.latencies.get(&n),
            )
        };
        let mut moves: Vec<f64> = self
            .speakers()
            .filter_map(|n| both(n).0.zip(both(n).1))
            .map(|(a, b)| b.seconds - a.seconds)
            .collect();
        let common = stats::median(&mut moves).unwrap_or(0.0);
        let clocks = self.participants.iter().map(|p| p.clock_uncertainty);
        let clocks = clocks.max().unwrap_or_default().seconds();
        let change = |n: usize| match both(n) {
            (Some(a), Some(b)) => {
                let noise = a.uncertainty.hypot(b.uncertainty).hypot(clocks);
                ((b.seconds - a.seconds - common).abs() - 3.0 * noise).max(0.0)
            }
            (None, None) => 0.0,
            _ => f64::INFINITY,
        };
        self.speakers().map(|n| (n, change(n))).collect()
    }

    fn conclude(
        &self,
        mut observations: Vec<Observation>,
        changes: &BTreeMap<usize, f64>,
        unsteady: &[usize],
    ) -> Outcome {
        observations.extend(&self.previous.observations);
        let steady = |n: &usize| {
            changes.contains_key(n)
                && !unsteady.contains(n)
                && self.previous.solution.latencies.contains_key(n)
        };
        observations.retain(|observation| steady(&observation.speaker));
        let solution = self.solve(&observations);
        let delays = delays(&solution);

        let verdict = |(n, participant): (usize, &Participant)| {
            let correction = solution.latencies.get(&n).map(|latency| Correction {
                delay: delays[&n],
                uncertainty: Span::from_seconds(
                    latency
                        .uncertainty
                        .hypot(changes[&n])
                        .hypot(participant.clock_uncertainty.seconds()),
                ),
                includes_flight: latency.includes_flight || self.listener.is_some(),
                round_trip: participant.round_trip,
            });
            let problem = if !participant.present {
                "it left during the calibration"
            } else if !self.ever_heard.contains(&n) {
                "no microphone heard it clearly; turn it up, move a microphone closer or quieten the room"
            } else if unsteady.contains(&n) {
                "its latency did not hold still from one round to the next"
            } else {
                "no microphone heard both it and the other speakers consistently"
            };
            Verdict {
                name: participant.name.clone(),
                correction,
                problem: correction.is_none().then(|| problem.to_owned()),
            }
        };
        let distance = |(&(a, b), flight): (&Pair, &f64)| Distance {
            between: [a, b].map(|n| self.participants[n].name.clone()),
            metres: (flight * SPEED_OF_SOUND).max(0.0),
        };
        Outcome {
            goal: self.goal.clone(),
            speakers: self
                .participants
                .iter()
                .enumerate()
                .filter(|(_, p)| p.speaker)
                .map(verdict)
                .collect(),
            distances: solution.flights.iter().map(distance).collect(),
        }
    }
}

/// How long each speaker must wait for the slowest.
fn delays(solution: &Solution) -> BTreeMap<usize, Span> {
    let slowest = solution
        .latencies
        .values()
        .map(|latency| latency.seconds)
        .fold(f64::MIN, f64::max);
    solution
        .latencies
        .iter()
        .map(|(&n, latency)| (n, Span::from_seconds(slowest - latency.seconds)))
        .collect()
}
