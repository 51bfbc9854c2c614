//! Cuts the pulse out of the reference channel, to be looked for in the others.

use std::ops::Range;

use super::search::Candidate;
use crate::analysis::config::Layout;
use crate::analysis::history::History;
use crate::dsp::arrival::{Stretch, Template};
use crate::dsp::{baseline, energy, smooth_step};

/// Half the spans over which the baseline may be taken, in seconds. The first keeps out the most
/// hum; pulses of a few hundred hertz and less need the others.
const BASELINE_REACHES: [f64; 3] = [0.0005, 0.002, 0.008];
/// Seconds over which the template fades in and out.
const FADE: f64 = 0.000_125;

#[derive(Clone)]
pub struct Pulse {
    pub template: Template,
    /// The frame of the template's first sample.
    pub start: u64,
    /// The frame of the pulse's first full-size crest.
    pub peak: u64,
    pub level: f32,
    /// How the baseline was removed; other channels must be treated alike.
    pub baseline_reach: u64,
}

/// Reads `frames` without their baseline. Audio outside `held` counts as the nearest sample in it.
pub fn read_clean(
    history: &History,
    channel: usize,
    frames: Range<i64>,
    held: &Range<u64>,
    reach: u64,
) -> Stretch {
    let wanted = frames.start - reach as i64..frames.end + reach as i64;
    let from = wanted.start.clamp(held.start as i64, held.end as i64 - 1);
    let to = wanted.end.clamp(from + 1, held.end as i64);
    let mut raw = history.read(channel, from as u64..to as u64);
    raw.splice(
        ..0,
        std::iter::repeat_n(raw[0], (from - wanted.start).max(0) as usize),
    );
    raw.resize((wanted.end - wanted.start) as usize, raw[raw.len() - 1]);
    Stretch {
        start: frames.start,
        samples: baseline::remove(&raw, reach as usize),
    }
}

/// The largest excursion in `frames`, from the level at which they begin and end.
pub fn level(history: &History, channel: usize, frames: Range<u64>) -> f32 {
    excursions(history, channel, frames)
        .into_iter()
        .fold(0.0, f32::max)
}

fn excursions(history: &History, channel: usize, frames: Range<u64>) -> Vec<f32> {
    let mut samples = history.read(channel, frames);
    let edge = samples.len().div_ceil(8);
    let edges = samples
        .iter()
        .take(edge)
        .chain(samples.iter().rev().take(edge));
    let rest = edges.sum::<f32>() / (2 * edge) as f32;
    samples
        .iter_mut()
        .for_each(|sample| *sample = (*sample - rest).abs());
    samples
}

impl Pulse {
    /// `None` if the candidate is cut off, damaged, or nothing but hum.
    pub fn extract(history: &History, layout: &Layout, candidate: &Candidate) -> Option<Self> {
        let flank = layout.flank_blocks() * layout.block;
        let span = candidate.blocks.start * layout.block..candidate.blocks.end * layout.block;
        let held = span
            .start
            .saturating_sub(2 * flank)
            .max(history.first_block() * layout.block)
            ..(span.end + flank).min(history.blocks() * layout.block);
        let around = span.start as i64 - flank as i64..(span.end + flank / 2) as i64;
        let quiet = flank as usize / 2;

        let mut best: Option<(f64, u64, f64, Stretch)> = None;
        for (index, seconds) in BASELINE_REACHES.into_iter().enumerate() {
            let reach = layout.frames(seconds);
            if index > 0 && 2 * reach > layout.pulse {
                break;
            }
            let clean = read_clean(history, layout.reference, around.clone(), &held, reach);
            let noise = energy(&clean.samples[..quiet]) / quiet as f64;
            let total = energy(&clean.samples[quiet..]);
            let contrast = total / (noise + 1e-9 * total);
            let louder = |kept: &Stretch| total > 2.0 * energy(&kept.samples[quiet..]);
            if best
                .as_ref()
                .is_none_or(|(other, .., kept)| contrast > 0.5 * other && louder(kept))
            {
                best = Some((contrast, reach, noise, clean));
            }
        }
        let (contrast, reach, noise, clean) = best?;
        if !contrast.is_finite() {
            return None;
        }

        let longest = (layout.pulse + 2 * reach) as usize;
        let core = loud_part(&clean.samples[quiet..], longest, noise)?;
        let fade = layout.frames(FADE).max(2) as usize;
        let first = (quiet + core.start).saturating_sub(fade);
        let mut samples =
            clean.samples[first..(quiet + core.end + fade).min(clean.samples.len())].to_vec();
        let length = samples.len();
        for n in 0..fade.min(length / 2) {
            let gain = smooth_step((n + 1) as f64 / (fade + 1) as f64) as f32;
            samples[n] *= gain;
            samples[length - 1 - n] *= gain;
        }

        let start = u64::try_from(clean.start + first as i64).ok()?;
        if start < held.start || start + length as u64 > held.end {
            return None;
        }
        let sizes = excursions(history, layout.reference, start..start + length as u64);
        let level = sizes.iter().copied().fold(0.0, f32::max);
        // A sine has two crests of one size, and noise must not choose between them.
        let crest = (0.9 * level - 2.0 * noise.sqrt() as f32).max(0.6 * level);
        let rising = sizes.iter().position(|&size| size >= crest)?;
        let top = (rising..length)
            .take_while(|&n| sizes[n] >= 0.5 * crest)
            .reduce(|top, n| if sizes[n] > sizes[top] { n } else { top })?;
        Some(Self {
            template: Template {
                samples,
                noise,
                rate: layout.rate,
            },
            start,
            peak: start + top as u64,
            level,
            baseline_reach: reach,
        })
    }
}

/// The run of at most `longest` samples that exceeds the noise by the most.
fn loud_part(samples: &[f32], longest: usize, noise: f64) -> Option<Range<usize>> {
    let top = samples.iter().map(|x| x * x).fold(0.0, f32::max);
    let toll = 2.0 * noise + 1e-5 * f64::from(top);
    let mut sums = vec![0.0];
    sums.extend(samples.iter().scan(0.0, |sum, &x| {
        *sum += f64::from(x).powi(2) - toll;
        Some(*sum)
    }));
    let longest = longest.min(samples.len());
    let gain = |run: &Range<usize>| sums[run.end] - sums[run.start];
    let louder = |a: &Range<usize>, b: &Range<usize>| gain(a).total_cmp(&gain(b));
    let widest = (0..=samples.len() - longest)
        .map(|n| n..n + longest)
        .max_by(louder)?;
    let mut start = widest.start;
    (widest.start + 1..=widest.end)
        .map(|end| {
            start = if sums[end - 1] <= sums[start] {
                end - 1
            } else {
                start
            };
            start..end
        })
        .max_by(louder)
        .filter(|run| gain(run) > 0.0)
}
