use std::sync::Mutex;

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;
use once_cell::sync::Lazy;

use super::messages;
use super::notices::{Notice, Notices};
use super::properties::Settings;
use super::rows::{Row, RowWriter};
use super::stream::{Output, Stamp, Stream};
use super::upstream::{self, Progress};
use crate::analysis::Detection;
use crate::analysis::config::{BadConfig, Config};
use crate::dsp::pcm;
use crate::elements::common::audio;
use crate::elements::common::controlled;
use crate::elements::common::element::{self, AUTHOR};

static CAT: Lazy<gst::DebugCategory> = Lazy::new(|| {
    gst::DebugCategory::new(
        "driftmeasure",
        gst::DebugColorFlags::empty(),
        Some("Drift measurement"),
    )
});

/// Seconds of audio without a reference pulse, beyond the window, before the user is warned.
const PATIENCE: f64 = 10.0;

type Segment = gst::FormattedSegment<gst::ClockTime>;

struct Input {
    reader: audio::Reader,
    stream: Stream,
}

#[derive(Default)]
struct State {
    input: Option<Input>,
    /// Absent when upstream counts in bytes.
    segment: Option<Segment>,
    writer: RowWriter,
    notices: Notices,
    progress: Progress,
    /// Whether upstream says that it decodes a lossy codec.
    lossy: bool,
    /// Whether the latency has grown for our own sweep.
    has_met_sweep: bool,
    /// Known from the first buffer on.
    is_live: Option<bool>,
    segment_sent: bool,
    prerolled: bool,
    measured: bool,
    warned: bool,
}

pub struct DriftMeasure {
    sinkpad: gst::Pad,
    srcpad: gst::Pad,
    settings: Mutex<Settings>,
    state: Mutex<State>,
}

fn csv_caps() -> gst::Caps {
    gst::Caps::new_empty_simple("text/x-csv")
}

impl DriftMeasure {
    /// `peak-threshold` at a running time, so that a timeline applies to the pulse and not to the
    /// buffer that happens to complete its window.
    fn threshold_at(&self, time: i64, segment: Option<&Segment>, current: f32) -> f32 {
        let controlled = || {
            let binding = controlled::active_binding(&*self.obj(), "peak-threshold")?;
            let mut time = gst::ClockTime::from_nseconds(time.try_into().ok()?);
            if let Some(segment) = segment {
                time = segment.to_stream_time(segment.position_from_running_time(time))?;
            }
            ControlBindingExt::value(&binding, time)?.get().ok()
        };
        controlled().unwrap_or(current)
    }

    fn refuse_settings(&self, reason: &BadConfig) -> gst::FlowError {
        gst::element_imp_error!(self, gst::LibraryError::Settings, ("{reason}"));
        gst::FlowError::Error
    }

