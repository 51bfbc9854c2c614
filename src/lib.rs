//! GStreamer elements that measure, play and calibrate synchronised audio.
//!
//! The product's interface is its elements, the `audiosync` program and their file formats. The
//! Rust items here serve the program, the tests and the benchmarks, and may change.

use gst::glib;

#[doc(hidden)]
pub mod analysis;
#[doc(hidden)]
pub mod device;
mod driftmeasure;
mod drifttestsrc;
#[doc(hidden)]
pub mod dsp;
mod element;
mod input;
#[doc(hidden)]
pub mod lighthousesync;
mod line_clock;
#[doc(hidden)]
pub mod monotonic;
#[doc(hidden)]
pub mod pcm;
#[doc(hidden)]
pub mod playout;
#[doc(hidden)]
pub mod sim;
#[doc(hidden)]
pub mod syncaudiosink;
#[doc(hidden)]
pub mod text;
#[doc(hidden)]
pub mod timing;
mod worker;

fn plugin_init(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    driftmeasure::register(plugin)?;
    drifttestsrc::register(plugin)?;
    lighthousesync::register(plugin)?;
    syncaudiosink::register(plugin)
}

gst::plugin_define!(
    audiosync,
    env!("CARGO_PKG_DESCRIPTION"),
    plugin_init,
    concat!(env!("CARGO_PKG_VERSION"), "-", env!("COMMIT_ID")),
    "MPL",
    env!("CARGO_PKG_NAME"),
    env!("CARGO_PKG_NAME"),
    "Unknown package origin",
    env!("BUILD_REL_DATE")
);
