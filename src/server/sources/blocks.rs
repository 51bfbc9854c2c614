//! The audio that a source has delivered, in its order.

use std::collections::VecDeque;

use crate::dsp::smooth_step;
use crate::server::control::Track;
use crate::stream::CHANNELS;
use crate::timing::Span;

const CROSSFADE: Span = Span::from_millis(10);

/// How a source delivers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Supply {
    /// As fast as it is asked to.
    File,
    /// In fits and starts, and perhaps by its own clock.
    Network,
    /// The same, and it is live.
    Station,
    /// By its own clock, or as fast as it can.
    Writer,
    /// By its own clock, and it cannot wait.
    Capture,
}

/// Interleaved stereo.
#[derive(Clone, Debug)]
pub struct Block {
    pub samples: Vec<f32>,
    pub rate: u32,
    /// Whether it came with no more than 16 bits.
    pub is_coarse: bool,
    pub supply: Supply,
    /// Of what begins with it.
    pub label: Option<Box<Label>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Label {
    pub track: Track,
    /// Of the first frame, in that track.
    pub position: Span,
}

impl Block {
    pub fn seconds(&self) -> f64 {
        (self.samples.len() / CHANNELS) as f64 / f64::from(self.rate)
    }
}

#[derive(Default)]
pub struct Blocks {
    queue: VecDeque<Block>,
    seconds: f64,
}

impl Blocks {
    pub fn length(&self) -> Span {
        Span::from_seconds(self.seconds)
    }

    pub fn first_rate(&self) -> Option<u32> {
        self.queue.front().map(|block| block.rate)
    }

    pub fn push(&mut self, block: Block) {
        self.seconds += block.seconds();
        self.queue.push_back(block);
    }

    /// Up to `length` of the first block, and of those like it that follow.
    pub fn take(&mut self, length: Span) -> Option<Block> {
        let first = self.queue.front_mut()?;
        let wanted = length.frames(first.rate).max(1) as usize * CHANNELS;
        let mut taken = Block {
            samples: Vec::with_capacity(wanted),
            label: first.label.take(),
            ..*first
        };
        while let Some(block) = self.queue.front_mut()
            && taken.samples.len() < wanted
            && (block.rate, block.is_coarse, &block.label) == (taken.rate, taken.is_coarse, &None)
        {
            let count = block.samples.len().min(wanted - taken.samples.len());
            taken.samples.extend(block.samples.drain(..count));
            if block.samples.is_empty() {
                self.queue.pop_front();
            }
        }
        self.seconds = match self.queue.is_empty() {
            true => 0.0,
            false => self.seconds - taken.seconds(),
        };
        Some(taken)
    }

    /// Leaves out the oldest audio, without a click.
    pub fn skip(&mut self, length: Span) {
        let kept = self.length() - length;
        let mut leaving = None;
        let mut label = None;
        while self.length() > kept
            && let Some(mut old) = self.take(self.length() - kept)
        {
            label = old.label.take().or(label);
            leaving.get_or_insert(old);
        }
        let Some((first, leaving)) = self.queue.front_mut().zip(leaving) else {
            return;
        };
        first.label = first.label.take().or(label);
        let count = (CROSSFADE.frames(leaving.rate) as usize * CHANNELS).min(leaving.samples.len());
        let coming = self.queue.iter_mut().flat_map(|block| &mut block.samples);
        for (number, (sample, old)) in coming.zip(&leaving.samples[..count]).enumerate() {
            *sample = old + (*sample - old) * smooth_step(number as f64 / count as f64) as f32;
        }
    }
}
