//! `audiosync signal`

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::value_parser;
use gst::prelude::*;

use crate::units;
use gstaudiosync::report::signal::{self, Shape};
use gstaudiosync::system::pipeline::make;

/// Write the test signal to a file, to be played by the devices under test.
#[derive(clap::Args)]
pub struct Args {
    /// The file to write: WAV (RF64 past 4 GB), or FLAC if its name ends so
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Length of the file; a bare number is seconds
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = units::run_time)]
    duration: u64,
    /// pulse for cables, sweep for microphones in a room
    #[arg(long, default_value = "pulse", value_parser = ["pulse", "sweep"])]
    wave: String,
    /// Time from one pulse to the next
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = units::length)]
    interval: u64,
    /// Length of each pulse [default: one period, or 100ms for a sweep]
    #[arg(long, value_name = "TIME", value_parser = units::length)]
    length: Option<u64>,
    /// Frequency of the pulse, or where the sweep starts [default: 1000, or 500 for a sweep]
    #[arg(long, value_name = "HZ")]
    frequency: Option<f64>,
    /// Where the sweep ends [default: 12000]
    #[arg(long, value_name = "HZ")]
    end_frequency: Option<f64>,
    /// Make all pulses alike. By default they are numbered, so that a device that is whole intervals late shows
    #[arg(long)]
    plain: bool,
    /// Peak level, with full scale at 1
    #[arg(long, default_value_t = 0.8)]
    level: f64,
    /// Sampling rate
    #[arg(long, value_name = "HZ", default_value_t = 48_000, value_parser = value_parser!(i32).range(8_000..=384_000))]
    rate: i32,
    /// Number of channels [default: 1, or one for each delay]
    #[arg(long, value_name = "N", value_parser = value_parser!(i32).range(1..=64))]
    channels: Option<i32>,
    /// Bits a sample
    #[arg(long, default_value = "24", value_parser = ["16", "24"])]
    bits: String,
    /// A delay for each channel, to try `measure` on known values, as in 0,1.5ms,-20us
    #[arg(long, value_name = "TIMES", value_delimiter = ',', allow_hyphen_values = true, value_parser = units::offset)]
    delays: Vec<f64>,
    /// How fast each channel's delay grows, as in 0,12.5,-40
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        allow_hyphen_values = true
    )]
    ppm: Vec<f64>,
}

fn source(args: &Args) -> Result<gst::Element> {
    ensure!(
        (0.0..=1.0).contains(&args.level),
        "--level must be from 0 to 1"
    );
    ensure!(
        args.interval >= 1_000_000,
        "--interval must be at least 1ms; give it a unit"
    );
    ensure!(
        args.ppm.iter().all(|ppm| ppm.is_finite()),
        "--ppm must be numbers"
    );
    let source = make("drifttestsrc")?;
    for (name, hertz) in [
        ("frequency", args.frequency),
        ("end-frequency", args.end_frequency),
    ] {
        if let Some(hertz) = hertz {
            let limit = f64::from(args.rate) / 2.0;
            ensure!(
                hertz > 0.0 && hertz < limit,
                "--{name} must be between 0 and {limit} Hz"
            );
            source.set_property(name, hertz);
        }
    }
    source.set_property_from_str("wave", &args.wave);
    source.set_property("duration", args.duration);
    source.set_property("interval", args.interval);
    source.set_property("length", args.length.unwrap_or(0));
    source.set_property("numbered", !args.plain);
    source.set_property("level", args.level);
    source.set_property("delays", gst::Array::new(args.delays.iter().copied()));
    source.set_property("ppm", gst::Array::new(args.ppm.iter().copied()));
    Ok(source)
}

pub fn run(args: &Args) -> Result<()> {
    let listed = args.delays.len().max(args.ppm.len()).max(1);
    let shape = Shape {
        duration: args.duration,
        rate: args.rate,
        channels: args.channels.unwrap_or(listed as i32),
        is_16_bit: args.bits == "16",
    };
    signal::write(&source(args)?, &shape, &args.output)
}
