//! The GStreamer elements. None of them imports another.

use gst::glib;

pub mod common;
mod driftmeasure;
mod drifttestsrc;
mod lighthousesink;
mod lighthousesrc;
mod lighthousesync;
mod syncaudiosink;

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    driftmeasure::register(plugin)?;
    drifttestsrc::register(plugin)?;
    lighthousesink::register(plugin)?;
    lighthousesrc::register(plugin)?;
    lighthousesync::register(plugin)?;
    syncaudiosink::register(plugin)
}