    fn chain(&self, buffer: gst::Buffer) -> Result<gst::FlowSuccess, gst::FlowError> {
        if self.obj().has_active_control_bindings() {
            let segment = self.state.lock().unwrap().segment.clone();
            if let Some(time) = segment.and_then(|segment| segment.to_stream_time(buffer.pts())) {
                // A control source without a value here leaves the property as it is.
                let _ = self.obj().sync_values(time);
            }
        }
        let settings = *self.settings.lock().unwrap();

        let mut guard = self.state.lock().unwrap();
        if guard.is_live.is_none() {
            drop(guard);
            let is_live = element::is_upstream_live(&self.sinkpad);
            gst::debug!(CAT, imp = self, "Upstream is live: {is_live}");
            guard = self.state.lock().unwrap();
            guard.is_live = Some(is_live);
        }
        let state = &mut *guard;
        let Input { reader, stream } = state.input.as_mut().ok_or(gst::FlowError::NotNegotiated)?;
        if let Err(reason) = stream.configure(Config {
            lossy: state.lossy,
            ..settings.analysis
        }) {
            drop(guard);
            return Err(self.refuse_settings(&reason));
        }
        let segment = state.segment.as_ref();
        let stamp = Stamp {
            time: segment
                .zip(buffer.pts())
                .and_then(|(s, pts)| element::running_time(s, pts)),
            discont: buffer.flags().contains(gst::BufferFlags::DISCONT),
            speed: segment.map_or(1.0, |segment| segment.rate().abs()),
        };
        if stamp.discont {
            reader.reset();
        }
        state.progress.note(&buffer);
        let threshold = |time: i64| self.threshold_at(time, segment, settings.threshold);
        let rows = reader
            .read(buffer)
            // A live source may have only a few buffers, and stops until it gets them back.
            .map(|frames| {
                if state.is_live == Some(true) {
                    frames.into_copy()
                } else {
                    frames
                }
            })
            .map(|frames| stream.push(Box::new(frames), &stamp, &threshold));

        let idle = stream.analyser.seconds_without_pulse();
        let rows_apart = if settings.analysis.detection == Detection::Music {
            2.0
        } else {
            1.0
        };
        let patience = rows_apart * settings.analysis.window as f64 * 1e-9;
        let overdue = !state.warned && idle > PATIENCE + patience;
        let diagnosis = overdue.then(|| stream.analyser.diagnose());
        state.warned |= overdue;
        let meets_sweep = !state.has_met_sweep && stream.analyser.has_met_sweep();
        state.has_met_sweep |= meets_sweep;
        let first = !std::mem::replace(&mut state.prerolled, true);
        drop(guard);

        let rows = rows.map_err(|error| {
            gst::element_imp_error!(
                self,
                gst::StreamError::Format,
                ("Unreadable audio: {error}")
            );
            gst::FlowError::Error
        })?;
        if first {
            // The first row is a second away, and other branches of a tee wait for this preroll.
            self.start_output();
            let start = gst::ClockTime::from_nseconds(stamp.time.unwrap_or(0).max(0) as u64);
            self.srcpad
                .push_event(gst::event::Gap::new(start, gst::ClockTime::ZERO));
        }
        if meets_sweep {
            gst::info!(CAT, imp = self, "The reference has our own sweep");
            self.post_message(gst::message::Latency::builder().src(&*self.obj()).build());
        }
        if let Some(diagnosis) = diagnosis {
            gst::element_imp_warning!(
                self,
                gst::StreamError::Failed,
                ("No reference pulse for {idle:.0} s: {diagnosis}")
            );
        }
        self.emit(rows)
    }

    /// Output is stamped with running time, so one plain segment serves until the next flush.
    fn start_output(&self) {
        if !self.srcpad.has_current_caps() {
            self.srcpad.push_event(gst::event::Caps::new(&csv_caps()));
        }
        if !std::mem::replace(&mut self.state.lock().unwrap().segment_sent, true) {
            self.srcpad
                .push_event(gst::event::Segment::new(&Segment::new()));
        }
    }

    fn warn(&self, notices: impl IntoIterator<Item = Notice>) {
        for Notice { channel, text } in notices {
            gst::warning!(CAT, imp = self, "{text}");
            let details = gst::Structure::builder("details").field("channel", channel as u32);
            let warning = gst::message::Warning::builder(gst::StreamError::Failed, &text);
            self.post_message(warning.src(&*self.obj()).details(details.build()).build());
        }
    }

    fn post(&self, fields: gst::Structure) {
        self.post_message(
            gst::message::Element::builder(fields)
                .src(&*self.obj())
                .build(),
        );
    }

    fn emit(&self, outputs: Vec<Output>) -> Result<gst::FlowSuccess, gst::FlowError> {
        for output in outputs {
            match output {
                Output::Row(row) => self.emit_row(&row)?,
                Output::Unpaired { timestamp, channel } => {
                    gst::debug!(
                        CAT,
                        imp = self,
                        "{timestamp} ns: channel {channel} is unpaired"
                    );
                    self.post(messages::unpaired(timestamp, channel));
                    let notice = self.state.lock().unwrap().notices.of_unpaired(channel);
                    self.warn(notice);
                }
            }
        }
        Ok(gst::FlowSuccess::Ok)
    }

    fn emit_row(&self, row: &Row) -> Result<(), gst::FlowError> {
        gst::debug!(
            CAT,
            imp = self,
            "{} ns: {:?}",
            row.timestamp,
            row.measurement
        );
        let format = self.settings.lock().unwrap().rows;
        let mut state = self.state.lock().unwrap();
        state.measured = true;
        state.warned = false;
        let text = state.writer.write(row, &format);
        let notices = state.notices.of_row(&row.measurement);
        drop(state);
        self.post(messages::measurement(row));
        self.warn(notices);
        if let Some(text) = text {
            let mut buffer = gst::Buffer::from_mut_slice(text);
            buffer
                .make_mut()
                .set_pts(gst::ClockTime::from_nseconds(row.timestamp));
            self.srcpad.push(buffer)?;
        }
        Ok(())
    }

