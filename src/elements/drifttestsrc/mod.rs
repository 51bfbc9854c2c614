//! `drifttestsrc` makes the test signal that `driftmeasure` analyses.
//!
//! ```sh
//! gst-launch-1.0 drifttestsrc delays="<0,1500000>" duration=5000000000 ! driftmeasure ! fdsink
//! ```

use gst::glib;
use gst::prelude::*;

mod generator;
mod imp;
mod properties;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstAudioSyncWave")]
pub enum Wave {
    #[default]
    #[enum_value(name = "A short sine, for cables", nick = "pulse")]
    Pulse,
    #[enum_value(name = "A linear sweep, for rooms", nick = "sweep")]
    Sweep,
}

glib::wrapper! {
    pub struct DriftTestSrc(ObjectSubclass<imp::DriftTestSrc>)
        @extends gst_base::BaseSrc, gst::Element, gst::Object;
}

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "drifttestsrc",
        gst::Rank::NONE,
        DriftTestSrc::static_type(),
    )
}
