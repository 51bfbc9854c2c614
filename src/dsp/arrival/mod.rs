//! Finds when a known waveform first arrives in a recording: the one detector of this crate.
//!
//! The recording is correlated with the waveform. Peaks of the correlation's envelope are the
//! paths by which it came; [`select`] says which of them is the direct one, and the phase of the
//! cross spectrum then places that one to a small fraction of a sample.

mod correlation;
mod filter;
mod onset;
mod response;
mod select;

use self::correlation::Correlation;
use self::filter::Filter;
use super::energy;
use super::fft::Planner;

/// A waveform whose length times bandwidth is above this correlates to a peak far narrower than
/// itself, as a sweep does.
const SPREAD_TIME_BANDWIDTH: f64 = 40.0;
/// Enough for the direct path and for crosstalk ahead of it.
const MAX_ARRIVALS: usize = 3;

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
    /// The standard deviation of `position` that noise explains, in samples.
    pub uncertainty: f64,
    /// The size against the template; negative when inverted.
    pub gain: f64,
    /// How alike the two waveforms are there, from 0 to 1, noise aside.
    pub similarity: f64,
    /// How clearly it stands out, from 0 to 1.
    pub confidence: f64,
}

pub struct Detector {
    template: Template,
    /// The template's energy without its noise.
    energy: f64,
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
        let size = (length * 5 / 2 + 32).next_power_of_two();
        let spectrum = filter::Spectrum::new(&template, size, planner);
        let spread = spectrum.bandwidth() * duration(&template.samples) > SPREAD_TIME_BANDWIDTH;
        Self {
            energy: (total - template.noise * length as f64).max(0.1 * total),
            filters: vec![Filter::new(spectrum, spread, planner)],
            echo_reach: (select::QUIET_BEFORE * f64::from(template.rate)) as u64,
            template,
            spread,
        }
    }

    /// For pulses that may follow each other more closely than echoes usually do.
    pub fn limit_echoes(&mut self, samples: u64) {
        self.echo_reach = self.echo_reach.min(samples);
    }

    /// The template's length in samples.
    pub fn length(&self) -> usize {
        self.template.samples.len()
    }

    /// Whether the template is like a sweep, which can be found far below the noise.
    pub fn is_spread(&self) -> bool {
        self.spread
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
            if self.spread {
                silence_knocks(&mut stretch.samples, length);
            }
            let size = stretch.samples.len().next_power_of_two();
            if !self
                .filters
                .iter()
                .any(|filter| filter.size >= size && filter.size <= 2 * size)
            {
                let spectrum = filter::Spectrum::new(&self.template, size, planner);
                self.filters
                    .push(Filter::new(spectrum, self.spread, planner));
            }
        }
        let correlations: Vec<Correlation> = (stretches.iter())
            .filter_map(|stretch| {
                let fitting = self
                    .filters
                    .iter()
                    .filter(|f| f.size >= stretch.samples.len());
                let filter = fitting.min_by_key(|filter| filter.size)?;
                Some(Correlation::new(self, filter, stretch, noise, planner))
            })
            .collect();

        let rate = f64::from(self.template.rate);
        let expected = (expected, self.echo_reach);
        let firsts = match &correlations[..] {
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
