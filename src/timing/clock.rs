//! Any other clock against the local one, such as a pipeline's.

use super::line::{Estimate, Line};
use super::time::{LocalTime, Pipeline, PipelineTime, Span, Time};
use super::tracker::Tracker;

/// A clock that shows the same time for this long, beyond its steps, has stopped.
const STALL: Span = Span::from_millis(30);
/// The largest steps that are followed.
const MAX_STEP: Span = Span::from_millis(500);
/// Two readings this close tell when a step between them came.
const CATCHING: Span = Span::from_millis(3);
/// Moves in a row from which a clock counts as stepping, and as smooth again.
const STEPS_SEEN: u32 = 2;
const GLIDES_SEEN: u32 = 12;
/// Further than this from its origin (about a year), an estimate would lose its precision.
const FAR: Span = Span::from_nanos(1 << 55);
const SETTLING_READINGS: u32 = 4;
/// From one reading to the next: at first and while a step is awaited, while the clock has stopped,
/// while it is being learnt, while it is vague, and after.
const WATCHING_PAUSE: Span = Span::from_micros(300);
const STOPPED_PAUSE: Span = Span::from_millis(2);
const LEARNING_PAUSE: Span = Span::from_millis(1);
const VAGUE_PAUSE: Span = Span::from_millis(20);
const CALM_PAUSE: Span = Span::from_millis(100);
/// Seconds after an upset for which the clock is being learnt, and counts as vague.
const LEARNING_FOR: f64 = 0.01;
const VAGUE_FOR: f64 = 2.0;
/// Seconds of uncertainty above which it counts as vague in any case.
const VAGUE: f64 = 0.5e-6;

/// A clock's time, counted from `origin` so that a date in nanoseconds keeps its precision.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ClockEstimate<Clock = Pipeline> {
    pub origin: Time<Clock>,
    pub since_origin: Estimate,
}

impl<Clock: Copy> ClockEstimate<Clock> {
    /// A clock that shows `origin` at local time zero, and ticks with the local one.
    pub fn exact(origin: Time<Clock>) -> Self {
        Self {
            origin,
            since_origin: Estimate {
                line: Line::IDENTITY,
                uncertainty: 0.0,
                slope_uncertainty: 0.0,
            },
        }
    }

    /// What it shows at a local time.
    pub fn at(&self, local: LocalTime) -> Time<Clock> {
        self.origin + Span::from_seconds(self.since_origin.line.at(local.seconds()))
    }

    /// The local time at which it shows `time`.
    pub fn when(&self, time: Time<Clock>) -> LocalTime {
        LocalTime::from_seconds(self.since_origin.line.when((time - self.origin).seconds()))
    }

    /// For where one clock serves as the other.
    pub fn same_by<Other>(self) -> ClockEstimate<Other> {
        ClockEstimate {
            origin: self.origin.same_by(),
            since_origin: self.since_origin,
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Reading {
    time: PipelineTime,
    /// When it first showed that, and when it last did.
    since: LocalTime,
    until: LocalTime,
}

#[derive(Clone, Debug)]
pub struct ClockTracker {
    tracker: Tracker,
    origin: PipelineTime,
    last: Option<Reading>,
    /// How far it moves at a time, if it moves in steps. It is then right only as it steps.
    step: Option<Span>,
    /// Moves in a row that speak against what `step` says.
    contrary_moves: u32,
    /// Whether the last reading caught a step as it happened.
    has_caught_step: bool,
}

impl Default for ClockTracker {
    fn default() -> Self {
        Self {
            tracker: Tracker::new(),
            origin: PipelineTime::default(),
            last: None,
            step: None,
            contrary_moves: 0,
            has_caught_step: false,
        }
    }
}

impl ClockTracker {
    /// Takes in that the clock showed `time` at some moment from `before` to `after`.
    pub fn update(&mut self, before: LocalTime, time: PipelineTime, after: LocalTime) {
        self.has_caught_step = false;
        if let Some(last) = self.last.as_mut().filter(|last| last.time == time) {
            last.until = before;
            let patience = match self.step {
                Some(step) => STALL + step * 2,
                None if self.tracker.readings() >= SETTLING_READINGS => STALL,
                None => Span::ZERO,
            };
            if before - last.since > patience {
                self.tracker = Tracker::new();
            }
            return;
        }
        let last = self.last.replace(Reading {
            time,
            since: before,
            until: before,
        });
        let quick = last.filter(|last| after - last.until < CATCHING);
        if let Some(last) = quick {
            self.judge_steps(&last, time);
        }
        match (self.step, quick) {
            (None, _) => self.learn(before, time, after),
            (Some(_), Some(last)) => {
                self.has_caught_step = true;
                self.learn(last.until, time, after);
            }
            (Some(_), None) => {}
        }
    }

    /// Takes in a move from `last` to `time`.
    fn judge_steps(&mut self, last: &Reading, time: PipelineTime) {
        let size = time - last.time;
        let has_stood = last.until > last.since;
        let is_step = (has_stood || size > CATCHING) && (Span::ZERO..=MAX_STEP).contains(&size);
        if is_step == self.step.is_some() {
            self.contrary_moves = 0;
            self.step = self.step.map(|_| size);
            return;
        }
        self.contrary_moves += 1;
        if self.contrary_moves == if is_step { STEPS_SEEN } else { GLIDES_SEEN } {
            self.contrary_moves = 0;
            self.step = is_step.then_some(size);
            self.tracker = Tracker::new();
        }
    }

    /// The clock reached `time` at some moment from `before` to `after`.
    fn learn(&mut self, before: LocalTime, time: PipelineTime, after: LocalTime) {
        if self.tracker.readings() == 0 || (time - self.origin).abs() > FAR {
            self.tracker = Tracker::new();
            self.origin = time;
        }
        self.tracker.update(
            before.midpoint(after).seconds(),
            (time - self.origin).seconds(),
            (after - before).seconds(),
        );
    }

    /// How long until the next reading is worth taking.
    pub fn pause(&self) -> Span {
        let calm = self.tracker.calm_for();
        let stands = self.last.is_some_and(|last| last.until > last.since);
        let has_stopped = self
            .last
            .is_some_and(|last| last.until - last.since > MAX_STEP);
        let awaits_step = stands || (self.step.is_some() && !self.has_caught_step);
        if has_stopped {
            STOPPED_PAUSE
        } else if awaits_step || self.tracker.readings() < 8 * SETTLING_READINGS {
            WATCHING_PAUSE
        } else if calm < LEARNING_FOR {
            LEARNING_PAUSE
        } else if calm < VAGUE_FOR || self.tracker.estimate().uncertainty > VAGUE {
            VAGUE_PAUSE
        } else {
            CALM_PAUSE
        }
    }

    /// `None` until the clock is known, and while it stands still.
    pub fn estimate(&self) -> Option<ClockEstimate> {
        let needed = self.step.map_or(SETTLING_READINGS, |_| 1);
        (self.tracker.readings() >= needed).then(|| ClockEstimate {
            origin: self.origin,
            since_origin: self.tracker.estimate(),
        })
    }
}
