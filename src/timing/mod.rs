//! How two clocks relate, from noisy readings. The time is always handed in.

mod card;
mod clock;
mod edges;
mod follower;
mod line;
mod network;
mod pointer;
mod supply;
mod time;
mod tracker;

pub use card::{CardTracker, Dating};
pub use clock::{ClockEstimate, ClockTracker};
pub use follower::Follower;
pub use line::{Estimate, Line, Uncertainty};
pub use network::{Direction, Exchange, Finding, NetworkTracker, Urgency, deviation_within};
pub use supply::SupplyTracker;
pub use time::{Group, GroupTime, LocalTime, Pipeline, PipelineTime, Span, Time};
pub use tracker::Tracker;

/// For running times, which GStreamer counts in nanoseconds.
pub fn seconds(nanoseconds: i64) -> f64 {
    nanoseconds as f64 / 1e9
}

pub fn nanoseconds(seconds: f64) -> i64 {
    (seconds * 1e9).round() as i64
}
