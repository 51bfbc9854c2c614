//! GStreamer elements that measure, play and calibrate synchronised audio.
//!
//! The product's interface is its elements, the `audiosync` program and their file formats. The
//! Rust items here serve the program, the tests and the benchmarks, and may change.

#[doc(hidden)]
pub mod analysis;
#[doc(hidden)]
pub mod calibration;
#[doc(hidden)]
pub mod device;
#[doc(hidden)]
pub mod dsp;
#[doc(hidden)]
pub mod elements;
#[doc(hidden)]
pub mod group;
#[doc(hidden)]
pub mod node;
#[doc(hidden)]
pub mod playout;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod report;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod server;
#[doc(hidden)]
pub mod stream;
#[doc(hidden)]
pub mod system;
#[doc(hidden)]
pub mod timing;

use elements::register;

gst::plugin_define!(
    audiosync,
    env!("CARGO_PKG_DESCRIPTION"),
    register,
    concat!(env!("CARGO_PKG_VERSION"), "-", env!("COMMIT_ID")),
    "MPL",
    env!("CARGO_PKG_NAME"),
    env!("CARGO_PKG_NAME"),
    "Unknown package origin",
    env!("BUILD_REL_DATE")
);
