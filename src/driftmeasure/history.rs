//! The recent audio, and how lively each channel was in each short block of it.
//!
//! This is the only code that touches every sample. All else reads the blocks first and the
//! samples only where something happened.

use std::ops::Range;

use multiversion::multiversion;

use crate::dsp::stats;

const LANES: usize = 32;
/// The power of −150 dBFS, which stands in for digital silence.
const SILENCE: f64 = 1e-15;

pub struct History {
    channels: usize,
    /// Frames in a block: about a millisecond, and a multiple of `LANES`.
    block: usize,
    /// Blocks that the rings hold.
    capacity: usize,
    samples: Vec<f32>,
    /// The variance of each channel in each block, which hum and DC hardly raise.
    powers: Vec<f32>,
    /// The highest of those since [`Self::take_loudest`].
    loudest: Vec<f32>,
    /// Frames since the start.
    end: u64,
    /// The first block that was still held when the rings last grew.
    kept_from: u64,
}

impl History {
    pub fn block_frames(rate: u32) -> usize {
        (rate as usize / 1000).next_power_of_two().max(LANES)
    }

    pub fn new(rate: u32, channels: usize) -> Self {
        Self {
            channels,
            block: Self::block_frames(rate),
            capacity: 0,
            samples: Vec::new(),
            powers: Vec::new(),
            loudest: vec![0.0; channels],
            end: 0,
            kept_from: 0,
        }
    }

    /// Makes room for `frames`, and keeps what is held.
    pub fn reserve(&mut self, frames: usize) {
        let capacity = frames.div_ceil(self.block) + 1;
        if capacity <= self.capacity {
            return;
        }
        let held = self.first_block()..self.end.div_ceil(self.block as u64);
        let regrow = |old: &[f32], stride: usize| {
            let mut new = vec![0.0; capacity * stride];
            for block in held.clone() {
                let from = (block % self.capacity as u64) as usize * stride;
                let to = (block % capacity as u64) as usize * stride;
                new[to..to + stride].copy_from_slice(&old[from..from + stride]);
            }
            new
        };
        (self.samples, self.powers) = (
            regrow(&self.samples, self.block * self.channels),
            regrow(&self.powers, self.channels),
        );
        (self.capacity, self.kept_from) = (capacity, held.start);
    }

    pub fn clear(&mut self) {
        (self.end, self.kept_from) = (0, 0);
    }

    pub fn channels(&self) -> usize {
        self.channels
    }

    pub fn block(&self) -> u64 {
        self.block as u64
    }

    /// Frames since the start.
    pub fn end(&self) -> u64 {
        self.end
    }

    /// Complete blocks since the start.
    pub fn blocks(&self) -> u64 {
        self.end / self.block()
    }

    pub fn first_block(&self) -> u64 {
        (self.blocks() + 1)
            .saturating_sub(self.capacity as u64)
            .max(self.kept_from)
    }

    pub fn push(&mut self, mut frames: &[f32]) {
        let stride = self.block * self.channels;
        let mut slot = (self.blocks() % self.capacity as u64) as usize;
        let mut filled = (self.end % self.block()) as usize * self.channels;
        self.end += (frames.len() / self.channels) as u64;
        while !frames.is_empty() {
            let (part, rest) = frames.split_at(frames.len().min(stride - filled));
            let block = &mut self.samples[slot * stride..][..stride];
            block[filled..][..part.len()].copy_from_slice(part);
            if filled + part.len() == stride {
                let powers = &mut self.powers[slot * self.channels..][..self.channels];
                variances(
                    if filled == 0 { part } else { block },
                    powers,
                    &mut self.loudest,
                );
                slot = if slot + 1 == self.capacity {
                    0
                } else {
                    slot + 1
                };
            }
            (frames, filled) = (rest, 0);
        }
    }

    /// Completes the last block by holding the last frame, which adds no step to it.
    pub fn complete_block(&mut self) {
        let missing = self.end.next_multiple_of(self.block()) - self.end;
        if missing > 0 {
            let last = self.end - 1..self.end;
            let frame: Vec<f32> = (0..self.channels)
                .map(|c| self.read(c, last.clone())[0])
                .collect();
            self.push(&frame.repeat(missing as usize));
        }
    }

    /// Each channel's highest block power since the last call.
    pub fn take_loudest(&mut self) -> Vec<f32> {
        std::mem::replace(&mut self.loudest, vec![0.0; self.channels])
    }

    /// One channel's samples. `frames` must be held.
    pub fn read(&self, channel: usize, frames: Range<u64>) -> Vec<f32> {
        debug_assert!(frames.start >= self.first_block() * self.block() && frames.end <= self.end);
        column(&self.samples, self.channels, channel, frames)
    }

