//! The sounds in a stretch of audio, without the quiet between them.
//!
//! Holding half a second of many channels pushes it out of the processor's cache, which costs more
//! than all the analysis. Between clean, short pulses there is nothing worth holding.

use std::collections::VecDeque;
use std::ops::Range;

/// What to keep of one channel.
#[derive(Clone, Copy)]
pub struct Rule {
    /// A block with more power is a sound.
    pub threshold: f32,
    /// Frames that are kept on each side of it.
    pub margin: u64,
}

struct Excerpt {
    start: u64,
    samples: Vec<f32>,
}

impl Excerpt {
    fn end(&self) -> u64 {
        self.start + self.samples.len() as u64
    }
}

/// One channel's excerpts. All positions are frames.
#[derive(Default)]
pub struct Excerpts {
    /// What is still to be copied.
    wanted: VecDeque<Range<u64>>,
    kept: VecDeque<Excerpt>,
}

impl Excerpts {
    /// Calls come in the order of the audio.
    pub fn want(&mut self, frames: Range<u64>) {
        match self.wanted.back_mut() {
            Some(last) if last.end >= frames.start => last.end = last.end.max(frames.end),
            _ => self.wanted.push_back(frames),
        }
    }

    pub fn is_waiting(&self) -> bool {
        !self.wanted.is_empty()
    }

    /// Copies what is wanted of `frames`, which `read` appends to a list.
    pub fn copy(&mut self, frames: Range<u64>, read: impl Fn(Range<u64>, &mut Vec<f32>)) {
        while let Some(wanted) = self.wanted.front().filter(|w| w.start < frames.end) {
            let part = wanted.start.max(frames.start)..wanted.end.min(frames.end);
            if !part.is_empty() {
                if self.kept.back().is_none_or(|last| last.end() != part.start) {
                    self.kept.push_back(Excerpt {
                        start: part.start,
                        samples: Vec::with_capacity((wanted.end - part.start) as usize),
                    });
                }
                let last = self.kept.len() - 1;
                read(part, &mut self.kept[last].samples);
            }
            if wanted.end > frames.end {
                break;
            }
            self.wanted.pop_front();
        }
    }

    pub fn release_before(&mut self, frame: u64) {
        while self.kept.front().is_some_and(|first| first.end() <= frame) {
            self.kept.pop_front();
        }
    }

    pub fn holds(&self, frames: &Range<u64>) -> bool {
        (self.kept.iter()).any(|kept| kept.start <= frames.start && frames.end <= kept.end())
    }

    /// Appends `frames` to `samples`, with silence for what was not kept.
    pub fn read(&self, frames: Range<u64>, samples: &mut Vec<f32>) {
        let first = samples.len();
        let index = |frame: u64| first + (frame - frames.start) as usize;
        for kept in &self.kept {
            let from = kept.start.max(frames.start);
            let to = kept.end().min(frames.end);
            if from < to {
                samples.resize(index(from), 0.0);
                samples.extend(
                    &kept.samples[(from - kept.start) as usize..(to - kept.start) as usize],
                );
            }
        }
        samples.resize(index(frames.end), 0.0);
    }
}