    /// Measures the window that the end of the audio cuts short.
    fn drain(&self) {
        let current = self.settings.lock().unwrap().threshold;
        let rows = {
            let State { input, segment, .. } = &mut *self.state.lock().unwrap();
            let threshold = |time: i64| self.threshold_at(time, segment.as_ref(), current);
            input.as_mut().map(|input| input.stream.finish(&threshold))
        };
        if let Err(flow) = self.emit(rows.unwrap_or_default()) {
            gst::debug!(CAT, imp = self, "The last rows were not taken: {flow}");
        }
    }

    fn set_caps(&self, caps: &gst::CapsRef) -> bool {
        let Ok(info) = audio::unpositioned_info(caps) else {
            return false;
        };
        let shape = |info: &gst_audio::AudioInfo| (info.rate(), info.channels() as usize);
        let (rate, channels) = shape(&info);
        let reader = audio::Reader::new(info);
        if let Some(input) = &mut self.state.lock().unwrap().input
            && shape(input.reader.info()) == (rate, channels)
        {
            input.reader = reader;
            return true;
        }

        self.drain();
        let config = self.settings.lock().unwrap().analysis;
        let previous = self.state.lock().unwrap().input.take();
        let origin = previous.map_or(0, |input| input.stream.end_time());
        match Stream::new(config, rate, channels, origin) {
            Ok(stream) => self.state.lock().unwrap().input = Some(Input { reader, stream }),
            Err(reason) => {
                let _ = self.refuse_settings(&reason);
                return false;
            }
        }
        if !self.srcpad.has_current_caps() {
            self.srcpad.push_event(gst::event::Caps::new(&csv_caps()));
        }
        true
    }

    fn warn_if_cut_short(&self) {
        let duration = self.sinkpad.peer_query_duration();
        let shortfall = {
            let state = self.state.lock().unwrap();
            let frame_size = state
                .input
                .as_ref()
                .map_or(0, |input| input.reader.info().bpf());
            (state.progress).shortfall(state.segment.as_ref(), duration, frame_size.into())
        };
        if let Some(text) = shortfall {
            gst::element_imp_warning!(self, gst::ResourceError::Read, ("{text}"));
        }
    }

    fn warn_of_missing_values(&self) {
        let is_music = self.settings.lock().unwrap().analysis.detection == Detection::Music;
        let mut state = self.state.lock().unwrap();
        if state.measured {
            let notices = state.notices.at_end(is_music);
            drop(state);
            self.warn(notices);
            return;
        }
        let cause = match &mut state.input {
            Some(input) => input.stream.analyser.diagnose().to_string(),
            None => "no audio arrived".to_owned(),
        };
        drop(state);
        gst::element_imp_warning!(
            self,
            gst::StreamError::Failed,
            ("No test pulses found: {cause}")
        );
    }

    fn sink_event(&self, pad: &gst::Pad, event: gst::Event) -> bool {
        match event.view() {
            gst::EventView::Caps(caps) => return self.set_caps(caps.caps()),
            gst::EventView::Segment(segment) => {
                self.state.lock().unwrap().segment = segment.segment().downcast_ref().cloned();
                self.start_output();
                return true;
            }
            // The next buffer's timestamp shows the hole.
            gst::EventView::Gap(_) => {
                self.drain();
                return true;
            }
            gst::EventView::FlushStop(_) => {
                let mut state = self.state.lock().unwrap();
                state.segment_sent = false;
                state.prerolled = false;
                state.progress = Progress::default();
                if let Some(input) = &mut state.input {
                    input.reader.reset();
                    input.stream.flush();
                }
            }
            gst::EventView::Eos(_) => {
                self.drain();
                self.warn_if_cut_short();
                self.warn_of_missing_values();
            }
            gst::EventView::SegmentDone(_) => self.drain(),
            gst::EventView::Tag(tag) => {
                if let Some(lossy) = upstream::is_lossy(tag.tag()) {
                    gst::debug!(CAT, imp = self, "The codec is lossy: {lossy}");
                    self.state.lock().unwrap().lossy = lossy;
                }
            }
            _ => {}
        }
        gst::Pad::event_default(pad, Some(&*self.obj()), event)
    }

    fn sink_query(&self, pad: &gst::Pad, query: &mut gst::QueryRef) -> bool {
        let gst::QueryViewMut::Allocation(answer) = query.view_mut() else {
            return gst::Pad::query_default(pad, Some(&*self.obj()), query);
        };
        // Buffers that start on a cache line are quicker both to fill and to scan.
        let aligned = gst::AllocationParams::new(gst::MemoryFlags::empty(), 63, 0, 0);
        answer.add_allocation_param(gst::Allocator::NONE, aligned);
        true
    }

