//! The analyser's settings as lengths in frames and blocks.

use super::Detection;

/// Settings that suit a stream.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Layout {
    pub rate: u32,
    pub reference: usize,
    pub detection: Detection,
    pub lossy: bool,
    pub half_window: u64,
    pub pulse: u64,
    pub block: u64,
    /// The most frames from one look at the audio to the next.
    pub tick: u64,
}

impl Layout {
    pub fn frames(&self, seconds: f64) -> u64 {
        (seconds * f64::from(self.rate) + 0.5) as u64
    }

    /// The frame up to which the first analysis of the window around `peak` needs the audio.
    pub fn window_end(&self, peak: u64) -> u64 {
        match self.detection {
            // There is no second look, so the last block must be complete.
            Detection::Peak => (peak + self.half_window).next_multiple_of(self.block),
            _ => peak + self.half_window,
        }
    }

    /// Blocks that a pulse can touch.
    pub fn pulse_blocks(&self) -> u64 {
        self.pulse.div_ceil(self.block) + 1
    }

    /// Blocks before and after a pulse that show whether it stands alone.
    pub fn flank_blocks(&self) -> u64 {
        (2 * self.pulse)
            .clamp(self.frames(0.008), self.frames(0.04))
            .div_ceil(self.block)
            + 1
    }

    /// Blocks before a pulse that give the level of the background.
    pub fn background_blocks(&self) -> u64 {
        (3 * self.pulse_blocks()).max(self.frames(0.15) / self.block)
    }

    /// How far past the window's edge a pulse that peaks inside it can reach.
    pub fn overhang(&self) -> u64 {
        (self.pulse_blocks() + self.flank_blocks()) * self.block
    }

    /// Blocks from a pulse's start that the search needs to see.
    pub fn search_blocks(&self) -> u64 {
        2 * self.pulse_blocks() + self.flank_blocks()
    }

    /// Frames ahead of a pulse that its search and analysis read.
    pub fn lookback(&self) -> u64 {
        let background = self.background_blocks() * self.block * 3 / 2;
        (self.half_window + 2 * self.overhang()).max(background) + self.block
    }
}
