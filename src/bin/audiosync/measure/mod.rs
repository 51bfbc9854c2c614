//! `audiosync measure`

mod flags;
mod live;
mod output;
mod parec;
mod recording;
mod summary;

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::{Arc, Mutex};

use anyhow::{Result, bail, ensure};
use gst::prelude::*;
use indicatif::{ProgressBar, ProgressStyle};

use self::output::Destination;
use self::summary::Summary;
use crate::pipeline::{self, Running};
use crate::{files, plot, units};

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
    live: live::Live,
    #[command(flatten)]
    analysis: flags::Analysis,
    #[command(flatten)]
    style: plot::Style,
}

impl Args {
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

/// Follows a running measurement, and keeps the user informed.
struct Observer {
    analyser: gst::Element,
    bar: ProgressBar,
    /// Present for a live input.
    meter: Option<Arc<Mutex<live::Meter>>>,
    summary: Summary,
    /// The analyser's first warning about the reference since the last measurement.
    warning: Option<String>,
}

impl Observer {
    fn take(&mut self, message: &gst::Message) -> Result<()> {
        match message.view() {
            gst::MessageView::Element(element) => {
                if let Some(measurement) = element
                    .structure()
                    .and_then(|fields| self.summary.add(fields))
                {
                    match (&self.meter, self.warning.take()) {
                        // In one piece, so that no CSV row lands inside it.
                        (Some(_), _) => {
                            io::stderr().write_all(format!("{measurement}\n").as_bytes())?
                        }
                        (None, Some(warning)) => {
                            self.bar.suspend(|| eprintln!("audiosync: {warning}"))
                        }
                        (None, None) => {}
                    }
                }
            }
            gst::MessageView::Warning(warning)
                if warning.src() == Some(self.analyser.upcast_ref()) =>
            {
                self.take_warning(warning);
            }
            gst::MessageView::Error(error) => recording::explain(error)?,
            _ => {}
        }
        pipeline::report_warning(self.meter.as_ref().map(|_| message));
        Ok(())
    }

    fn take_warning(&mut self, warning: &gst::message::Warning) {
        let error = warning.error();
        if warning
            .details()
            .is_some_and(|details| details.has_field("channel"))
        {
            // A live run shows every warning anyway.
            if self.meter.is_none() {
                self.bar.suspend(|| eprintln!("audiosync: {error}"));
            }
        } else if !error.matches(gst::ResourceError::Read) {
            // Whether a file was cut short is known better here.
            self.warning.get_or_insert(error.to_string());
        }
    }

    /// Returns whether a live input has run for its time.
    fn show_progress(&self) -> bool {
        if let Some(meter) = &self.meter {
            let mut meter = meter.lock().unwrap();
            meter.news.drain(..).for_each(|line| eprintln!("{line}"));
            return meter.done;
        }
        let pad = self
            .analyser
            .static_pad("sink")
            .filter(|_| !self.bar.is_hidden());
        if let Some((pad, duration)) = pad
            .as_ref()
            .and_then(|pad| Some((pad, pad.peer_query_duration::<gst::ClockTime>()?)))
        {
            self.bar.set_length(duration.mseconds());
            self.bar.set_position(
                pad.peer_query_position()
                    .map_or(0, gst::ClockTime::mseconds),
            );
        }
        false
    }

    fn watch(&mut self, pipeline: &gst::Pipeline) -> Result<()> {
        pipeline::catch_interrupts();
        let mut ending = false;
        let outcome = Running::start(pipeline).watch(|message| {
            message.map_or(Ok(()), |message| self.take(message))?;
            let over = self.show_progress() || pipeline::interrupted();
            if over && self.meter.is_none() {
                return Ok(ControlFlow::Break(()));
            }
            // The end of the stream measures the last window and completes the WAV file.
            if over && !std::mem::replace(&mut ending, true) {
                pipeline.send_event(gst::event::Eos::new());
            }
            Ok(ControlFlow::Continue(()))
        });
        self.bar.finish_and_clear();
        outcome
    }
}

pub fn run(args: &Args) -> Result<ExitCode> {
    args.check_outputs()?;
    let (pipeline, analyser, is_live) = (
        gst::Pipeline::new(),
        args.analysis.element()?,
        args.live.source.is_some(),
    );
    let bar = if is_live {
        ProgressBar::hidden()
    } else {
        ProgressBar::no_length()
    };
    bar.set_style(ProgressStyle::with_template("{wide_bar} {percent}% {eta}")?);
    let destination = match args.csv_file() {
        Some(path) => Destination::file(path, is_live),
        None if args.json => Destination::Nowhere,
        None => Destination::StandardOutput(bar.clone()),
    };
    let copy = args.plot.as_ref().map(|_| Arc::default());
    pipeline::chain(
        &pipeline,
        &[&analyser, &output::sink(destination, copy.clone())],
    )?;
    let mut lengths = recording::Lengths::default();
    let mut meter = None;
    match &args.live.source {
        Some(name) => meter = Some(args.live.connect(name, &pipeline, &analyser)?),
        None => lengths = recording::connect(&pipeline, &args.inputs, &analyser)?,
    }
    let mut observer = Observer {
        analyser,
        bar,
        meter,
        summary: Summary::new(args.analysis.is_music()),
        warning: None,
    };
    observer.watch(&pipeline)?;
    let shortfalls = lengths.shortfalls();
    for shortfall in &shortfalls {
        eprintln!("audiosync: {shortfall}");
    }

    if observer.summary.is_empty() {
        let cause = observer
            .warning
            .as_deref()
            .and_then(|warning| warning.split_once(": "));
        bail!(
            "no {} found: {}",
            if args.analysis.is_music() {
                "music"
            } else {
                "test pulses"
            },
            cause.map_or("interrupted", |(_, cause)| cause)
        );
    }
    observer
        .warning
        .iter()
        .filter(|_| !is_live)
        .for_each(|warning| eprintln!("audiosync: {warning}"));
    let report = observer.summary.report(args.max_drift, shortfalls);
    eprint!("{report}");
    ensure!(
        is_live || !pipeline::interrupted(),
        "interrupted before the end of the recording"
    );
    if args.json {
        crate::print(serde_json::to_string_pretty(&report)? + "\n")?;
    }
    let drawn = args.plot.as_ref().zip(copy).map(|(path, csv)| {
        let reference = args.analysis.reference_channel as usize;
        plot::draw(&csv.lock().unwrap(), reference, &args.style, path)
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
