//! One stretch of a recording, correlated with a template.

use std::f64::consts::TAU;

use realfft::num_complex::{Complex32, Complex64};

use super::filter::{self, Filter};
use super::{Arrival, Detector, Planner, Stretch};
use crate::dsp::{energy, stats};

/// Noise alone passes this many deviations once in about 10⁸ independent tries.
const DETECTION_SIGMAS: f64 = 6.0;
/// Taking the wrong one of two lobes of a peak matters when they are this many seconds apart.
const HARMFUL_LOBE_DISTANCE: f64 = 200e-6;

/// A local maximum of the envelope.
#[derive(Clone, Copy, Debug)]
pub struct Peak {
    pub stretch: usize,
    /// From the start of the stretch.
    pub lag: usize,
    pub position: i64,
    /// The envelope there: one for the template itself.
    pub strength: f32,
    pub confidence: f64,
}

pub struct Correlation<'a> {
    detector: &'a Detector,
    filter: &'a Filter,
    stretch: &'a Stretch,
    noise: f64,
    matched: Vec<Complex32>,
    real: Vec<f32>,
    /// For each lag at which the whole template fits.
    pub envelope: Vec<f32>,
    /// The deviation of `real` where there is only noise.
    pub deviation: f64,
}

impl<'a> Correlation<'a> {
    pub fn new(
        detector: &'a Detector,
        filter: &'a Filter,
        stretch: &'a Stretch,
        noise: f64,
        planner: &mut Planner,
    ) -> Self {
        let bins = filter::transform(&stretch.samples, filter.size, planner);
        let weigh = |weights: &[Complex32]| -> Vec<Complex32> {
            std::iter::zip(weights, &bins).map(|(w, x)| w * x).collect()
        };
        let matched = weigh(&filter.matched);
        let tapered = filter.tapered().map(weigh);
        let [mut real, imaginary] =
            filter::analytic(tapered.as_ref().unwrap_or(&matched), filter.size, planner);
        real.truncate(stretch.samples.len() - detector.length() + 1);
        let envelope = filter::magnitudes(&real, &imaginary);

        let deviation = if detector.spread {
            // Of a Rayleigh distribution. The upper values may be reverberation.
            const LOWER_QUARTILE: f64 = 0.7585;
            let every = envelope.len().div_ceil(1024);
            let mut some: Vec<f64> = envelope.iter().step_by(every).map(|&e| e.into()).collect();
            stats::quantile(&mut some, 0.25).unwrap_or(0.0) / LOWER_QUARTILE
        } else {
            noise.sqrt() * filter.noise_gain
        };
        Self {
            detector,
            filter,
            stretch,
            noise,
            matched,
            real,
            envelope,
            deviation,
        }
    }

    /// The peaks that stand out of the noise and reach `share` of the highest, in order.
    pub fn peaks(&self, stretch: usize, share: f32) -> impl Iterator<Item = Peak> {
        let highest = self.envelope.iter().copied().fold(0.0, f32::max);
        let noise = DETECTION_SIGMAS * self.deviation;
        let least = (share * highest).max(noise as f32);
        (self.envelope.windows(3).enumerate())
            .filter(move |(_, e)| e[1] > least && e[1] > e[0] && e[1] >= e[2])
            .map(move |(before, e)| Peak {
                stretch,
                lag: before + 1,
                position: self.stretch.start + before as i64 + 1,
                strength: e[1],
                confidence: 1.0 - (noise / f64::from(e[1])).powi(2),
            })
    }

    /// Whether `peak` may be nothing but the skirt of the stronger peak `of`.
    pub fn is_sidelobe(&self, peak: &Peak, of: &Peak) -> bool {
        peak.strength < of.strength && peak.strength < 1.5 * self.skirt(peak.lag, of)
    }

    /// What the peak `of` alone adds to the envelope around `lag`.
    pub fn skirt(&self, lag: usize, of: &Peak) -> f32 {
        let distance = (self.stretch.start + lag as i64).abs_diff(of.position) as usize;
        let near = self
            .filter
            .skirt
            .iter()
            .skip(distance.saturating_sub(2))
            .take(5);
        of.strength * near.copied().fold(0.0, f32::max)
    }

    /// Samples from a peak to where its skirt has fallen by 26 dB.
    pub fn peak_width(&self) -> usize {
        self.filter
            .skirt
            .iter()
            .take_while(|&&level| level > 0.05)
            .count()
    }

    pub fn similarity(&self, peak: &Peak) -> f64 {
        let covered = &self.stretch.samples[peak.lag..][..self.detector.length()];
        let total = energy(covered);
        let signal = (total - self.noise * covered.len() as f64).max(0.1 * total);
        (self.height(peak.lag) * (self.detector.energy / signal).sqrt()).min(1.0)
    }

