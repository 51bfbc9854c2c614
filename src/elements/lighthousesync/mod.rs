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

mod announce;
mod imp;
mod microphone;
mod mixer;
mod music;
mod node;
mod output;
mod properties;

pub const DEFAULT_PORT: u16 = 4953;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstAudioSyncRole")]
pub enum Role {
    #[enum_value(
        name = "Keep the group's time and run its calibrations",
        nick = "coordinator"
    )]
    Coordinator,
    #[default]
    #[enum_value(name = "Join a coordinator", nick = "keeper")]
    Keeper,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstAudioSyncAlign")]
pub enum Align {
    #[default]
    #[enum_value(name = "The membranes move together", nick = "speakers")]
    Speakers,
    #[enum_value(
        name = "The sound arrives together at one microphone",
        nick = "listener"
    )]
    Listener,
}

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
