//! What the analysis of one window gives.

use std::ops::Range;

use super::config::Layout;
use super::history::History;

/// The audio around a reference peak that may be looked at.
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

    /// A channel's block powers, unless it has samples that are not numbers.
    pub fn powers(&self, channel: usize) -> Option<Vec<f32>> {
        let powers = self.history.powers(channel, self.blocks.clone());
        powers
            .iter()
            .fold(true, |all, power| all & power.is_finite())
            .then_some(powers)
    }
}

/// A pulse in a channel other than the reference.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading {
    /// Frames after the reference.
    pub drift: f64,
    pub confidence: f64,
    pub level: f32,
    pub inverted: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Measurement {
    /// The frame of the reference peak.
    pub frame: u64,
    pub reference: usize,
    pub reference_level: f32,
    /// For each channel but the reference, in input order.
    pub readings: Vec<Option<Reading>>,
}

impl Measurement {
    /// The readings with the number of their channel.
    pub fn channels(&self) -> impl Iterator<Item = (usize, Option<&Reading>)> {
        let numbers = (0..).filter(|&channel| channel != self.reference);
        numbers.zip(self.readings.iter().map(Option::as_ref))
    }
}
