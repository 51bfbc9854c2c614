//! A flag for each property of `driftmeasure`.

use anyhow::{Result, ensure};
use gst::prelude::*;

use crate::units;
use gstaudiosync::system::pipeline;

#[derive(clap::Args)]
#[command(next_help_heading = "Analysis")]
pub struct Analysis {
    /// Span around each reference pulse in which the others are sought
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = units::length)]
    window_size: u64,
    /// Length of the test pulse or a little more; the default sweep is recognised without it
    #[arg(long, value_name = "TIME", default_value = "2ms", value_parser = units::length)]
    pulse_length: u64,
    /// Ignore pulses below this level, from 0 to 1; 0 finds the level automatically
    #[arg(long, value_name = "LEVEL", default_value_t = 0.0)]
    peak_threshold: f32,
    /// The channel that the others are compared with, from 0
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub reference_channel: u32,
    /// What to write for a channel without a pulse
    #[arg(long, value_name = "HOW", default_value = "no-value", value_parser = ["no-value", "last-value", "fill-value"])]
    undetected_peak_handling: String,
    /// The value for fill-value, and for last-value until there is one
    #[arg(
        long,
        value_name = "NS",
        default_value_t = 0,
        allow_hyphen_values = true
    )]
    undetected_peak_fill_value: i64,
    /// Write no row when only the reference channel has a pulse
    #[arg(long)]
    omit_output_if_no_peaks: bool,
    /// correlation resolves a fraction of a sample; peak takes the largest positive sample; music needs no test signal
    #[arg(long, value_name = "HOW", default_value = "correlation", value_parser = ["correlation", "peak", "music"])]
    detection: String,
    /// Name the columns in a first line
    #[arg(long)]
    csv_header: bool,
}

impl Analysis {
    pub fn is_music(&self) -> bool {
        self.detection == "music"
    }

    pub fn element(&self) -> Result<gst::Element> {
        ensure!(
            (0.0..=1.0).contains(&self.peak_threshold),
            "--peak-threshold must be from 0 to 1"
        );
        let element = pipeline::make("driftmeasure")?;
        element.set_property("window-size", self.window_size);
        element.set_property("pulse-length", self.pulse_length);
        element.set_property("peak-threshold", self.peak_threshold);
        element.set_property("reference-channel", self.reference_channel);
        element.set_property_from_str("undetected-peak-handling", &self.undetected_peak_handling);
        element.set_property(
            "undetected-peak-fill-value",
            self.undetected_peak_fill_value,
        );
        element.set_property("omit-output-if-no-peaks", self.omit_output_if_no_peaks);
        element.set_property_from_str("detection", &self.detection);
        element.set_property("csv-header", self.csv_header);
        Ok(element)
    }
}
