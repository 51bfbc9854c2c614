//! `lighthousesink` plays audio to a group of speakers, and coordinates it.
//!
//! ```sh
//! gst-launch-1.0 playbin uri=file:///song.flac audio-sink=lighthousesink
//! ```

use gst::glib;
use gst::prelude::*;

mod imp;
mod pacer;
mod properties;
mod review;
mod server;
mod stream;

glib::wrapper! {
    pub struct LighthouseSink(ObjectSubclass<imp::LighthouseSink>) @extends gst_base::BaseSink, gst::Element, gst::Object;
}

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "lighthousesink",
        gst::Rank::NONE,
        LighthouseSink::static_type(),
    )
}
