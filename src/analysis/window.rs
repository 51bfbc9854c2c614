//! The audio that a detection may look at.

use std::ops::Range;

use super::history::History;
use super::layout::Layout;
use super::measurement::{Blank, Reading};
use crate::dsp::arrival::{Arrival, Stretch};
use crate::dsp::baseline;

/// Gives `peak-threshold` at a frame.
pub type Threshold<'a> = &'a dyn Fn(u64) -> f32;

/// The audio so far.
#[derive(Clone, Copy)]
pub struct Audio<'a> {
    pub history: &'a History,
    pub layout: &'a Layout,
    pub threshold: Threshold<'a>,
    /// Whether no more will come.
    pub ended: bool,
}

impl<'a> Audio<'a> {
    /// Whether it is no use to wait any longer for the audio up to `frame`.
    pub fn reaches(&self, frame: u64) -> bool {
        self.ended || frame <= self.history.end()
    }

    /// The whole blocks of `frames` that are held, with the threshold at `peak`.
    pub fn window(&self, frames: Range<u64>, peak: u64) -> Window<'a> {
        let Self {
            history, layout, ..
        } = *self;
        let end = (frames.end / layout.block).min(history.blocks());
        let start = (frames.start / layout.block).max(history.first_block());
        Window {
            history,
            layout,
            blocks: start..end.max(start),
            threshold: (self.threshold)(peak),
        }
    }
}

/// The audio around a reference peak.
pub struct Window<'a> {
    pub history: &'a History,
    pub layout: &'a Layout,
    pub blocks: Range<u64>,
    /// Pulses below this level are ignored.
    pub threshold: f32,
}

impl Window<'_> {
    pub fn frames(&self) -> Range<u64> {
        self.blocks.start * self.layout.block..self.blocks.end * self.layout.block
    }

    /// The channels other than the reference.
    pub fn others(&self) -> impl Iterator<Item = usize> {
        (0..self.history.channels()).filter(|&channel| channel != self.layout.reference)
    }

    /// A channel's block powers, unless there are none or it has samples that are not numbers.
    pub fn powers(&self, channel: usize) -> Option<Vec<f32>> {
        let powers = self.history.powers(channel, self.blocks.clone());
        let finite = (powers.iter()).fold(true, |all, power| all & power.is_finite());
        (finite && !powers.is_empty()).then_some(powers)
    }

    /// Whether the part of `frames` that lies in the window was kept.
    pub fn holds(&self, channel: usize, frames: Range<i64>) -> bool {
        let held = self.frames();
        let inside = |frame: i64| frame.clamp(held.start as i64, held.end as i64) as u64;
        self.history
            .holds(channel, inside(frames.start)..inside(frames.end))
    }

    /// Reads `frames`. Audio outside the window counts as the nearest sample in it.
    pub fn read(&self, channel: usize, frames: Range<i64>) -> Vec<f32> {
        let held = self.frames();
        let from = frames.start.clamp(held.start as i64, held.end as i64 - 1);
        let to = frames.end.clamp(from + 1, held.end as i64);
        let mut samples = self.history.read(channel, from as u64..to as u64);
        if from > frames.start {
            let missing = (from - frames.start) as usize;
            samples.splice(..0, std::iter::repeat_n(samples[0], missing));
        }
        let last = samples[samples.len() - 1];
        samples.resize((frames.end - frames.start) as usize, last);
        samples
    }

    /// Reads `frames` without their baseline, which is the mean within `reach` of each.
    pub fn read_clean(&self, channel: usize, frames: Range<i64>, reach: u64) -> Stretch {
        let wider = frames.start - reach as i64..frames.end + reach as i64;
        Stretch {
            start: frames.start,
            samples: baseline::remove(&self.read(channel, wider), reach as usize),
        }
    }

    /// The largest excursion in the `length` frames from `start`.
    pub fn level(&self, channel: usize, start: f64, length: usize) -> f32 {
        let start = start.round() as i64;
        let mut samples = self.read(channel, start..start + length as i64);
        baseline::remove_rest(&mut samples);
        samples.iter_mut().for_each(|sample| *sample = sample.abs());
        crate::dsp::highest(&samples)
    }

    /// What `arrival` says of its channel, if it is inside the window and loud enough.
    pub fn reading(&self, arrival: &Arrival, drift: f64, level: f32) -> Result<Reading, Blank> {
        if level < self.threshold {
            return Err(Blank::NotFound);
        }
        if drift.abs() > self.layout.half_window as f64 + 0.5 {
            return Err(Blank::OutsideWindow);
        }
        Ok(Reading {
            drift,
            confidence: arrival.confidence,
            level,
            inverted: arrival.gain < 0.0,
            is_only_path: arrival.is_only_path(),
            sign: None,
        })
    }
}
