//! The recent audio, and how lively each channel was in each short block of it.
//!
//! This is the only code that touches every sample. All else reads the blocks first and the
//! samples only where something happened.

use std::collections::VecDeque;
use std::ops::Range;

use multiversion::multiversion;

use crate::pcm::MAX_CHANNELS;

const LANES: usize = 32;
/// The power of −150 dBFS, which stands in for digital silence.
const SILENCE: f64 = 1e-15;

/// Whole interleaved frames. They are kept as they came: a copy would cost more than the analysis.
pub type Frames = Box<dyn AsRef<[f32]> + Send>;

pub struct History {
    channels: usize,
    /// Frames in a block: about a millisecond, and a multiple of `LANES`.
    block: usize,
    /// Blocks that are held.
    capacity: usize,
    /// The audio, each piece with the number of its first frame.
    pieces: VecDeque<(u64, Frames)>,
    /// The frames after the last complete block.
    unfinished: Vec<f32>,
    /// A ring with the variance of each channel in each block, which hum and DC hardly raise.
    powers: Vec<f32>,
    /// The highest of those since [`Self::forget_loudest`].
    loudest: Vec<f32>,
    /// Each channel's mean in the last block.
    means: Vec<f32>,
    /// Frames that have been scanned.
    end: u64,
    /// No block before this one is held.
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
            pieces: VecDeque::new(),
            unfinished: Vec::new(),
            powers: Vec::new(),
            loudest: vec![0.0; channels],
            means: Vec::new(),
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
        let mut powers = vec![0.0; capacity * self.channels];
        for block in self.first_block()..self.blocks() {
            let [from, to] =
                [self.capacity, capacity].map(|n| (block % n as u64) as usize * self.channels);
            powers[to..][..self.channels].copy_from_slice(&self.powers[from..][..self.channels]);
        }
        (self.powers, self.capacity, self.kept_from) = (powers, capacity, self.first_block());
    }

    pub fn clear(&mut self) {
        (self.end, self.kept_from) = (0, 0);
        self.pieces.clear();
        self.means.clear();
        self.unfinished.clear();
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
            .saturating_sub(self.capacity.max(1) as u64)
            .max(self.kept_from)
    }

    /// Lets go of the audio before `frame`, and of what no longer fits.
    pub fn release_before(&mut self, frame: u64) {
        self.kept_from = self.first_block().max(frame / self.block());
        let oldest = self.kept_from * self.block();
        while (self.pieces.get(1)).is_some_and(|(start, _)| *start <= oldest) {
            self.pieces.pop_front();
        }
    }

    /// Adds audio, which counts once it has been scanned. The piece before must have been.
    pub fn hold(&mut self, frames: Frames) {
        if !(*frames).as_ref().is_empty() {
            self.pieces.push_back((self.end, frames));
        }
    }

    /// Scans up to `most` frames of the newest piece, and returns how many there were.
    pub fn scan(&mut self, most: u64) -> u64 {
        let Some((start, piece)) = self.pieces.back() else {
            return 0;
        };
        let rest = &(**piece).as_ref()[(self.end - start) as usize * self.channels..];
        if rest.is_empty() {
            return 0;
        }
        let mut frames = &rest[..rest.len().min(most as usize * self.channels)];
        let count = (frames.len() / self.channels) as u64;
        let stride = self.block * self.channels;
        let mut slot = (self.blocks() % self.capacity as u64) as usize;
        self.end += count;
        while !frames.is_empty() {
            let (part, rest) = frames.split_at(frames.len().min(stride - self.unfinished.len()));
            frames = rest;
            if part.len() < stride {
                self.unfinished.extend(part);
                if self.unfinished.len() < stride {
                    break;
                }
            }
            variances(
                if part.len() == stride {
                    part
                } else {
                    &self.unfinished
                },
                &mut self.powers[slot * self.channels..][..self.channels],
                &mut self.loudest,
                &mut self.means,
            );
            self.unfinished.clear();
            slot = if slot + 1 == self.capacity {
                0
            } else {
                slot + 1
            };
        }
        count
    }

    /// Completes the last block by holding the last frame, which adds no step to it.
    pub fn complete_block(&mut self) {
        let missing = self.end.next_multiple_of(self.block()) - self.end;
        if missing > 0 {
            let frame = &self.unfinished[self.unfinished.len() - self.channels..];
            self.hold(Box::new(frame.repeat(missing as usize)));
            self.scan(missing);
        }
    }

    /// Each channel's highest block power since [`Self::forget_loudest`].
    pub fn loudest(&self) -> &[f32] {
        &self.loudest
    }

    pub fn forget_loudest(&mut self) {
        self.loudest.fill(0.0);
    }

    /// One channel's samples. `frames` must lie in complete blocks that are held.
    pub fn read(&self, channel: usize, frames: Range<u64>) -> Vec<f32> {
        debug_assert!(
            frames.start >= self.first_block() * self.block()
                && frames.end <= self.blocks() * self.block()
        );
        let first = self
            .pieces
            .partition_point(|(start, _)| *start <= frames.start)
            .saturating_sub(1);
        let parts = self.pieces.range(first..).map(|(start, piece)| {
            &(**piece).as_ref()[frames.start.saturating_sub(*start) as usize * self.channels..]
        });
        column(
            parts,
            self.channels,
            channel,
            frames.end.saturating_sub(frames.start),
        )
    }

    /// One channel's block powers; not finite where a sample is not. `blocks` must be held.
    pub fn powers(&self, channel: usize, blocks: Range<u64>) -> Vec<f32> {
        debug_assert!(blocks.start >= self.first_block() && blocks.end <= self.blocks());
        let first = (blocks.start % self.capacity as u64) as usize;
        let (wrapped, from_first) = self.powers.split_at(first * self.channels);
        let count = blocks.end.saturating_sub(blocks.start);
        column(
            [from_first, wrapped].into_iter(),
            self.channels,
            channel,
            count,
        )
    }
}

