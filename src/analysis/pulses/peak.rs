//! `detection=peak`: a pulse is where the largest positive sample is.

use std::ops::Range;

use super::search;
use crate::analysis::history::{self, History};
use crate::analysis::measurement::{Measurement, Reading, Window};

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
    let (held, half) = (window.frames(), window.layout.half_window);
    peak.saturating_sub(half).max(held.start)..(peak + half).min(held.end)
}

pub fn measure(window: &Window, peak: u64, reference_level: f32) -> Measurement {
    let Window {
        history,
        layout,
        threshold,
        ..
    } = *window;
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
        })
    };
    Measurement {
        frame: peak,
        reference: layout.reference,
        reference_level,
        readings: (0..history.channels())
            .filter(|&c| c != layout.reference)
            .map(read)
            .collect(),
    }
}
