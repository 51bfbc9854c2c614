//! Takes each channel's power in each block. This is the only code that touches every sample.

use multiversion::multiversion;
use multiversion::target::target_cfg_f;

use crate::dsp::pcm::MAX_CHANNELS;

/// Samples that are summed side by side. A block has a multiple of this many frames.
pub const LANES: usize = 32;
/// The weight of a step between two blocks, which neither one's variance shows. It is about that
/// of a step next to a block's end.
const STEP_WEIGHT: f32 = 1.0 / 48.0;
/// Under a large offset the variance is rounding error, of up to this share of the mean square.
const ROUNDING: f32 = 1e-6;

pub struct Meter {
    channels: usize,
    /// Each channel's mean in the last block, if there was one.
    means: Option<[f32; MAX_CHANNELS]>,
    loudest: [f32; MAX_CHANNELS],
}

impl Meter {
    pub fn new(channels: usize) -> Self {
        Self {
            channels,
            means: None,
            loudest: [0.0; MAX_CHANNELS],
        }
    }

    /// The next block does not follow the last.
    pub fn restart(&mut self) {
        self.means = None;
    }

    /// Each channel's highest power since [`Self::forget_loudest`].
    pub fn loudest(&self) -> &[f32] {
        &self.loudest[..self.channels]
    }

    pub fn forget_loudest(&mut self) {
        self.loudest.fill(0.0);
    }

    /// Writes the powers of whole blocks of `block` interleaved frames to each channel's ring in
    /// `rings`, from `slot` on. A power is mostly the variance, which hum and DC hardly raise.
    pub fn measure(&mut self, frames: &[f32], block: usize, rings: &mut [f32], slot: usize) {
        measure(self, frames, block, rings, slot);
    }

    /// Like [`Self::measure`], for `WIDTH` channels. The width `MAX_CHANNELS` serves any number.
    #[inline(always)]
    fn measure_as<const WIDTH: usize>(
        &mut self,
        frames: &[f32],
        block: usize,
        rings: &mut [f32],
        slot: usize,
        fused: bool,
    ) {
        let capacity = rings.len() / self.channels;
        let mut slot = slot % capacity;
        let scale = (block as f32).recip();
        for samples in frames.chunks_exact(block * self.channels) {
            let [sum, square] = if WIDTH <= LANES {
                folded_sums::<WIDTH>(samples, fused)
            } else {
                any_sums(samples, self.channels, fused)
            };
            let last = self.means.get_or_insert_with(|| {
                std::array::from_fn(|channel| sum.get(channel).map_or(0.0, |sum| sum * scale))
            });
            let mut powers = [0.0; WIDTH];
            for channel in 0..WIDTH {
                let mean = sum[channel] * scale;
                let mean_square = square[channel] * scale;
                let step = mean - last[channel];
                let power = (mean_square - mean * mean).abs()
                    + ROUNDING * mean_square
                    + STEP_WEIGHT * step * step;
                last[channel] = if mean_square < f32::MAX { mean } else { 0.0 };
                let loudest = &mut self.loudest[channel];
                *loudest = if power > *loudest { power } else { *loudest };
                powers[channel] = power;
            }
            for (channel, power) in powers.into_iter().enumerate().take(self.channels) {
                rings[channel * capacity + slot] = power;
            }
            slot = if slot + 1 == capacity { 0 } else { slot + 1 };
        }
    }
}

#[multiversion(targets("x86_64+avx512f+avx512vl+fma", "x86_64+avx2+fma"))]
fn measure(meter: &mut Meter, frames: &[f32], block: usize, rings: &mut [f32], slot: usize) {
    // Without the instruction, a fused multiplication would be a slow call.
    let fused = target_cfg_f!(any(target_feature = "fma", target_arch = "aarch64"));
    match meter.channels {
        2 => meter.measure_as::<2>(frames, block, rings, slot, fused),
        4 => meter.measure_as::<4>(frames, block, rings, slot, fused),
        8 => meter.measure_as::<8>(frames, block, rings, slot, fused),
        16 => meter.measure_as::<16>(frames, block, rings, slot, fused),
        32 => meter.measure_as::<32>(frames, block, rings, slot, fused),
        _ => meter.measure_as::<MAX_CHANNELS>(frames, block, rings, slot, fused),
    }
}

/// The sum and the sum of squares in each lane, over every `step`th of `vectors`.
#[inline(always)]
fn lane_sums<const N: usize>(vectors: &[[f32; N]], step: usize, fused: bool) -> [[f32; N]; 2] {
    #[cfg(all(target_arch = "arm", target_abi = "eabihf"))]
    if let Some(sums) = crate::dsp::neon::lane_sums(vectors, step) {
        return sums;
    }
    let mut sum = [0.0f32; N];
    let mut square = [0.0f32; N];
    for vector in vectors.iter().step_by(step) {
        for lane in 0..N {
            let sample = vector[lane];
            sum[lane] += sample;
            square[lane] = if fused {
                sample.mul_add(sample, square[lane])
            } else {
                sample * sample + square[lane]
            };
        }
    }
    // Without this fence the code that follows keeps the loop above from using vectors.
    std::hint::black_box([sum, square])
}

/// For a number of channels that divides `LANES`, so that a lane keeps its channel.
#[inline(always)]
fn folded_sums<const CHANNELS: usize>(samples: &[f32], fused: bool) -> [[f32; CHANNELS]; 2] {
    // Twice the lanes, so that no addition waits for the one before.
    let [sum, square] = lane_sums::<{ 2 * LANES }>(samples.as_chunks().0, 1, fused);
    [fold(sum), fold(square)]
}

#[inline(always)]
fn fold<const CHANNELS: usize>(lanes: [f32; 2 * LANES]) -> [f32; CHANNELS] {
    const NARROW: usize = 8;
    let mut totals = [0.0; CHANNELS];
    if CHANNELS >= NARROW {
        for frame in lanes.as_chunks::<CHANNELS>().0 {
            std::iter::zip(&mut totals, frame).for_each(|(total, lane)| *total += lane);
        }
    } else {
        let mut narrow = [0.0; NARROW];
        for part in lanes.as_chunks::<NARROW>().0 {
            std::iter::zip(&mut narrow, part).for_each(|(total, lane)| *total += lane);
        }
        for frame in narrow.as_chunks::<CHANNELS>().0 {
            std::iter::zip(&mut totals, frame).for_each(|(total, lane)| *total += lane);
        }
    }
    totals
}

/// The block is read as rows of whole frames and whole vectors, so that a lane keeps its channel.
#[inline(always)]
fn any_sums<const WIDTH: usize>(
    samples: &[f32],
    channels: usize,
    fused: bool,
) -> [[f32; WIDTH]; 2] {
    let strips = channels >> channels.trailing_zeros().min(LANES.trailing_zeros());
    let vectors = samples.as_chunks::<LANES>().0;
    let mut totals = [[0.0f32; WIDTH]; 2];
    let mut channel = 0;
    for strip in 0..strips {
        let halves = lane_sums(&vectors[strip..], strips, fused);
        let mut lane = 0;
        while lane < LANES {
            let run = (LANES - lane).min(channels - channel);
            for (totals, lanes) in std::iter::zip(&mut totals, &halves) {
                std::iter::zip(&mut totals[channel..channel + run], &lanes[lane..])
                    .for_each(|(total, value)| *total += value);
            }
            lane += run;
            channel = if channel + run == channels {
                0
            } else {
                channel + run
            };
        }
    }
    totals
}
