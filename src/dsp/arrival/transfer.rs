//! What the way from a speaker to a microphone does to each frequency, as far as it is known.

use std::f64::consts::TAU;

use realfft::num_complex::{Complex32, Complex64};

use super::paths::{Band, Paths, filtered};
use super::response::{self, Peak, Response};
use crate::dsp::fft::{self, Planner};
use crate::dsp::{smooth_step, smoothed, stats};

/// Seconds that a transfer spans at least. Reverberation that lasts longer counts as noise.
const SHORTEST_SPAN: f64 = 0.25;
/// Above this, loudspeakers, codecs and rooms leave little to go by.
const HIGHEST_HERTZ: f64 = 12_000.0;
/// Loudspeakers delay the bass, so the weights rise from nothing up to here at least.
const BASS_HERTZ: f64 = 1000.0;
/// The share of the band over which the weights rise, and fall. Steep edges would give sidelobes.
const TAPER: f64 = 0.4;
/// Weights that change over fewer hertz would ring ahead of the direct sound.
const SMOOTHING_HERTZ: f64 = 1500.0;
/// A bin with this share of its neighbours' weight is half trusted.
const TRUSTED_WEIGHT: f32 = 0.02;
/// A band whose signal is this many times its noise counts in full.
const AMPLE_CLARITY: f64 = 100.0;
/// The span is this many times as long as the parts in which signal and noise are compared.
const GATES: usize = 8;
/// Each bin's gain is `cross / weight`. Kept apart, the two can be summed over several hearings.
#[derive(Clone)]
pub struct Transfer {
    pub rate: u32,
    /// Whether it was estimated from music, whose chords leave faint false paths.
    pub from_music: bool,
    pub cross: Vec<Complex32>,
    /// The inverse of the gain's variance, on any scale.
    pub weight: Vec<f32>,
}

/// For each group of `GATES` bins.
struct Bands {
    /// How clearly it was heard, from 0 to 1.
    worth: Vec<f32>,
    /// How much it should count.
    weights: Vec<f32>,
}

impl Transfer {
    /// Samples in the transform.
    pub fn size(rate: u32) -> usize {
        ((SHORTEST_SPAN * f64::from(rate)) as usize).next_power_of_two()
    }

    /// How many of its lowest bins are kept.
    pub fn bins(rate: u32) -> usize {
        let share = (HIGHEST_HERTZ / f64::from(rate)).min(0.45);
        ((share * Self::size(rate) as f64) as usize).next_multiple_of(32)
    }

    /// The part of `response` around `top`, which becomes lag zero.
    pub fn around(response: &Response, top: &Peak, rate: u32, planner: &mut Planner) -> Self {
        let size = Self::size(rate);
        let mut samples = vec![0.0; size];
        let near = top.lag.saturating_sub(size * 3 / 8)..top.lag + size / 4;
        for (lag, value) in (near.start..near.end).zip(&response.real[near.start..]) {
            samples[(size + lag - top.lag) % size] = *value;
        }
        // No recording is so clean that one hearing should outweigh all others.
        let deviation = (response.deviation as f32).max(1e-3 * top.strength);
        let weight = deviation.powi(-2);
        let bins = fft::transform(&samples, size, planner);
        // On this scale a lone path has about the gain that it had in `response`.
        let scale = 2.0 * weight * HIGHEST_HERTZ.min(0.45 * f64::from(rate)) as f32 / rate as f32;
        let cross = bins[..Self::bins(rate)].iter().map(|bin| bin * scale);
        Self {
            rate,
            from_music: false,
            cross: cross.collect(),
            weight: vec![weight; Self::bins(rate)],
        }
    }

    /// Adds `other` to the share `kept` of this.
    pub fn absorb(&mut self, kept: f32, other: &Self) {
        std::iter::zip(&mut self.cross, &other.cross)
            .for_each(|(sum, new)| *sum = *sum * kept + new);
        std::iter::zip(&mut self.weight, &other.weight)
            .for_each(|(sum, new)| *sum = *sum * kept + new);
    }

    /// Lets the bass count for less, which a room's modes and other speakers fill.
    pub fn fade_bass(&mut self) {
        let bass = self.bins_in(BASS_HERTZ);
        for (k, (cross, weight)) in std::iter::zip(&mut self.cross, &mut self.weight)
            .take(bass as usize)
            .enumerate()
        {
            let share = smooth_step(k as f64 / bass) as f32;
            *cross *= share;
            *weight *= share;
        }
    }

