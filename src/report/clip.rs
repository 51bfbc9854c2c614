//! Decodes one file of any number of channels, for whoever wants its samples.

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::{Arc, Mutex};

use anyhow::{Result, ensure};
use gst::prelude::*;

use super::{files, recording};
use crate::dsp::pcm;
use crate::elements::common::audio;
use crate::system::monotonic;
use crate::system::pipeline::{self, Running};
use crate::timing::{LocalTime, Span};

/// How long a file may give no audio.
const PATIENCE: Span = Span::from_secs(20);

pub trait Taker: Send + Sized + 'static {
    const MAX_MINUTES: u64;

    /// Interleaved.
    fn take(&mut self, samples: &[f32]);
}

struct Reading<T> {
    reader: audio::Reader,
    taker: T,
    frames: u64,
    last_audio: LocalTime,
}

impl<T: Taker> Reading<T> {
    fn new(caps: &gst::CapsRef, make: &impl Fn(u32, usize) -> T) -> Result<Self, gst::FlowError> {
        let info = audio::unpositioned_info(caps).map_err(|_| gst::FlowError::NotNegotiated)?;
        Ok(Self {
            taker: make(info.rate(), info.channels() as usize),
            reader: audio::Reader::new(info),
            frames: 0,
            last_audio: monotonic::now(),
        })
    }

    /// Returns whether the file is within the limit so far.
    fn take(&mut self, buffer: gst::Buffer) -> Result<bool, gst::FlowError> {
        let info = self.reader.info().clone();
        let samples = self
            .reader
            .read(buffer)
            .map_err(|_| gst::FlowError::Error)?;
        self.taker.take(samples.as_ref());
        self.frames += samples.as_ref().len() as u64 / u64::from(info.channels());
        self.last_audio = monotonic::now();
        Ok(self.frames <= T::MAX_MINUTES * 60 * u64::from(info.rate()))
    }
}

/// `make` is given the rate and the number of channels. `None` if the file holds no audio.
pub fn read<T: Taker>(
    path: &Path,
    make: impl Fn(u32, usize) -> T + Send + 'static,
) -> Result<Option<T>> {
    let reading: Arc<Mutex<Option<Reading<T>>>> = Arc::default();
    let shared = reading.clone();
    let name = files::input_name(path);
    let too_long = format!("{name} is past the limit of {} minutes", T::MAX_MINUTES);
    let take = move |sink: &gst_app::AppSink| {
        let sample = sink.pull_sample().map_err(|_| gst::FlowError::Eos)?;
        let (caps, buffer) = sample
            .caps()
            .zip(sample.buffer_owned())
            .ok_or(gst::FlowError::Error)?;
        let mut reading = shared.lock().unwrap();
        let reading = match &mut *reading {
            Some(reading) => reading,
            none => none.insert(Reading::new(caps, &make)?),
        };
        if !reading.take(buffer)? {
            gst::element_error!(sink, gst::LibraryError::Settings, ("{too_long}"));
            return Err(gst::FlowError::Error);
        }
        Ok(gst::FlowSuccess::Ok)
    };
    let caps = gst_audio::AudioCapsBuilder::new()
        .format_list(pcm::FORMATS)
        .build();
    let callbacks = gst_app::AppSinkCallbacks::builder().new_sample(take);
    let sink = gst_app::AppSink::builder().caps(&caps).sync(false);
    let sink = sink.callbacks(callbacks.build()).build();
    let pipeline = gst::Pipeline::new();
    pipeline.add(&sink)?;
    let lengths = recording::connect_memo(&pipeline, path, sink.upcast_ref())?;
    let start = monotonic::now();
    Running::start(&pipeline).watch(|message| -> Result<_> {
        if let Some(gst::MessageView::Error(error)) = message.map(|message| message.view()) {
            recording::explain(error)?;
        }
        pipeline::report_warning(message);
        let last_audio = reading
            .lock()
            .unwrap()
            .as_ref()
            .map_or(start, |own| own.last_audio);
        ensure!(
            !path.is_file() || monotonic::now() - last_audio < PATIENCE,
            "{name} gives no audio"
        );
        Ok(ControlFlow::Continue(()))
    })?;
    for shortfall in lengths.shortfalls() {
        eprintln!("audiosync: {shortfall}");
    }
    Ok(reading.lock().unwrap().take().map(|own| own.taker))
}
