//! Sound cards, real and simulated.

pub mod alsa;
#[cfg(feature = "cli")]
pub mod list;
pub mod sim;

use crate::playout::device::Device;

/// Opens an ALSA device, or a simulated one for a name that starts with `sim:`.
pub fn open(name: &str) -> std::io::Result<Box<dyn Device>> {
    Ok(match name.strip_prefix("sim:") {
        Some(description) => Box::new(sim::card::open(description)?),
        None => Box::new(alsa::Alsa::open(name)?),
    })
}
