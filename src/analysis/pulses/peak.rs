//! `detection=peak`: a pulse is where the largest positive sample is.

use std::ops::Range;

use super::search;
use crate::analysis::history::{self, History};
use crate::analysis::measurement::{Blank, Measurement, Reading};
use crate::analysis::window::Window;
use crate::dsp::arrival::average::Sign;
use crate::dsp::{self, signal};

/// Without a threshold, a peak this far below the reference (−30 dB) is taken for crosstalk.
const FAINTEST: f32 = 0.03;

/// The first of the largest positive samples: its frame and value.
pub fn largest(history: &History, channel: usize, frames: Range<u64>) -> Option<(u64, f32)> {
    (frames.clone().zip(history.read(channel, frames)))
        .filter(|(_, sample)| *sample > 0.0 && sample.is_finite())
        .reduce(|top, next| if next.1 > top.1 { next } else { top })
}

/// The frames of `window` that lie within half a window of `peak`.
pub fn searched(window: &Window, peak: u64) -> Range<u64> {
    let held = window.frames();
    let half = window.layout.half_window;
    peak.saturating_sub(half).max(held.start)..(peak + half).min(held.end)
}

/// Whether the short pulse that peaks at `frame` starts by rising. `None` if it is not short.
fn sign(window: &Window, channel: usize, frame: u64, level: f32) -> Option<bool> {
    let length = window.layout.pulse as i64;
    let samples = window.read(channel, frame as i64 - 2 * length..frame as i64 + 1);
    let sizes: Vec<f32> = samples.iter().map(|sample| sample.abs()).collect();
    let crests = [0.4, 0.7].map(|share| signal::first_crest(&samples, share * level));
    let is_clear = crests[0] == crests[1] && dsp::highest(&sizes[..length as usize]) < 0.3 * level;
    crests[0].filter(|_| is_clear).map(|n| samples[n] > 0.0)
}

pub fn measure(window: &Window, peak: u64, reference_level: f32) -> Measurement {
    let Window {
        history,
        layout,
        threshold,
        ..
    } = *window;
    let reference_sign = sign(window, layout.reference, peak, reference_level);
    let read = |channel: usize| {
        let powers = window.powers(channel)?;
        let (frame, level) = largest(history, channel, searched(window, peak))?;
        let background = history::background(&powers);
        let found = if threshold > 0.0 {
            level >= threshold
        } else {
            let block = (frame / layout.block - window.blocks.start) as usize;
            let near = powers.iter().skip(block.saturating_sub(1)).take(3);
            let power = f64::from(near.copied().fold(0.0, f32::max));
            level >= FAINTEST * reference_level && power > search::rise(layout.block) * background
        };
        found.then(|| Reading {
            drift: frame as f64 - peak as f64,
            confidence: (1.0 - 4.0 * background.sqrt() / f64::from(level)).max(0.0),
            level,
            inverted: false,
            is_only_path: true,
            sign: (sign(window, channel, frame, level).zip(reference_sign))
                .map(|(own, other)| Sign::new(own == other)),
        })
    };
    Measurement {
        frame: peak,
        reference: layout.reference,
        reference_level,
        reference_sign: reference_sign.map(Sign::new),
        dry: true,
        is_sweep: false,
        readings: (window.others())
            .map(|channel| read(channel).ok_or(Blank::NotFound))
            .collect(),
    }
}
