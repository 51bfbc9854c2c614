//! Finds the direct sound in a response that was estimated or averaged.

use std::f64::consts::{LN_2, TAU};
use std::ops::Range;

use realfft::num_complex::Complex32;

use super::response::{self, Peak, Response};
use super::select::{QUIET_BEFORE, RINGING, RINGING_LEVEL};
use super::{Arrival, MAX_ARRIVALS, ONE_PATH, Start, lobe, onset};
use crate::dsp::{energy, highest};

/// Seconds by which noise may move a lone path.
const MAX_UNCERTAINTY: f64 = 12e-6;
/// Paths closer than this many seconds must show as separate peaks, unless there is only one.
const NEEDED_RESOLUTION: f64 = 280e-6;
/// Seconds around a path, over which the floor of the response is compared.
const LONG_BEFORE: Range<f64> = -0.09..-0.05;
const JUST_BEFORE: Range<f64> = -0.02..-0.0015;
const JUST_AFTER: Range<f64> = 0.0015..0.02;

/// A transfer as a response around lag zero, weighted towards the bands that were heard clearly.
pub struct Paths {
    pub(super) rate: u32,
    /// Of the transform.
    pub(super) size: usize,
    pub(super) from_music: bool,
    /// For each band, how clearly it was heard, from 0 to 1.
    pub(super) worth: Vec<f32>,
    /// Turns `cross` into the response's spectrum.
    pub(super) filter: Vec<f32>,
    pub(super) bins: Vec<Complex32>,
    pub(super) band: Band,
    pub(super) response: Response,
}

/// Where a spectrum lies, in radians a sample.
pub(super) struct Band {
    pub middle: f64,
    variance: f64,
}

impl Band {
    /// Of the lowest `bins` of a transform of `size` samples.
    pub fn of(bins: &[Complex32], size: usize) -> Self {
        let sizes: Vec<f32> = bins.iter().map(|bin| bin.norm_sqr().sqrt()).collect();
        let mut sums = [0.0; 3];
        for (k, size) in (0..).zip(sizes) {
            let first = f64::from(size) * f64::from(k);
            sums[0] += f64::from(size);
            sums[1] += first;
            sums[2] += first * f64::from(k);
        }
        let step = TAU / size as f64;
        let middle = step * sums[1] / sums[0];
        Self {
            middle,
            variance: step * step * sums[2] / sums[0] - middle * middle,
        }
    }
}

pub(super) fn filtered(cross: &[Complex32], filter: &[f32]) -> Vec<Complex32> {
    std::iter::zip(cross, filter).map(|(c, f)| c * f).collect()
}

impl Paths {
    pub fn strongest(&self) -> Option<Peak> {
        response::strongest(&self.response.peaks(0, 0.99)).copied()
    }

    /// The first arrival, then those that would be the first if the ones before were crosstalk.
    /// One with a `confidence` of zero may be false, and must not be passed over either.
    pub fn arrivals(&self) -> Vec<Arrival> {
        let rate = f64::from(self.rate);
        let Some(top) = self.strongest() else {
            return Vec::new();
        };
        if self.response.is_symmetric(&top) {
            let noise = self.response.deviation / f64::from(top.strength);
            let is_exact = noise * self.half_width() < MAX_UNCERTAINTY * rate;
            let is_sure = is_exact && !self.may_be_inverted_room(&top);
            return Vec::from_iter(is_sure.then(|| self.place(&top, true)));
        }
        if self.from_music && self.half_width() > NEEDED_RESOLUTION * rate {
            return Vec::new();
        }
        onset::onsets(&self.response, (0, u64::MAX), rate)
            .iter()
            .take(MAX_ARRIVALS)
            .map_while(|peak| self.believed(peak, &top))
            .map(|peak| Arrival {
                confidence: if self.begins_the_sound(&peak, &top) {
                    peak.confidence
                } else {
                    0.0
                },
                ..self.place(&peak, false)
            })
            .collect()
    }

    /// The envelope's mean power from so many seconds after `peak` to so many.
    fn power_near(&self, peak: &Peak, seconds: Range<f64>) -> f64 {
        let envelope = &self.response.envelope;
        let [from, to] = [seconds.start, seconds.end].map(|seconds| {
            ((peak.lag as f64 + seconds * f64::from(self.rate)) as usize).min(envelope.len())
        });
        energy(&envelope[from..to]) / (to - from).max(1) as f64
    }

    /// The share of the sound that did not come by the path `top`, going by the phase in each band.
    fn scattered(&self, top: &Peak) -> f64 {
        const BAND_HERTZ: f64 = 400.0;
        let width = (BAND_HERTZ * self.size as f64 / f64::from(self.rate)) as usize;
        let turn = Complex32::cis((TAU * top.position as f64 / self.size as f64) as f32);
        let mut in_phase = 0.0;
        let mut all = 0.0;
        for band in self.bins.chunks(width) {
            let turned = (band.iter().rev()).fold(Complex32::ZERO, |sum, bin| sum * turn + bin);
            in_phase += f64::from(turned.norm());
            all += f64::from(band.iter().map(|bin| bin.norm_sqr().sqrt()).sum::<f32>());
        }
        1.0 - in_phase / all
    }

    /// How many times the floor's power grows on the way to `peak`.
    fn build_up(&self, peak: &Peak) -> f64 {
        (self.power_near(peak, JUST_BEFORE) / self.power_near(peak, LONG_BEFORE)).max(1.0)
    }

