//! The element's own properties. The base classes have the rest.

use gst::glib;
use gst::prelude::*;

const DEFAULT_DEVICE: &str = "default";

#[derive(Clone, Debug)]
pub struct Settings {
    pub device: String,
    pub volume: f64,
    pub mute: bool,
    /// Nanoseconds; zero for no messages.
    pub statistics_interval: u64,
    pub reconnect: bool,
    /// Nanoseconds; zero to keep the device.
    pub idle_timeout: u64,
    pub keep_slow_device: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            device: DEFAULT_DEVICE.to_owned(),
            volume: 1.0,
            mute: false,
            statistics_interval: 0,
            reconnect: false,
            idle_timeout: 0,
            keep_slow_device: false,
        }
    }
}

pub fn volume_spec() -> glib::ParamSpec {
    glib::ParamSpecDouble::builder("volume")
        .nick("Volume")
        .blurb("Linear volume, 1.0 = unchanged")
        .minimum(0.0)
        .maximum(10.0)
        .default_value(1.0)
        .controllable()
        .mutable_playing()
        .build()
}

pub fn specs() -> Vec<glib::ParamSpec> {
    vec![
        glib::ParamSpecString::builder("device")
            .nick("Device")
            .blurb("ALSA device, pipewire:NODE=NAME, or sim: for a simulated one; it is opened on the way to READY")
            .default_value(DEFAULT_DEVICE)
            .build(),
        glib::ParamSpecBoolean::builder("reconnect")
            .nick("Reconnect")
            .blurb("Keep time while the device is missing or unplugged, and play again when it is back")
            .mutable_playing()
            .build(),
        glib::ParamSpecUInt64::builder("idle-timeout")
            .nick("Idle timeout")
            .blurb("Let go of the device after this much silence, in ns (0 = never)")
            .mutable_playing()
            .build(),
        glib::ParamSpecBoolean::builder("keep-slow-device")
            .nick("Keep slow device")
            .blurb("Ignore idle-timeout for an output that wakes slowly, such as HDMI or Bluetooth")
            .mutable_playing()
            .build(),
        volume_spec(),
        glib::ParamSpecBoolean::builder("mute")
            .nick("Mute")
            .blurb("Play silence")
            .controllable()
            .mutable_playing()
            .build(),
        // Stands in front of the base class's, which is not controllable.
        glib::ParamSpecInt64::builder("ts-offset")
            .nick("TS Offset")
            .blurb("Play this much later, in ns; negative for earlier")
            .controllable()
            .mutable_playing()
            .build(),
        glib::ParamSpecBoxed::builder::<gst::Structure>("statistics")
            .nick("Statistics")
            .blurb("Timing error, the card's ppm, underruns, jumps and access mode")
            .read_only()
            .build(),
        glib::ParamSpecUInt64::builder("statistics-interval")
            .nick("Statistics interval")
            .blurb("Time between element messages with the statistics, in ns (0 = none)")
            .mutable_playing()
            .build(),
    ]
}
