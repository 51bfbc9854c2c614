//! Finds channels that are one signal saved twice. They always agree, and so prove nothing.
//!
//! Two devices in perfect step have the same pulses, but each has its own noise.

use super::Detection;
use super::measurement::{Blank, Measurement};
use super::window::{Audio, Window};
use crate::dsp::{dot, energy};

/// Seconds. Only channels that agree this well are compared.
const SAME_DRIFT: f64 = 2e-6;
/// How many blocks are compared.
const BLOCKS: usize = 16;
/// A pause has less than this share of the sound's power.
const PAUSE: f32 = 1e-2;
/// A block's power below this (−120 dBFS) is digital silence, which all channels may share.
const SILENCE: f32 = 1e-12;
/// The share of a copy's noise that differs from the original's: dither, or a codec's rounding.
const NOISE_LEFT: f64 = 2e-3;
/// The power that dither to 16 bits in both channels may leave in their second differences.
const DITHER: f64 = 5e-9;
/// No more than this share of the noise is put down to that.
const MOSTLY_SHARED: f64 = 0.3;
/// The share that differs in a sound, in which two good devices come closer than in their noise.
const SOUND_LEFT: f64 = 1e-7;

/// Empties the reading of each channel that is a copy of the reference or of an earlier channel.
pub fn remove(audio: &Audio, measurement: &mut Measurement) {
    let layout = audio.layout;
    let tolerance = SAME_DRIFT * f64::from(layout.rate);
    let frame = measurement.frame;
    let dry = measurement.dry;
    let mut originals = vec![(layout.reference, 0.0)];
    for (channel, reading) in measurement.channels_mut() {
        let Ok(drift) = reading.map(|reading| reading.drift) else {
            continue;
        };
        let is_copy = originals.iter().any(|&(original, its_drift)| {
            (drift - its_drift).abs() < tolerance && {
                let reach = layout.half_window.max(layout.overhang());
                let window = audio.window(frame.saturating_sub(reach)..frame + reach, frame);
                is_copy(&window, [original, channel], dry)
            }
        });
        if is_copy {
            *reading = Err(Blank::Copy);
        } else {
            originals.push((channel, drift));
        }
    }
}

fn is_copy(window: &Window, pair: [usize; 2], dry: bool) -> bool {
    let Some(powers) = window.powers(pair[0]) else {
        return false;
    };
    let mut blocks: Vec<(f32, u64)> = std::iter::zip(powers, window.blocks.clone()).collect();
    let length = window.layout.block;
    let is_kept = |channel, block| {
        window
            .history
            .holds(channel, block * length..(block + 1) * length)
    };
    blocks.retain(|&(_, block)| pair.iter().all(|&channel| is_kept(channel, block)));
    if blocks.is_empty() {
        return false;
    }
    blocks.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let count = BLOCKS.min(blocks.len().div_ceil(2));
    let quietest = &blocks[..count];
    let loudest = &blocks[blocks.len() - count..];
    if dry {
        quietest[0].0 > SILENCE && difference(window, pair, quietest, true) < NOISE_LEFT
    } else {
        // A recorder may have muted the noise, and music leaves no pause to hear it in.
        let is_music = window.layout.detection == Detection::Music;
        let sound = if is_music {
            loudest[0].0
        } else {
            loudest[count - 1].0
        };
        let has_pause = quietest[count - 1].0 < PAUSE * sound && quietest[0].0 > SILENCE;
        difference(window, pair, loudest, false) < SOUND_LEFT
            || (has_pause && difference(window, pair, quietest, true) < NOISE_LEFT)
    }
}

/// The share of one channel in `blocks` that is not a multiple of the other.
fn difference(
    window: &Window,
    pair: [usize; 2],
    blocks: &[(f32, u64)],
    allows_dither: bool,
) -> f64 {
    let length = window.layout.block;
    // Second differences leave out the hum, which separate inputs share too.
    let [first, second] = pair.map(|channel| {
        let mut bends = Vec::new();
        for (_, block) in blocks {
            let samples = (window.history).read(channel, block * length..(block + 1) * length);
            bends.extend(samples.windows(3).map(|x| x[0] - 2.0 * x[1] + x[2]));
        }
        bends
    });
    let gain = dot(&first, &second) / dot(&first, &first);
    let rest: Vec<f32> = std::iter::zip(&first, &second)
        .map(|(first, second)| second - gain * first)
        .collect();
    let own = energy(&second);
    let dither = (DITHER * rest.len() as f64).min(MOSTLY_SHARED * own);
    (energy(&rest) - if allows_dither { dither } else { 0.0 }) / own
}