    /// Whether what counts as played may have been through a room, so that `top` may stand for one of
    /// that room's echoes. Noise scatters without a build-up, and notes build up without scattering.
    fn may_be_inverted_room(&self, top: &Peak) -> bool {
        const ROOM: f64 = 0.3;
        self.from_music && (self.build_up(top) - 1.0) * self.scattered(top) > ROOM
    }

    /// Whether a room's sound sets in with `peak`. An echo in what counts as played gives a path too,
    /// but the floor rises across that one no faster than before it.
    fn begins_the_sound(&self, peak: &Peak, top: &Peak) -> bool {
        const STEEPER: f64 = 3.0;
        const LITTLE: f64 = 0.15;
        let step = self.power_near(peak, JUST_AFTER) / self.power_near(peak, JUST_BEFORE);
        !self.from_music
            || step > STEEPER * self.build_up(peak)
            || (peak.lag == top.lag
                && self.scattered(top) < LITTLE
                && !self.may_be_inverted_room(top))
    }

    /// `peak`, or a stronger one so soon after it that it makes little difference which is real.
    fn believed(&self, peak: &Peak, top: &Peak) -> Option<Peak> {
        if !self.from_music {
            return Some(*peak);
        }
        let soon = peak.lag..=peak.lag + (ONE_PATH * f64::from(self.rate)) as usize;
        let peaks = self.response.peaks(0, peak.strength / top.strength);
        std::iter::once(*peak)
            .chain(peaks.into_iter().filter(|next| soon.contains(&next.lag)))
            .find(|peak| self.is_no_artefact(peak, top) && self.rises_at_once(peak, top))
    }

    /// Whether `peak` is surely a path that the sound took.
    ///
    /// Gaps between the notes give faint false paths. An echo in what counts as played gives a
    /// strong one, but then no reverberation follows.
    fn is_no_artefact(&self, peak: &Peak, top: &Peak) -> bool {
        const FAINT: f32 = 0.3;
        const CLEAR_RISE: f32 = 3.5;
        const REVERBERATION: f64 = 3.0;
        const TAIL: f64 = 0.03;
        let envelope = &self.response.envelope;
        let samples = |seconds: f64| (seconds * f64::from(self.rate)) as usize;
        let part =
            |from: usize, to: usize| &envelope[from.min(envelope.len())..to.min(envelope.len())];
        let power = |part: &[f32]| energy(part) / part.len() as f64;
        let ringing = samples(RINGING);
        let quiet = samples(QUIET_BEFORE);
        let before = part(
            peak.lag.saturating_sub(quiet),
            peak.lag.saturating_sub(ringing),
        );
        let soon = part(peak.lag, peak.lag + ringing);
        let tail = part(top.lag + ringing, top.lag + quiet / 2);
        let strength = peak.strength;
        let stands_out = strength > FAINT * top.strength
            || (strength > CLEAR_RISE * highest(before)
                && strength > RINGING_LEVEL * highest(soon));
        let least_tail =
            (REVERBERATION * power(before)).max((TAIL * f64::from(top.strength)).powi(2));
        // A gap in the band puts the same false path on both sides of a true one.
        let next = (peak.lag..)
            .zip(soon)
            .find(|(_, level)| **level == highest(soon));
        let is_mirrored = next.is_some_and(|(lag, level)| {
            let mirror = 2 * lag - peak.lag;
            strength < 0.5 * level && strength < 1.3 * highest(part(mirror - 2, mirror + 3))
        });
        stands_out
            && !is_mirrored
            && (top.lag < peak.lag + samples(ONE_PATH) || power(tail) > least_tail)
    }

    /// Whether there is no shoulder ahead of `peak`, which in a wider band would be a path.
    fn rises_at_once(&self, peak: &Peak, top: &Peak) -> bool {
        const SHOULDER: f32 = 0.05;
        const HARMLESS: f64 = 450e-6;
        let rate = f64::from(self.rate);
        let foot = (2.0 * self.half_width()).max(HARMLESS * rate) as usize;
        let ahead =
            peak.lag.saturating_sub((RINGING * rate) as usize)..peak.lag.saturating_sub(foot);
        // The more of the sound comes after it, the likelier a fainter path comes before.
        let allowed = if peak.lag == top.lag { 2.0 } else { 1.0 } * SHOULDER * top.strength
            + 1.5 * self.response.deviation as f32;
        let response = &self.response;
        ahead
            .into_iter()
            .all(|lag| response.envelope[lag] - 0.5 * response.skirt_at(lag, peak) < allowed)
    }

    fn place(&self, peak: &Peak, alone: bool) -> Arrival {
        let summit = self.response.summit(peak);
        let centre = self.response.start as f64 + summit.position;
        let value = lobe::value(&self.bins, self.size, centre);
        let sign = value.re.signum();
        Arrival {
            position: centre - (value * sign).arg() / self.band.middle,
            centre,
            uncertainty: self.response.deviation / summit.height / self.band.middle,
            gain: sign * summit.height,
            similarity: if alone { 1.0 } else { 0.0 },
            confidence: peak.confidence,
            sign_is_clear: false,
            start: Start::Hidden,
        }
    }

    /// Samples from a path's peak to where it has fallen by half, going by the band that was heard.
    fn half_width(&self) -> f64 {
        (2.0 * LN_2 / self.band.variance).sqrt()
    }

    /// How much of the path at `position` comes from `part`, the cross spectrum of a hearing in the sum.
    pub fn share_of(&self, part: &[Complex32], position: f64) -> f64 {
        let own = lobe::value(&filtered(part, &self.filter), self.size, position);
        (own / lobe::value(&self.bins, self.size, position)).re
    }
}
