use std::sync::Mutex;

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_base::prelude::*;
use gst_base::subclass::base_src::CreateSuccess;
use gst_base::subclass::prelude::*;
use once_cell::sync::Lazy;

use super::generator::Generator;
use super::properties::Settings;
use crate::dsp::pcm;
use crate::dsp::pcm::{MAX_CHANNELS, RATES};
use crate::elements::common::controlled;
use crate::elements::common::element::{self, AUTHOR, frame_at, frame_time};

static CAT: Lazy<gst::DebugCategory> = Lazy::new(|| {
    gst::DebugCategory::new(
        "drifttestsrc",
        gst::DebugColorFlags::empty(),
        Some("Drift test signal"),
    )
});

const DEFAULT_RATE: i32 = 48_000;

#[derive(Default)]
struct State {
    info: Option<gst_audio::AudioInfo>,
    generator: Option<Generator>,
    /// Where the next buffer starts, when pushing.
    position: gst::ClockTime,
    stop: Option<gst::ClockTime>,
}

#[derive(Default)]
struct Waiting {
    id: Option<gst::SingleShotClockId>,
    interrupted: bool,
}

#[derive(Default)]
pub struct DriftTestSrc {
    waiting: Mutex<Waiting>,
    settings: Mutex<Settings>,
    state: Mutex<State>,
}

impl DriftTestSrc {
    fn is_pulled(&self) -> bool {
        self.obj().src_pad().mode() == gst::PadMode::Pull
    }

    fn duration(&self) -> Option<gst::ClockTime> {
        let duration = self.settings.lock().unwrap().duration;
        (duration > 0).then(|| gst::ClockTime::from_nseconds(duration))
    }

    fn info(&self) -> Option<gst_audio::AudioInfo> {
        self.state.lock().unwrap().info.clone()
    }

    fn levels(&self, frames: std::ops::Range<u64>, rate: u32) -> Vec<f64> {
        let level = self.settings.lock().unwrap().level;
        let Some(binding) = controlled::active_binding(&*self.obj(), "level") else {
            return vec![level; frames.count()];
        };
        let levels = controlled::values(&binding, level, frames.clone(), |frame| {
            frame_time(frame, rate)
        });
        // Lets the property follow; without a value there, it stays.
        let _ = self.obj().sync_values(frame_time(frames.end - 1, rate));
        levels
    }

    fn render(
        &self,
        frames: std::ops::Range<u64>,
        info: &gst_audio::AudioInfo,
    ) -> Result<gst::Buffer, gst::FlowError> {
        let levels = self.levels(frames.clone(), info.rate());
        let pattern = self.settings.lock().unwrap().pattern.clone();
        let kept = self.state.lock().unwrap().generator.take();
        let generator = match kept.filter(|generator| generator.pattern == pattern) {
            Some(generator) => generator,
            None => {
                Generator::new(pattern, info.rate(), info.channels() as usize).map_err(|why| {
                    gst::element_imp_error!(self, gst::LibraryError::Settings, ("{why}"));
                    gst::FlowError::Error
                })?
            }
        };
        let mut buffer = gst::Buffer::with_size(levels.len() * info.bpf() as usize)
            .map_err(|_| gst::FlowError::Error)?;
        let writable = buffer.make_mut();
        let samples = generator.render(frames.start, &levels);
        pcm::encode(
            info.format(),
            &samples,
            &mut writable.map_writable().map_err(|_| gst::FlowError::Error)?,
        );
        self.state.lock().unwrap().generator = Some(generator);

        let start = frame_time(frames.start, info.rate());
        writable.set_pts(start);
        writable.set_duration(frame_time(frames.end, info.rate()) - start);
        writable.set_offset(frames.start);
        writable.set_offset_end(frames.end);
        Ok(buffer)
    }

    fn create_pushed(&self, info: &gst_audio::AudioInfo) -> Result<gst::Buffer, gst::FlowError> {
        let count = u64::from(self.settings.lock().unwrap().samples_per_buffer);
        let duration = self.duration();
        let frames = {
            let mut state = self.state.lock().unwrap();
            let first = frame_at(state.position, info.rate());
            let limits = [duration, state.stop].into_iter().flatten();
            let end = limits
                .map(|time| frame_at(time, info.rate()))
                .fold(first + count, u64::min);
            state.position = frame_time(end, info.rate());
            first..end
        };
        if frames.is_empty() {
            return Err(gst::FlowError::Eos);
        }
        let end = frame_time(frames.end, info.rate());
        let buffer = self.render(frames, info)?;
        if self.obj().is_live() {
            self.wait_for(end)?;
        }
        Ok(buffer)
    }

