//! What the streaming side and the device thread tell each other.

use std::sync::Mutex;

use super::gain::Gains;
use crate::timing::{ClockEstimate, PipelineTime, Span};

/// The clock that the audio is timed by.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Timebase {
    #[default]
    Card,
    /// `None` while it is unknown or stands still.
    Other(Option<ClockEstimate>),
}

/// What the device thread is told.
#[derive(Clone, Copy, Debug, Default)]
pub struct Schedule {
    pub playing: bool,
    /// Counts the times that playback started, resumed or was flushed.
    pub starts: u64,
    /// Frames of the ring before this one were flushed.
    pub flushed: u64,
    pub timebase: Timebase,
    /// When running time zero is to be heard.
    pub zero: PipelineTime,
    pub gains: Gains,
    /// Whether audio that passes bit for bit is faded at a pause or a seek, as all other is.
    pub always_fades: bool,
}

/// Running totals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// The device ran out of audio, or was suspended.
    pub underruns: u64,
    /// How long it had been given nothing before the last of them.
    pub last_starvation: Span,
    /// An error was too large to slew.
    pub jumps: u64,
    /// How late the audio was before the last of them.
    pub last_jump: Span,
    /// Frames that came too late to be played.
    pub late_frames: u64,
}

/// What the device thread tells.
#[derive(Clone, Copy, Debug, Default)]
pub struct Report {
    /// The `starts` that `horizon` belongs to.
    pub starts: u64,
    /// The clock's time for the next frame to be written. Audio due before that is late.
    pub horizon: Option<PipelineTime>,
    /// Frames of the ring before this one have been heard or dropped.
    pub finished: u64,
    /// Whether the card's position could be made sense of, at the last reading.
    pub knows_card: bool,
    /// The card's own clock against the local time.
    pub card_clock: Option<ClockEstimate>,
    /// Seconds from writing a frame to hearing it, when the device is full.
    pub device_latency: f64,
    /// Seconds by which the audio is late, and the uncertainty of that.
    pub error: f64,
    pub uncertainty: f64,
    /// How fast the card runs against the clock, or against the local time if it is the clock.
    pub ppm: f64,
    pub resampling: bool,
    pub counts: Counts,
}

/// Where the two sides meet. The device thread only ever tries these locks.
#[derive(Default)]
pub struct Exchange {
    pub schedule: Mutex<Schedule>,
    pub report: Mutex<Report>,
}
