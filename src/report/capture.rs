//! Feeds the analyser from a sound card or a sound server, and watches its levels.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use crate::dsp::pcm;
use crate::elements::common::audio;
use anyhow::{Result, anyhow, ensure};
use gst::prelude::*;

use super::parec::Parec;
use crate::device::inputs;
use crate::report::{files, wav_sink};
use crate::system::pipeline::{self, Running, make};

const DEFAULT_RATE: i32 = 96_000;
const PULSE_CHANNELS: i32 = 32;
/// Seconds of audio from one judgement of the levels to the next: a few pulses.
const REVIEW: u64 = 3;
/// −70 dBFS, and within a step of 16-bit full scale.
const SILENT: f32 = 0.0003;
const CLIPPED: f32 = 0.9999;

pub struct Capture {
    /// A name from the list of devices, or an ALSA device.
    pub source: String,
    pub rate: Option<i32>,
    pub channels: i32,
    /// Nanoseconds.
    pub duration: Option<u64>,
    pub save_wav: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq)]
enum Health {
    Fine,
    Silent,
    Clipping,
}

/// What has been captured.
#[derive(Default)]
pub struct Meter {
    _recorder: Option<Parec>,
    frames: u64,
    reviewed_at: u64,
    peaks: Vec<f32>,
    health: Vec<Health>,
    /// For the user.
    pub news: Vec<String>,
    /// Whether `--duration` has passed.
    pub done: bool,
}

impl Meter {
    fn take(&mut self, samples: &[f32], info: &gst_audio::AudioInfo) {
        let channels = info.channels() as usize;
        if self.frames == 0 {
            self.news.push(format!(
                "Capturing {channels} channels at {} Hz",
                info.rate()
            ));
        }
        self.peaks.resize(channels, 0.0);
        for frame in samples.chunks(channels) {
            std::iter::zip(&mut self.peaks, frame)
                .for_each(|(peak, sample)| *peak = peak.max(sample.abs()));
        }
        self.frames += (samples.len() / channels) as u64;
        if self.frames - self.reviewed_at >= REVIEW * u64::from(info.rate()) {
            self.review();
        }
    }

    fn review(&mut self) {
        self.reviewed_at = self.frames;
        self.health.resize(self.peaks.len(), Health::Fine);
        for (channel, (peak, known)) in
            std::iter::zip(std::mem::take(&mut self.peaks), &mut self.health).enumerate()
        {
            let (health, words) = match peak {
                ..SILENT => (
                    Health::Silent,
                    "is silent; check its cable, and that its device plays the test signal",
                ),
                CLIPPED.. => (
                    Health::Clipping,
                    "clips; turn its input gain or its device's volume down",
                ),
                _ => (Health::Fine, "is fine again"),
            };
            if std::mem::replace(known, health) != health {
                self.news.push(format!("Channel {channel} {words}"));
            }
        }
    }
}

/// Passes what goes through `pad` to the meter, up to `duration`.
fn watch(pad: &gst::Pad, meter: Arc<Mutex<Meter>>, duration: Option<u64>) {
    pad.add_probe(gst::PadProbeType::BUFFER, move |pad, probed| {
        let mut meter = meter.lock().unwrap();
        let info = pad
            .current_caps()
            .and_then(|caps| audio::unpositioned_info(&caps).ok());
        let Some((info, buffer)) = info.zip(probed.buffer_mut()).filter(|_| !meter.done) else {
            return gst::PadProbeReturn::Drop;
        };
        let wanted = duration.and_then(|time| time.mul_div_ceil(info.rate().into(), 1_000_000_000));
        let left = wanted.map(|frames| {
            frames
                .saturating_sub(meter.frames)
                .saturating_mul(info.bpf().into())
        });
        if let Some(left) = left.filter(|&left| left <= buffer.size() as u64) {
            buffer.make_mut().set_size(left as usize);
            meter.done = true;
        }
        if let Ok(frames) = audio::Reader::new(info.clone()).read(buffer.clone()) {
            meter.take(frames.as_ref(), &info);
        }
        if meter.done && meter.reviewed_at == 0 {
            meter.review();
        }
        gst::PadProbeReturn::Ok
    });
}

/// Ends the file cleanly when it is full. The measurement goes on.
fn limit_wav(pad: &gst::Pad, meter: Arc<Mutex<Meter>>) {
    let total = Mutex::new(0);
    pad.add_probe(gst::PadProbeType::BUFFER, move |_, probed| {
        let mut total = total.lock().unwrap();
        let size = probed.buffer().map_or(0, |buffer| buffer.size() as u64);
        *total += size;
        if (files::AUDIO_LIMIT..files::AUDIO_LIMIT + size).contains(&*total) {
            meter.lock().unwrap().news.push(format!(
                "The WAV file has reached its limit of {}; no more audio is saved",
                indicatif::DecimalBytes(files::AUDIO_LIMIT)
            ));
        }
        if *total < files::AUDIO_LIMIT {
            gst::PadProbeReturn::Ok
        } else {
            gst::PadProbeReturn::Drop
        }
    });
}

