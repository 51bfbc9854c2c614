//! Cuts the pulse out of the reference channel, to be looked for in the others.

use std::ops::Range;

use super::search::Candidate;
use crate::analysis::window::Audio;
use crate::dsp::arrival::{Stretch, Template};
use crate::dsp::{self, baseline, energy, signal};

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
    /// Whether that crest is positive.
    pub rises: bool,
    /// Whether it ends at another level than it began, as one edge of a long click does.
    pub is_edge: bool,
    /// How the baseline was removed; other channels must be treated alike.
    pub baseline_reach: u64,
}

impl Pulse {
    /// `None` if the candidate is cut off, damaged, or nothing but hum.
    pub fn extract(audio: &Audio, candidate: &Candidate) -> Option<Self> {
        let layout = audio.layout;
        let flank = layout.flank_blocks() * layout.block;
        let span = candidate.blocks.start * layout.block..candidate.blocks.end * layout.block;
        let window = audio.window(
            span.start.saturating_sub(2 * flank)..span.end + flank,
            span.start,
        );
        let held = window.frames();
        let around = span.start as i64 - flank as i64..(span.end + flank / 2) as i64;
        if !window.holds(layout.reference, around.clone()) {
            return None;
        }
        let quiet = flank as usize / 2;

        let mut best: Option<(f64, u64, f64, Stretch)> = None;
        for (index, seconds) in BASELINE_REACHES.into_iter().enumerate() {
            let reach = layout.frames(seconds);
            if index > 0 && 2 * reach > layout.pulse {
                break;
            }
            let clean = window.read_clean(layout.reference, around.clone(), reach);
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

        let longest = (span.end - span.start + 2 * reach) as usize;
        let core = loud_part(&clean.samples[quiet..], longest, noise)?;
        let fade = layout.frames(FADE).max(2) as usize;
        let first = (quiet + core.start).saturating_sub(fade);
        let mut samples =
            clean.samples[first..(quiet + core.end + fade).min(clean.samples.len())].to_vec();
        let length = samples.len();
        dsp::fade_ends(&mut samples, fade);

        let start = u64::try_from(clean.start + first as i64).ok()?;
        if start < held.start || start + length as u64 > held.end {
            return None;
        }
        let mut raw = window.read(
            layout.reference,
            start as i64..(start + length as u64) as i64,
        );
        let step = raw[length - 1] - raw[0];
        baseline::remove_rest(&mut raw);
        let level = raw.iter().map(|sample| sample.abs()).fold(0.0, f32::max);
        // A sine has two crests of one size, and noise must not choose between them.
        let crest = (0.9 * level - 2.0 * noise.sqrt() as f32).max(0.6 * level);
        let top = signal::first_crest(&raw, crest)?;
        Some(Self {
            template: Template {
                samples,
                noise,
                rate: layout.rate,
            },
            start,
            peak: start + top as u64,
            level,
            is_edge: step.abs() > level,
            rises: raw[top] > 0.0,
            baseline_reach: reach,
        })
    }
}

/// The run of at most `longest` samples that exceeds the noise by the most.
fn loud_part(samples: &[f32], longest: usize, noise: f64) -> Option<Range<usize>> {
    let powers: Vec<f32> = samples.iter().map(|x| x * x).collect();
    let toll = 2.0 * noise + 1e-5 * f64::from(dsp::highest(&powers));
    // No run gains by a sample at its end that does not pay the toll.
    let pays = |power: &f32| f64::from(*power) > toll;
    let first = powers.iter().position(pays)?;
    let powers = &powers[first..=powers.iter().rposition(pays)?];
    let sums = dsp::running_sums(powers.iter().map(|&power| f64::from(power) - toll));
    let longest = longest.min(powers.len());

    let mut widest = 0;
    let mut most = f64::MIN;
    for (start, (before, after)) in std::iter::zip(&sums, &sums[longest..]).enumerate() {
        if after - before >= most {
            most = after - before;
            widest = start;
        }
    }
    let mut best = None;
    let mut most = 0.0;
    let mut start = widest;
    for end in widest + 1..=widest + longest {
        if sums[end - 1] <= sums[start] {
            start = end - 1;
        }
        if sums[end] - sums[start] > most {
            most = sums[end] - sums[start];
            best = Some(first + start..first + end);
        }
    }
    best
}