    /// One channel's block powers; not finite where a sample is not. `blocks` must be held.
    pub fn powers(&self, channel: usize, blocks: Range<u64>) -> Vec<f32> {
        debug_assert!(blocks.start >= self.first_block() && blocks.end <= self.blocks());
        column(&self.powers, self.channels, channel, blocks)
    }
}

fn column(ring: &[f32], channels: usize, channel: usize, rows: Range<u64>) -> Vec<f32> {
    let count = rows.end.saturating_sub(rows.start) as usize;
    let first = (rows.start % (ring.len() / channels) as u64) as usize;
    let (wrapped, from_first) = ring.split_at(first * channels);
    let mut values = Vec::with_capacity(count);
    for part in [from_first, wrapped] {
        let rows = part.chunks_exact(channels).take(count - values.len());
        values.extend(rows.map(|row| row[channel]));
    }
    values
}

/// The power of the background among `powers`, pulses and their reverberation aside.
pub fn background(powers: &[f32]) -> f64 {
    // An odd stride, so as not to keep step with the mains.
    let every = (powers.len() / 40) | 1;
    let mut some: Vec<f64> = (powers.iter().step_by(every))
        .filter(|power| power.is_finite())
        .map(|&power| power.into())
        .collect();
    let median = stats::median(&mut some).unwrap_or(0.0);
    let quartile = stats::quantile(&mut some, 0.25).unwrap_or(0.0);
    median.min(3.0 * quartile).max(SILENCE)
}

/// Writes the variance of each channel of an interleaved block.
#[multiversion(targets("x86_64+avx2+fma"))]
fn variances(block: &[f32], powers: &mut [f32], loudest: &mut [f32]) {
    const MAX_CHANNELS: usize = super::MAX_CHANNELS;
    let channels = powers.len();
    // The block is read as rows of whole frames and whole vectors, so a lane keeps its channel.
    let strips = channels >> channels.trailing_zeros().min(LANES.trailing_zeros());
    let vectors = block.as_chunks::<LANES>().0;
    let (mut sums, mut squares) = ([0.0f32; MAX_CHANNELS], [0.0f32; MAX_CHANNELS]);
    let mut channel = 0;
    for strip in 0..strips {
        let (mut sum, mut square) = ([0.0f32; LANES], [0.0f32; LANES]);
        for vector in vectors[strip..].iter().step_by(strips) {
            for lane in 0..LANES {
                sum[lane] += vector[lane];
                square[lane] += vector[lane] * vector[lane];
            }
        }
        let mut lanes = LANES;
        while lanes / 2 >= channels && (lanes / 2).is_multiple_of(channels) {
            lanes /= 2;
            for lane in 0..lanes {
                sum[lane] += sum[lane + lanes];
                square[lane] += square[lane + lanes];
            }
        }
        let mut lane = 0;
        while lane < lanes {
            let run = (lanes - lane).min(channels - channel);
            for n in 0..run {
                sums[channel + n] += sum[lane + n];
                squares[channel + n] += square[lane + n];
            }
            lane += run;
            channel = if channel + run == channels {
                0
            } else {
                channel + run
            };
        }
    }
    let scale = channels as f32 / block.len() as f32;
    for (((power, loudest), sum), square) in powers.iter_mut().zip(loudest).zip(sums).zip(squares) {
        let (mean, mean_square) = (sum * scale, square * scale);
        // Under a large offset the difference is rounding error; the last term covers it.
        *power = (mean_square - mean * mean).abs() + 1e-6 * mean_square;
        *loudest = if *power > *loudest { *power } else { *loudest };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::Random;

    #[test]
    fn the_vectorised_variance_equals_the_plain_one_for_every_channel_count() {
        let mut random = Random::new(1);
        for channels in 1..=super::super::MAX_CHANNELS {
            let frames: Vec<f32> = (0..64 * channels)
                .map(|n| (random.normal() * (1 + n % channels) as f64) as f32)
                .collect();
            let mut history = History::new(48_000, channels);
            history.reserve(64);
            history.push(&frames);
            for channel in 0..channels {
                let samples = history.read(channel, 0..64);
                let mean = samples.iter().sum::<f32>() / 64.0;
                let plain = samples.iter().map(|x| (x - mean).powi(2)).sum::<f32>() / 64.0;
                assert!((history.powers(channel, 0..1)[0] / plain - 1.0).abs() < 1e-4);
            }
        }
    }

    #[test]
    fn growing_keeps_what_was_held() {
        let ramp: Vec<f32> = (0..1000).map(|n| n as f32).collect();
        let mut history = History::new(8_000, 1);
        history.reserve(200);
        history.push(&ramp[..700]);
        history.reserve(600);
        history.push(&ramp[700..]);
        assert_eq!(history.read(0, 500..1000), ramp[500..]);
    }
}