/// Stops the run before its first audio is saved, if `duration` of it would not fit in `path`.
fn check_room(sink: &gst::Element, path: PathBuf, duration: u64) {
    pipeline::pad(sink, "sink").add_probe(gst::PadProbeType::BUFFER, move |pad, _| {
        let caps = pad.current_caps();
        let info = caps.and_then(|caps| audio::unpositioned_info(&caps).ok());
        let byte_rate = info.map_or(0, |info| u64::from(info.rate() * info.bpf()));
        let size = duration.mul_div_ceil(byte_rate, gst::ClockTime::SECOND.nseconds());
        let size = size.unwrap_or(u64::MAX);
        let room = files::ensure_within_limit(size).and_then(|()| files::ensure_room(&path, size));
        let Some((error, sink)) = room.err().zip(pad.parent_element()) else {
            return gst::PadProbeReturn::Remove;
        };
        gst::element_error!(sink, gst::ResourceError::NoSpaceLeft, ("{error}"));
        gst::PadProbeReturn::Drop
    });
}

impl Capture {
    pub(super) fn connect(
        &self,
        pipeline: &gst::Pipeline,
        analyser: &gst::Element,
    ) -> Result<Arc<Mutex<Meter>>> {
        let (source, caps, recorder) = self.open(&self.source, pipeline)?;
        let filter = make("capsfilter")?;
        let tee = make("tee")?;
        let meter = Arc::new(Mutex::new(Meter {
            _recorder: recorder,
            ..Meter::default()
        }));
        // A slow disk must not make the card overrun.
        let roomy_queue = || -> Result<gst::Element> {
            let queue = make("queue")?;
            queue.set_properties(&[
                ("max-size-buffers", &0u32),
                ("max-size-time", &0u64),
                ("max-size-bytes", &(1u32 << 27)),
            ]);
            Ok(queue)
        };
        pipeline::chain(
            pipeline,
            &[&source, &filter, &tee, &roomy_queue()?, analyser],
        )?;
        filter.set_property("caps", caps);
        watch(
            &filter.static_pad("src").expect("filters have one"),
            meter.clone(),
            self.duration,
        );

        if let Some(path) = &self.save_wav {
            ensure!(
                !path.exists(),
                "{} exists, and a recording is not overwritten; choose another name",
                path.display()
            );
            files::ensure_creatable(path)?;
            let queue = roomy_queue()?;
            let file = wav_sink::make(path, None, format!("cannot write {}: ", path.display()));
            if let Some(duration) = self.duration {
                check_room(&file, path.clone(), duration);
            }
            limit_wav(
                &queue.static_pad("src").expect("queues have one"),
                meter.clone(),
            );
            pipeline::chain(pipeline, &[&tee, &queue, &make("audioconvert")?, &file])?;
        }
        Ok(meter)
    }

    /// The element that gives the input's channels unmixed, its caps, and any process behind it.
    fn open(
        &self,
        name: &str,
        pipeline: &gst::Pipeline,
    ) -> Result<(gst::Element, gst::Caps, Option<Parec>)> {
        if let Some(source) = inputs::pulse_source(name) {
            ensure!(
                self.channels <= PULSE_CHANNELS,
                "PulseAudio has {PULSE_CHANNELS} channels at most; name the card's ALSA device"
            );
            let rate = self.rate.unwrap_or(DEFAULT_RATE);
            match Parec::start(&source, rate, self.channels) {
                Ok(parec) => {
                    return Ok((
                        parec.connect(pipeline, rate, self.channels)?,
                        gst::Caps::new_any(),
                        Some(parec),
                    ));
                }
                Err(error) => ensure!(
                    self.channels == 2,
                    "more than two channels from PulseAudio need its parec program ({error}); install pulseaudio-utils"
                ),
            }
        }
        Ok((inputs::source(name)?, self.caps(name)?, None))
    }

    /// Opens the input to learn what it can do, so that a refusal can say what it does instead.
    fn caps(&self, name: &str) -> Result<gst::Caps> {
        let pipeline = gst::Pipeline::new();
        let source = inputs::source(name)?;
        pipeline.add(&source)?;
        let opened = Running::open(&pipeline);
        opened.check().map_err(|error| {
            anyhow!(
                "cannot open the input '{name}': {error}; `audiosync devices` lists those there are"
            )
        })?;
        let offered = source
            .static_pad("src")
            .expect("sources have one")
            .query_caps(None);

        let wanted = gst_audio::AudioCapsBuilder::new_interleaved()
            .format_list(pcm::FORMATS)
            .channels(self.channels)
            .rate_range(pcm::RATES);
        let mut caps = wanted
            .build()
            .intersect_with_mode(&offered, gst::CapsIntersectMode::First);
        ensure!(
            !caps.is_empty(),
            "the input '{name}' cannot capture {} channels; choose another number with --channels",
            self.channels
        );
        let rate = self.rate.unwrap_or(DEFAULT_RATE);
        // Channels with speaker positions are put into GStreamer's order.
        let unpositioned =
            caps.intersect(&gst_audio::AudioCapsBuilder::new().channel_mask(0).build());
        if self.channels > 2 && !unpositioned.is_empty() {
            caps = unpositioned;
        }
        caps.truncate();
        caps.make_mut().iter_mut().for_each(|fields| {
            fields.fixate_field_nearest_int("rate", rate);
            fields.fixate_field("format");
        });
        let nearest = caps
            .structure(0)
            .and_then(|fields| fields.get::<i32>("rate").ok())
            .unwrap_or(rate);
        ensure!(
            self.rate.is_none_or(|rate| rate == nearest),
            "the input '{name}' cannot capture at {rate} Hz; try --rate {nearest}"
        );
        Ok(caps)
    }
}