    /// `None` if there are none.
    pub fn sum<'a>(mut parts: impl Iterator<Item = &'a Self>) -> Option<Self> {
        let mut sum = parts.next()?.clone();
        parts.for_each(|part| sum.absorb(1.0, part));
        Some(sum)
    }

    /// Makes every path `samples` earlier, and multiplies it by `sign`.
    pub fn advance(&mut self, samples: f64, sign: f64) {
        let turn = Complex64::cis(TAU * samples / Self::size(self.rate) as f64);
        let mut phase = Complex64::from(sign);
        for bin in &mut self.cross {
            *bin *= Complex32::new(phase.re as f32, phase.im as f32);
            phase *= turn;
        }
    }

    /// How much of the response lies in sharp peaks, once each hertz is delayed by `smear` seconds
    /// more than the one below it.
    pub fn sharpness(&self, smear: f64, planner: &mut Planner) -> f64 {
        let size = Self::size(self.rate);
        let hertz_a_bin = f64::from(self.rate) / size as f64;
        let smeared: Vec<Complex32> = (self.cross.iter().enumerate())
            .map(|(k, bin)| {
                let hertz = (k as f64 - self.cross.len() as f64 / 2.0) * hertz_a_bin;
                let cycles = (smear * hertz * hertz / 2.0).fract();
                bin / self.weight[k] * Complex32::cis((-TAU * cycles) as f32)
            })
            .collect();
        let powers: Vec<f32> = (fft::envelope(&smeared, size, size, planner).iter())
            .map(|level| level * level)
            .collect();
        // What the noise and the late reverberation give is the same at any smear.
        let floor = 2.0 * powers.iter().sum::<f32>() / size as f32;
        let above = |power: &f32| f64::from(power - floor).max(0.0).powi(2);
        powers.iter().map(above).sum()
    }

    pub(super) fn bins_in(&self, hertz: f64) -> f64 {
        hertz * Self::size(self.rate) as f64 / f64::from(self.rate)
    }

    pub fn paths(&self, planner: &mut Planner) -> Paths {
        let size = Self::size(self.rate);
        let neighbours = smoothed(&self.weight, self.bins_in(100.0) as usize);
        let mut filter: Vec<f32> = std::iter::zip(&self.weight, neighbours)
            .map(|(own, near)| (own + TRUSTED_WEIGHT * near).max(1e-30).recip())
            .collect();
        let Bands { worth, weights } = self.bands(&filter, planner);
        for (group, band) in filter.chunks_mut(GATES).zip(weights) {
            group.iter_mut().for_each(|factor| *factor *= band);
        }
        let lone_path = || std::iter::zip(&filter, &self.weight).map(|(f, w)| f * w);
        let total = lone_path().sum::<f32>().max(f32::MIN_POSITIVE);
        let lone: Vec<Complex32> = lone_path().map(|gain| (gain / total).into()).collect();
        filter.iter_mut().for_each(|factor| *factor /= total);

        let bins = filtered(&self.cross, &filter);
        let before = size * 3 / 8;
        let [real, envelope] = fft::analytic(&bins, size, -(before as isize), size / 2, planner);
        Paths {
            size,
            rate: self.rate,
            from_music: self.from_music,
            response: Response {
                start: -(before as i64),
                deviation: response::noise_deviation(&envelope[size / 8..before]),
                skirt: fft::envelope(&lone, size, size / 2, planner).into(),
                real,
                envelope,
            },
            worth,
            filter,
            band: Band::of(&bins, size),
            bins,
        }
    }

    /// Lets the bands count for less that were not heard clearly in `paths`, which is of this.
    pub fn discount(&mut self, paths: &Paths) {
        let groups = self
            .cross
            .chunks_mut(GATES)
            .zip(self.weight.chunks_mut(GATES));
        for ((cross, weight), worth) in groups.zip(&paths.worth) {
            cross.iter_mut().for_each(|bin| *bin *= worth * worth);
            weight.iter_mut().for_each(|bin| *bin *= worth * worth);
        }
    }

    /// Compares signal and noise by frequency. What lies well ahead of lag zero is noise.
    fn bands(&self, inverse_weights: &[f32], planner: &mut Planner) -> Bands {
        let size = Self::size(self.rate);
        let gate = size / GATES;
        let count = self.cross.len() / GATES;
        let reach = |hertz: f64| (self.bins_in(hertz / 2.0) as usize / GATES).max(1);
        let plain = fft::synthesise(filtered(&self.cross, inverse_weights), size, planner);
        let [signal, noise] = [size, size - size / 5].map(|middle| {
            let gated = (0..gate).map(|n| {
                let edge = 2.0 * n.min(gate - n) as f32 / gate as f32;
                plain[(middle - gate / 2 + n) & (size - 1)] * edge * edge * (3.0 - 2.0 * edge)
            });
            let bins = fft::lowest_bins(gated, gate, count, planner);
            let powers: Vec<f32> = bins.iter().map(Complex32::norm_sqr).collect();
            smoothed(&powers, reach(SMOOTHING_HERTZ / 4.0))
        });

        let clarity: Vec<f64> = std::iter::zip(&signal, &noise)
            .map(|(signal, noise)| f64::from(signal / noise.max(1e-30) - 2.0).max(0.0))
            .collect();
        let good = stats::quantile(&mut clarity.clone(), 0.9).unwrap_or(0.0);
        let enough = (0.3 * good).clamp(1.0, AMPLE_CLARITY);
        let worth: Vec<f32> = clarity
            .iter()
            .map(|c| ((c + 1e-3) / (c + enough)) as f32)
            .collect();
        let typical = std::iter::zip(&worth, &signal)
            .map(|(worth, power)| worth * power)
            .sum::<f32>()
            / worth.iter().sum::<f32>().max(f32::MIN_POSITIVE);
        let wide = reach(SMOOTHING_HERTZ);
        let heard = f64::from(worth.iter().sum::<f32>());
        let bass = (self.bins_in(BASS_HERTZ) / GATES as f64).max(TAPER * heard);
        let smooth = smoothed(&smoothed(&worth, wide), wide);
        let weights = (std::iter::zip(smooth, noise).enumerate())
            .map(|(band, (worth, noise))| {
                let edges = smooth_step(band as f64 / bass)
                    * smooth_step((count - band) as f64 / (TAPER * count as f64));
                // Where nothing was played, the gain is noise of any size.
                let restraint = (0.25 * typical / noise.max(1e-30)).min(1.0).sqrt();
                worth * edges as f32 * restraint
            })
            .collect();
        Bands { worth, weights }
    }
}
