//! What the analyser is told to do, and the limits of that.

use super::Detection;
use super::history::History;
use super::layout::Layout;
use super::music::Music;
use super::sweeps::Sweeps;

const SECOND: u64 = 1_000_000_000;
const MAX_WINDOW: u64 = 60 * SECOND;
const MAX_PULSE: u64 = 5 * SECOND;
const MAX_MEMORY: u64 = 1 << 30;
/// Blocks from one look at the audio to the next. Fewer looks cost less.
const TICK_BLOCKS: std::ops::RangeInclusive<u64> = 8..=64;

const COMMON_RATES: [u32; 6] = [8_000, 11_025, 16_000, 32_000, 44_100, 48_000];

/// The properties that steer the analysis. Times are in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Config {
    pub window: u64,
    pub pulse_length: u64,
    pub reference: usize,
    pub detection: Detection,
    /// Whether the audio is known to have been through a lossy codec.
    pub lossy: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            window: 500_000_000,
            pulse_length: 2_000_000,
            reference: 0,
            detection: Detection::Correlation,
            lossy: false,
        }
    }
}

impl Config {
    /// The longest that a row comes after its timestamp, at any usual sampling rate. Rows of our own
    /// `sweep` take longer.
    pub fn latency(&self, sweep: bool) -> u64 {
        let at_rate =
            |rate: u32| Layout::unchecked(self, rate).latency(sweep) * SECOND / u64::from(rate);
        COMMON_RATES.into_iter().map(at_rate).max().unwrap_or(0)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum BadConfig {
    #[error(
        "reference-channel is {reference}, but the audio has {channels} channels: choose from 0 to {}",
        channels - 1
    )]
    NoSuchChannel { reference: usize, channels: usize },
    #[error("{name} is {value} ns, past the limit of {} s: choose a shorter one", limit / SECOND)]
    TooLong {
        name: &'static str,
        value: u64,
        limit: u64,
    },
    #[error(
        "window-size is {0} ns, which is less than two samples: it is in nanoseconds, so 500 ms \
         is 500000000"
    )]
    WindowTooShort(u64),
    #[error(
        "a window-size of {window} ns needs {} MiB for {channels} channels at {rate} Hz, past the \
         limit of {} MiB: choose a shorter one",
        bytes >> 20,
        MAX_MEMORY >> 20
    )]
    TooMuchMemory {
        window: u64,
        bytes: u64,
        channels: usize,
        rate: u32,
    },
}

impl Layout {
    fn unchecked(config: &Config, rate: u32) -> Self {
        let frames = |nanoseconds: u64| nanoseconds * u64::from(rate) / SECOND;
        let mut layout = Self {
            rate,
            reference: config.reference,
            detection: config.detection,
            lossy: config.lossy,
            half_window: frames(config.window.min(MAX_WINDOW) / 2),
            pulse: frames(config.pulse_length.min(MAX_PULSE)).max(1),
            block: History::block_frames(rate) as u64,
            tick: 0,
        };
        // No row is due before half a window has passed, so the search may lag by that much.
        let slack = (layout.half_window / layout.block).saturating_sub(layout.search_blocks() + 1);
        layout.tick = slack.clamp(*TICK_BLOCKS.start(), *TICK_BLOCKS.end()) * layout.block;
        layout
    }

    pub fn new(config: &Config, rate: u32, channels: usize) -> Result<Self, BadConfig> {
        let Config {
            reference, window, ..
        } = *config;
        if reference >= channels {
            return Err(BadConfig::NoSuchChannel {
                reference,
                channels,
            });
        }
        for (name, value, limit) in [
            ("window-size", window, MAX_WINDOW),
            ("pulse-length", config.pulse_length, MAX_PULSE),
        ] {
            if value > limit {
                return Err(BadConfig::TooLong { name, value, limit });
            }
        }
        let layout = Self::unchecked(config, rate);
        if layout.half_window == 0 {
            return Err(BadConfig::WindowTooShort(window));
        }
        let bytes = layout.history() * channels as u64 * size_of::<f32>() as u64;
        if bytes > MAX_MEMORY {
            return Err(BadConfig::TooMuchMemory {
                window,
                bytes,
                channels,
                rate,
            });
        }
        Ok(layout)
    }

    /// The most frames from a row's timestamp to the row.
    pub fn latency(&self, sweep: bool) -> u64 {
        let search = self.search_blocks() * self.block + self.tick;
        let pulse = (self.half_window + self.overhang()).max(search);
        match self.detection {
            Detection::Music => Music::latency(self),
            Detection::Correlation if sweep => pulse.max(Sweeps::latency(self)),
            _ => pulse,
        }
    }

    /// The most frames that the analyser looks back on.
    pub fn history(&self) -> u64 {
        let pulse = self.lookback() + self.latency(false) + self.overhang();
        let memory = match self.detection {
            Detection::Correlation => pulse.max(Sweeps::longest_memory(self)),
            Detection::Peak => pulse,
            Detection::Music => Music::memory(self),
        };
        memory + self.tick
    }
}
