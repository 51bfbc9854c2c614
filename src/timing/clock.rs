//! Any other clock against the local one, such as a pipeline's.

use super::{Estimate, Line, Tracker, nanoseconds, seconds};

/// A clock that shows the same time for this long is stopped, not just coarse.
const STALL: f64 = 0.03;
const SETTLING_READINGS: u32 = 4;

/// A clock's time, counted from `origin` so that a date in nanoseconds keeps its precision.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ClockEstimate {
    pub origin: i64,
    pub since_origin: Estimate,
}

impl ClockEstimate {
    /// A clock that shows `origin` at local time zero, and ticks with the local one.
    pub fn exact(origin: i64) -> Self {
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
    pub fn at(&self, local: f64) -> i64 {
        self.origin + nanoseconds(self.since_origin.line.at(local))
    }

    /// The local time at which it shows `time`.
    pub fn when(&self, time: i64) -> f64 {
        self.since_origin.line.when(seconds(time - self.origin))
    }
}

#[derive(Clone, Debug)]
pub struct ClockTracker {
    tracker: Tracker,
    origin: i64,
    /// The last value, and when it first showed.
    last: Option<(i64, f64)>,
}

impl Default for ClockTracker {
    fn default() -> Self {
        Self {
            tracker: Tracker::new(),
            origin: 0,
            last: None,
        }
    }
}

impl ClockTracker {
    /// Takes in that the clock showed `nanoseconds` at some time from `before` to `after`.
    pub fn update(&mut self, before: f64, nanoseconds: i64, after: f64) {
        match self.last {
            Some((shown, since)) if shown == nanoseconds => {
                if before - since > STALL || self.estimate().is_none() {
                    self.tracker = Tracker::new();
                    return;
                }
            }
            _ => self.last = Some((nanoseconds, before)),
        }
        let far = nanoseconds.abs_diff(self.origin) > 1 << 55;
        if self.tracker.readings() == 0 || far {
            (self.tracker, self.origin) = (Tracker::new(), nanoseconds);
        }
        let elapsed = seconds(nanoseconds - self.origin);
        self.tracker
            .update((before + after) / 2.0, elapsed, after - before);
    }

    /// Seconds until the next reading is worth taking: few while much is to be learnt.
    pub fn pause(&self) -> f64 {
        let calm = self.tracker.calm_for();
        if self.tracker.readings() < 8 * SETTLING_READINGS || calm < 0.01 {
            0.001
        } else if calm < 2.0 || self.tracker.estimate().uncertainty > 0.5e-6 {
            0.02
        } else {
            0.1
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
