//! Turns the error of rounding to 16 bits into plain noise.

use crate::dsp::random::Random;

const STEPS: f64 = 32_768.0;

/// Adds triangular noise of one step, unless `samples` need no rounding: silence and untouched
/// 16-bit audio stay as they are.
pub fn for_16_bits(samples: &mut [f64], random: &mut Random) {
    if samples
        .iter()
        .all(|sample| f64::from((sample * STEPS) as i32) == sample * STEPS)
    {
        return;
    }
    for sample in samples {
        *sample += (random.between(0.0, 1.0) - random.between(0.0, 1.0)) / STEPS;
    }
}
