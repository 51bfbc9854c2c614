//! Runs the analyser over a recording or a live input, and keeps the user informed meanwhile.

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Result, bail};
use gst::prelude::*;
use indicatif::{ProgressBar, ProgressStyle};

use super::capture::{Capture, Meter};
use super::output::{self, Destination};
use super::recording;
use super::summary::{Report, Summary};
use crate::system::interrupts;
use crate::system::pipeline::{self, Running};

pub enum Input<'a> {
    Files(&'a [PathBuf]),
    Live(Capture),
}

/// Where the rows go.
pub enum Csv<'a> {
    File(&'a Path),
    StandardOutput,
    Nowhere,
}

pub struct Measurement<'a> {
    pub input: Input<'a>,
    pub analyser: gst::Element,
    pub is_music: bool,
    pub csv: Csv<'a>,
    /// Whether [`Self::run`] returns the rows too.
    pub keeps_csv: bool,
    /// Nanoseconds.
    pub max_drift: Option<u64>,
}

impl Measurement<'_> {
    pub fn run(self) -> Result<(Report, Vec<u8>)> {
        let is_live = matches!(self.input, Input::Live(_));
        let bar = if is_live {
            ProgressBar::hidden()
        } else {
            ProgressBar::no_length()
        };
        bar.set_style(ProgressStyle::with_template("{wide_bar} {percent}% {eta}")?);
        let destination = match self.csv {
            Csv::File(path) => Destination::file(path, is_live),
            Csv::StandardOutput => Destination::StandardOutput(bar.clone()),
            Csv::Nowhere => Destination::Nowhere,
        };
        let rows = Arc::default();
        let sink = output::sink(destination, self.keeps_csv.then(|| Arc::clone(&rows)));
        let pipeline = gst::Pipeline::new();
        pipeline::chain(&pipeline, &[&self.analyser, &sink])?;
        let mut lengths = recording::Lengths::default();
        let mut meter = None;
        match &self.input {
            Input::Live(capture) => meter = Some(capture.connect(&pipeline, &self.analyser)?),
            Input::Files(paths) => lengths = recording::connect(&pipeline, paths, &self.analyser)?,
        }
        let mut observer = Observer {
            analyser: self.analyser,
            bar,
            meter,
            summary: Summary::new(self.is_music),
            warning: None,
        };
        observer.watch(&pipeline)?;
        let shortfalls = lengths.shortfalls();
        for shortfall in &shortfalls {
            eprintln!("audiosync: {shortfall}");
        }

        let warning = observer.warning.as_deref();
        if observer.summary.is_empty() {
            let sought = if self.is_music {
                "music"
            } else {
                "test pulses"
            };
            let cause = warning.and_then(|warning| warning.split_once(": "));
            let cause = cause.map_or("interrupted", |(_, cause)| cause);
            bail!("no {sought} found: {cause}");
        }
        if let Some(warning) = warning.filter(|_| !is_live) {
            eprintln!("audiosync: {warning}");
        }
        let rows = std::mem::take(&mut *rows.lock().unwrap());
        Ok((observer.summary.report(self.max_drift, shortfalls), rows))
    }
}

/// Follows a running measurement, and keeps the user informed.
struct Observer {
    analyser: gst::Element,
    bar: ProgressBar,
    /// Present for a live input.
    meter: Option<Arc<Mutex<Meter>>>,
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
        interrupts::catch()?;
        let mut ending = false;
        let outcome = Running::start(pipeline).watch(|message| {
            message.map_or(Ok(()), |message| self.take(message))?;
            let over = self.show_progress() || interrupts::came();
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
