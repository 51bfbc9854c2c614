//! `lighthousesrc` is a speaker of the group that a `lighthousesink` plays to.
//!
//! ```sh
//! gst-launch-1.0 lighthousesrc name=l node-name=hall ! syncaudiosink alsasrc provide-clock=false ! l.mic
//! ```

use gst::glib;
use gst::prelude::*;

mod imp;
mod subscriber;

glib::wrapper! {
    pub struct LighthouseSrc(ObjectSubclass<imp::LighthouseSrc>) @extends gst::Element, gst::Object;
}

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "lighthousesrc",
        gst::Rank::NONE,
        LighthouseSrc::static_type(),
    )
}
