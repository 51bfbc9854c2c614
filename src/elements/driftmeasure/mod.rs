//! `driftmeasure` turns a multichannel recording of test pulses into a CSV of drift.
//!
//! ```sh
//! gst-launch-1.0 pulsesrc ! audio/x-raw,rate=96000 ! driftmeasure ! filesink location=drift.csv
//! ```

use gst::glib;
use gst::prelude::*;

use crate::analysis;

mod imp;
mod messages;
mod notices;
mod properties;
mod rows;
mod stream;
mod timeline;
mod upstream;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstAudioSyncDetection")]
pub enum Detection {
    #[default]
    #[enum_value(
        name = "Match the reference pulse, to a fraction of a sample",
        nick = "correlation"
    )]
    Correlation,
    #[enum_value(name = "Take the largest positive sample", nick = "peak")]
    Peak,
    #[enum_value(name = "Compare whatever the devices play", nick = "music")]
    Music,
}

impl From<Detection> for analysis::Detection {
    fn from(detection: Detection) -> Self {
        match detection {
            Detection::Correlation => Self::Correlation,
            Detection::Peak => Self::Peak,
            Detection::Music => Self::Music,
        }
    }
}

impl From<analysis::Detection> for Detection {
    fn from(detection: analysis::Detection) -> Self {
        match detection {
            analysis::Detection::Correlation => Self::Correlation,
            analysis::Detection::Peak => Self::Peak,
            analysis::Detection::Music => Self::Music,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstAudioSyncUndetectedPeakHandling")]
pub enum UndetectedPeakHandling {
    #[default]
    #[enum_value(name = "Leave the cell empty", nick = "no-value")]
    Empty,
    #[enum_value(name = "Repeat the channel's last value", nick = "last-value")]
    Last,
    #[enum_value(name = "Write undetected-peak-fill-value", nick = "fill-value")]
    Fill,
}

glib::wrapper! {
    pub struct DriftMeasure(ObjectSubclass<imp::DriftMeasure>) @extends gst::Element, gst::Object;
}

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "driftmeasure",
        gst::Rank::NONE,
        DriftMeasure::static_type(),
    )
}
