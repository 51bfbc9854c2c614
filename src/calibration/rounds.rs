//! Runs rounds of blinks until the result is sure.
//!
//! A quick round comes first, and is enough if all its blinks agree closely. If it leaves a speaker in
//! doubt, a slow survey looks for large latencies. Fine rounds repeat the measurement with the
//! corrections applied, until two in a row agree.

use std::collections::{BTreeMap, BTreeSet};

use super::outcome::{Correction, Distance, Goal, Outcome, Verdict};
use super::plan::{Kind, MAX_DELAY};
use super::round::{LEAD, Participant, Round};
use super::solver::{self, Latency, Observation, Pair, Solution};
use crate::dsp::{SPEED_OF_SOUND, stats};
use crate::timing::{GroupTime, Span};

const MAX_FINE_ROUNDS: u32 = 5;
/// Seconds by which two rounds may differ. It doubles with each further round, as a restless
/// network or room may allow no better; the uncertainty then says so.
const AGREEMENT: f64 = 60e-6;
/// Seconds of uncertainty, in the blinks and in each clock, up to which one round is enough.
const SURE: f64 = 15e-6;
/// Seconds by which early echoes and a sink's own error move a speaker alike in every round.
const UNSEEN_ERROR: f64 = 6e-6;
/// Seconds of uncertainty beyond which a speaker counts as not placed.
const VAGUE: f64 = 500e-6;
/// A change of this many seconds means that blinks were taken for one another.
const CONFUSED: f64 = 0.05;

pub const UNHEARD: &str =
    "no microphone heard it clearly; turn it up, move a microphone closer or quieten the room";

/// Why a calibration cannot start.
#[derive(Debug, thiserror::Error)]
pub enum Impossible {
    #[error("it takes two speakers or more")]
    TooFewSpeakers,
    #[error(
        "no device has a microphone; give one to at least one of them, or run 'audiosync calibrate --walk'"
    )]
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

/// What a round gave.
#[derive(Default)]
struct Heard {
    observations: Vec<Observation>,
    solution: Solution,
}

pub enum Progress {
    /// With the speakers whose latency did not hold, if that is why.
    NextRound(Vec<String>),
    Finished(Outcome),
}

pub struct Calibration {
    pub round: Round,
    /// Of the last round that ended.
    pub measured: Vec<Measured>,
    goal: Goal,
    previous: Heard,
    surveyed: bool,
    fine_rounds: u32,
    ever_heard: BTreeSet<usize>,
}

