//! One stretch of a recording, correlated with a template.

use std::f64::consts::TAU;

use realfft::num_complex::{Complex32, Complex64};

use super::filter::Filter;
use super::response::{self, Peak, Response};
use super::{Arrival, Detector, Stretch};
use crate::dsp::fft::{self, Planner};
use crate::dsp::{Vertex, energy};

/// Taking the wrong one of two lobes of a peak matters when they are this many seconds apart.
const HARMFUL_LOBE_DISTANCE: f64 = 200e-6;

pub struct Correlation<'a> {
    detector: &'a Detector,
    filter: &'a Filter,
    stretch: &'a Stretch,
    noise: f64,
    matched: Vec<Complex32>,
    /// For each lag at which the whole template fits.
    pub response: Response,
}

impl<'a> Correlation<'a> {
    pub fn new(
        detector: &'a Detector,
        filter: &'a Filter,
        stretch: &'a Stretch,
        noise: f64,
        planner: &mut Planner,
    ) -> Self {
        let bins = fft::transform(&stretch.samples, filter.size, planner);
        let weigh = |weights: &[Complex32]| -> Vec<Complex32> {
            std::iter::zip(weights, &bins).map(|(w, x)| w * x).collect()
        };
        let matched = weigh(&filter.matched);
        let tapered = filter.tapered().map(weigh);
        let [mut real, imaginary] =
            fft::analytic(tapered.as_ref().unwrap_or(&matched), filter.size, planner);
        real.truncate(stretch.samples.len() - detector.length() + 1);
        let envelope = fft::magnitudes(&real, &imaginary);

        let deviation = if detector.spread {
            response::noise_deviation(&envelope)
        } else {
            noise.sqrt() * filter.noise_gain
        };
        Self {
            detector,
            filter,
            stretch,
            noise,
            matched,
            response: Response {
                start: stretch.start,
                real,
                envelope,
                deviation,
                skirt: filter.skirt.clone(),
            },
        }
    }

    pub fn similarity(&self, peak: &Peak) -> f64 {
        let covered = &self.stretch.samples[peak.lag..][..self.detector.length()];
        let total = energy(covered);
        let signal = (total - self.noise * covered.len() as f64).max(0.1 * total);
        (self.response.summit(peak).height * (self.detector.energy / signal).sqrt()).min(1.0)
    }

    /// Whether the sound starts where the template does, and no earlier.
    pub fn is_quiet_before(&self, peak: &Peak) -> bool {
        let length = self.detector.length();
        let (before, from) = self.stretch.samples.split_at(peak.lag);
        let before = &before[before.len().saturating_sub(2 * length)..];
        energy(before) - 2.0 * self.noise * (before.len() as f64) < 0.003 * energy(&from[..length])
    }

    /// Places a peak between the samples. `None` if it is unclear which of its lobes is the middle.
    pub fn refine(&self, peak: &Peak) -> Option<Arrival> {
        let Response {
            real, deviation, ..
        } = &self.response;
        let period = TAU / self.filter.rms_frequency;
        let reach = (0.6 * period).ceil() as usize + 1;
        let near = peak.lag.saturating_sub(reach).max(1)..(peak.lag + reach).min(real.len() - 1);
        let mut lobes: Vec<(usize, f64)> = near
            .filter_map(|n| {
                let [before, at, after] = [n - 1, n, n + 1].map(|m| real[n].signum() * real[m]);
                (at > before && at >= after).then(|| (n, Vertex::near(real, n).height.abs()))
            })
            .collect();
        lobes.sort_by(|a, b| b.1.total_cmp(&a.1));
        let &(lag, height) = lobes.first()?;
        if let Some(&(rival, rival_height)) = lobes.get(1) {
            // Lobes of a narrow-band peak share most of their noise.
            let distance = lag.abs_diff(rival);
            let shared = f64::from(*self.filter.skirt.get(distance).unwrap_or(&0.0)).min(1.0);
            let unclear = 3.0 * deviation * (2.0 - 2.0 * shared).sqrt();
            let seconds = distance as f64 / f64::from(self.detector.template.rate);
            // A speaker that rings moves the weight from one lobe to the next.
            let likeness = self.similarity(peak) * height / self.response.summit(peak).height;
            let coloured =
                rival_height > 0.7 * height && likeness < 0.98 - 3.0 * deviation / height;
            if seconds > HARMFUL_LOBE_DISTANCE
                && (height - rival_height < unclear || (coloured && !self.detector.spread))
            {
                return None;
            }
        }

        let climb = |lag: usize| {
            let vertex = Vertex::near(real, lag);
            self.climb(vertex.position, vertex.height.signum(), period)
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
            uncertainty: (deviation / gain).hypot(own_noise) / self.filter.rms_frequency,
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
