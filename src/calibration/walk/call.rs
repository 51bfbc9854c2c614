//! A speaker's call: a rising blink and a falling one. The time between them names the speaker.
//!
//! A moving recorder hears one of the two early and the other late, so their mean stays right.

use sha2::{Digest, Sha256};

use crate::calibration::limits::MAX_DEVICES;
use crate::dsp::signal;
use crate::timing::{GroupTime, Span};

/// Each speaker calls once in a cycle, which is more than twice the largest latency.
pub const CYCLE: Span = Span::from_millis(4500);
pub const BLINK: Span = Span::from_millis(100);
/// Voice recorders keep little above this.
const HERTZ: (f64, f64) = (500.0, 10_000.0);
/// From the start of the rising blink to that of the falling one, for the first code and each further one.
const LEAST_GAP: Span = Span::from_millis(130);
const GAP_STEP: Span = Span::from_millis(1);
/// No call starts later in its cycle, so that a speaker's calls never overlap.
const LAST_SLOT: Span = Span::from_millis(3900);
/// How far a gap may be from its code's. The recorder's crystal and a shaking hand stay within it.
pub const GAP_SLACK: Span = Span::from_micros(200);

/// The rising blink and the falling one. A low rate leaves out the end that it cannot hold.
pub fn waves(rate: u32) -> [Vec<f32>; 2] {
    let rising = signal::sweep_within_rate(rate, HERTZ.0, HERTZ.1, BLINK.seconds());
    // Sample `n` of the one is at the time of sample `length − n` of the other, whatever the rate.
    let falling = std::iter::once(0.0)
        .chain(rising.iter().rev().copied())
        .collect();
    [rising, falling]
}

/// What a call says.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Code {
    pub speaker: u8,
    /// In every other cycle the speakers call in the opposite order. So two whose latencies put their
    /// calls on top of each other are still heard half of the time.
    pub is_reversed: bool,
}

impl Code {
    /// In the order of their gaps.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..MAX_DEVICES as u8).flat_map(|speaker| {
            [false, true].map(|is_reversed| Self {
                speaker,
                is_reversed,
            })
        })
    }

    pub fn gap(self) -> Span {
        LEAST_GAP + GAP_STEP * (2 * i64::from(self.speaker) + i64::from(self.is_reversed))
    }

    /// When in the cycle it is given. However many speakers there are, they are spread evenly.
    pub fn slot(self) -> Span {
        let forward = LAST_SLOT * i64::from(self.speaker.reverse_bits()) / 256;
        if self.is_reversed {
            LAST_SLOT - forward
        } else {
            forward
        }
    }
}

/// The least gap, and one beyond the greatest.
pub fn gaps() -> [Span; 2] {
    [LEAST_GAP, LEAST_GAP + GAP_STEP * 2 * MAX_DEVICES as i64]
}

/// How much later a speaker of this name gives its reversed calls. A recording in which another
/// speaker had its number then does not fit.
pub fn mark(name: &str) -> Span {
    Span::from_millis(i64::from(Sha256::digest(name)[0] / 2))
}

pub fn is_mark(span: Span) -> bool {
    (Span::ZERO..Span::from_millis(128)).contains(&span)
}

/// When a speaker's two blinks start in this cycle, counted from the first.
pub fn blinks(speaker: u8, mark: Span, cycle: i64) -> [Span; 2] {
    let code = Code {
        speaker,
        is_reversed: cycle % 2 != 0,
    };
    let start = CYCLE * cycle + code.slot() + mark * i64::from(code.is_reversed);
    [start, start + code.gap()]
}

/// The times of a speaker's two blinks in the call that has not ended at `now`. Cycles count from `zero`.
pub fn next(speaker: u8, mark: Span, zero: GroupTime, now: GroupTime) -> [GroupTime; 2] {
    let cycle = (now - zero).nanos().div_euclid(CYCLE.nanos());
    let [this, next] =
        [cycle, cycle + 1].map(|cycle| blinks(speaker, mark, cycle).map(|start| zero + start));
    if this[1] + BLINK > now { this } else { next }
}
