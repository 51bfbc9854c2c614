//! The recent audio, and how lively each channel was in each short block of it.
//!
//! A search for short pulses reads the blocks first, and the samples only where something happened.

use std::collections::VecDeque;
use std::ops::Range;

use super::excerpts::{Excerpts, Rule};
use super::meter::{LANES, Meter};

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
    /// A ring of blocks for each channel, with its power in each.
    powers: Vec<f32>,
    meter: Meter,
    /// Frames that have been scanned.
    end: u64,
    /// No block before this one is held.
    kept_from: u64,
    /// For each channel, all that is left of the blocks before `whole_from`.
    excerpts: Vec<Excerpts>,
    whole_from: u64,
    /// What goes into the excerpts, up to the block `thin_until`.
    rules: Vec<Rule>,
    thin_until: u64,
    /// The widest of their margins, in blocks.
    widest_margin: u64,
    /// Whether an excerpt waits for audio.
    has_wishes: bool,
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
            meter: Meter::new(channels),
            end: 0,
            kept_from: 0,
            excerpts: (0..channels).map(|_| Excerpts::default()).collect(),
            whole_from: 0,
            rules: Vec::new(),
            thin_until: 0,
            widest_margin: 0,
            has_wishes: false,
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
            for channel in 0..self.channels {
                let [from, to] =
                    [self.capacity, capacity].map(|n| channel * n + (block % n as u64) as usize);
                powers[to] = self.powers[from];
            }
        }
        self.kept_from = self.first_block();
        self.powers = powers;
        self.capacity = capacity;
    }

    pub fn clear(&mut self) {
        self.end = 0;
        self.kept_from = 0;
        self.whole_from = 0;
        self.thin_until = 0;
        self.excerpts.fill_with(Excerpts::default);
        self.pieces.clear();
        self.meter.restart();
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
        self.drop_pieces_before(self.kept_from);
        let oldest = self.kept_from * self.block();
        self.excerpts
            .iter_mut()
            .for_each(|excerpts| excerpts.release_before(oldest));
    }

    fn drop_pieces_before(&mut self, block: u64) {
        let oldest = block * self.block();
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
        let first = self.blocks();
        let mut slot = (first % self.capacity as u64) as usize;
        self.end += count;
        if !self.unfinished.is_empty() {
            let missing = stride - self.unfinished.len();
            self.unfinished.extend(
                frames
                    .split_off(..missing.min(frames.len()))
                    .unwrap_or_default(),
            );
            if self.unfinished.len() < stride {
                return count;
            }
            self.meter
                .measure(&self.unfinished, self.block, &mut self.powers, slot);
            self.unfinished.clear();
            slot += 1;
        }
        let (whole, rest) = frames.split_at(frames.len() - frames.len() % stride);
        self.meter
            .measure(whole, self.block, &mut self.powers, slot);
        self.unfinished.extend(rest);
        self.note_sounds(first, false);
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
        self.meter.loudest()
    }

    pub fn forget_loudest(&mut self) {
        self.meter.forget_loudest();
    }

    /// Up to the frame `until`, keeps only what `rules` say of each channel, and the newest blocks.
    pub fn keep_only_sounds(&mut self, rules: Vec<Rule>, until: u64) {
        let goes_on = self.whole_from < self.thin_until;
        self.thin_until = until / self.block();
        let margins = rules.iter().map(|rule| rule.margin.div_ceil(self.block()));
        self.widest_margin = margins.max().unwrap_or(0);
        self.rules = rules;
        if !goes_on {
            self.whole_from = self.whole_from.max(self.first_block());
            self.note_sounds(self.whole_from, true);
        }
    }

    /// Keeps all the audio again, from the newest blocks on.
    pub fn keep_all(&mut self) {
        self.thin_until = 0;
    }

    /// Marks the sounds from the block `first` on for keeping, and lets go of the rest.
    fn note_sounds(&mut self, first: u64, in_every_channel: bool) {
        if self.whole_from >= self.thin_until {
            return;
        }
        let block = self.block();
        let blocks = self.blocks();
        let loud = std::iter::zip(&self.rules, self.meter.loudest()).enumerate();
        for (channel, (rule, _)) in
            loud.filter(|(_, (rule, loudest))| in_every_channel || **loudest > rule.threshold)
        {
            let ring = &self.powers[channel * self.capacity..][..self.capacity];
            let (wrapped, from_first) = ring.split_at((first % self.capacity as u64) as usize);
            for (at, power) in (first..blocks).zip(from_first.iter().chain(wrapped)) {
                if *power > rule.threshold {
                    let near =
                        (at * block).saturating_sub(rule.margin)..(at + 1) * block + rule.margin;
                    self.excerpts[channel].want(near);
                    self.has_wishes = true;
                }
            }
        }
        // A sound that is yet to come may want its margin.
        let settled = blocks
            .saturating_sub(self.widest_margin)
            .min(self.thin_until);
        if settled <= self.whole_from {
            return;
        }
        if std::mem::take(&mut self.has_wishes) {
            let waiting = self
                .excerpts
                .iter_mut()
                .enumerate()
                .filter(|(_, e)| e.is_waiting());
            for (channel, excerpts) in waiting {
                excerpts.copy(
                    self.whole_from * block..settled * block,
                    |frames, samples| {
                        column(&self.pieces, self.channels, channel, frames, samples);
                    },
                );
                self.has_wishes |= excerpts.is_waiting();
            }
        }
        self.whole_from = settled;
        self.drop_pieces_before(settled);
    }

    /// Whether these frames of a channel were kept. They must not be before the first block.
    pub fn holds(&self, channel: usize, frames: Range<u64>) -> bool {
        let thinned = frames.start..frames.end.min(self.whole_from * self.block());
        thinned.is_empty() || self.excerpts[channel].holds(&thinned)
    }

    /// One channel's samples, with silence for those that were not kept. `frames` must lie in
    /// complete blocks, from the first on.
    pub fn read(&self, channel: usize, frames: Range<u64>) -> Vec<f32> {
        debug_assert!(
            frames.start >= self.first_block() * self.block()
                && frames.end <= self.blocks() * self.block()
        );
        let end = frames.end.max(frames.start);
        let whole_from = (self.whole_from * self.block()).clamp(frames.start, end);
        let mut samples = Vec::with_capacity((end - frames.start) as usize);
        self.excerpts[channel].read(frames.start..whole_from, &mut samples);
        column(
            &self.pieces,
            self.channels,
            channel,
            whole_from..end,
            &mut samples,
        );
        samples
    }

    /// One channel's block powers; not finite where a sample is not. `blocks` must be held.
    pub fn powers(&self, channel: usize, blocks: Range<u64>) -> Vec<f32> {
        debug_assert!(blocks.start >= self.first_block() && blocks.end <= self.blocks());
        let ring = &self.powers[channel * self.capacity..][..self.capacity];
        let (wrapped, from_first) = ring.split_at((blocks.start % self.capacity as u64) as usize);
        let count = blocks.end.saturating_sub(blocks.start) as usize;
        let straight = count.min(from_first.len());
        [&from_first[..straight], &wrapped[..count - straight]].concat()
    }
}

