//! Notices a microphone that may have heard another device's speaker before its own.

use crate::dsp::arrival::{Arrival, Hearing, QUIET_BEFORE};
use crate::dsp::highest;

/// Seconds on each side of a path that belong to it.
const OWN_WIDTH: f64 = 0.0015;
/// Another path counts from this share of the strongest (−30 dB).
const AUDIBLE: f32 = 0.03;
/// Seconds within which a floor or a wall sends a strong echo.
const NEAR_WALLS: f64 = 0.008;
/// How many times all that went before it such an echo can be, and a later one.
const NEAR_ECHO: f32 = 6.0;
const LATE_ECHO: f32 = 2.2;

fn samples(seconds: f64, rate: u32) -> usize {
    (seconds * f64::from(rate)) as usize
}

/// The highest level ahead of the strongest path.
fn highest_before(hearing: &Hearing, rate: u32) -> f32 {
    let end = hearing.top.lag.saturating_sub(samples(OWN_WIDTH, rate));
    highest(&hearing.response.envelope[end.saturating_sub(samples(QUIET_BEFORE, rate))..end])
}

pub fn has_echoes(hearing: &Hearing, rate: u32) -> bool {
    let Hearing { response, top, .. } = hearing;
    let after = response.envelope.get(top.lag + samples(OWN_WIDTH, rate)..);
    let other = highest(after.unwrap_or_default()).max(highest_before(hearing, rate));
    other > (AUDIBLE * top.strength).max(response.least_visible())
}

/// Whether the strongest path is too strong to be an echo of `first`.
pub fn is_overshadowed(hearing: &Hearing, first: &Arrival, rate: u32) -> bool {
    let seconds = (hearing.top.position as f64 - first.position) / f64::from(rate);
    let limit = if seconds < NEAR_WALLS {
        NEAR_ECHO
    } else {
        LATE_ECHO
    };
    let earlier = highest_before(hearing, rate).max(first.gain.abs() as f32);
    seconds > OWN_WIDTH && hearing.top.strength > limit * earlier
}
