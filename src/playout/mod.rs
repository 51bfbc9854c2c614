//! Gets each sample to the device at its time, with no thread, clock or element of its own.
//!
//! ```text
//! streaming thread                     device thread
//!   Writer ──── samples, anchors ────▶ Player ──▶ Engine ──▶ Device
//!          ──── Schedule ────────────▶
//!          ◀─── Report ───────────────
//! ```
//!
//! The ring holds audio without its gaps. An anchor says when a frame of it is due.

pub mod device;
mod engine;
mod exchange;
mod gain;
mod pace;
mod placement;
mod player;
mod ring;
mod writer;

use std::sync::Arc;

pub use engine::Engine;
pub use exchange::{Counts, Exchange, Report, Schedule, Timebase};
pub use gain::{Baked, Fader, Gains};
pub use player::{Due, Grid, Player};
pub use writer::{Chunk, Stamp, Writer};

use self::device::{Device, Format};
use crate::dsp::sinc::{MAX_STEP, TAPS};
use crate::timing::{ClockEstimate, Span};

/// What a ring holds. Audio stays at its own rate in there, so that it is resampled only once.
#[derive(Clone, Copy)]
pub struct Capacity {
    pub length: Span,
    /// The output's first so many.
    pub channels: usize,
    /// Audio above this rate is converted on its way in.
    pub top_rate: u32,
}

/// Makes both sides for a configured device. The card's clock goes on from `card_clock`.
pub fn connect(
    device: Box<dyn Device>,
    format: Format,
    capacity: Capacity,
    card_clock: ClockEstimate,
) -> (Writer, Engine, Arc<Exchange>) {
    let exchange = Arc::new(Exchange::default());
    let (writer, player) = ends(&format, capacity);
    let engine = Engine::new(device, format, player, exchange.clone(), card_clock);
    (writer, engine, exchange)
}

/// The two ends of a ring as long as `format`'s buffer, for playing into something that is not a device.
pub fn pair(format: &Format) -> (Writer, Player) {
    let capacity = Capacity {
        length: Span::of_frames(format.buffer as i64, format.rate),
        channels: format.channels,
        top_rate: format.rate,
    };
    ends(format, capacity)
}

fn ends(output: &Format, capacity: Capacity) -> (Writer, Player) {
    let format = Format {
        channels: capacity.channels,
        ..*output
    };
    let frames = capacity.length.frames(capacity.top_rate) as usize + MAX_STEP * TAPS;
    let (inlet, outlet) = ring::new(frames, format.channels);
    (
        Writer::new(inlet, &format, capacity.top_rate),
        Player::new(outlet, &format),
    )
}