/// Appends these frames of one channel to `samples`.
fn column(
    pieces: &VecDeque<(u64, Frames)>,
    channels: usize,
    channel: usize,
    mut frames: Range<u64>,
    samples: &mut Vec<f32>,
) {
    let first = pieces.partition_point(|(start, _)| *start <= frames.start);
    for (start, piece) in pieces.range(first.saturating_sub(1)..) {
        if frames.is_empty() {
            break;
        }
        let rest = &(**piece).as_ref()[(frames.start - start) as usize * channels..];
        let rows = rest
            .chunks_exact(channels)
            .take((frames.end - frames.start) as usize);
        frames.start += rows.len() as u64;
        samples.extend(rows.map(|row| row[channel]));
    }
}

/// The power of the background among `powers`, pulses and their reverberation aside.
pub fn background(powers: &[f32]) -> f64 {
    const SAMPLES: usize = 24;
    // Steps of the golden ratio keep step with no hum, as any even spacing would with some.
    let place = |n: usize| ((n * 40_503 % 65_536) * powers.len()) >> 16;
    if powers.is_empty() {
        return SILENCE;
    }
    // Powers are not negative, so their bits are in the same order, with NaN last.
    let mut some: [u32; SAMPLES] = std::array::from_fn(|n| powers[place(n)].abs().to_bits());
    some.sort_unstable();
    let some = &some[..some.partition_point(|&bits| f32::from_bits(bits).is_finite())];
    let ranked = |divisor: usize| {
        some.get(some.len() / divisor)
            .map_or(0.0, |&bits| f64::from(f32::from_bits(bits)))
    };
    ranked(2).min(3.0 * ranked(4)).max(SILENCE)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::Random;

    #[test]
    fn the_vectorised_variance_equals_the_plain_one_for_every_channel_count() {
        let mut random = Random::new(1);
        for channels in 1..=crate::dsp::pcm::MAX_CHANNELS {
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
