//! `lighthousesync` puts several devices on one timeline, has them listen to each other, and
//! cancels the latency that no driver reports.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=song.flac ! decodebin ! audioconvert \
//!     ! lighthousesync name=l role=coordinator node-name=kitchen group-size=3 ! syncaudiosink \
//!     alsasrc provide-clock=false ! l.mic
//! ```

use gst::glib;
use gst::prelude::*;

mod imp;
mod music;
mod pictures;
mod placing;
mod timeline;

glib::wrapper! {
    pub struct LighthouseSync(ObjectSubclass<imp::LighthouseSync>) @extends gst::Element, gst::Object;
}

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "lighthousesync",
        gst::Rank::NONE,
        LighthouseSync::static_type(),
    )
}
