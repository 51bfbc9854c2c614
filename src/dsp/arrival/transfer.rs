//! What the way from a speaker to a microphone does to each frequency, as far as it is known.

use std::f64::consts::{LN_2, TAU};

use realfft::num_complex::{Complex32, Complex64};

use super::response::{self, Peak, Response};
use super::select::{QUIET_BEFORE, RINGING, RINGING_LEVEL};
use super::{Arrival, MAX_ARRIVALS, ONE_PATH, Start, lobe, onset};
use crate::dsp::fft::{self, Planner};
use crate::dsp::{energy, highest, smooth_step, smoothed, stats};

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
/// Seconds by which noise may move a lone path.
const MAX_UNCERTAINTY: f64 = 12e-6;
/// Paths closer than this many seconds must show as separate peaks, unless there is only one.
const NEEDED_RESOLUTION: f64 = 280e-6;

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

/// A transfer as a response around lag zero, weighted towards the bands that were heard clearly.
pub struct Paths {
    rate: u32,
    from_music: bool,
    /// For each group of `GATES` bins, how clearly it was heard, from 0 to 1.
    worth: Vec<f32>,
    /// Turns `cross` into the response's spectrum.
    filter: Vec<f32>,
    bins: Vec<Complex32>,
    response: Response,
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

    fn bins_in(&self, hertz: f64) -> f64 {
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
            let gated: Vec<f32> = (0..gate)
                .map(|n| {
                    let edge = 2.0 * n.min(gate - n) as f32 / gate as f32;
                    plain[(middle - gate / 2 + n) % size] * edge * edge * (3.0 - 2.0 * edge)
                })
                .collect();
            let bins = fft::transform(&gated, gate, planner);
            let powers: Vec<f32> = bins[..count].iter().map(Complex32::norm_sqr).collect();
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

fn filtered(cross: &[Complex32], filter: &[f32]) -> Vec<Complex32> {
    std::iter::zip(cross, filter).map(|(c, f)| c * f).collect()
}

impl Paths {
    pub fn strongest(&self) -> Option<Peak> {
        response::strongest(&self.response.peaks(0, 0.99)).copied()
    }

    /// The first arrival, then those that would be the first if the ones before were crosstalk.
    pub fn arrivals(&self) -> Vec<Arrival> {
        let rate = f64::from(self.rate);
        let Some(top) = self.strongest() else {
            return Vec::new();
        };
        if self.response.is_symmetric(&top) {
            let noise = self.response.deviation / f64::from(top.strength);
            let is_exact = noise * self.half_width() < MAX_UNCERTAINTY * rate;
            return Vec::from_iter(is_exact.then(|| self.place(&top, true)));
        }
        if self.from_music && self.half_width() > NEEDED_RESOLUTION * rate {
            return Vec::new();
        }
        onset::onsets(&self.response, (0, u64::MAX), rate)
            .iter()
            .take(MAX_ARRIVALS)
            .map_while(|peak| self.believed(peak, &top))
            .map(|peak| self.place(&peak, false))
            .collect()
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
        let value = lobe::value(&self.bins, Transfer::size(self.rate), centre);
        let sign = value.re.signum();
        Arrival {
            position: centre - (value * sign).arg() / self.moment(1),
            centre,
            uncertainty: self.response.deviation / summit.height / self.moment(1),
            gain: sign * summit.height,
            similarity: if alone { 1.0 } else { 0.0 },
            confidence: peak.confidence,
            sign_is_clear: false,
            start: Start::Hidden,
        }
    }

    /// The mean of a power of the frequency, in radians a sample, over the response's spectrum.
    fn moment(&self, power: i32) -> f64 {
        let step = TAU / Transfer::size(self.rate) as f64;
        let sizes = || self.bins.iter().map(|bin| f64::from(bin.norm_sqr().sqrt()));
        let weighted = sizes()
            .zip(0..)
            .map(|(size, k)| size * (step * f64::from(k)).powi(power));
        weighted.sum::<f64>() / sizes().sum::<f64>()
    }

    /// Samples from a path's peak to where it has fallen by half, going by the band that was heard.
    fn half_width(&self) -> f64 {
        (2.0 * LN_2 / (self.moment(2) - self.moment(1).powi(2))).sqrt()
    }

    /// How much of the path at `position` comes from `part`, which is one of the hearings summed.
    pub fn share_of(&self, part: &Transfer, position: f64) -> f64 {
        let size = Transfer::size(self.rate);
        let own = lobe::value(&filtered(&part.cross, &self.filter), size, position);
        (own / lobe::value(&self.bins, size, position)).re
    }
}