    /// The base class can wait too, but it then shifts all timestamps by however late the first
    /// buffer was, and the pulses would not be on the whole seconds.
    fn wait_for(&self, position: gst::ClockTime) -> Result<(), gst::FlowError> {
        let source = self.obj();
        let running_time = source
            .segment()
            .downcast_ref::<gst::ClockTime>()
            .and_then(|s| s.to_running_time_full(position)?.positive());
        let Some((clock, due)) = source.clock().zip(running_time.opt_add(source.base_time()))
        else {
            return Ok(());
        };
        let id = clock.new_single_shot_id(due);
        {
            let mut waiting = self.waiting.lock().unwrap();
            if waiting.interrupted {
                return Err(gst::FlowError::Flushing);
            }
            waiting.id = Some(id.clone());
        }
        match id.wait().0 {
            Err(gst::ClockError::Unscheduled) => Err(gst::FlowError::Flushing),
            _ => Ok(()),
        }
    }

    /// Any range of bytes, even one that splits frames.
    fn create_pulled(
        &self,
        offset: u64,
        length: u32,
        info: &gst_audio::AudioInfo,
    ) -> Result<gst::Buffer, gst::FlowError> {
        let frame_size = u64::from(info.bpf());
        let end = offset
            .saturating_add(length.into())
            .min(self.size().unwrap_or(u64::MAX));
        if end <= offset {
            return Err(gst::FlowError::Eos);
        }
        let skip = (offset % frame_size) as usize;
        let whole = self.render(offset / frame_size..end.div_ceil(frame_size), info)?;
        let copy = gst::BufferCopyFlags::MEMORY | gst::BufferCopyFlags::TIMESTAMPS;
        whole
            .copy_region(copy, skip..skip + (end - offset) as usize)
            .map_err(|_| gst::FlowError::Error)
    }
}

#[glib::object_subclass]
impl ObjectSubclass for DriftTestSrc {
    const NAME: &'static str = "GstDriftTestSrc";
    type Type = super::DriftTestSrc;
    type ParentType = gst_base::BaseSrc;
}

impl ObjectImpl for DriftTestSrc {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: Lazy<Vec<glib::ParamSpec>> = Lazy::new(Settings::specs);
        &PROPERTIES
    }

    fn set_property(&self, _id: usize, value: &glib::Value, pspec: &glib::ParamSpec) {
        match pspec.name() {
            "is-live" => self.obj().set_live(element::checked(value)),
            name => self.settings.lock().unwrap().set(name, value),
        }
    }

    fn property(&self, _id: usize, pspec: &glib::ParamSpec) -> glib::Value {
        match pspec.name() {
            "is-live" => self.obj().is_live().into(),
            name => self.settings.lock().unwrap().get(name),
        }
    }

    fn constructed(&self) {
        self.parent_constructed();
        self.obj().set_format(gst::Format::Time);
    }
}

impl GstObjectImpl for DriftTestSrc {}

