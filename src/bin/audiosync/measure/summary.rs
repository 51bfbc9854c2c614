//! Each channel's drift over a whole run, gathered from the analyser's messages.

use std::collections::BTreeMap;
use std::fmt;

use gstaudiosync::dsp::stats;

use crate::units;

/// One of the analyser's messages. Times are in nanoseconds.
pub struct Measurement {
    pub timestamp: u64,
    /// Each channel but the reference, with its drift if it had a pulse.
    pub drifts: Vec<(u32, Option<i64>)>,
}

#[derive(Default)]
pub struct Summary {
    pulses: usize,
    reference: u32,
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
        let mut drifts = Vec::new();
        for channel in message.get::<gst::ArrayRef>("channels").ok()?.iter() {
            let fields = channel.get::<gst::Structure>().ok()?;
            let (number, drift) = (fields.get("channel").ok()?, fields.get::<i64>("drift").ok());
            let points = self.channels.entry(number).or_default();
            points.extend(drift.map(|drift| (timestamp as f64, drift as f64)));
            drifts.push((number, drift));
        }
        Some(Measurement { timestamp, drifts })
    }

    pub fn is_empty(&self) -> bool {
        self.pulses == 0
    }

    pub fn report(&self) -> Report {
        let describe = |(&channel, points): (&u32, &Vec<(f64, f64)>)| {
            let slope = stats::slope(points);
            let mut drifts: Vec<f64> = points.iter().map(|(_, drift)| *drift).collect();
            let level: Vec<f64> = points
                .iter()
                .map(|(t, drift)| drift - t * slope.unwrap_or(0.0))
                .collect();
            ChannelReport {
                channel,
                median_ns: stats::median(&mut drifts),
                spread_ns: stats::spread(&level),
                trend_ppm: slope.map(|slope| slope * 1e6),
                missed: self.pulses - points.len(),
            }
        };
        Report {
            pulses: self.pulses,
            reference_channel: self.reference,
            channels: self.channels.iter().map(describe).collect(),
        }
    }
}

pub struct Report {
    pub pulses: usize,
    pub reference_channel: u32,
    pub channels: Vec<ChannelReport>,
}

pub struct ChannelReport {
    pub channel: u32,
    pub median_ns: Option<f64>,
    /// Around the trend.
    pub spread_ns: Option<f64>,
    pub trend_ppm: Option<f64>,
    pub missed: usize,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(
            f,
            "{} pulses, against channel {}",
            self.pulses, self.reference_channel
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
        Ok(())
    }
}
