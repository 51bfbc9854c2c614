//! Each channel's drift over a whole run, gathered from the analyser's messages.

use std::collections::BTreeMap;
use std::fmt;

use gstaudiosync::dsp::stats;
use serde::Serialize;

use crate::units;

/// One of the analyser's messages. Times are in nanoseconds.
pub struct Measurement {
    timestamp: u64,
    /// The reference channel with its level.
    reference: (u32, f64),
    /// Each other channel, with its drift and level if it had a pulse.
    channels: Vec<(u32, Option<(i64, f64)>)>,
}

impl fmt::Display for Measurement {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let decibels = |level: f64| format!("{:.0} dBFS", 20.0 * level.log10());
        write!(
            f,
            "{:7.1} s  {}: reference, {}",
            self.timestamp as f64 / 1e9,
            self.reference.0,
            decibels(self.reference.1)
        )?;
        self.channels
            .iter()
            .try_for_each(|(number, reading)| match reading {
                Some((drift, level)) => write!(
                    f,
                    "  {number}: {}, {}",
                    units::show(*drift as f64),
                    decibels(*level)
                ),
                None => write!(f, "  {number}: no pulse"),
            })
    }
}

#[derive(Default)]
pub struct Summary {
    pulses: usize,
    reference: u32,
    /// The timestamp of the last pulse.
    last: f64,
    /// Timestamps with drifts.
    channels: BTreeMap<u32, Vec<(f64, f64)>>,
}

impl Summary {
    /// Takes in an element message, if it is a measurement.
    pub fn add(&mut self, message: &gst::StructureRef) -> Option<Measurement> {
        let timestamp: u64 = message
            .get("timestamp")
            .ok()
            .filter(|_| message.name() == "driftmeasure")?;
        self.reference = message.get("reference-channel").ok()?;
        self.pulses += 1;
        let mut channels = Vec::new();
        self.last = timestamp as f64;
        for channel in message.get::<gst::ArrayRef>("channels").ok()?.iter() {
            let fields = channel.get::<gst::Structure>().ok()?;
            let (number, drift) = (fields.get("channel").ok()?, fields.get::<i64>("drift").ok());
            let points = self.channels.entry(number).or_default();
            points.extend(drift.map(|drift| (timestamp as f64, drift as f64)));
            channels.push((number, drift.zip(fields.get("level").ok())));
        }
        Some(Measurement {
            timestamp,
            reference: (self.reference, message.get("reference-level").ok()?),
            channels,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.pulses == 0
    }

    /// With a `limit` in nanoseconds, it also says whether each channel passes.
    pub fn report(&self, limit: Option<u64>) -> Report {
        let describe = |(&channel, points): (&u32, &Vec<(f64, f64)>)| {
            let slope = stats::slope(points);
            let mut drifts: Vec<f64> = points.iter().map(|(_, drift)| *drift).collect();
            let level: Vec<f64> = points
                .iter()
                .map(|(t, drift)| drift - t * slope.unwrap_or(0.0))
                .collect();
            let (worst, missed) = (
                drifts.iter().map(|drift| drift.abs()).reduce(f64::max),
                self.pulses - points.len(),
            );
            // The end of the audio may cut off the last window.
            let excused = usize::from(points.last().is_some_and(|(time, _)| *time < self.last));
            ChannelReport {
                channel,
                worst_ns: worst,
                pass: limit.map(|limit| {
                    worst.is_some_and(|worst| worst <= limit as f64)
                        && 10 * (missed - excused) <= self.pulses
                }),
                median_ns: stats::median(&mut drifts),
                spread_ns: stats::spread(&level),
                trend_ppm: slope.map(|slope| slope * 1e6),
                missed,
            }
        };
        let channels: Vec<ChannelReport> = self.channels.iter().map(describe).collect();
        Report {
            pulses: self.pulses,
            reference_channel: self.reference,
            max_drift_ns: limit,
            pass: channels
                .iter()
                .map(|channel| channel.pass)
                .reduce(Option::min)
                .flatten(),
            channels,
        }
    }
}

/// The field names are those of `--json`.
#[derive(Serialize)]
pub struct Report {
    pulses: usize,
    reference_channel: u32,
    max_drift_ns: Option<u64>,
    pub pass: Option<bool>,
    channels: Vec<ChannelReport>,
}

#[derive(Serialize)]
struct ChannelReport {
    channel: u32,
    median_ns: Option<f64>,
    /// Around the trend.
    spread_ns: Option<f64>,
    /// The largest drift of either sign.
    worst_ns: Option<f64>,
    trend_ppm: Option<f64>,
    missed: usize,
    pass: Option<bool>,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(
            f,
            "{} pulse{}, against channel {}",
            self.pulses,
            if self.pulses == 1 { "" } else { "s" },
            self.reference_channel
        )?;
        writeln!(
            f,
            "channel {:>15} {:>13} {:>14}  missed",
            "median", "spread", "trend"
        )?;
        for line in &self.channels {
            let time = |value: Option<f64>| value.map_or("-".to_owned(), units::show);
            let trend = line
                .trend_ppm
                .map_or("-".to_owned(), |ppm| format!("{ppm:+.3} ppm"));
            let (median, spread) = (time(line.median_ns), time(line.spread_ns));
            writeln!(
                f,
                "{:>7} {median:>15} {spread:>13} {trend:>14}  {:>6}",
                line.channel, line.missed
            )?;
        }
        for line in self.channels.iter().filter(|line| line.median_ns.is_none()) {
            writeln!(
                f,
                "Channel {} has no values: it is silent, beyond the window, or too distorted to match.",
                line.channel
            )?;
        }
        let Some(limit) = self.max_drift_ns.map(|limit| limit as f64) else {
            return Ok(());
        };
        for line in self.channels.iter().filter(|line| line.pass == Some(false)) {
            match line.worst_ns.filter(|&worst| worst > limit) {
                Some(worst) => writeln!(
                    f,
                    "FAIL: channel {} drifts by {}, more than {}",
                    line.channel,
                    units::show(worst),
                    units::show(limit)
                )?,
                None => writeln!(
                    f,
                    "FAIL: channel {} missed {} of the pulses",
                    line.channel, line.missed
                )?,
            }
        }
        if self.pass == Some(true) {
            writeln!(f, "PASS: no drift is more than {}", units::show(limit))?;
        }
        Ok(())
    }
}
