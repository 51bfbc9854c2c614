//! Finds when a known waveform first arrives in a recording: the one detector of this crate.
//!
//! The recording is correlated with the waveform. Peaks of the correlation's envelope are the
//! paths by which it came; [`select`] says which of them is the direct one, and the phase of the
//! cross spectrum then places that one to a small fraction of a sample.

pub mod average;
pub mod change;
mod correlation;
mod filter;
mod lobe;
mod onset;
pub mod paths;
pub mod response;
mod select;
pub mod transfer;

use self::correlation::Correlation;
use self::filter::Filter;
use self::response::{Peak, Response};
pub use self::select::QUIET_BEFORE;
use super::energy;
use super::fft::Planner;

/// A waveform whose length times bandwidth is above this correlates to a peak far narrower than
/// itself, as a sweep does.
const SPREAD_TIME_BANDWIDTH: f64 = 40.0;
/// Enough for the direct path and for crosstalk ahead of it.
const MAX_ARRIVALS: usize = 3;

/// Seconds by which phase and envelope may differ before a loudspeaker must have turned the phase.
const PHASE_AGREEMENT: f64 = 20e-6;

/// Arrivals within this many seconds are the same path.
const ONE_PATH: f64 = 300e-6;
/// The similarity from which a path is all there is.
const ONLY_PATH: f64 = 0.9;

/// Shares of a sound's energy that mark its start.
const HEAD_SHARES: [f64; 2] = [0.001, 0.004];

/// The waveform to look for.
#[derive(Clone, Debug)]
pub struct Template {
    pub samples: Vec<f32>,
    /// The power of the noise that was recorded with it.
    pub noise: f64,
    pub rate: u32,
}

/// A part of a recording.
pub struct Stretch {
    /// The position of its first sample.
    pub start: i64,
    pub samples: Vec<f32>,
}

#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    /// Where the template's first sample lies.
    pub position: f64,
    /// The same by the envelope alone: less exact, but no shift of phase moves it.
    pub centre: f64,
    /// The standard deviation of `position` that noise explains, in samples.
    pub uncertainty: f64,
    /// The size against the template; negative when inverted.
    pub gain: f64,
    /// How alike the two waveforms are there, from 0 to 1, noise aside.
    pub similarity: f64,
    /// How clearly it stands out, from 0 to 1.
    pub confidence: f64,
    /// Whether the sign of `gain` is beyond doubt.
    pub sign_is_clear: bool,
    pub start: Start,
}

/// How the sound's first moment compares with the template's.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Start {
    /// One of them begins with a faint direct sound, so what was matched is an echo.
    Different,
    /// Noise hides it.
    Hidden,
    Alike,
}

impl Arrival {
    /// Of a sound in itself.
    pub const ORIGINAL: Self = Self {
        position: 0.0,
        centre: 0.0,
        uncertainty: 0.0,
        gain: 1.0,
        similarity: 1.0,
        confidence: 1.0,
        sign_is_clear: true,
        start: Start::Alike,
    };

    pub fn later_by(self, samples: f64) -> Self {
        Self {
            position: self.position + samples,
            centre: self.centre + samples,
            ..self
        }
    }

    /// Whether the recording holds nothing else, as on a cable.
    pub fn is_only_path(&self) -> bool {
        self.similarity >= ONLY_PATH
    }

    /// Whether this and `other` are the same path.
    pub fn is_at(&self, other: &Self, rate: u32) -> bool {
        (self.centre - other.centre).abs() <= ONE_PATH * f64::from(rate)
    }

    /// Chooses between one hearing's arrivals and those of an average, which count from `origin`.
    /// The average sees more, so it wins if it has an earlier path.
    pub fn surer(single: Vec<Self>, averaged: Vec<Self>, origin: f64, rate: u32) -> Vec<Self> {
        let averaged: Vec<Self> = averaged.iter().map(|a| a.later_by(origin)).collect();
        let is_earlier = match (averaged.first(), single.first()) {
            (Some(first), Some(own)) => own.centre - first.centre > ONE_PATH * f64::from(rate),
            (first, _) => first.is_some(),
        };
        if is_earlier { averaged } else { single }
    }

