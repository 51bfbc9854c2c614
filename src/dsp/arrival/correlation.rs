//! One stretch of a recording, correlated with a template.

use std::f64::consts::TAU;

use realfft::num_complex::Complex32;

use super::filter::Filter;
use super::response::{self, Peak, Response};
use super::{Arrival, Detector, HEAD_SHARES, Start, Stretch, lobe};
use crate::dsp::fft::{self, Planner};
use crate::dsp::{Vertex, energy};

/// Taking the wrong one of two lobes of a peak matters when they are this many seconds apart.
const HARMFUL_LOBE_DISTANCE: f64 = 200e-6;

/// Deviations by which the middle lobe must be the highest.
const LOBE_SIGMAS: f64 = 4.0;
/// Deviations of noise behind which a difference in shape goes unseen.
const HIDING_SIGMAS: f64 = 3.0;
/// Seconds by which a loudspeaker may move the start of a sound against its bulk.
const HEAD_SLACK: f64 = 200e-6;
/// A stretch of this many templates has enough noise in it to measure that.
const MOSTLY_NOISE: usize = 40;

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
        let finding = tapered.as_ref().unwrap_or(&matched);
        let lags = stretch.samples.len() - detector.length() + 1;
        let [real, envelope] = fft::analytic(finding, filter.size, 0, lags, planner);

        let deviation = if detector.spread || envelope.len() > MOSTLY_NOISE * detector.length() {
            response::noise_deviation(&envelope)
        } else {
            noise.sqrt() * filter.noise_gain
        };
        // Hum counts towards a block's power, but most of it is gone with the baseline.
        let noise = noise.min((deviation / filter.noise_gain).powi(2));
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
        let count = covered.len() as f64;
        // The energy of a sound that is deep in the noise is not known, and so neither is its shape.
        let least = (0.1 * total).max(5.0 * self.noise * (2.0 * count).sqrt());
        let signal = (total - self.noise * count).max(least);
        (self.response.summit(peak).height * (self.detector.energy / signal).sqrt()).min(1.0)
    }

    /// Whether the sound starts where the template does, and no earlier.
    pub fn is_quiet_before(&self, peak: &Peak) -> bool {
        let length = self.detector.length();
        let (before, from) = self.stretch.samples.split_at(peak.lag);
        let before = &before[before.len().saturating_sub(2 * length)..];
        energy(before) - 2.0 * self.noise * (before.len() as f64) < 0.003 * energy(&from[..length])
    }

    fn start(&self, peak: &Peak, gain: f64) -> Start {
        let Detector {
            template, heads, ..
        } = self.detector;
        let slack = (HEAD_SLACK * f64::from(template.rate)) as usize;
        let whole = gain * gain * self.detector.energy;
        let from = peak.lag.saturating_sub(2 * self.detector.length());
        // The share of the energy that lies before `end`, with what noise may add or take.
        let share_before = |end: usize| {
            let part = &self.stretch.samples[from..end.clamp(from, self.stretch.samples.len())];
            let count = part.len() as f64;
            let doubt = self.noise * (4.0 * (2.0 * count).sqrt() + 0.3 * count) / whole;
            ((energy(part) - self.noise * count) / whole, doubt)
        };
        let (ahead, ahead_doubt) = share_before((peak.lag + heads[0]).saturating_sub(slack));
        let (head, head_doubt) = share_before(peak.lag + heads[1] + slack);
        let too_much = ahead - 1.5 * HEAD_SHARES[0];
        let too_little = 0.4 * HEAD_SHARES[1] - head;
        if too_much > ahead_doubt || too_little > head_doubt {
            Start::Different
        } else if too_little > -head_doubt || ahead_doubt > HEAD_SHARES[1] {
            Start::Hidden
        } else {
            Start::Alike
        }
    }

    /// Places a peak between the samples. `None` if it is unclear which of its lobes is the middle.
    pub fn refine(&self, peak: &Peak) -> Option<Arrival> {
        let Response {
            real, deviation, ..
        } = &self.response;
        let period = TAU / self.filter.rms_frequency;
        let reach = (0.6 * period).ceil() as usize + 1;
        let near = peak.lag.saturating_sub(reach).max(1)..(peak.lag + reach).min(real.len() - 1);
        let is_crest = |&n: &usize| {
            let [before, at, after] = [real[n - 1], real[n], real[n + 1]];
            (at > 0.0 && at > before && at >= after) || (at < 0.0 && at < before && at <= after)
        };
        let lobe = |n: usize| (n, Vertex::near(real, n).height.abs());
        let mut lobes: Vec<(usize, f64)> = near.filter(is_crest).map(lobe).collect();
        lobes.sort_by(|a, b| b.1.total_cmp(&a.1));
        let &(lag, height) = lobes.first()?;
        let own_noise = self.detector.template.noise.sqrt() * self.filter.noise_gain;
        let summit = self.response.summit(peak);
        // Noise in the template counts as much as noise in the recording.
        let doubt = (deviation / summit.height).hypot(own_noise);
        let similarity = self.similarity(peak);
        let likeness = similarity * height / summit.height;
        let rate = f64::from(self.detector.template.rate);
        let harmful = HARMFUL_LOBE_DISTANCE * rate;
        // Whether a lobe that is this far away, and lower by this share, may be the true middle.
        let is_rival = |distance: usize, lower: f64| {
            // Lobes of a narrow-band peak share most of their noise.
            let shared = f64::from(*self.filter.skirt.get(distance).unwrap_or(&0.0)).min(1.0);
            let by_noise = lower < LOBE_SIGMAS * doubt * (2.0 - 2.0 * shared).sqrt();
            // A speaker that rings moves the weight from one lobe to the next.
            let by_ringing =
                lower < 0.3 && 1.0 - likeness > lower.min(0.2) / 10.0 + HIDING_SIGMAS * doubt;
            (by_noise, by_ringing)
        };
        let mut sign_is_clear = true;
        if let Some(&(rival, rival_height)) = lobes.get(1) {
            let distance = lag.abs_diff(rival);
            let (by_noise, by_ringing) = is_rival(distance, 1.0 - rival_height / height);
            sign_is_clear = !by_noise && !by_ringing;
            if distance as f64 > harmful && (by_noise || (by_ringing && !self.detector.spread)) {
                return None;
            }
        }
        // The lobes of a high tone are close together, but a long one has many that are alike.
        let far = harmful.max(period / 2.0).ceil() as usize;
        let lower = 1.0 - f64::from(*self.filter.skirt.get(far).unwrap_or(&0.0));
        // A room that noise hides can move the weight that far too.
        let may_hide_room = lower < HIDING_SIGMAS * doubt;
        if !self.detector.spread && (may_hide_room || is_rival(far, lower) != (false, false)) {
            return None;
        }

        let climb = |lag: usize| {
            lobe::climb(
                &self.matched,
                self.filter.size,
                Vertex::near(real, lag),
                period,
            )
        };
        // The tapered weights trust distortion as much as signal. Without echoes, the matched
        // ones are the better judge of the lobes.
        let rivals = if self.detector.spread && similarity > 0.8 {
            3
        } else {
            1
        };
        let Vertex {
            position,
            height: gain,
        } = (lobes.iter().take(rivals))
            .map(|&(lag, _)| climb(lag))
            .max_by(|a, b| a.height.abs().total_cmp(&b.height.abs()))?;
        Some(Arrival {
            position: self.stretch.start as f64 + position,
            uncertainty: (deviation / gain).hypot(own_noise) / self.filter.rms_frequency,
            centre: self.stretch.start as f64 + summit.position,
            gain,
            sign_is_clear,
            start: self.start(peak, gain),
            similarity,
            confidence: peak.confidence
                * if self.detector.spread {
                    1.0
                } else {
                    similarity
                },
        })
    }
}