impl Calibration {
    /// `host` is the coordinator's own device.
    pub fn start(
        mut round: Round,
        goal: Goal,
        host: &str,
        now: GroupTime,
    ) -> Result<Self, Impossible> {
        let participants = &round.participants;
        let microphones: Vec<usize> = (0..participants.len())
            .filter(|&n| participants[n].microphone)
            .collect();
        if round.speakers().count() < 2 {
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
        round.listener = match (goal.at_listener, &goal.listener, microphones.as_slice()) {
            (false, ..) => None,
            (true, Some(name), _) => {
                Some(named(name).ok_or_else(|| Impossible::ListenerAbsent(name.clone()))?)
            }
            (true, None, &[only]) => Some(only),
            (true, None, _) => Some(named(host).ok_or(Impossible::ListenerUnnamed)?),
        };
        round.schedule(Kind::Quick, Kind::Quick, |_| Span::ZERO, now);
        Ok(Self {
            round,
            measured: Vec::new(),
            goal,
            previous: Heard::default(),
            surveyed: false,
            fine_rounds: 0,
            ever_heard: BTreeSet::new(),
        })
    }

    /// `None` while the round goes on.
    pub fn poll(&mut self, now: GroupTime) -> Option<Progress> {
        if !self.round.is_over(now) {
            return None;
        }
        let observations = self.round.observations();
        self.ever_heard
            .extend(observations.iter().map(|observation| observation.speaker));
        let mut solution = self.solve(&observations);
        let measured = |n: usize| Measured {
            name: self.round.name(n),
            hearings: observations.iter().filter(|o| o.speaker == n).count(),
            latency: (solution.latencies.get(&n)).map(|found| Span::from_seconds(found.seconds)),
        };
        self.measured = self.round.speakers().map(measured).collect();
        let kind = self.round.plan.kind;
        if kind != Kind::Survey {
            (solution.latencies).retain(|_, latency| latency.uncertainty < VAGUE);
        }
        let latest = Heard {
            observations,
            solution,
        };
        Some(match kind {
            Kind::Quick => self.after_quick(latest, now),
            Kind::Survey => {
                self.schedule_fine(delays(&latest.solution), now);
                Progress::NextRound(Vec::new())
            }
            Kind::Fine => self.after_fine(latest, now),
        })
    }

    fn after_quick(&mut self, latest: Heard, now: GroupTime) -> Progress {
        let Heard {
            observations,
            solution,
        } = &latest;
        let all_are = |holds: fn(&Latency) -> bool| {
            self.round
                .speakers()
                .all(|n| match solution.latencies.get(&n) {
                    Some(latency) => holds(latency),
                    None => is_alone(n, observations),
                })
        };
        if !all_are(|latency| latency.repeated) {
            self.schedule_survey(now);
        } else if !solution.has_misfits
            && self.clock_uncertainty() < SURE
            && all_are(|latency| latency.uncertainty < SURE)
        {
            let changes = self.round.speakers().map(|n| (n, 0.0)).collect();
            return Progress::Finished(self.conclude(solution, &changes, &[]));
        } else {
            self.repeat(latest, now);
        }
        Progress::NextRound(Vec::new())
    }

    fn after_fine(&mut self, mut latest: Heard, now: GroupTime) -> Progress {
        let changes = self.changes(&latest.solution);
        let allowed = AGREEMENT * f64::from(1 << self.fine_rounds);
        self.fine_rounds += 1;
        let mut unsteady = Vec::from_iter(self.round.speakers().filter(|n| changes[n] > allowed));
        let was_placed = |n: &usize| self.previous.solution.latencies.contains_key(n);
        if unsteady.is_empty() || self.fine_rounds == MAX_FINE_ROUNDS {
            let is_steady =
                |n: &usize| changes.contains_key(n) && !unsteady.contains(n) && was_placed(n);
            latest.observations.extend(&self.previous.observations);
            latest.observations.retain(|o| is_steady(&o.speaker));
            let solution = self.solve(&latest.observations);
            return Progress::Finished(self.conclude(&solution, &changes, &unsteady));
        }
        // The first fine round after a survey has nothing to be compared with.
        unsteady.retain(was_placed);
        let is_confused = |change: &f64| *change > CONFUSED && change.is_finite();
        if !self.surveyed && changes.values().any(is_confused) {
            self.schedule_survey(now);
        } else {
            self.repeat(latest, now);
        }
        Progress::NextRound(unsteady.into_iter().map(|n| self.round.name(n)).collect())
    }

    fn schedule_survey(&mut self, now: GroupTime) {
        self.surveyed = true;
        self.previous = Heard::default();
        // A slow speaker's last blink may still be on its way.
        let silent = (self.round.plan.blinks())
            .map(|blink| blink.time + Kind::Survey.reach() - LEAD)
            .fold(now, GroupTime::max);
        (self.round).schedule(Kind::Survey, Kind::Survey, |_| Span::ZERO, silent);
    }

    fn schedule_fine(&mut self, delays: BTreeMap<usize, Span>, now: GroupTime) {
        let widest = if self.surveyed {
            Kind::Survey
        } else {
            Kind::Quick
        };
        let delay = |n: usize| {
            delays
                .get(&n)
                .map_or(Span::ZERO, |&delay| delay.min(MAX_DELAY))
        };
        self.round.schedule(Kind::Fine, widest, delay, now);
    }

    /// Schedules a fine round, to be compared with `latest`.
    fn repeat(&mut self, latest: Heard, now: GroupTime) {
        let is_lost = |n: usize| {
            !latest.solution.latencies.contains_key(&n) && !is_alone(n, &latest.observations)
        };
        // If a speaker was lost all keep their delays, so that it is listened for where it was.
        let delays = if self.round.speakers().any(is_lost) {
            let turns = self.round.plan.speakers.iter();
            turns
                .map(|turn| (turn.speaker.into(), turn.delay))
                .collect()
        } else {
            delays(&latest.solution)
        };
        self.schedule_fine(delays, now);
        self.previous = latest;
    }

    /// Seconds, of the worst clock.
    fn clock_uncertainty(&self) -> f64 {
        let clocks = self.round.participants.iter().map(|p| p.clock_uncertainty);
        clocks.max().unwrap_or_default().seconds()
    }

    fn solve(&self, observations: &[Observation]) -> Solution {
        let given = |(a, b): Pair| {
            let names = [a, b].map(|n| self.round.participants[n].name.as_str());
            let fits =
                |given: &&Distance| given.between == names || given.between == [names[1], names[0]];
            Some(self.goal.distances.iter().find(fits)?.metres / SPEED_OF_SOUND)
        };
        // For a listener, the way through the air is part of what is to be corrected.
        solver::solve(observations, &|ends| {
            self.round.listener.map(|_| 0.0).or_else(|| given(ends))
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
        let common = |set: usize| {
            let pairs = self
                .round
                .speakers()
                .filter_map(|n| both(n).0.zip(both(n).1));
            let moves = pairs
                .filter(|(_, b)| b.set == set)
                .map(|(a, b)| b.seconds - a.seconds);
            stats::median(&mut Vec::from_iter(moves)).unwrap_or(0.0)
        };
        let clocks = self.clock_uncertainty();
        let change = |n: usize| match both(n) {
            (Some(a), Some(b)) => {
                // One lost blink can leave a flight open in one of the two. Together they settle it.
                let flight = a.flight.xor(b.flight).unwrap_or(0.0);
                let noise = [a.uncertainty, b.uncertainty, clocks, flight]
                    .into_iter()
                    .fold(0.0, f64::hypot);
                ((b.seconds - a.seconds - common(b.set)).abs() - 3.0 * noise).max(0.0)
            }
            (None, None) => 0.0,
            _ => f64::INFINITY,
        };
        self.round.speakers().map(|n| (n, change(n))).collect()
    }

    fn conclude(
        &self,
        solution: &Solution,
        changes: &BTreeMap<usize, f64>,
        unsteady: &[usize],
    ) -> Outcome {
        let delays = delays(solution);
        let verdict = |(n, participant): (usize, &Participant)| {
            let latency = solution.latencies.get(&n);
            let correction = latency.map(|latency| {
                let parts = [
                    latency.uncertainty,
                    latency.flight.unwrap_or(0.0),
                    changes[&n],
                    participant.clock_uncertainty.seconds(),
                    UNSEEN_ERROR,
                ];
                Correction {
                    delay: delays[&n],
                    uncertainty: Span::from_seconds(parts.into_iter().fold(0.0, f64::hypot)),
                    includes_flight: latency.flight.is_some() || self.round.listener.is_some(),
                    round_trip: participant.round_trip,
                }
            });
            let problem = if !participant.present {
                "it left during the calibration"
            } else if !self.ever_heard.contains(&n) {
                UNHEARD
            } else if unsteady.contains(&n) {
                "its latency did not hold still from one round to the next"
            } else {
                "no microphone heard both it and the other speakers consistently"
            };
            Verdict {
                name: participant.name.clone(),
                set: latency
                    .map(|latency| self.round.plan.round.wrapping_mul(256) | latency.set as u32),
                correction,
                problem: correction.is_none().then(|| problem.to_owned()),
            }
        };
        let distance = |(&(a, b), flight): (&Pair, &f64)| Distance {
            between: [a, b].map(|n| self.round.name(n)),
            metres: (flight * SPEED_OF_SOUND).max(0.0),
        };
        Outcome {
            goal: self.goal.clone(),
            speakers: self
                .round
                .participants
                .iter()
                .enumerate()
                .filter(|(_, p)| p.speaker)
                .map(verdict)
                .collect(),
            distances: solution.flights.iter().map(distance).collect(),
            microphones: self.round.earshots(),
        }
    }
}

/// Whether only the speaker's own microphone heard it, and twice alike. Nothing then ties it to the
/// others, and no further round will.
fn is_alone(speaker: usize, observations: &[Observation]) -> bool {
    const ALIKE: f64 = 0.02;
    let own = Vec::from_iter(
        observations
            .iter()
            .filter(|o| o.speaker == speaker || o.microphone == speaker),
    );
    let lag = |observation: &Observation| observation.heard - observation.played;
    let is_itself = |observation: &&Observation| observation.speaker == observation.microphone;
    matches!(own[..], [a, b] if a.take == b.take && (lag(a) - lag(b)).abs() < ALIKE)
        && own.iter().all(is_itself)
}

/// How long each speaker must wait for the slowest of its set.
fn delays(solution: &Solution) -> BTreeMap<usize, Span> {
    let delay = |(&n, own): (&usize, &Latency)| {
        let set = solution
            .latencies
            .values()
            .filter(|other| other.set == own.set);
        let slowest = set.map(|other| other.seconds).fold(f64::MIN, f64::max);
        (n, Span::from_seconds(slowest - own.seconds))
    };
    solution.latencies.iter().map(delay).collect()
}