    /// Whether the sound starts where the template does, and no earlier.
    pub fn is_quiet_before(&self, peak: &Peak) -> bool {
        let length = self.detector.length();
        let (before, from) = self.stretch.samples.split_at(peak.lag);
        let before = &before[before.len().saturating_sub(2 * length)..];
        energy(before) - 2.0 * self.noise * (before.len() as f64) < 0.003 * energy(&from[..length])
    }

    /// The top of the envelope, which for a click lies well above the samples on either side.
    fn height(&self, lag: usize) -> f64 {
        let [before, at, after] = [lag - 1, lag, lag + 1].map(|n| f64::from(self.envelope[n]));
        at + (after - before).powi(2) / (8.0 * (2.0 * at - before - after)).max(f64::MIN_POSITIVE)
    }

    /// Places a peak between the samples. `None` if it is unclear which of its lobes is the middle.
    pub fn refine(&self, peak: &Peak) -> Option<Arrival> {
        let period = TAU / self.filter.rms_frequency;
        let reach = (0.6 * period).ceil() as usize + 1;
        let near =
            peak.lag.saturating_sub(reach).max(1)..(peak.lag + reach).min(self.real.len() - 1);
        let mut lobes: Vec<(usize, f64)> = near
            .filter_map(|n| {
                let sign = self.real[n].signum();
                let [before, at, after] = [n - 1, n, n + 1].map(|n| f64::from(sign * self.real[n]));
                let rise = (after - before).powi(2) / (8.0 * (2.0 * at - before - after));
                (at > before && at >= after).then_some((n, at + rise))
            })
            .collect();
        lobes.sort_by(|a, b| b.1.total_cmp(&a.1));
        let &(lag, height) = lobes.first()?;
        if let Some(&(rival, rival_height)) = lobes.get(1) {
            // Lobes of a narrow-band peak share most of their noise.
            let distance = lag.abs_diff(rival);
            let shared = f64::from(*self.filter.skirt.get(distance).unwrap_or(&0.0)).min(1.0);
            let unclear = 3.0 * self.deviation * (2.0 - 2.0 * shared).sqrt();
            let seconds = distance as f64 / f64::from(self.detector.template.rate);
            // A speaker that rings moves the weight from one lobe to the next.
            let likeness = self.similarity(peak) * height / self.height(peak.lag);
            let coloured =
                rival_height > 0.7 * height && likeness < 0.98 - 3.0 * self.deviation / height;
            if seconds > HARMFUL_LOBE_DISTANCE
                && (height - rival_height < unclear || (coloured && !self.detector.spread))
            {
                return None;
            }
        }

        let climb = |lag: usize| {
            let [before, at, after] = [lag - 1, lag, lag + 1].map(|n| f64::from(self.real[n]));
            let vertex = 0.5 * (after - before) / (2.0 * at - before - after);
            self.climb(lag as f64 + vertex, at.signum(), period)
        };
        let similarity = self.similarity(peak);
        // The tapered weights trust distortion as much as signal. Without echoes, the matched
        // ones are the better judge of the lobes.
        let rivals = if self.detector.spread && similarity > 0.8 {
            3
        } else {
            1
        };
        let (position, gain) = (lobes.iter().take(rivals))
            .map(|&(lag, _)| climb(lag))
            .max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()))?;
        let own_noise = self.detector.template.noise.sqrt() * self.filter.noise_gain;
        Some(Arrival {
            position: self.stretch.start as f64 + position,
            uncertainty: (self.deviation / gain).hypot(own_noise) / self.filter.rms_frequency,
            gain,
            similarity,
            confidence: peak.confidence
                * if self.detector.spread {
                    1.0
                } else {
                    similarity
                },
        })
    }

    /// Newton's method on the correlation as a continuous function. Returns position and value.
    fn climb(&self, mut position: f64, sign: f64, period: f64) -> (f64, f64) {
        let bin_step = TAU / self.filter.size as f64;
        let mut value = 0.0;
        for _ in 0..12 {
            let turn = Complex64::cis(bin_step * position);
            let (mut phase, mut slope, mut curvature) = (turn, 0.0, 0.0);
            value = 0.0;
            for (k, bin) in self.matched.iter().enumerate().skip(1) {
                let term = Complex64::new(bin.re.into(), bin.im.into()) * phase;
                let frequency = bin_step * k as f64;
                value += term.re;
                slope -= frequency * term.im;
                curvature += frequency * frequency * term.re;
                phase *= turn;
            }
            let step = sign * slope / (sign * curvature).max(f64::MIN_POSITIVE);
            position += step.clamp(-period / 8.0, period / 8.0);
            // Convergence is cubic at a symmetric peak, so what is left is far smaller.
            if step.abs() < 2e-3 * period {
                break;
            }
        }
        (position, value)
    }
}
