//! The GStreamer elements. None of them imports another.

use gst::glib;

pub mod common;
mod driftmeasure;
mod drifttestsrc;
pub mod lighthousesync;
mod syncaudiosink;

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    driftmeasure::register(plugin)?;
    drifttestsrc::register(plugin)?;
    lighthousesync::register(plugin)?;
    syncaudiosink::register(plugin)
}
