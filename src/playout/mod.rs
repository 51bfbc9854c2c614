//! Gets each sample to the device at its time, with no thread, clock or element of its own.
//!
//! ```text
//! streaming thread                     device thread
//!   Writer ──── samples, anchors ────▶ Player ──▶ Engine ──▶ Device
//!          ──── Schedule ────────────▶
//!          ◀─── Report ───────────────
//! ```
//!
//! The ring holds audio without its gaps. An [`Anchor`] says when a frame of it is due.

pub mod device;
mod engine;
mod gain;
mod placement;
mod player;
mod ring;
mod writer;

use std::sync::{Arc, Mutex};

pub use engine::Engine;
pub use gain::{Baked, Gains};
pub use player::{Due, Player};
pub use writer::{Chunk, Stamp, Writer};

use crate::playout::device::{Device, Format};
use crate::timing::ClockEstimate;

/// Ties a frame of the ring to a running time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Anchor {
    pub index: u64,
    /// Nanoseconds.
    pub time: i64,
    /// Seconds from one frame to the next.
    pub step: f64,
    /// Whether it continues the audio before it, and only corrects its timing.
    pub joined: bool,
    pub baked: Baked,
}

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
    /// The clock's time at which running time zero is to be heard, in nanoseconds.
    pub zero: i64,
    pub gains: Gains,
}

/// Running totals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// The device ran out of audio, or was suspended.
    pub underruns: u64,
    /// An error was too large to slew.
    pub jumps: u64,
    /// Frames that came too late to be played.
    pub late_frames: u64,
}

/// What the device thread tells.
#[derive(Clone, Copy, Debug, Default)]
pub struct Report {
    /// The `starts` that `horizon` belongs to.
    pub starts: u64,
    /// The clock's time for the next frame to be written. Audio due before that is late.
    pub horizon: Option<i64>,
    /// Frames of the ring before this one have been heard or dropped.
    pub finished: u64,
    /// The card's own clock against the local time.
    pub card_clock: Option<ClockEstimate>,
    /// Seconds from writing a frame to hearing it, when the device is full.
    pub device_latency: f64,
    /// Seconds by which the audio is late, and the uncertainty of that.
    pub error: (f64, f64),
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

/// Makes both sides for a configured device, with a ring of `ring` frames.
///
/// The card's clock goes on from `card_clock`.
pub fn connect(
    device: Box<dyn Device>,
    format: Format,
    ring: usize,
    card_clock: ClockEstimate,
) -> (Writer, Engine, Arc<Exchange>) {
    let exchange = Arc::new(Exchange::default());
    let (writer, player) = pair(&format, ring);
    let engine = Engine::new(device, format, player, exchange.clone(), card_clock);
    (writer, engine, exchange)
}

/// The two ends of a ring of `frames` frames, for playing into something that is not a device.
pub fn pair(format: &Format, frames: usize) -> (Writer, Player) {
    let (inlet, outlet) = ring::new(frames, format.channels);
    (Writer::new(inlet, format), Player::new(outlet, format))
}