    /// Whether one of `others` follows so soon, and so much louder, that this may be its ringing.
    pub fn may_be_ringing_of(&self, others: &[Self], rate: u32) -> bool {
        let soon = self.centre..self.centre + select::RINGING * f64::from(rate);
        let least = self.gain.abs() / f64::from(select::RINGING_LEVEL);
        (others.iter()).any(|other| soon.contains(&other.centre) && other.gain.abs() > least)
    }

    /// Samples from `other` to this, by their phases if those agree with their envelopes.
    pub fn after(&self, other: &Self, rate: u32) -> f64 {
        let by_phase = self.position - other.position;
        let by_envelope = self.centre - other.centre;
        if (by_phase - by_envelope).abs() < PHASE_AGREEMENT * f64::from(rate) {
            by_phase
        } else {
            by_envelope
        }
    }
}

/// All that one stretch shows of a sweep.
pub struct Hearing {
    /// As from [`Detector::arrivals`].
    pub arrivals: Vec<Arrival>,
    pub response: Response,
    /// The strongest path.
    pub top: Peak,
}

pub struct Detector {
    template: Template,
    /// The template's energy without its noise.
    energy: f64,
    /// The samples at which it has gathered each of `HEAD_SHARES` of that.
    heads: [usize; 2],
    spread: bool,
    /// Samples beyond which an equal copy is another pulse, and no echo.
    echo_reach: u64,
    /// One for each FFT size used so far.
    filters: Vec<Filter>,
}

impl Detector {
    pub fn new(template: Template, planner: &mut Planner) -> Self {
        let length = template.samples.len();
        let total = energy(&template.samples);
        // Twice the length and more, which is the size that a lone pulse will need.
        let size = (length * 9 / 4 + 8).next_power_of_two();
        let spectrum = filter::Spectrum::new(&template, size, planner);
        let spread = spectrum.bandwidth() * duration(&template.samples) > SPREAD_TIME_BANDWIDTH;
        let energy = (total - template.noise * length as f64).max(0.1 * total);
        let head = |share: f64| {
            let mut sum = 0.0;
            let reaches = |sample: &f32| {
                sum += f64::from(*sample).powi(2) - template.noise;
                sum > share * energy
            };
            template.samples.iter().position(reaches).unwrap_or(0)
        };
        Self {
            energy,
            heads: HEAD_SHARES.map(head),
            filters: vec![Filter::new(spectrum, spread, planner)],
            echo_reach: (QUIET_BEFORE * f64::from(template.rate)) as u64,
            template,
            spread,
        }
    }

    /// Samples beyond which an equal copy is another pulse, and no echo.
    pub fn set_echo_reach(&mut self, samples: u64) {
        self.echo_reach = samples;
    }

    /// The template's length in samples.
    pub fn length(&self) -> usize {
        self.template.samples.len()
    }

    /// Whether the template is like a sweep, which can be found far below the noise.
    pub fn is_spread(&self) -> bool {
        self.spread
    }

    /// Seconds from a path's peak to where it has fallen by half.
    pub fn resolution(&self) -> f64 {
        let skirt = &self.filters[0].skirt;
        skirt.iter().take_while(|&&level| level > 0.5).count() as f64
            / f64::from(self.template.rate)
    }

    /// The largest false path that a true one brings with it, ringing aside. An echo or noise in
    /// the template gives one.
    pub fn sidelobe(&self) -> f32 {
        let skirt = &self.filters[0].skirt;
        let ringing = (select::RINGING * f64::from(self.template.rate)) as usize;
        super::highest(skirt.get(ringing..).unwrap_or_default())
    }

    /// Samples in one cycle of the template's typical frequency.
    pub fn period(&self) -> f64 {
        std::f64::consts::TAU / self.filters[0].rms_frequency
    }

    /// The first arrival, then those that would be the first if the ones before were crosstalk.
    ///
    /// `stretches` are in order, and `noise` is the power of their background. Of several equal
    /// copies far apart, the one nearest to `expected` counts. The result is empty when the
    /// waveform is absent or its first arrival is in doubt.
    pub fn arrivals(
        &mut self,
        mut stretches: Vec<Stretch>,
        noise: f64,
        expected: i64,
        planner: &mut Planner,
    ) -> Vec<Arrival> {
        let length = self.length();
        stretches.retain(|stretch| stretch.samples.len() >= length + 2);
        for stretch in &mut stretches {
            self.prepare(stretch, planner);
        }
        let correlations: Vec<Correlation> = (stretches.iter())
            .map(|stretch| self.correlate(stretch, noise, planner))
            .collect();
        self.firsts(&correlations, expected)
    }

