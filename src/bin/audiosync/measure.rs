//! `audiosync measure`

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, bail, ensure};
use clap::value_parser;
use gstaudiosync::report::capture::Capture;
use gstaudiosync::report::measurement::{Csv, Input, Measurement};
use gstaudiosync::report::{files, output, plot};
use gstaudiosync::system::interrupts;

use crate::analysis::Analysis;
use crate::units;

/// Tells a failed check from an error (1) and from wrong usage (2).
const BEYOND_LIMIT: u8 = 3;

/// Measure the drift between the channels of a recording or of a live input
///
/// Writes CSV in nanoseconds: the time of each reference pulse, then how late each other channel
/// was. A summary goes to standard error.
#[derive(clap::Args)]
pub struct Args {
    /// A multichannel recording, or one mono file for each device; - is standard input
    #[arg(value_name = "FILE", required_unless_present = "source")]
    inputs: Vec<PathBuf>,
    /// Write the CSV here and not to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Exit with 3 if a channel drifts more than this, as in 100us, or too many values are missing to tell
    #[arg(long, value_name = "TIME", value_parser = units::limit)]
    max_drift: Option<u64>,
    /// Print the summary as JSON on standard output, in place of the CSV
    #[arg(long)]
    json: bool,
    /// Also draw the graph, as PNG or SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    live: Live,
    #[command(flatten)]
    analysis: Analysis,
    #[command(flatten)]
    style: crate::plot::Style,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Live")]
struct Live {
    /// Capture from this input, a name from `devices` or an ALSA device, until Ctrl-C
    #[arg(long, value_name = "NAME", conflicts_with = "inputs")]
    source: Option<String>,
    /// Sampling rate [default: 96000, or the nearest that the input has]
    #[arg(long, value_name = "HZ", requires = "source", value_parser = value_parser!(i32).range(8_000..=384_000))]
    rate: Option<i32>,
    /// Number of channels, from the first
    #[arg(long, value_name = "N", default_value_t = 2, requires = "source", value_parser = value_parser!(i32).range(2..=64))]
    channels: i32,
    /// Stop after this long; a bare number is seconds
    #[arg(long, value_name = "TIME", requires = "source", value_parser = units::run_time)]
    duration: Option<u64>,
    /// Also keep the audio, in a new WAV file (RF64 past 4 GB)
    #[arg(long, value_name = "FILE", requires = "source")]
    save_wav: Option<PathBuf>,
}

impl Args {
    fn input(&self) -> Input<'_> {
        let Some(source) = self.live.source.clone() else {
            return Input::Files(&self.inputs);
        };
        Input::Live(Capture {
            source,
            rate: self.live.rate,
            channels: self.live.channels,
            duration: self.live.duration,
            save_wav: self.live.save_wav.clone(),
        })
    }

    fn csv_file(&self) -> Option<&Path> {
        self.output
            .as_deref()
            .filter(|path| path.as_os_str() != "-")
    }

    fn check_outputs(&self) -> Result<()> {
        let mut taken: Vec<&Path> = self.inputs.iter().map(PathBuf::as_path).collect();
        for output in [
            self.live.save_wav.as_deref(),
            self.csv_file(),
            self.plot.as_deref(),
        ]
        .into_iter()
        .flatten()
        {
            files::ensure_distinct(output, &taken)?;
            files::ensure_creatable(output)?;
            taken.push(output);
        }
        self.csv_file().map_or(Ok(()), output::ensure_not_audio)?;
        self.plot.as_deref().map_or(Ok(()), plot::check_output)
    }
}

pub fn run(args: &Args) -> Result<ExitCode> {
    args.check_outputs()?;
    let measurement = Measurement {
        input: args.input(),
        analyser: args.analysis.element()?,
        is_music: args.analysis.is_music(),
        csv: match args.csv_file() {
            Some(path) => Csv::File(path),
            None if args.json => Csv::Nowhere,
            None => Csv::StandardOutput,
        },
        keeps_csv: args.plot.is_some(),
        max_drift: args.max_drift,
    };
    let (report, csv) = measurement.run()?;
    eprint!("{report}");
    ensure!(
        args.live.source.is_some() || !interrupts::came(),
        "interrupted before the end of the recording"
    );
    if args.json {
        crate::print(serde_json::to_string_pretty(&report)? + "\n")?;
    }
    let drawn = args.plot.as_ref().map(|path| {
        let reference = args.analysis.reference_channel as usize;
        plot::draw(&csv, reference, &(&args.style).into(), path)
    });
    if report.pass == Some(false) {
        // The verdict matters more than a graph that has no values to show.
        if let Some(Err(error)) = drawn {
            eprintln!("audiosync: {error:#}");
        }
        return Ok(BEYOND_LIMIT.into());
    }
    if let Some(channel) = report.channels_without_values().next() {
        bail!("channel {channel} could not be measured");
    }
    drawn.transpose()?;
    Ok(ExitCode::SUCCESS)
}
