//! Each channel's drift over a whole run, gathered from the analyser's messages.

mod report;
mod row;
mod steps;

use std::collections::BTreeMap;

use crate::dsp::signal::LONGEST_RUN;
use crate::dsp::stats;

pub use self::report::Report;
use self::report::{ChannelReport, Kind};
use self::row::Row;
use self::steps::Point;
use crate::report::units;

/// Nanoseconds. A smaller step may be the measurement's own.
const SMALLEST_STEP: f64 = 2e3;
const SMALLEST_STEP_IN_MUSIC: f64 = 20e3;
const SMALLEST_STEP_IN_ROOM: f64 = 400e3;
/// Once, a channel may only seem to be outside the window.
const OUTSIDE_OFTEN: usize = 2;

#[derive(Default)]
struct Channel {
    points: Vec<Point>,
    /// Pulses that had no reference pulse near them.
    unpaired: usize,
    mispaired: bool,
    /// Whether it was ever a copy of another channel, or mixed with one.
    entangled: bool,
    /// Rows in which it was found outside the window.
    outside: usize,
    /// Whether it or the reference has a room in it.
    echoes: bool,
}

pub struct Summary {
    kind: Kind,
    rows: usize,
    reference: u32,
    /// The timestamp of the last row.
    last: f64,
    channels: BTreeMap<u32, Channel>,
}

impl Summary {
    pub fn new(is_music: bool) -> Self {
        Self {
            kind: if is_music { Kind::Window } else { Kind::Pulse },
            rows: 0,
            reference: 0,
            last: 0.0,
            channels: BTreeMap::new(),
        }
    }

    /// Takes in an element message, and returns it if it is a measurement.
    pub fn add(&mut self, message: &gst::StructureRef) -> Option<Row> {
        if message.name() == "driftmeasure-unpaired" {
            self.channels
                .entry(message.get("channel").ok()?)
                .or_default()
                .unpaired += 1;
        }
        let row = Row::parse(message).filter(|_| message.name() == "driftmeasure")?;
        self.rows += 1;
        self.reference = row.reference;
        self.last = row.timestamp as f64;
        for cell in &row.cells {
            let channel = self.channels.entry(cell.channel).or_default();
            match &cell.value {
                Ok(value) => {
                    channel.points.push((self.last, value.drift as f64));
                    channel.echoes |= value.echoes;
                }
                Err(reason) if reason == "outside-window" => channel.outside += 1,
                Err(reason) if reason == "copy" || reason == "mixed" => channel.entangled = true,
                Err(reason) if reason == "mispaired" && !channel.mispaired => {
                    // It takes a few pulses to show, so the values just before are in doubt too.
                    let kept = channel.points.len().saturating_sub(LONGEST_RUN as usize);
                    channel.points.truncate(kept);
                    channel.mispaired = true;
                }
                Err(_) => {}
            }
        }
        Some(row)
    }

    pub fn is_empty(&self) -> bool {
        self.rows == 0
    }

    /// With a `limit` in nanoseconds, it also gives a verdict. `shortfalls` say which inputs ended
    /// before their stated length.
    pub fn report(&self, limit: Option<u64>, shortfalls: Vec<String>) -> Report {
        // A channel that strays out of the window has both an empty cell and an unpaired pulse.
        let beyond_own = |c: &Channel| (c.unpaired + c.points.len()).saturating_sub(self.rows);
        let reference_missed = self.channels.values().map(beyond_own).max().unwrap_or(0);
        let mut failures = Vec::new();
        // The first pulse may only have taught the analyser its shape.
        if self.kind.is_too_many(
            reference_missed.saturating_sub(1),
            self.rows + reference_missed,
        ) {
            failures.push(format!(
                "the reference, channel {}, missed {reference_missed} of {} pulses",
                self.reference,
                self.rows + reference_missed
            ));
        }
        let mut channels = Vec::new();
        for (&number, channel) in &self.channels {
            let mut report = self.describe(number, channel);
            let failure = limit.map(|limit| self.failure(channel, &report, limit as f64));
            report.pass = failure.as_ref().map(Option::is_none);
            failures.extend(
                failure
                    .flatten()
                    .map(|why| format!("channel {number} {why}")),
            );
            channels.push(report);
        }
        failures.extend(shortfalls);
        failures.retain(|_| limit.is_some());
        Report {
            kind: self.kind,
            pulses: self.rows,
            reference_channel: self.reference,
            reference_missed,
            max_drift_ns: limit,
            pass: limit.map(|_| failures.is_empty()),
            failures,
            channels,
        }
    }

    fn describe(&self, number: u32, channel: &Channel) -> ChannelReport {
        let points = &channel.points;
        let smallest_step = match self.kind {
            _ if channel.echoes => SMALLEST_STEP_IN_ROOM,
            Kind::Window => SMALLEST_STEP_IN_MUSIC,
            Kind::Pulse => SMALLEST_STEP,
        };
        let (steps, smooth) = steps::take_out(points, smallest_step);
        let slope = stats::slope(&smooth);
        let level: Vec<f64> = (smooth.iter())
            .map(|(time, drift)| drift - time * slope.unwrap_or(0.0))
            .collect();
        let mut drifts: Vec<f64> = points.iter().map(|(_, drift)| *drift).collect();
        let worst = (points.iter().rev()).max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()));
        ChannelReport {
            channel: number,
            median_ns: stats::median(&mut drifts),
            spread_ns: stats::spread(&level),
            worst: worst.map(|(_, drift)| *drift),
            worst_ns: worst.map(|(_, drift)| drift.abs()),
            worst_time_ns: worst.map(|(time, _)| *time),
            trend_ppm: slope.map(|slope| slope * 1e6),
            steps,
            missed: self.rows - points.len(),
            pass: None,
        }
    }

    /// Why a channel does not meet `limit`, if it does not.
    fn failure(&self, channel: &Channel, report: &ChannelReport, limit: f64) -> Option<String> {
        // The end of the audio may cut off the last window.
        let excused = usize::from(
            channel
                .points
                .last()
                .is_some_and(|(time, _)| *time < self.last),
        );
        if channel.mispaired {
            Some("is whole intervals early or late".to_owned())
        } else if channel.entangled {
            Some("is not a signal of its own".to_owned())
        } else if channel.outside.max(channel.unpaired.min(report.missed)) >= OUTSIDE_OFTEN {
            Some("was more than half of --window-size away".to_owned())
        } else if let Some(worst) = report.worst_ns.filter(|&worst| worst > limit) {
            let [worst, limit] = [worst, limit].map(units::show);
            Some(format!("drifts by {worst}, more than {limit}"))
        } else if self.kind.is_too_many(report.missed - excused, self.rows) {
            Some(format!("missed {} of the {}s", report.missed, self.kind))
        } else {
            None
        }
    }
}