    fn src_query(&self, pad: &gst::Pad, query: &mut gst::QueryRef) -> bool {
        let gst::QueryViewMut::Latency(answer) = query.view_mut() else {
            return gst::Pad::query_default(pad, Some(&*self.obj()), query);
        };
        let mut upstream = gst::query::Latency::new();
        if !self.sinkpad.peer_query(&mut upstream) {
            return false;
        }
        let (live, min, max) = upstream.result();
        let config = self.settings.lock().unwrap().analysis;
        let has_met_sweep = self.state.lock().unwrap().has_met_sweep;
        let own = gst::ClockTime::from_nseconds(config.latency(has_met_sweep));
        answer.set(
            live,
            min.saturating_add(own),
            max.map(|max| max.saturating_add(own)),
        );
        true
    }
}

#[glib::object_subclass]
impl ObjectSubclass for DriftMeasure {
    const NAME: &'static str = "GstDriftMeasure";
    // The C element has the same type name, which gives instances the same default names.
    const ALLOW_NAME_CONFLICT: bool = true;
    type Type = super::DriftMeasure;
    type ParentType = gst::Element;

    fn with_class(class: &Self::Class) -> Self {
        let pad = |name: &str| gst::Pad::builder_from_template(&class.pad_template(name).unwrap());
        let sinkpad = pad("sink")
            .chain_function(|_, parent, buffer| {
                Self::catch_panic_pad_function(
                    parent,
                    || Err(gst::FlowError::Error),
                    |imp| imp.chain(buffer),
                )
            })
            .event_function(|pad, parent, event| {
                Self::catch_panic_pad_function(parent, || false, |imp| imp.sink_event(pad, event))
            })
            .query_function(|pad, parent, query| {
                Self::catch_panic_pad_function(parent, || false, |imp| imp.sink_query(pad, query))
            })
            .build();
        let srcpad = pad("src")
            .query_function(|pad, parent, query| {
                Self::catch_panic_pad_function(parent, || false, |imp| imp.src_query(pad, query))
            })
            .flags(gst::PadFlags::FIXED_CAPS)
            .build();
        Self {
            sinkpad,
            srcpad,
            settings: Mutex::default(),
            state: Mutex::default(),
        }
    }
}

impl ObjectImpl for DriftMeasure {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: Lazy<Vec<glib::ParamSpec>> = Lazy::new(Settings::specs);
        &PROPERTIES
    }

    fn set_property(&self, _id: usize, value: &glib::Value, pspec: &glib::ParamSpec) {
        let latency_changed = {
            let mut settings = self.settings.lock().unwrap();
            let before = settings.analysis;
            settings.set(pspec.name(), value);
            let differs = |sweep| settings.analysis.latency(sweep) != before.latency(sweep);
            settings.analysis != before && (differs(false) || differs(true))
        };
        if latency_changed {
            self.post_message(gst::message::Latency::builder().src(&*self.obj()).build());
        }
    }

    fn property(&self, _id: usize, pspec: &glib::ParamSpec) -> glib::Value {
        self.settings.lock().unwrap().get(pspec.name())
    }

    fn constructed(&self) {
        self.parent_constructed();
        self.obj().add_pad(&self.sinkpad).unwrap();
        self.obj().add_pad(&self.srcpad).unwrap();
    }
}

impl GstObjectImpl for DriftMeasure {}

impl ElementImpl for DriftMeasure {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: Lazy<gst::subclass::ElementMetadata> = Lazy::new(|| {
            gst::subclass::ElementMetadata::new(
                "Drift measurement",
                "Filter/Analyzer/Audio",
                "Measures how far test pulses in each channel lie from those in a reference channel",
                AUTHOR,
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: Lazy<Vec<gst::PadTemplate>> = Lazy::new(|| {
            let audio = gst_audio::AudioCapsBuilder::new()
                .format_list(pcm::FORMATS)
                .rate_range(pcm::RATES)
                .channels_range(2..=pcm::MAX_CHANNELS as i32)
                .build();
            vec![
                element::pad_template("sink", gst::PadDirection::Sink, &audio),
                element::pad_template("src", gst::PadDirection::Src, &csv_caps()),
            ]
        });
        &TEMPLATES
    }

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        let success = self.parent_change_state(transition)?;
        match transition {
            gst::StateChange::PausedToReady => *self.state.lock().unwrap() = State::default(),
            // The sink may want to preroll again, and the next row may never come. It can have been
            // through PLAYING without this element.
            _ if transition.current() >= gst::State::Paused => {
                self.state.lock().unwrap().prerolled = false
            }
            _ => {}
        }
        Ok(success)
    }
}
