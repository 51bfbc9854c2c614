//! What the analyser is told to do, and the limits of that.

use super::Detection;
use super::history::History;

const SECOND: u64 = 1_000_000_000;
const MAX_WINDOW: u64 = 60 * SECOND;
const MAX_PULSE: u64 = 5 * SECOND;
const MAX_MEMORY: u64 = 1 << 30;

/// The properties that steer the analysis. Times are in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Config {
    pub window: u64,
    pub pulse_length: u64,
    pub reference: usize,
    pub detection: Detection,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            window: 500_000_000,
            pulse_length: 2_000_000,
            reference: 0,
            detection: Detection::Correlation,
        }
    }
}

impl Config {
    /// The longest that a row comes after its reference peak, at any sampling rate.
    pub fn latency(&self) -> u64 {
        let lowest_rate = *crate::pcm::RATES.start() as u32;
        let layout = Layout::unchecked(self, lowest_rate);
        let search = (2 * layout.pulse_blocks() + layout.flank_blocks()) * layout.block;
        (layout.half_window + layout.overhang()).max(search) * SECOND / u64::from(lowest_rate)
    }
}

/// A [`Config`] that suits a stream, with its lengths in frames.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Layout {
    pub rate: u32,
    pub reference: usize,
    pub detection: Detection,
    pub half_window: u64,
    pub pulse: u64,
    pub block: u64,
}

impl Layout {
    fn unchecked(config: &Config, rate: u32) -> Self {
        let frames = |nanoseconds: u64| nanoseconds * u64::from(rate) / SECOND;
        Self {
            rate,
            reference: config.reference,
            detection: config.detection,
            half_window: frames(config.window.min(MAX_WINDOW) / 2),
            pulse: frames(config.pulse_length.min(MAX_PULSE)).max(1),
            block: History::block_frames(rate) as u64,
        }
    }

    /// Fails with a message for the user.
    pub fn new(config: &Config, rate: u32, channels: usize) -> Result<Self, String> {
        if config.reference >= channels {
            return Err(format!(
                "reference-channel is {}, but the audio has {channels} channels: choose from 0 to {}",
                config.reference,
                channels - 1
            ));
        }
        for (name, value, limit) in [
            ("window-size", config.window, MAX_WINDOW),
            ("pulse-length", config.pulse_length, MAX_PULSE),
        ] {
            if value > limit {
                return Err(format!(
                    "{name} is {value} ns, past the limit of {} s: choose a shorter one",
                    limit / SECOND
                ));
            }
        }
        let layout = Self::unchecked(config, rate);
        if layout.half_window == 0 {
            return Err(format!(
                "window-size is {} ns, which is less than two samples: it is in nanoseconds, so \
                 500 ms is 500000000",
                config.window
            ));
        }
        let bytes = layout.history() * channels as u64 * size_of::<f32>() as u64;
        if bytes > MAX_MEMORY {
            return Err(format!(
                "a window-size of {} ns needs {} MiB for {channels} channels at {rate} Hz, past the \
                 limit of {} MiB: choose a shorter one",
                config.window,
                bytes >> 20,
                MAX_MEMORY >> 20
            ));
        }
        Ok(layout)
    }

    pub fn frames(&self, seconds: f64) -> u64 {
        (seconds * f64::from(self.rate)).round() as u64
    }

    /// The frame up to which the first analysis of the window around `peak` needs the audio.
    pub fn window_end(&self, peak: u64) -> u64 {
        match self.detection {
            Detection::Correlation => peak + self.half_window,
            // There is no second look, so the last block must be complete.
            Detection::Peak => (peak + self.half_window).next_multiple_of(self.block),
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

    /// The most frames that are taken in between two looks at the history.
    pub fn intake(&self) -> u64 {
        16 * self.block
    }

    /// Frames that the analyser must be able to look back on.
    pub fn history(&self) -> u64 {
        let before = self
            .half_window
            .max(self.background_blocks() * self.block * 3 / 2);
        before + self.half_window + 4 * self.overhang() + self.intake()
    }
}
