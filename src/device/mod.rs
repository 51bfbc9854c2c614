//! Sound cards, real and simulated.

pub mod absent;
pub mod alsa;
#[cfg(feature = "cli")]
pub mod inputs;
#[cfg(feature = "cli")]
pub mod list;
#[cfg(feature = "pipewire")]
pub mod pipewire;
#[cfg(feature = "cli")]
pub mod recorder;
pub mod sim;
mod waking;

use std::io;

use crate::playout::device::Device;

/// Opens an ALSA device, PipeWire where the name leads there, or a simulated card for `sim:`.
pub fn open(name: &str) -> io::Result<Box<dyn Device>> {
    if let Some(description) = name.strip_prefix("sim:") {
        return Ok(Box::new(sim::card::open(description)?));
    }
    #[cfg(feature = "pipewire")]
    if let Some(target) = pipewire::Target::of(name) {
        return Ok(Box::new(pipewire::PipeWire::open(target)?));
    }
    Ok(Box::new(alsa::Alsa::open(name)?))
}

/// Whether `name` leads to PipeWire, and there to an output that wakes slowly. Without a node's name
/// any such output counts, since it may become the default.
pub fn may_be_routed_to_slow_output(name: &str) -> bool {
    #[cfg(feature = "pipewire")]
    if let Some(target) = pipewire::Target::of(name) {
        return (target.outputs().iter()).any(|output| waking::names_slow_link(&output.name));
    }
    let _ = name;
    false
}

/// Whether the device that failed to open with `error` may be there later. A misspelt name will not.
pub fn may_come(name: &str, error: &io::Error) -> bool {
    match error.kind() {
        io::ErrorKind::Other | io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported => false,
        // ALSA says the same of a name that it does not know and of a card that is away.
        io::ErrorKind::NotFound => {
            let plugin = name.split(':').next().unwrap_or_default();
            alsa::Definition::exists(plugin)
        }
        _ => true,
    }
}
