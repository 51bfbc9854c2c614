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
mod placement;
mod player;
mod ring;
mod writer;

use std::sync::Arc;

pub use engine::Engine;
pub use exchange::{Counts, Exchange, Report, Schedule, Timebase};
pub use gain::{Baked, Gains};
pub use player::{Due, Grid, Player};
pub use writer::{Chunk, Stamp, Writer};

use self::device::{Device, Format};
use crate::timing::ClockEstimate;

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
