//! `syncaudiosink` plays every sample at its exact time.
//!
//! ```sh
//! gst-launch-1.0 uridecodebin uri=file:///song.flac ! audioconvert ! syncaudiosink device=hw:0
//! ```

use gst::glib;
use gst::prelude::*;

mod caps;
mod channel;
mod custodian;
mod head_start;
mod imp;
mod playback;
mod presence;
mod properties;
mod pull;
mod raw;
mod render;
mod session;
mod state;
mod steadiness;
mod supervisor;
mod transport;

glib::wrapper! {
    pub struct SyncAudioSink(ObjectSubclass<imp::SyncAudioSink>)
        @extends gst_audio::AudioBaseSink, gst_base::BaseSink, gst::Element, gst::Object,
        @implements gst::ChildProxy, gst_audio::StreamVolume;
}

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "syncaudiosink",
        gst::Rank::NONE,
        SyncAudioSink::static_type(),
    )
}
