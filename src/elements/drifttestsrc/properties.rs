//! The element's properties.

use gst::glib;
use gst::prelude::*;

use super::Wave;
use super::generator::Pattern;
use crate::elements::common::element::checked;

#[derive(Clone, Debug)]
pub struct Settings {
    pub pattern: Pattern,
    pub level: f64,
    /// Nanoseconds; zero for no end.
    pub duration: u64,
    pub samples_per_buffer: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            pattern: Pattern::default(),
            level: 0.8,
            duration: 0,
            samples_per_buffer: 1024,
        }
    }
}

/// What is not a number becomes NaN, which the generator refuses with a message.
fn numbers(value: &glib::Value) -> Vec<f64> {
    let number = |item: &glib::SendValue| item.transform::<f64>().ok()?.get().ok();
    checked::<gst::ArrayRef>(value)
        .iter()
        .map(|item| number(item).unwrap_or(f64::NAN))
        .collect()
}

impl Settings {
    pub fn specs() -> Vec<glib::ParamSpec> {
        let default = Self::default();
        let hertz = |name: &str, nick: &str, blurb: &str| {
            let spec = glib::ParamSpecDouble::builder(name).nick(nick).blurb(blurb);
            spec.minimum(0.0)
                .maximum(192_000.0)
                .mutable_playing()
                .build()
        };
        let per_channel = |name: &str, nick: &str, blurb: &str| {
            let item = glib::ParamSpecDouble::builder("value").build();
            let spec = gst::ParamSpecArray::builder(name).nick(nick).blurb(blurb);
            spec.element_spec(&item).mutable_playing().build()
        };
        vec![
            glib::ParamSpecEnum::builder::<Wave>("wave")
                .nick("Wave")
                .blurb("Shape of each pulse")
                .mutable_playing()
                .build(),
            glib::ParamSpecUInt64::builder("interval")
                .nick("Interval")
                .blurb("Time from the start of one pulse to the next, in ns")
                .minimum(1_000_000)
                .default_value(default.pattern.interval)
                .mutable_playing()
                .build(),
            glib::ParamSpecUInt64::builder("length")
                .nick("Length")
                .blurb("Length of each pulse, in ns (0 = one period, or 100 ms for a sweep)")
                .mutable_playing()
                .build(),
            hertz(
                "frequency",
                "Frequency",
                "Frequency in Hz (0 = 1000), or where a sweep starts (0 = 500)",
            ),
            hertz(
                "end-frequency",
                "End frequency",
                "Where a sweep ends, in Hz (0 = 12000 if the rate allows)",
            ),
            glib::ParamSpecDouble::builder("level")
                .nick("Level")
                .blurb("Peak level, with full scale at 1")
                .minimum(0.0)
                .maximum(1.0)
                .default_value(default.level)
                .controllable()
                .mutable_playing()
                .build(),
            per_channel(
                "delays",
                "Delays",
                "Delay of each channel in ns, as in <0,1500000>",
            ),
            per_channel(
                "ppm",
                "Clock errors",
                "How fast each channel's delay grows, in ppm, as in <0,12.5>",
            ),
            glib::ParamSpecBoolean::builder("numbered")
                .nick("Numbered")
                .blurb(
                    "Invert pulses in a pattern that shows when a device is whole intervals late",
                )
                .mutable_playing()
                .build(),
            glib::ParamSpecUInt64::builder("duration")
                .nick("Duration")
                .blurb("Length of the stream, in ns (0 = no end)")
                .maximum(i64::MAX as u64)
                .mutable_ready()
                .build(),
            glib::ParamSpecUInt::builder("samples-per-buffer")
                .nick("Samples per buffer")
                .blurb("Frames in each buffer")
                .minimum(1)
                .maximum(1 << 22)
                .default_value(default.samples_per_buffer)
                .mutable_ready()
                .build(),
            glib::ParamSpecBoolean::builder("is-live")
                .nick("Is live")
                .blurb(
                    "Produce each buffer only when its time has passed, as a capture device does",
                )
                .mutable_ready()
                .build(),
        ]
    }

    pub fn set(&mut self, name: &str, value: &glib::Value) {
        match name {
            "wave" => self.pattern.wave = checked(value),
            "interval" => self.pattern.interval = checked(value),
            "length" => self.pattern.length = checked(value),
            "frequency" => self.pattern.frequency = checked(value),
            "end-frequency" => self.pattern.end_frequency = checked(value),
            "level" => self.level = checked(value),
            "delays" => self.pattern.delays = numbers(value),
            "ppm" => self.pattern.ppm = numbers(value),
            "numbered" => self.pattern.numbered = checked(value),
            "duration" => self.duration = checked(value),
            "samples-per-buffer" => self.samples_per_buffer = checked(value),
            _ => unreachable!("GObject checks the name"),
        }
    }

    pub fn get(&self, name: &str) -> glib::Value {
        match name {
            "wave" => self.pattern.wave.into(),
            "interval" => self.pattern.interval.into(),
            "length" => self.pattern.length.into(),
            "frequency" => self.pattern.frequency.into(),
            "end-frequency" => self.pattern.end_frequency.into(),
            "level" => self.level.into(),
            "delays" => gst::Array::new(self.pattern.delays.iter().copied()).into(),
            "ppm" => gst::Array::new(self.pattern.ppm.iter().copied()).into(),
            "numbered" => self.pattern.numbered.into(),
            "duration" => self.duration.into(),
            "samples-per-buffer" => self.samples_per_buffer.into(),
            _ => unreachable!("GObject checks the name"),
        }
    }
}
