//! How strongly a sound came at each delay. Its peaks are the paths that the sound took.

use std::sync::Arc;

use crate::dsp::{self, stats};

/// Noise alone passes this many deviations once in about 10⁸ independent tries.
const DETECTION_SIGMAS: f64 = 6.0;
/// A peak ends where its skirt has fallen to this share (−26 dB).
const PEAK_FOOT: f32 = 0.05;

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
        let mut peaks: Vec<Peak> = (self.envelope.windows(3).enumerate())
            .filter(|(_, e)| e[1] > least && e[1] > e[0] && e[1] >= e[2])
            .map(|(before, e)| Peak {
                stretch,
                lag: before + 1,
                position: self.start + before as i64 + 1,
                strength: e[1],
                confidence: 1.0 - (noise / f64::from(e[1])).powi(2),
            })
            .collect();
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

    /// The top of the envelope, which for a click lies well above the samples on either side.
    pub fn summit(&self, peak: &Peak) -> dsp::Vertex {
        dsp::Vertex::near(&self.envelope, peak.lag)
    }
}
