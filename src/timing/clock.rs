//! Any other clock against the local one, such as a pipeline's.

use super::line::{Estimate, Line};
use super::time::{LocalTime, Pipeline, PipelineTime, Span, Time};
use super::tracker::Tracker;

/// A clock that shows the same time for this long is stopped, not just coarse.
const STALL: Span = Span::from_millis(30);
/// Further than this from its origin (about a year), an estimate would lose its precision.
const FAR: Span = Span::from_nanos(1 << 55);
const SETTLING_READINGS: u32 = 4;
/// From one reading to the next: while the clock is being learnt, while it is vague, and after.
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

#[derive(Clone, Debug)]
pub struct ClockTracker {
    tracker: Tracker,
    origin: PipelineTime,
    /// The last value, and when it first showed.
    last: Option<(PipelineTime, LocalTime)>,
}

impl Default for ClockTracker {
    fn default() -> Self {
        Self {
            tracker: Tracker::new(),
            origin: PipelineTime::default(),
            last: None,
        }
    }
}

impl ClockTracker {
    /// Takes in that the clock showed `time` at some moment from `before` to `after`.
    pub fn update(&mut self, before: LocalTime, time: PipelineTime, after: LocalTime) {
        match self.last {
            Some((shown, since)) if shown == time => {
                if before - since > STALL || self.estimate().is_none() {
                    self.tracker = Tracker::new();
                    return;
                }
            }
            _ => self.last = Some((time, before)),
        }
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
        if self.tracker.readings() < 8 * SETTLING_READINGS || calm < LEARNING_FOR {
            LEARNING_PAUSE
        } else if calm < VAGUE_FOR || self.tracker.estimate().uncertainty > VAGUE {
            VAGUE_PAUSE
        } else {
            CALM_PAUSE
        }
    }

    /// `None` until the clock is known, and while it stands still.
    pub fn estimate(&self) -> Option<ClockEstimate> {
        (self.tracker.readings() >= SETTLING_READINGS).then(|| ClockEstimate {
            origin: self.origin,
            since_origin: self.tracker.estimate(),
        })
    }
}
