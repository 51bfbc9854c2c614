//! The properties of the stream. The group's are shared with the other elements.

use gst::glib;
use gst::prelude::*;

use crate::elements::common::element::checked;
use crate::elements::common::group_settings::{self, Role};
use crate::group::budget::{Budget, LATENCIES};
use crate::group::music::{self, RATES};
use crate::timing::Span;

const DEFAULT_LATENCY: Span = Span::SECOND;
const OPUS_RATE: u32 = 48_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstAudioSyncCodec")]
pub enum Codec {
    #[default]
    #[enum_value(
        name = "PCM of 16 or 24 bits, about 1.6 or 2.4 Mbit/s for each speaker",
        nick = "lossless"
    )]
    Lossless,
    #[enum_value(name = "Opus, about 0.2 Mbit/s for each speaker", nick = "opus")]
    Opus,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub group: group_settings::Settings,
    codec: Codec,
    /// Zero for the first track's.
    rate: u32,
}

impl Default for Settings {
    fn default() -> Self {
        let mut group = group_settings::Settings::default();
        group.role = Role::Coordinator;
        group.live_latency = DEFAULT_LATENCY;
        Self {
            group,
            codec: Codec::default(),
            rate: 0,
        }
    }
}

impl Settings {
    pub fn specs() -> Vec<glib::ParamSpec> {
        let own = vec![
            glib::ParamSpecUInt64::builder("live-latency")
                .nick("Live latency")
                .blurb("From here to the speakers, before corrections, in ns; more bears a worse network")
                .minimum(LATENCIES.start().nanos() as u64)
                .maximum(LATENCIES.end().nanos() as u64)
                .default_value(DEFAULT_LATENCY.nanos() as u64)
                .mutable_ready()
                .build(),
            glib::ParamSpecEnum::builder::<Codec>("codec")
                .nick("Codec")
                .blurb("How the music travels")
                .mutable_ready()
                .build(),
            glib::ParamSpecUInt::builder("rate")
                .nick("Rate")
                .blurb("Sampling rate of the lossless stream, from 8000 Hz (0 = the first track's, from 44100 Hz)")
                .maximum(*RATES.end())
                .mutable_ready()
                .build(),
        ];
        let node = group_settings::Settings::node_specs();
        [node, own, group_settings::Settings::coordinator_specs()].concat()
    }

    pub fn set(&mut self, name: &str, value: &glib::Value) {
        match name {
            "codec" => self.codec = checked(value),
            "rate" => self.rate = checked(value),
            _ => self.group.set(name, value),
        }
    }

    /// `None` for a property that is not a setting.
    pub fn get(&self, name: &str) -> Option<glib::Value> {
        match name {
            "codec" => Some(self.codec.into()),
            "rate" => Some(self.rate.into()),
            _ => self.group.get(name),
        }
    }

    /// The stream's codec and rate, when the first track has `first_rate`.
    pub fn format(&self, first_rate: u32) -> (music::Codec, u32) {
        let lossless_rate = match self.rate {
            0 => music::rate_for(first_rate),
            rate => rate.max(*RATES.start()),
        };
        match self.codec {
            Codec::Lossless => (music::Codec::Lossless, lossless_rate),
            Codec::Opus => (music::Codec::Opus, OPUS_RATE),
        }
    }

    pub fn budget(&self) -> Budget {
        Budget(self.group.live_latency)
    }
}