impl ElementImpl for DriftTestSrc {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: Lazy<gst::subclass::ElementMetadata> = Lazy::new(|| {
            gst::subclass::ElementMetadata::new(
                "Drift test signal",
                "Source/Audio",
                "Makes test pulses, with a known delay and clock error for each channel",
                AUTHOR,
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: Lazy<Vec<gst::PadTemplate>> = Lazy::new(|| {
            let caps = gst_audio::AudioCapsBuilder::new_interleaved()
                .format_list(pcm::OUTPUT_FORMATS)
                .rate_range(RATES)
                .channels_range(1..=MAX_CHANNELS as i32)
                .build();
            vec![element::pad_template("src", gst::PadDirection::Src, &caps)]
        });
        &TEMPLATES
    }
}

impl BaseSrcImpl for DriftTestSrc {
    fn start(&self) -> Result<(), gst::ErrorMessage> {
        // The base class lets only a source that counts in bytes be pulled.
        let format = if self.is_pulled() {
            gst::Format::Bytes
        } else {
            gst::Format::Time
        };
        self.obj().set_format(format);
        Ok(())
    }

    fn stop(&self) -> Result<(), gst::ErrorMessage> {
        *self.state.lock().unwrap() = State::default();
        Ok(())
    }

    fn fixate(&self, mut caps: gst::Caps) -> gst::Caps {
        let wanted = self.settings.lock().unwrap().pattern.channels() as i32;
        caps.truncate();
        if let Some(fields) = caps.make_mut().structure_mut(0) {
            fields.fixate_field_nearest_int("rate", DEFAULT_RATE);
            fields.fixate_field_nearest_int("channels", wanted);
            if fields.get::<i32>("channels").is_ok_and(|n| n > 2)
                && !fields.has_field("channel-mask")
            {
                fields.set("channel-mask", gst::Bitmask::new(0));
            }
        }
        self.parent_fixate(caps)
    }

    fn set_caps(&self, caps: &gst::Caps) -> Result<(), gst::LoggableError> {
        let info = gst_audio::AudioInfo::from_caps(caps)
            .map_err(|_| gst::loggable_error!(CAT, "Not audio caps: {caps}"))?;
        let mut state = self.state.lock().unwrap();
        state.info = Some(info);
        state.generator = None;
        drop(state);
        if self.obj().is_live() {
            self.post_message(gst::message::Latency::builder().src(&*self.obj()).build());
        }
        Ok(())
    }

    fn is_seekable(&self) -> bool {
        true
    }

    fn size(&self) -> Option<u64> {
        let info = self.info()?;
        frame_at(self.duration()?, info.rate()).checked_mul(info.bpf().into())
    }

    fn do_seek(&self, segment: &mut gst::Segment) -> bool {
        let Some(segment) = segment.downcast_mut::<gst::ClockTime>() else {
            return self.parent_do_seek(segment);
        };
        if segment.rate() < 0.0 {
            return false;
        }
        segment.set_time(segment.start());
        let mut state = self.state.lock().unwrap();
        state.position = segment.position().unwrap_or_default();
        state.stop = segment.stop();
        true
    }

    fn unlock(&self) -> Result<(), gst::ErrorMessage> {
        let mut waiting = self.waiting.lock().unwrap();
        waiting.interrupted = true;
        waiting.id.take().inspect(|id| id.unschedule());
        Ok(())
    }

    fn unlock_stop(&self) -> Result<(), gst::ErrorMessage> {
        self.waiting.lock().unwrap().interrupted = false;
        Ok(())
    }

    fn query(&self, query: &mut gst::QueryRef) -> bool {
        match query.view_mut() {
            gst::QueryViewMut::Latency(answer) if self.obj().is_live() => {
                let rate = self.info().map_or(DEFAULT_RATE as u32, |info| info.rate());
                let frames = self.settings.lock().unwrap().samples_per_buffer;
                answer.set(true, frame_time(frames.into(), rate), gst::ClockTime::NONE);
                true
            }
            gst::QueryViewMut::Duration(answer) if answer.format() == gst::Format::Time => {
                answer.set(self.duration());
                true
            }
            gst::QueryViewMut::Scheduling(answer) => {
                answer.set(gst::SchedulingFlags::SEEKABLE, 1, -1, 0);
                answer.add_scheduling_modes([gst::PadMode::Push]);
                if !self.obj().is_live() {
                    answer.add_scheduling_modes([gst::PadMode::Pull]);
                }
                true
            }
            _ => BaseSrcImplExt::parent_query(self, query),
        }
    }

    fn create(
        &self,
        offset: u64,
        _buffer: Option<&mut gst::BufferRef>,
        length: u32,
    ) -> Result<CreateSuccess, gst::FlowError> {
        // The base class negotiates only in its own streaming thread.
        if self.is_pulled() && self.info().is_none() {
            self.obj().negotiate();
        }
        let info = self.info().ok_or(gst::FlowError::NotNegotiated)?;
        let buffer = if self.is_pulled() {
            self.create_pulled(offset, length, &info)?
        } else {
            self.create_pushed(&info)?
        };
        Ok(CreateSuccess::NewBuffer(buffer))
    }
}
