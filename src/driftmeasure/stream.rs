//! One audio format's worth of a stream: frames and their times go in, rows come out.

use super::rows::Row;
use super::timeline::Timeline;
use crate::analysis::analyser::Analyser;
use crate::analysis::config::{Config, Layout};
use crate::analysis::history::Frames;
use crate::analysis::measurement::Measurement;

/// Gives `peak-threshold` at a running time.
pub type Threshold<'a> = &'a dyn Fn(i64) -> f32;

/// What a buffer says about its place in the stream.
pub struct Stamp {
    /// The running time of its first frame.
    pub time: Option<i64>,
    /// Whether it is marked as not following the one before.
    pub discont: bool,
    /// The segment's rate.
    pub speed: f64,
}

pub struct Stream {
    config: Config,
    rate: u32,
    channels: usize,
    pub analyser: Analyser,
    timeline: Timeline,
}

impl Stream {
    /// Frames without timestamps are counted from `origin`.
    pub fn new(config: Config, rate: u32, channels: usize, origin: i64) -> Result<Self, String> {
        Ok(Self {
            analyser: Analyser::new(Layout::new(&config, rate, channels)?, channels),
            timeline: Timeline::new(1e9 / f64::from(rate), origin),
            config,
            rate,
            channels,
        })
    }

    pub fn configure(&mut self, config: Config) -> Result<(), String> {
        if config != self.config {
            self.analyser
                .reconfigure(Layout::new(&config, self.rate, self.channels)?);
            self.config = config;
        }
        Ok(())
    }

    /// The running time of the next frame.
    pub fn end_time(&self) -> i64 {
        self.timeline.time(self.analyser.position())
    }

    pub fn push(&mut self, frames: Frames, stamp: &Stamp, threshold: Threshold) -> Vec<Row> {
        let step = 1e9 / f64::from(self.rate) / stamp.speed;
        let position = self.analyser.position();
        let continues = stamp
            .time
            .is_none_or(|time| self.timeline.continues(position, time));
        let mut rows = Vec::new();
        // No distance can be measured across a hole, so the audio on each side stands alone.
        if stamp.discont || !continues || step != self.timeline.step() {
            rows = self.finish(threshold);
            self.timeline.restart(step, self.end_time());
        }
        if let Some(time) = stamp.time {
            self.timeline
                .mark(self.analyser.position(), time, self.analyser.oldest_frame());
        }
        let measurements = self
            .analyser
            .push(frames, &|frame| threshold(self.timeline.time(frame)));
        rows.extend(self.rows(measurements));
        rows
    }

    /// Measures what can be with the audio so far.
    pub fn finish(&mut self, threshold: Threshold) -> Vec<Row> {
        let end = self.end_time();
        let measurements = self
            .analyser
            .finish(&|frame| threshold(self.timeline.time(frame)));
        let rows = self.rows(measurements).collect();
        self.timeline.restart(self.timeline.step(), end);
        rows
    }

    /// Drops the audio so far. Running time starts over.
    pub fn flush(&mut self) {
        self.analyser.discard();
        self.timeline.restart(self.timeline.step(), 0);
    }

    /// Pulses from before the segment have no running time, and are left out.
    fn rows(&self, measurements: Vec<Measurement>) -> impl Iterator<Item = Row> {
        measurements.into_iter().filter_map(|measurement| {
            let timestamp = self.timeline.time(measurement.frame).try_into().ok()?;
            Some(Row {
                timestamp,
                rate: self.rate,
                measurement,
            })
        })
    }
}