/// One channel of the first `count` frames in `parts`.
fn column<'a>(
    mut parts: impl Iterator<Item = &'a [f32]>,
    channels: usize,
    channel: usize,
    count: u64,
) -> Vec<f32> {
    let mut values = vec![0.0; count as usize];
    let mut unfilled = values.as_mut_slice();
    while let Some(part) = parts.next().filter(|_| !unfilled.is_empty()) {
        let (filled, rest) = unfilled.split_at_mut(unfilled.len().min(part.len() / channels));
        for (row, value) in filled.iter_mut().enumerate() {
            *value = part[row * channels + channel];
        }
        unfilled = rest;
    }
    values
}

/// The power of the background among `powers`, pulses and their reverberation aside.
pub fn background(powers: &[f32]) -> f64 {
    const SAMPLES: usize = 24;
    // Steps of the golden ratio keep step with no hum, as any even spacing would with some.
    let place = |n: usize| ((n * 40_503 % 65_536) * powers.len()) >> 16;
    let mut some: Vec<f64> = (0..SAMPLES)
        .filter_map(|n| powers.get(place(n)))
        .filter(|power| power.is_finite())
        .map(|&power| power.into())
        .collect();
    some.sort_unstable_by(f64::total_cmp);
    let ranked = |divisor: usize| some.get(some.len() / divisor).copied().unwrap_or(0.0);
    ranked(2).min(3.0 * ranked(4)).max(SILENCE)
}

/// Writes the variance of each channel of an interleaved block.
#[multiversion(targets("x86_64+avx2+fma"))]
fn variances(block: &[f32], powers: &mut [f32], loudest: &mut [f32], means: &mut Vec<f32>) {
    let channels = powers.len();
    // The block is read as rows of whole frames and whole vectors, so a lane keeps its channel.
    let strips = channels >> channels.trailing_zeros().min(LANES.trailing_zeros());
    let vectors = block.as_chunks::<LANES>().0;
    let (mut sums, mut squares) = ([0.0f32; MAX_CHANNELS], [0.0f32; MAX_CHANNELS]);
    let mut channel = 0;
    for strip in 0..strips {
        let (mut sum, mut square) = ([0.0f32; LANES], [0.0f32; LANES]);
        for row in (strip..vectors.len()).step_by(strips) {
            let vector = vectors[row];

            sum = std::array::from_fn(|lane| sum[lane] + vector[lane]);
            square = std::array::from_fn(|lane| square[lane] + vector[lane] * vector[lane]);
        }
        // Without this fence the scalar code below keeps the loop above from using vectors.
        let (sum, square) = std::hint::black_box((sum, square));
        if LANES.is_multiple_of(channels) && channels < LANES / 2 {
            for (totals, lanes) in [(&mut sums, &sum), (&mut squares, &square)] {
                let folded: [f32; 8] = std::array::from_fn(|n| {
                    lanes[n] + lanes[n + 8] + lanes[n + 16] + lanes[n + 24]
                });
                for (lane, value) in folded.into_iter().enumerate() {
                    totals[lane & (channels - 1)] += value;
                }
            }
            continue;
        }
        let mut lane = 0;
        while lane < LANES {
            let run = (LANES - lane).min(channels - channel);
            for (totals, lanes) in [(&mut sums, &sum), (&mut squares, &square)] {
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
    let scale = channels as f32 / block.len() as f32;
    if means.is_empty() {
        means.extend(sums[..channels].iter().map(|sum| sum * scale));
    }
    for ((((power, loudest), sum), square), last) in powers
        .iter_mut()
        .zip(loudest)
        .zip(&sums)
        .zip(&squares)
        .zip(means)
    {
        let (mean, mean_square) = (sum * scale, square * scale);
        // Under a large offset the difference is rounding error; the last term covers it.
        *power =
            (mean_square - mean * mean).abs() + 1e-6 * mean_square + (mean - *last).powi(2) / 48.0;
        *last = if mean.is_finite() { mean } else { 0.0 };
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
        for channels in 1..=MAX_CHANNELS {
            let frames: Vec<f32> = (0..64 * channels)
                .map(|n| (random.normal() * (1 + n % channels) as f64) as f32)
                .collect();
            let mut history = History::new(64_000, channels);
            history.reserve(128);
            history.hold(Box::new(frames));
            history.scan(64);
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
        history.hold(Box::new(ramp[..700].to_vec()));
        history.scan(700);
        history.reserve(600);
        history.hold(Box::new(ramp[700..].to_vec()));
        history.scan(300);
        assert_eq!(history.read(0, 500..992), ramp[500..992]);
    }
}
