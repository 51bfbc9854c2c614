//! How strongly a sound came at each delay. Its peaks are the paths that the sound took.

use std::sync::Arc;

use crate::dsp::{self, stats};

/// Noise alone passes this many deviations once in about 10⁸ independent tries.
const DETECTION_SIGMAS: f64 = 6.0;
/// Lags that are passed over together if none of them is high enough.
const GROUP: usize = 64;
/// A peak ends where its skirt has fallen to this share (−26 dB).
const PEAK_FOOT: f32 = 0.05;

/// Some echo of a room reaches this share of any path that is not the direct sound.
const SHOWS_ECHOES: f32 = 0.33;

/// A room can look symmetric until paths of this share show.
const SHOWS_ASYMMETRY: f32 = 0.18;

/// A local maximum of the envelope.
#[derive(Clone, Copy, Debug)]
pub struct Peak {
    pub stretch: usize,
    /// From the start of the response.
    pub lag: usize,
    pub position: i64,
    /// The envelope there: one for the template itself.
    pub strength: f32,
    pub confidence: f64,
}

pub struct Response {
    /// The position of lag zero.
    pub start: i64,
    pub real: Vec<f32>,
    pub envelope: Vec<f32>,
    /// The deviation of `real` where there is only noise.
    pub deviation: f64,
    /// The envelope that a single path gives, by distance from its peak.
    pub skirt: Arc<[f32]>,
}

/// The deviation of the noise in an envelope, whose upper values may be reverberation.
pub fn noise_deviation(envelope: &[f32]) -> f64 {
    const RAYLEIGH_LOWER_QUARTILE: f64 = 0.7585;
    let every = envelope.len().div_ceil(1024).max(1);
    let mut some: Vec<f64> = envelope.iter().step_by(every).map(|&e| e.into()).collect();
    stats::quantile(&mut some, 0.25).unwrap_or(0.0) / RAYLEIGH_LOWER_QUARTILE
}

pub fn strongest(peaks: &[Peak]) -> Option<&Peak> {
    peaks
        .iter()
        .max_by(|a, b| a.strength.total_cmp(&b.strength))
}

impl Response {
    /// The peaks that stand out of the noise and reach `share` of the highest, in order.
    pub fn peaks(&self, stretch: usize, share: f32) -> Vec<Peak> {
        let noise = DETECTION_SIGMAS * self.deviation;
        let least = (share * dsp::highest(&self.envelope)).max(noise as f32);
        let mut peaks = Vec::new();
        for (group, levels) in self.envelope.chunks(GROUP).enumerate() {
            if dsp::highest(levels) <= least {
                continue;
            }
            let first = (group * GROUP).max(1);
            for lag in first..(group * GROUP + levels.len()).min(self.envelope.len() - 1) {
                let strength = self.envelope[lag];
                if strength > least
                    && strength > self.envelope[lag - 1]
                    && strength >= self.envelope[lag + 1]
                {
                    peaks.push(Peak {
                        stretch,
                        lag,
                        position: self.start + lag as i64,
                        strength,
                        confidence: 1.0 - (noise / f64::from(strength)).powi(2),
                    });
                }
            }
        }
        if let Some(&top) = strongest(&peaks) {
            peaks.retain(|peak| !self.is_sidelobe(peak, &top));
        }
        peaks
    }

    /// Whether `peak` may be nothing but the skirt of the stronger peak `of`.
    pub fn is_sidelobe(&self, peak: &Peak, of: &Peak) -> bool {
        peak.strength < of.strength && peak.strength < 1.5 * self.skirt_at(peak.lag, of)
    }

    /// What the peak `of` alone adds to the envelope around `lag`.
    pub fn skirt_at(&self, lag: usize, of: &Peak) -> f32 {
        let distance = (self.start + lag as i64).abs_diff(of.position) as usize;
        let near = self.skirt.iter().skip(distance.saturating_sub(2)).take(5);
        of.strength * near.copied().fold(0.0, f32::max)
    }

    /// Samples from a peak to its foot.
    pub fn peak_width(&self) -> usize {
        let above = |level: &&f32| **level > PEAK_FOOT;
        self.skirt.iter().take_while(above).count()
    }

    /// The strength from which a path stands out of the noise.
    pub fn least_visible(&self) -> f32 {
        (DETECTION_SIGMAS * self.deviation) as f32
    }

    /// Whether there is only noise within `reach` of `peak`, and little enough that the other
    /// echoes of a room would show.
    pub fn stands_alone(&self, peak: &Peak, reach: usize) -> bool {
        let near = peak.lag.saturating_sub(reach)..(peak.lag + reach).min(self.envelope.len());
        let rest: Vec<f32> = near
            .map(|lag| (self.envelope[lag] - 1.2 * self.skirt_at(lag, peak)).max(0.0))
            .collect();
        let power = dsp::energy(&rest) / rest.len() as f64 / (2.0 * self.deviation.powi(2));
        let independent = rest.len() as f64 / self.half_width() as f64 / 2.0;
        self.least_visible() < SHOWS_ECHOES * peak.strength
            && dsp::highest(&rest) < self.least_visible()
            && power < 1.2 + 5.5 / independent.sqrt()
    }

    /// Samples from a peak to where it has fallen by half.
    pub fn half_width(&self) -> usize {
        self.skirt.iter().take_while(|&&level| level > 0.5).count()
    }

    /// Whether the response is the same on both sides of `peak`, noise aside. That is a single path,
    /// as on a cable: gaps in the spectrum add sidelobes on both sides, and a room only on one.
    pub fn is_symmetric(&self, peak: &Peak) -> bool {
        let reach = peak.lag.min(self.envelope.len() - peak.lag - 1);
        let allowed = 0.03 * peak.strength + 4.5 * self.deviation as f32;
        // The true middle lies between two samples.
        let exceeds = |lag: usize, mirror: usize| {
            self.envelope[lag] > allowed
                && self.envelope[lag]
                    > allowed + dsp::highest(&self.envelope[mirror - 1..=mirror + 1])
        };
        let differs = |distance: usize| {
            let [before, after] = [peak.lag - distance, peak.lag + distance];
            exceeds(before, after) || exceeds(after, before)
        };
        // Echoes that noise hides one by one still add up.
        let before = dsp::energy(&self.envelope[peak.lag - reach..peak.lag]);
        let after = dsp::energy(&self.envelope[peak.lag + 1..=peak.lag + reach]);
        let own = f64::from(peak.strength).powi(2);
        self.least_visible() < SHOWS_ASYMMETRY * peak.strength
            && before.max(after) < 1.3 * before.min(after) + own
            && !(1..reach).any(differs)
    }

    /// The top of the envelope, which for a click lies well above the samples on either side.
    pub fn summit(&self, peak: &Peak) -> dsp::Vertex {
        dsp::Vertex::near(&self.envelope, peak.lag)
    }
}
