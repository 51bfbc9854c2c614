//! Keeps the bass and middle of a recording, at a low rate.

use std::f64::consts::PI;

use crate::dsp::{self, smooth_step};

/// The rate that recordings are thinned to, roughly.
const THIN_RATE: f64 = 6000.0;
/// Thin samples on each side that the filter for thinning reaches.
const FILTER_REACH: usize = 4;

pub struct Thinner {
    /// Samples for each thin one.
    pub factor: usize,
    taps: Vec<f32>,
}

impl Thinner {
    pub fn new(rate: u32) -> Self {
        let factor = (f64::from(rate) / THIN_RATE).round().max(1.0) as usize;
        let reach = (FILTER_REACH * factor) as f64;
        let tap = |n: usize| {
            let distance = n as f64 + 0.5 - reach;
            let angle = 0.85 * PI * distance / factor as f64;
            (angle.sin() / angle * smooth_step(1.0 - distance.abs() / reach)) as f32
        };
        let taps = (0..2 * FILTER_REACH * factor).map(tap).collect();
        Self { factor, taps }
    }

    pub fn thin<'a>(&'a self, samples: &'a [f32]) -> impl Iterator<Item = f32> + 'a {
        let parts = samples.windows(self.taps.len()).step_by(self.factor);
        parts.map(|part| dsp::dot(part, &self.taps))
    }
}