    /// Like [`Self::arrivals`], for a caller that wants the response too. `None` if nothing stands
    /// out of the noise.
    pub fn hear(
        &mut self,
        mut stretch: Stretch,
        expected: i64,
        planner: &mut Planner,
    ) -> Option<Hearing> {
        if stretch.samples.len() < self.length() + 2 {
            return None;
        }
        self.prepare(&mut stretch, planner);
        let correlation = self.correlate(&stretch, 0.0, planner);
        let mut peaks = correlation.response.peaks(0, 0.5);
        select::keep_nearest_copy(&mut peaks, (expected, self.echo_reach));
        Some(Hearing {
            top: *response::strongest(&peaks)?,
            arrivals: self.firsts(std::slice::from_ref(&correlation), expected),
            response: correlation.response,
        })
    }

    /// How alike `stretch` and the template are where they are most alike.
    pub fn best_similarity(
        &mut self,
        mut stretch: Stretch,
        noise: f64,
        planner: &mut Planner,
    ) -> f64 {
        self.prepare(&mut stretch, planner);
        let correlation = self.correlate(&stretch, noise, planner);
        let peaks = correlation.response.peaks(0, 0.5);
        let similarities = peaks.iter().map(|peak| correlation.similarity(peak));
        similarities.fold(0.0, f64::max)
    }

    /// Takes knocks out of `stretch`, and sees to it that there is a filter for its length.
    fn prepare(&mut self, stretch: &mut Stretch, planner: &mut Planner) {
        if self.spread {
            silence_knocks(&mut stretch.samples, self.length());
        }
        let size = stretch.samples.len().next_power_of_two();
        let fits = |filter: &Filter| (size..=2 * size).contains(&filter.size);
        if !self.filters.iter().any(fits) {
            let spectrum = filter::Spectrum::new(&self.template, size, planner);
            self.filters
                .push(Filter::new(spectrum, self.spread, planner));
        }
    }

    fn correlate<'a>(
        &'a self,
        stretch: &'a Stretch,
        noise: f64,
        planner: &mut Planner,
    ) -> Correlation<'a> {
        let filter = (self.filters.iter())
            .filter(|filter| filter.size >= stretch.samples.len())
            .min_by_key(|filter| filter.size)
            .expect("the stretch was prepared");
        Correlation::new(self, filter, stretch, noise, planner)
    }

    fn firsts(&self, correlations: &[Correlation], expected: i64) -> Vec<Arrival> {
        let rate = f64::from(self.template.rate);
        let expected = (expected, self.echo_reach);
        let firsts = match correlations {
            [whole] if self.spread => onset::onsets(&whole.response, expected, rate),
            parts => select::likenesses(parts, expected, rate),
        };
        (firsts.iter().take(MAX_ARRIVALS))
            .map_while(|peak| correlations[peak.stretch].refine(peak))
            .collect()
    }
}

/// The length of a steady signal that is as concentrated as this one.
fn duration(samples: &[f32]) -> f64 {
    let fourth_powers: f64 = samples.iter().map(|&x| f64::from(x).powi(4)).sum();
    1.5 * energy(samples).powi(2) / fourth_powers
}

/// Mutes whatever is much louder than anything that lasts as long as a sweep would.
fn silence_knocks(samples: &mut [f32], sweep_length: usize) {
    const BLOCKS_PER_SWEEP: usize = 96;
    const KNOCK_POWER: f64 = 10.0;

    let block = (sweep_length / BLOCKS_PER_SWEEP).max(32);
    let powers: Vec<f64> = samples.chunks(block).map(energy).collect();
    let mut ranked = powers.clone();
    let rank = (sweep_length / block / 4).min(ranked.len() - 1);
    let sustained = *ranked.select_nth_unstable_by(rank, |a, b| b.total_cmp(a)).1;
    for (chunk, power) in samples.chunks_mut(block).zip(powers) {
        if power > KNOCK_POWER * sustained {
            chunk.fill(0.0);
        }
    }
}
