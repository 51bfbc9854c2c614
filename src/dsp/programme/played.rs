//! A piece of the programme, cut into overlapping frames and transformed.

use std::f32::consts::PI;

use realfft::num_complex::Complex32;

use crate::dsp::arrival::transfer::Transfer;
use crate::dsp::fft::{self, Planner};

/// Neighbouring bins that share a weight and a time: about 50 Hz.
pub const GROUP: usize = 16;

pub struct Frame {
    pub bins: Vec<Complex32>,
    /// For each group.
    pub powers: Vec<f32>,
    /// Samples from the middle of the piece to the middle of the frame.
    pub time: f32,
    /// The same, to where each group's sound lies within the frame.
    pub times: Vec<f32>,
}

/// What was played. One serves for any number of recordings of it.
pub struct Played {
    pub(super) rate: u32,
    pub(super) frames: Vec<Frame>,
    length: usize,
    window: Vec<f32>,
}

impl Played {
    /// Samples that should be added on each side of the stretch of interest, since the frames fade.
    pub fn margin(rate: u32) -> usize {
        Transfer::size(rate) / 4
    }

    /// # Panics
    /// If there are fewer than [`Transfer::size`] samples.
    pub fn new(samples: &[f32], rate: u32, planner: &mut Planner) -> Self {
        let size = Transfer::size(rate);
        assert!(samples.len() >= size, "a piece holds at least one frame");
        let hann = |n: usize| (PI * n as f32 / size as f32).sin().powi(2);
        let mut played = Self {
            rate,
            frames: Vec::new(),
            length: samples.len(),
            window: (0..size).map(hann).collect(),
        };
        let timed_window: Vec<f32> = (played.window.iter().enumerate())
            .map(|(n, gain)| gain * (n as f32 - size as f32 / 2.0))
            .collect();
        for start in played.starts() {
            let bins = played.spectrum(&samples[start..], &played.window, planner);
            let timed = played.spectrum(&samples[start..], &timed_window, planner);
            let powers = group_powers(&bins);
            let time = (start + size / 2) as f32 - samples.len() as f32 / 2.0;
            let moments = std::iter::zip(bins.chunks(GROUP), timed.chunks(GROUP)).map(|(x, t)| {
                let products = std::iter::zip(x, t).map(|(x, t)| (t * x.conj()).re);
                products.sum::<f32>()
            });
            let times = (moments.zip(&powers))
                .map(|(moment, power)| time + moment / power.max(f32::MIN_POSITIVE))
                .collect();
            played.frames.push(Frame {
                bins,
                powers,
                time,
                times,
            });
        }
        played
    }

    /// In samples.
    pub fn length(&self) -> usize {
        self.length
    }

    /// Where each frame starts. They overlap by half or more.
    fn starts(&self) -> impl Iterator<Item = usize> + use<> {
        let last = self.length - self.window.len();
        let hops = last.div_ceil(self.window.len() / 2);
        (0..=hops).map(move |hop| hop * last / hops.max(1))
    }

    /// The same frames of a recording of this length.
    pub(super) fn frames_of(&self, heard: &[f32], planner: &mut Planner) -> Vec<Vec<Complex32>> {
        self.starts()
            .map(|start| self.spectrum(&heard[start..], &self.window, planner))
            .collect()
    }

    fn spectrum(&self, samples: &[f32], window: &[f32], planner: &mut Planner) -> Vec<Complex32> {
        let faded: Vec<f32> = std::iter::zip(samples, window)
            .map(|(x, w)| x * w)
            .collect();
        let mut bins = fft::transform(&faded, window.len(), planner);
        bins.truncate(Transfer::bins(self.rate));
        bins
    }
}

pub fn group_powers(bins: &[Complex32]) -> Vec<f32> {
    let power = |group: &[Complex32]| group.iter().map(Complex32::norm_sqr).sum();
    bins.chunks(GROUP).map(power).collect()
}
