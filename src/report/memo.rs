//! Reads the voice memo of a walk, and finds the speakers' calls in it.

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use gst::prelude::*;

use super::{files, recording};
use crate::calibration::walk::{Finder, HeardCall};
use crate::dsp::pcm;
use crate::elements::common::audio;
use crate::system::pipeline::{self, Running};

const MAX_MINUTES: u64 = 60;
/// A microphone may be plugged into either channel of a recorder.
const CHANNELS: usize = 2;

struct Search {
    reader: audio::Reader,
    /// One for each channel.
    finders: Vec<Finder>,
    frames: u64,
}

impl Search {
    fn new(caps: &gst::CapsRef) -> Result<Self, gst::FlowError> {
        let info = audio::unpositioned_info(caps).map_err(|_| gst::FlowError::NotNegotiated)?;
        let channels = CHANNELS.min(info.channels() as usize);
        Ok(Self {
            finders: (0..channels).map(|_| Finder::new(info.rate())).collect(),
            reader: audio::Reader::new(info),
            frames: 0,
        })
    }

    /// Returns whether the recording is within the limit so far.
    fn take(&mut self, buffer: gst::Buffer) -> Result<bool, gst::FlowError> {
        let channels = self.reader.info().channels() as usize;
        let samples = self
            .reader
            .read(buffer)
            .map_err(|_| gst::FlowError::Error)?;
        let samples = samples.as_ref();
        for (channel, finder) in self.finders.iter_mut().enumerate() {
            finder.push(samples.iter().skip(channel).step_by(channels).copied());
        }
        self.frames += (samples.len() / channels) as u64;
        Ok(self.frames <= MAX_MINUTES * 60 * u64::from(self.reader.info().rate()))
    }
}

pub fn calls(path: &Path) -> Result<Vec<HeardCall>> {
    let search: Arc<Mutex<Option<Search>>> = Arc::default();
    let shared = search.clone();
    let name = files::input_name(path);
    let take = move |sink: &gst_app::AppSink| {
        let sample = sink.pull_sample().map_err(|_| gst::FlowError::Eos)?;
        let (caps, buffer) = sample
            .caps()
            .zip(sample.buffer_owned())
            .ok_or(gst::FlowError::Error)?;
        let mut search = shared.lock().unwrap();
        let search = match &mut *search {
            Some(search) => search,
            none => none.insert(Search::new(caps)?),
        };
        if !search.take(buffer)? {
            gst::element_error!(
                sink,
                gst::LibraryError::Settings,
                ("{name} is past the limit of {MAX_MINUTES} minutes")
            );
            return Err(gst::FlowError::Error);
        }
        Ok(gst::FlowSuccess::Ok)
    };
    let sink = gst_app::AppSink::builder()
        .caps(
            &gst_audio::AudioCapsBuilder::new()
                .format_list(pcm::FORMATS)
                .build(),
        )
        .callbacks(
            gst_app::AppSinkCallbacks::builder()
                .new_sample(take)
                .build(),
        )
        .sync(false)
        .build();
    let pipeline = gst::Pipeline::new();
    pipeline.add(&sink)?;
    let lengths = recording::connect_memo(&pipeline, path, sink.upcast_ref())?;
    Running::start(&pipeline).watch(|message| -> Result<_> {
        if let Some(gst::MessageView::Error(error)) = message.map(|message| message.view()) {
            recording::explain(error)?;
        }
        pipeline::report_warning(message);
        Ok(ControlFlow::Continue(()))
    })?;
    for shortfall in lengths.shortfalls() {
        eprintln!("audiosync: {shortfall}");
    }
    let finders = search
        .lock()
        .unwrap()
        .take()
        .map_or_else(Vec::new, |search| search.finders);
    let calls = finders.into_iter().rev().map(Finder::finish);
    Ok(calls.max_by_key(Vec::len).unwrap_or_default())
}
