//! One audio format's worth of a stream: frames and their times go in, rows come out.

use super::rows::Row;
use super::timeline::Timeline;
use crate::analysis::analyser::Analyser;
use crate::analysis::config::{BadConfig, Config};
use crate::analysis::history::Frames;
use crate::analysis::layout::Layout;
use crate::analysis::measurement::Finding;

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

/// A finding with its running time.
pub enum Output {
    Row(Row),
    Unpaired { timestamp: u64, channel: usize },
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
    pub fn new(config: Config, rate: u32, channels: usize, origin: i64) -> Result<Self, BadConfig> {
        Ok(Self {
            analyser: Analyser::new(Layout::new(&config, rate, channels)?, channels),
            timeline: Timeline::new(1e9 / f64::from(rate), origin),
            config,
            rate,
            channels,
        })
    }

    pub fn configure(&mut self, config: Config) -> Result<(), BadConfig> {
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

    pub fn push(&mut self, frames: Frames, stamp: &Stamp, threshold: Threshold) -> Vec<Output> {
        let step = 1e9 / f64::from(self.rate) / stamp.speed;
        let position = self.analyser.position();
        let continues = stamp
            .time
            .is_none_or(|time| self.timeline.continues(position, time));
        let mut outputs = Vec::new();
        // No distance can be measured across a hole, so the audio on each side stands alone.
        if stamp.discont || !continues || step != self.timeline.step() {
            outputs = self.finish(threshold);
            self.timeline.restart(step, self.end_time());
        }
        if let Some(time) = stamp.time {
            self.timeline
                .mark(self.analyser.position(), time, self.analyser.oldest_frame());
        }
        let findings = self
            .analyser
            .push(frames, &|frame| threshold(self.timeline.time(frame)));
        outputs.extend(self.outputs(findings));
        outputs
    }

    /// Measures what can be with the audio so far.
    pub fn finish(&mut self, threshold: Threshold) -> Vec<Output> {
        let end = self.end_time();
        let findings = self
            .analyser
            .finish(&|frame| threshold(self.timeline.time(frame)));
        let outputs = self.outputs(findings).collect();
        self.timeline.restart(self.timeline.step(), end);
        outputs
    }

    /// Drops the audio so far. Running time starts over.
    pub fn flush(&mut self) {
        self.analyser.discard();
        self.timeline.restart(self.timeline.step(), 0);
    }

    /// Pulses from before the segment have no running time, and are left out.
    fn outputs(&self, findings: Vec<Finding>) -> impl Iterator<Item = Output> {
        let time = |frame: u64| self.timeline.time(frame).try_into().ok();
        findings.into_iter().filter_map(move |finding| {
            Some(match finding {
                Finding::Measurement(measurement) => Output::Row(Row {
                    timestamp: time(measurement.frame)?,
                    rate: self.rate,
                    measurement,
                }),
                Finding::Unpaired { frame, channel } => Output::Unpaired {
                    timestamp: time(frame)?,
                    channel,
                },
            })
        })
    }
}
