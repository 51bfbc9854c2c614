//! The two frequency weightings that a template is searched with.

use std::f64::consts::{PI, TAU};
use std::sync::Arc;

use realfft::num_complex::Complex32;

use super::Template;
use crate::dsp::fft::{self, Planner};
use crate::dsp::{smooth_step, smoothed};

/// Parts of the spectrum this far below its top count as noise: clipping and aliasing live there.
const DYNAMIC_RANGE: f32 = 1e-3;
/// The spectrum is smoothed over this many independent bins before it is compared with noise.
const SMOOTHING_CELLS: usize = 4;

/// A template's spectrum, and how much of it is signal.
pub struct Spectrum {
    bins: Vec<Complex32>,
    /// Smoothed power, less the noise.
    signal: Vec<f32>,
    /// The power below which a bin is worth little.
    floor: f32,
}

impl Spectrum {
    pub fn new(template: &Template, size: usize, planner: &mut Planner) -> Self {
        let length = template.samples.len();
        let bins = fft::transform(&template.samples, size, planner);
        let powers: Vec<f32> = bins.iter().map(Complex32::norm_sqr).collect();
        let noise = template.noise * length as f64;
        let reach = (SMOOTHING_CELLS * size / length / 2).max(size / 2048);
        let mut signal = smoothed(&powers, reach);
        for power in &mut signal {
            *power = (*power - 3.0 * noise as f32).max(0.0);
        }
        let top = signal.iter().copied().fold(0.0, f32::max);
        let floor = (2.0 * noise as f32 + DYNAMIC_RANGE * top).max(f32::MIN_POSITIVE);
        Self {
            bins,
            signal,
            floor,
        }
    }

    fn size(&self) -> usize {
        2 * (self.bins.len() - 1)
    }

    /// The width of a flat spectrum that is as concentrated as this one, in cycles a sample.
    pub fn bandwidth(&self) -> f64 {
        let amplitudes: f64 = self.signal.iter().map(|&p| f64::from(p).sqrt()).sum();
        let powers: f64 = self.signal.iter().map(|&p| f64::from(p)).sum();
        amplitudes.powi(2) / powers / self.size() as f64
    }

    /// Weights each bin by its signal-to-noise ratio, which gives the most exact position.
    fn matched(&self) -> Vec<Complex32> {
        let size = self.size() as f64;
        let used = self
            .signal
            .iter()
            .rposition(|&power| power > 0.01 * self.floor);
        (0..used.unwrap_or(0))
            .map(|k| {
                // Converters disagree on what happens next to half the sampling rate.
                let to_nyquist = (0.5 - k as f64 / size) / 0.1;
                let rolloff = if to_nyquist < 1.0 {
                    smooth_step(to_nyquist) as f32
                } else {
                    1.0
                };
                self.bins[k].conj() * (rolloff * self.signal[k] / (self.signal[k] + self.floor))
            })
            .collect()
    }

    /// Turns the template's band into a Hann window, so that a loud echo has no sidelobes for a
    /// faint direct sound to hide in.
    fn tapered(&self) -> Vec<Complex32> {
        let amplitude = |k: usize| (self.signal[k] - 0.1 * self.floor).max(0.0).sqrt();
        let edge = 0.005 * (0..self.bins.len()).map(amplitude).sum::<f32>();
        let past_edge = |bins: &mut dyn Iterator<Item = usize>| {
            let mut sum = 0.0;
            bins.take_while(|&k| {
                sum += amplitude(k);
                sum < edge
            })
            .count()
        };
        let low = past_edge(&mut (0..self.bins.len()));
        let high = self.bins.len() - past_edge(&mut (0..self.bins.len()).rev());
        (0..high)
            .map(|k| {
                let across = k.saturating_sub(low) as f64 / (high - low) as f64;
                let window = (PI * across).sin().powi(2) as f32;
                self.bins[k].conj() * (window / (self.signal[k] + self.floor))
            })
            .collect()
    }

    /// Scales `weights` so that the template itself correlates to one.
    fn normalised(&self, mut weights: Vec<Complex32>) -> Vec<Complex32> {
        let response: f32 = std::iter::zip(&weights, &self.bins)
            .skip(1)
            .map(|(w, t)| (w * t).re)
            .sum();
        let scale = if response > 0.0 {
            response.recip()
        } else {
            0.0
        };
        weights.iter_mut().for_each(|weight| *weight *= scale);
        weights
    }
}

/// A template made ready for one FFT size.
pub struct Filter {
    pub size: usize,
    /// For placing a peak.
    pub matched: Vec<Complex32>,
    /// For finding peaks, where that takes other weights.
    tapered: Option<Vec<Complex32>>,
    /// The envelope that the template itself gives, by distance from its peak.
    pub skirt: Arc<[f32]>,
    /// Radians a sample.
    pub rms_frequency: f64,
    /// The deviation of the correlation in white noise of power one.
    pub noise_gain: f64,
}

impl Filter {
    pub fn new(spectrum: Spectrum, spread: bool, planner: &mut Planner) -> Self {
        let size = spectrum.size();
        let matched = spectrum.normalised(spectrum.matched());
        let tapered = spread.then(|| spectrum.normalised(spectrum.tapered()));
        let finding = tapered.as_ref().unwrap_or(&matched);

        let response: Vec<_> = std::iter::zip(finding, &spectrum.bins)
            .map(|(w, t)| w * t)
            .collect();
        let skirt = fft::envelope(&response, size, size / 2, planner).into();
        let second_moment: f64 = (std::iter::zip(&matched, &spectrum.bins).enumerate())
            .map(|(k, (w, t))| f64::from((w * t).re) * (k * k) as f64)
            .sum();
        let weight_power: f64 = finding.iter().map(|w| f64::from(w.norm_sqr())).sum();
        Self {
            size,
            skirt,
            rms_frequency: second_moment.sqrt().max(1.0) * TAU / size as f64,
            noise_gain: (weight_power * size as f64 / 2.0).sqrt(),
            matched,
            tapered,
        }
    }

    pub fn tapered(&self) -> Option<&[Complex32]> {
        self.tapered.as_deref()
    }
}
