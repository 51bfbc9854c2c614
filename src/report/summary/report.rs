//! The summary as text and as JSON.

use std::fmt;

use serde::Serialize;

use super::steps::Step;
use crate::report::units;

/// The text names this many of a channel's steps.
const NAMED_STEPS: usize = 5;

/// What a row stands for.
#[derive(Clone, Copy)]
pub enum Kind {
    Pulse,
    /// Of music.
    Window,
}

impl Kind {
    /// Whether so many missing values leave too little for a verdict. Music has its pauses.
    pub fn is_too_many(self, missed: usize, all: usize) -> bool {
        match self {
            Self::Pulse => 10 * missed > all,
            Self::Window => 2 * missed > all,
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Pulse => "pulse",
            Self::Window => "window",
        })
    }
}

/// The field names are those of `--json`.
#[derive(Serialize)]
pub struct Report {
    #[serde(skip)]
    pub(super) kind: Kind,
    pub(super) pulses: usize,
    pub(super) reference_channel: u32,
    pub(super) reference_missed: usize,
    pub(super) max_drift_ns: Option<u64>,
    pub pass: Option<bool>,
    pub(super) failures: Vec<String>,
    pub(super) channels: Vec<ChannelReport>,
}

#[derive(Serialize)]
pub struct ChannelReport {
    pub channel: u32,
    pub median_ns: Option<f64>,
    /// Around the trend, steps aside.
    pub spread_ns: Option<f64>,
    /// The drift that is furthest from zero, and its size.
    #[serde(skip)]
    pub worst: Option<f64>,
    pub worst_ns: Option<f64>,
    pub worst_time_ns: Option<f64>,
    /// Between the steps.
    pub trend_ppm: Option<f64>,
    pub steps: Vec<Step>,
    pub missed: usize,
    pub pass: Option<bool>,
}

impl Report {
    pub fn channels_without_values(&self) -> impl Iterator<Item = u32> {
        let empty = self.channels.iter().filter(|line| line.median_ns.is_none());
        empty.map(|line| line.channel)
    }
}

impl ChannelReport {
    fn write_steps(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut named = self.steps.clone();
        named.sort_by(|a, b| b.size_ns.abs().total_cmp(&a.size_ns.abs()));
        named.truncate(NAMED_STEPS);
        named.sort_by(|a, b| a.time_ns.total_cmp(&b.time_ns));
        let channel = self.channel;
        for Step { time_ns, size_ns } in &named {
            let sign = if *size_ns > 0.0 { "+" } else { "" };
            let size = units::show(*size_ns);
            writeln!(
                f,
                "Channel {channel} steps by {sign}{size} at {:.1} s.",
                time_ns / 1e9
            )?;
        }
        match self.steps.len() - named.len() {
            0 => Ok(()),
            more => writeln!(
                f,
                "Channel {channel} has smaller steps too: {more}, which --json lists."
            ),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let plural = if self.pulses == 1 { "" } else { "s" };
        let reference = self.reference_channel;
        write!(
            f,
            "{} {}{plural}, against channel {reference}",
            self.pulses, self.kind
        )?;
        if self.reference_missed > 0 {
            write!(f, ", which missed {} more", self.reference_missed)?;
        }
        writeln!(
            f,
            "\nchannel {:>15} {:>15} {:>13} {:>14}  missed",
            "median", "worst", "spread", "trend"
        )?;
        for line in &self.channels {
            let [median, worst, spread] = [line.median_ns, line.worst, line.spread_ns]
                .map(|value| value.map_or("-".to_owned(), units::show));
            let trend = (line.trend_ppm).map_or("-".to_owned(), |ppm| format!("{ppm:+.3} ppm"));
            writeln!(
                f,
                "{:>7} {median:>15} {worst:>15} {spread:>13} {trend:>14}  {:>6}",
                line.channel, line.missed
            )?;
        }
        for line in &self.channels {
            line.write_steps(f)?;
        }
        for failure in &self.failures {
            writeln!(f, "FAIL: {failure}")?;
        }
        match self.max_drift_ns.filter(|_| self.pass == Some(true)) {
            Some(limit) => writeln!(
                f,
                "PASS: no drift is more than {}",
                units::show(limit as f64)
            ),
            None => Ok(()),
        }
    }
}
