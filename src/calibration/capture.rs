//! The last few seconds from a microphone, and roughly when they arrived.
//!
//! Capture timestamps are not used at all. Exact times are counted in the microphone's frames.

use std::collections::VecDeque;
use std::ops::Range;

use crate::dsp;
use crate::timing::{GroupTime, Span};

/// How much audio is kept: the longest window, and some for a plan that comes late.
const MEMORY: Span = Span::from_secs(5);
/// By this much the arrival of a microphone's buffers may vary while nothing has changed.
pub const LAG_SLACK: Span = Span::from_millis(4);

pub struct Capture {
    pub rate: u32,
    /// Counts the breaks. Frames of different takes cannot be counted together.
    pub take: u8,
    /// In this take.
    pub frames: i64,
    samples: VecDeque<f32>,
    /// For each recent buffer, its end and the time that frame zero would have by it.
    origins: VecDeque<(i64, GroupTime)>,
}

impl Capture {
    pub fn new(rate: u32) -> Self {
        Self {
            rate,
            take: 0,
            frames: 0,
            samples: VecDeque::new(),
            origins: VecDeque::new(),
        }
    }

    /// Audio was lost.
    pub fn interrupt(&mut self) {
        *self = Self {
            take: self.take.wrapping_add(1),
            ..Self::new(self.rate)
        };
    }

    /// Takes in audio that arrived at `now`.
    pub fn extend(&mut self, samples: impl Iterator<Item = f32>, now: GroupTime) {
        let excess = (self.samples.len()).saturating_sub(MEMORY.frames(self.rate) as usize);
        self.samples.drain(..excess);
        let recent = self.frames - i64::from(self.rate);
        while self.origins.front().is_some_and(|&(end, _)| end <= recent) {
            self.origins.pop_front();
        }
        let held = self.samples.len();
        self.samples.extend(samples);
        self.frames += (self.samples.len() - held) as i64;
        let origin = now - Span::of_frames(self.frames, self.rate);
        self.origins.push_back((self.frames, origin));
    }

    /// When frame zero would have arrived, going by the last second.
    pub fn origin(&self) -> Option<GroupTime> {
        // A buffer can come late but never early, so the earliest tells the most.
        self.origins.iter().map(|&(_, origin)| origin).min()
    }

    /// When the last frame arrived.
    pub fn now(&self) -> Option<GroupTime> {
        Some(self.origin()? + Span::of_frames(self.frames, self.rate))
    }

    /// `None` unless all of these frames are held, and are numbers.
    pub fn read(&self, frames: Range<i64>) -> Option<Vec<f32>> {
        let oldest = self.frames - self.samples.len() as i64;
        if frames.start < oldest || frames.end > self.frames {
            return None;
        }
        let within = (frames.start - oldest) as usize..(frames.end - oldest) as usize;
        let samples: Vec<f32> = self.samples.range(within).copied().collect();
        samples
            .iter()
            .all(|&sample| dsp::is_sane(sample))
            .then_some(samples)
    }
}
