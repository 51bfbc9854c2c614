//! `audiosync measure`

mod flac_order;
mod flags;
mod output;
mod recording;
mod summary;
mod unfinished_wav;

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, bail};
use gst::prelude::*;
use indicatif::{ProgressBar, ProgressStyle};

use self::summary::Summary;
use crate::files;
use crate::pipeline::{self, Running};

/// Measure the drift between the channels of a recording of test pulses.
///
/// Writes CSV in nanoseconds: the time of each reference pulse, then how late each other channel
/// was. A summary goes to standard error.
#[derive(clap::Args)]
pub struct Args {
    /// A multichannel recording, or one mono file for each device
    #[arg(value_name = "FILE", required = true)]
    inputs: Vec<PathBuf>,
    /// Write the CSV here and not to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    analysis: flags::Analysis,
}

fn show_progress(bar: &ProgressBar, analyser: &gst::Element) {
    let Some(pad) = analyser.static_pad("sink").filter(|_| !bar.is_hidden()) else {
        return;
    };
    if let Some(duration) = pad.peer_query_duration::<gst::ClockTime>() {
        bar.set_length(duration.mseconds());
        bar.set_position(
            pad.peer_query_position()
                .map_or(0, gst::ClockTime::mseconds),
        );
    }
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let output = args
        .output
        .as_deref()
        .filter(|path| path.as_os_str() != "-");
    if let Some(output) = output {
        files::ensure_distinct(output, &args.inputs)?;
        output::ensure_not_audio(output)?;
        files::ensure_creatable(output)?;
    }
    let pipeline = gst::Pipeline::new();
    let analyser = args.analysis.element()?;
    let bar = ProgressBar::no_length()
        .with_style(ProgressStyle::with_template("{wide_bar} {percent}% {eta}")?);
    pipeline::chain(&pipeline, &[&analyser, &output::sink(output, bar.clone())])?;
    recording::connect(&pipeline, &args.inputs, &analyser)?;

    let mut summary = Summary::default();
    let mut last_warning = None;
    pipeline::catch_interrupts();
    let outcome = Running::start(&pipeline).watch(|message| {
        match message.map(|message| message.view()) {
            Some(gst::MessageView::Element(element)) => {
                if element
                    .structure()
                    .and_then(|fields| summary.add(fields))
                    .is_some()
                    && let Some(warning) = last_warning.take()
                {
                    bar.suspend(|| eprintln!("audiosync: {warning}"));
                }
            }
            Some(gst::MessageView::Warning(warning))
                if warning.src() == Some(analyser.upcast_ref()) =>
            {
                let text = warning.error().to_string();
                // The warning after ten seconds has seen more of the audio than the one at the end.
                last_warning.get_or_insert(text);
            }
            Some(gst::MessageView::Error(error)) => recording::explain(error)?,
            _ => {}
        }
        show_progress(&bar, &analyser);
        Ok(if pipeline::interrupted() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        })
    });
    bar.finish_and_clear();
    outcome?;

    if summary.is_empty() {
        let cause = last_warning
            .as_deref()
            .and_then(|warning| warning.split_once(": "));
        bail!(
            "no test pulses found: {}",
            cause.map_or("interrupted", |(_, cause)| cause)
        );
    }
    if let Some(warning) = last_warning {
        eprintln!("audiosync: {warning}");
    }
    eprint!("{}", summary.report());
    if pipeline::interrupted() {
        bail!("interrupted before the end of the recording");
    }
    Ok(ExitCode::SUCCESS)
}
