//! How two clocks relate, from noisy readings. Times are in seconds, and always handed in.

mod card;
mod clock;
mod follower;
mod network;
mod tracker;

pub use card::CardTracker;
pub use clock::{ClockEstimate, ClockTracker};
pub use follower::Follower;
pub use network::{Exchange, NetworkTracker};
pub use tracker::Tracker;

/// One clock as a function of another.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Line {
    pub x: f64,
    pub y: f64,
    pub slope: f64,
}

impl Line {
    pub const IDENTITY: Self = Self {
        x: 0.0,
        y: 0.0,
        slope: 1.0,
    };

    pub fn at(&self, x: f64) -> f64 {
        self.y + (x - self.x) * self.slope
    }

    /// The `x` at which the line reaches `y`.
    pub fn when(&self, y: f64) -> f64 {
        self.x + (y - self.y) / self.slope
    }
}

/// A line, and how far it can be trusted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub line: Line,
    /// The standard deviation of the line at its `x`.
    pub uncertainty: f64,
    /// The standard deviation of its slope.
    pub slope_uncertainty: f64,
}

pub fn seconds(nanoseconds: i64) -> f64 {
    nanoseconds as f64 / 1e9
}

pub fn nanoseconds(seconds: f64) -> i64 {
    (seconds * 1e9).round() as i64
}
