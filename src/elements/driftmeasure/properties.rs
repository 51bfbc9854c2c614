//! The element's properties.

use gst::glib;
use gst::prelude::*;

use super::rows::RowFormat;
use super::{Detection, UndetectedPeakHandling};
use crate::analysis::config::Config;
use crate::elements::common::element::checked;

#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    pub analysis: Config,
    pub threshold: f32,
    pub rows: RowFormat,
}

impl Settings {
    pub fn specs() -> Vec<glib::ParamSpec> {
        let default = Self::default();
        vec![
            glib::ParamSpecUInt64::builder("window-size")
                .nick("Window size")
                .blurb("Span around each reference peak in which pulses are sought, in ns (at most 60 s)")
                .default_value(default.analysis.window)
                .mutable_playing()
                .build(),
            glib::ParamSpecUInt64::builder("pulse-length")
                .nick("Pulse length")
                .blurb("Length of the test pulse or a little more, in ns (at most 5 s)")
                .default_value(default.analysis.pulse_length)
                .mutable_playing()
                .build(),
            glib::ParamSpecFloat::builder("peak-threshold")
                .nick("Peak threshold")
                .blurb("Level below which a pulse is ignored (0 = find the level automatically)")
                .minimum(0.0)
                .maximum(1.0)
                .default_value(default.threshold)
                .controllable()
                .mutable_playing()
                .build(),
            glib::ParamSpecUInt::builder("reference-channel")
                .nick("Reference channel")
                .blurb("Channel that the others are compared with, from 0")
                .mutable_playing()
                .build(),
            glib::ParamSpecEnum::builder::<UndetectedPeakHandling>("undetected-peak-handling")
                .nick("Undetected peak handling")
                .blurb("What to write for a channel without a pulse")
                .mutable_playing()
                .build(),
            glib::ParamSpecInt64::builder("undetected-peak-fill-value")
                .nick("Undetected peak fill value")
                .blurb("Value for fill-value, and for last-value until there is one")
                .mutable_playing()
                .build(),
            glib::ParamSpecBoolean::builder("omit-output-if-no-peaks")
                .nick("Omit output if no peaks")
                .blurb("Write no row when only the reference channel has a pulse")
                .mutable_playing()
                .build(),
            glib::ParamSpecEnum::builder::<Detection>("detection")
                .nick("Detection")
                .blurb("How a channel is compared with the reference")
                .mutable_playing()
                .build(),
            glib::ParamSpecBoolean::builder("csv-header")
                .nick("CSV header")
                .blurb("Name the columns in a line before the first row")
                .mutable_playing()
                .build(),
        ]
    }

    pub fn set(&mut self, name: &str, value: &glib::Value) {
        match name {
            "window-size" => self.analysis.window = checked(value),
            "pulse-length" => self.analysis.pulse_length = checked(value),
            "peak-threshold" => self.threshold = checked(value),
            "reference-channel" => self.analysis.reference = checked::<u32>(value) as usize,
            "undetected-peak-handling" => self.rows.undetected = checked(value),
            "undetected-peak-fill-value" => self.rows.fill_value = checked(value),
            "omit-output-if-no-peaks" => self.rows.omit_if_no_peaks = checked(value),
            "detection" => self.analysis.detection = checked::<Detection>(value).into(),
            "csv-header" => self.rows.header = checked(value),
            _ => unreachable!("GObject checks the name"),
        }
    }

    pub fn get(&self, name: &str) -> glib::Value {
        match name {
            "window-size" => self.analysis.window.into(),
            "pulse-length" => self.analysis.pulse_length.into(),
            "peak-threshold" => self.threshold.into(),
            "reference-channel" => (self.analysis.reference as u32).into(),
            "undetected-peak-handling" => self.rows.undetected.into(),
            "undetected-peak-fill-value" => self.rows.fill_value.into(),
            "omit-output-if-no-peaks" => self.rows.omit_if_no_peaks.into(),
            "detection" => Detection::from(self.analysis.detection).into(),
            "csv-header" => self.rows.header.into(),
            _ => unreachable!("GObject checks the name"),
        }
    }
}
