//! Writes the test signal to a file.

use std::ops::ControlFlow;
use std::path::Path;

use anyhow::{Result, ensure};
use gst::prelude::*;

use super::{files, wav_sink};
use crate::system::interrupts;
use crate::system::pipeline::{self, Running, make};

pub struct Shape {
    /// Nanoseconds.
    pub duration: u64,
    pub rate: i32,
    pub channels: i32,
    /// Otherwise a sample has 24 bits.
    pub is_16_bit: bool,
}

/// Writes what `source` makes, as FLAC if the name ends so and otherwise as WAV.
pub fn write(source: &gst::Element, shape: &Shape, output: &Path) -> Result<()> {
    let flac = files::has_extension(output, "flac");
    ensure!(
        flac || output.extension().is_none() || files::has_extension(output, "wav"),
        "it writes WAV or FLAC; end the name in .wav or .flac"
    );
    let channels = shape.channels;
    ensure!(
        channels <= if flac { 6 } else { 64 },
        "the limit is 64 channels in WAV, and 6 in FLAC"
    );
    let (format, width) = if shape.is_16_bit {
        ("S16LE", 2.0)
    } else {
        ("S24LE", 3.0)
    };
    let bytes = shape.duration as f64 / 1e9 * f64::from(shape.rate * channels) * width;
    let bytes = bytes.ceil() as u64;
    files::ensure_within_limit(bytes)?;
    // The test signal is mostly silence, which takes hardly any room in FLAC.
    if !flac {
        files::ensure_room(output, bytes)?;
    }

    let caps = gst::Caps::builder("audio/x-raw")
        .field("format", format)
        .field("rate", shape.rate)
        .field("channels", channels)
        .build();
    let filter = pipeline::caps_filter(&caps)?;
    let pipeline = gst::Pipeline::new();
    pipeline::chain(&pipeline, &[source, &filter])?;
    interrupts::catch()?;
    files::replace(output, |path| {
        if flac {
            let sink = make("filesink")?;
            sink.set_property("location", files::location(path)?);
            pipeline::chain(&pipeline, &[&filter, &make("flacenc")?, &sink])?;
        } else {
            let sink = wav_sink::make(path, Some(bytes), String::new());
            pipeline::chain(&pipeline, &[&filter, &sink])?;
        }
        Running::start(&pipeline).watch(|_| {
            ensure!(!interrupts::came(), "interrupted");
            Ok(ControlFlow::Continue(()))
        })
    })
}
