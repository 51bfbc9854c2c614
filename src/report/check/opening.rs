//! Opens both devices once, plays the probe through `syncaudiosink`, and records it.

use anyhow::{Context, Result, anyhow, bail, ensure};
use gst::prelude::*;

use super::Settings;
use super::probe::{self, Heard, Probe};
use crate::device::recorder::{Recorder, Take};
use crate::elements::common::line_clock::LineClock;
use crate::system::pipeline::{self, Running, make};
use crate::system::{interrupts, monotonic};
use crate::timing::{LocalTime, PipelineTime, Span};

/// From the opening to the probe's start, which leaves both devices time to begin.
pub const HEAD_START: Span = Span::from_millis(700);
/// How long an output may take to open.
const PATIENCE: gst::ClockTime = gst::ClockTime::from_seconds(10);

/// What one opening has shown.
#[derive(Default)]
pub struct Opening {
    pub heard: Vec<Heard>,
    /// The largest sample of the recording.
    pub peak: f32,
    pub output: Stream,
    /// Whether the output broke off while its pace was being learnt.
    pub started_roughly: bool,
    pub input: Stream,
    /// What the sink has complained of.
    pub warnings: Vec<String>,
}

/// How one of the two devices ran.
#[derive(Clone, Default)]
pub struct Stream {
    pub backend: String,
    pub rate: u32,
    /// How much an output takes at a time.
    pub period: Span,
    /// Its crystal against the machine's.
    pub ppm: f64,
    /// How often it lost audio, or jumped.
    pub breaks: u64,
    /// How far it admits that its own times may be off.
    pub uncertainty: Span,
}

impl Stream {
    fn of_sink(sink: &gst::Element) -> Option<Self> {
        let statistics: gst::Structure = sink.property("statistics");
        let count = |name: &str| statistics.get::<u64>(name).ok();
        Some(Self {
            backend: statistics.get("backend").ok()?,
            rate: statistics.get("device-rate").ok()?,
            period: Span::from_nanos(count("device-period")? as i64),
            ppm: statistics.get("ppm").ok()?,
            breaks: count("underruns")? + count("jumps")?,
            uncertainty: Span::from_nanos(count("uncertainty")? as i64),
        })
    }

    fn of_take(take: &Take) -> Option<Self> {
        Some(Self {
            backend: take.backend.to_owned(),
            rate: take.rate,
            period: Span::ZERO,
            ppm: take.ppm()?,
            breaks: take.overruns,
            uncertainty: take.blind_spot,
        })
    }
}

/// Returns the pipeline and its sink.
fn build(device: &str, probe: &Probe) -> Result<(gst::Pipeline, gst::Element)> {
    let info =
        gst_audio::AudioInfo::builder(gst_audio::AUDIO_FORMAT_F32, probe::RATE, 1).build()?;
    let source = gst_app::AppSrc::builder()
        .caps(&info.to_caps()?)
        .format(gst::Format::Time)
        .build();
    let sink = make("syncaudiosink")?;
    sink.set_property("device", device);
    let pipeline = gst::Pipeline::new();
    pipeline::chain(
        &pipeline,
        &[source.upcast_ref(), &make("audioconvert")?, &sink],
    )?;
    pipeline.use_clock(Some(&LineClock::local()));
    pipeline.set_start_time(gst::ClockTime::NONE);
    let mut buffer =
        gst::Buffer::from_slice(bytemuck::cast_slice::<f32, u8>(&probe.samples).to_vec());
    buffer.make_mut().set_pts(gst::ClockTime::ZERO);
    source.push_buffer(buffer)?;
    Ok((pipeline, sink))
}

fn play_from(pipeline: &gst::Pipeline, start: LocalTime) {
    let time: PipelineTime = monotonic::local_clock().at(start);
    pipeline.set_base_time(gst::ClockTime::from_nseconds(time.nanos() as u64));
    // A failure also posts an error, which says more.
    let _ = pipeline.set_state(gst::State::Playing);
}

/// The warnings that the pipeline has posted, unless it has posted an error.
fn take_warnings(pipeline: &gst::Pipeline) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    for message in pipeline.bus().iter().flat_map(gst::Bus::iter) {
        match message.view() {
            gst::MessageView::Error(error) => return Err(anyhow!(pipeline::describe(error))),
            gst::MessageView::Warning(warning) => warnings.push(warning.error().to_string()),
            _ => {}
        }
    }
    Ok(warnings)
}

impl Opening {
    pub fn run(settings: &Settings, probe: &Probe) -> Result<Self> {
        let Settings { output, input, .. } = settings;
        let recorder = Recorder::open(input).map_err(|why| {
            anyhow!("cannot open the microphone '{input}': {why}; 'audiosync devices' lists those there are")
        })?;
        let (pipeline, sink) = build(output, probe)?;
        let _running = Running::prepare(&pipeline);
        let (_, state, _) = pipeline.state(PATIENCE);
        let mut warnings = take_warnings(&pipeline)?;
        ensure!(
            state == gst::State::Paused,
            "the output '{output}' does not start"
        );

        let start = monotonic::now() + HEAD_START;
        play_from(&pipeline, start);
        let settled = start + Span::from_seconds(probe::SETTLING);
        let mut early_breaks = None;
        let take = recorder.record(start + probe.length(), || {
            if early_breaks.is_none() && monotonic::now() >= settled {
                early_breaks = Stream::of_sink(&sink).map(|stream| stream.breaks);
            }
            interrupts::came()
        });
        let take = take.map_err(|fault| anyhow!("the microphone '{input}' {fault}"))?;
        let mut played = Stream::of_sink(&sink).context("the sink gives no statistics")?;
        let early_breaks = early_breaks.unwrap_or(0);
        played.breaks -= early_breaks;
        warnings.extend(take_warnings(&pipeline)?);
        let heard = probe.find(&take, start);
        if let Some(first) = heard
            .first()
            .filter(|own| !probe::LATENCIES.contains(&own.latency))
        {
            bail!(
                "the sweeps of '{output}' reach '{input}' after about {:.1} s, but a group can cancel only 0 to 2 s; turn off any delay or buffering between them",
                first.latency
            );
        }
        Ok(Self {
            heard,
            peak: take.channels.iter().flatten().fold(0.0, |peak, sample| sample.abs().max(peak)),
            output: played,
            started_roughly: early_breaks > 0,
            input: Stream::of_take(&take).with_context(|| {
                format!("the microphone '{input}' delivers no audio at a steady rate; choose another from 'audiosync devices'")
            })?,
            warnings,
        })
    }

    pub fn peak_dbfs(&self) -> f64 {
        20.0 * f64::from(self.peak).log10()
    }
}
