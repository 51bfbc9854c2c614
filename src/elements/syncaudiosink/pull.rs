//! Pull scheduling: a task on the sink pad fetches a segment whenever the ring has room for one.
//!
//! What it fetches takes the same path as pushed audio, so timing, preroll and EOS are the same.

use std::sync::{Arc, Mutex, OnceLock};

use gst::prelude::*;
use gst_base::BaseSink;
use gst_base::prelude::*;

use super::playback::{CAT, Playback};
use super::raw::PushHandlers;
use crate::elements::common::element::{frame_at, frame_time, guarded};
use crate::elements::common::input::Segment;

/// Elements that pass byte offsets through unchanged. Others forward the offer to be pulled, and
/// then convert what they get as if it were the range that was asked for.
const TRANSPARENT: [&str; 3] = ["capsfilter", "identity", "queue2"];

pub struct Puller {
    playback: Arc<Playback>,
    handlers: OnceLock<PushHandlers>,
    /// Present in pull mode.
    cursor: Mutex<Option<Cursor>>,
}

#[derive(Clone, Default)]
struct Cursor {
    info: Option<gst_audio::AudioInfo>,
    segment: Segment,
    seqnum: Option<gst::Seqnum>,
    /// The next frame; `None` until the segment has been sent.
    frame: Option<u64>,
}

/// Whether only transparent elements lie between `pad` and a source.
fn reaches_source(pad: &gst::Pad) -> bool {
    let Some(peer) = pad.peer() else {
        return false;
    };
    if let Some(proxy) = peer.downcast_ref::<gst::ProxyPad>() {
        return proxy
            .internal()
            .is_some_and(|inner| reaches_source(inner.upcast_ref()));
    }
    peer.parent_element()
        .is_some_and(|element| match element.sink_pads().as_slice() {
            [] => true,
            [input] => {
                element
                    .factory()
                    .is_some_and(|f| TRANSPARENT.contains(&f.name().as_str()))
                    && reaches_source(input)
            }
            _ => false,
        })
}

impl Puller {
    pub fn new(playback: Arc<Playback>) -> Arc<Self> {
        Arc::new(Self {
            playback,
            handlers: OnceLock::new(),
            cursor: Mutex::default(),
        })
    }

    pub fn is_active(&self) -> bool {
        self.cursor.lock().unwrap().is_some()
    }

    fn set_cursor(&self, cursor: Option<Cursor>) {
        self.playback.state().is_pulling = cursor.is_some();
        *self.cursor.lock().unwrap() = cursor;
    }

    /// Takes over the activation of the pad of a `sink` that is under construction.
    pub fn install(self: &Arc<Self>, sink: &BaseSink) {
        fn with_sink(
            parent: Option<&gst::Object>,
            work: impl FnOnce(&BaseSink) -> Result<(), gst::LoggableError>,
        ) -> Result<(), gst::LoggableError> {
            let sink = parent.and_then(|parent| parent.downcast_ref());
            let outcome = sink.and_then(|sink| guarded(sink, || work(sink)));
            outcome.unwrap_or_else(|| Err(gst::loggable_error!(CAT, "Cannot activate the pad")))
        }
        let pad = sink.sink_pad();
        self.handlers.get_or_init(|| PushHandlers::of(pad));
        let own = self.clone();
        // SAFETY: the element is under construction, so nothing else uses the pad.
        unsafe {
            pad.set_activate_function(|_, parent| with_sink(parent, Self::activate));
            pad.set_activatemode_function(move |_, parent, mode, active| {
                with_sink(parent, |sink| own.activate_mode(sink, mode, active))
            });
        }
    }

    fn activate(sink: &BaseSink) -> Result<(), gst::LoggableError> {
        let pad = sink.sink_pad();
        let can_be_pulled = || {
            let mut query = gst::query::Scheduling::new();
            let offered = pad.peer_query_caps(None);
            reaches_source(pad)
                && !offered.is_any()
                && pad.peer_query(&mut query)
                && query.has_scheduling_mode(gst::PadMode::Pull)
        };
        if sink.property("can-activate-pull") {
            if can_be_pulled() && pad.activate_mode(gst::PadMode::Pull, true).is_ok() {
                return Ok(());
            }
            gst::info!(
                CAT,
                obj = sink,
                "Upstream cannot be pulled; falling back to push"
            );
        }
        Ok(pad.activate_mode(gst::PadMode::Push, true)?)
    }

    fn activate_mode(
        self: &Arc<Self>,
        sink: &BaseSink,
        mode: gst::PadMode,
        active: bool,
    ) -> Result<(), gst::LoggableError> {
        let handlers = self.handlers.get().expect("set on construction");
        if !handlers.activate(sink, active) {
            return Err(gst::loggable_error!(
                CAT,
                "The base class refused activation"
            ));
        }
        if mode == gst::PadMode::Pull && active {
            self.set_cursor(Some(Cursor::default()));
            self.start_pulling(sink)?;
        } else if mode == gst::PadMode::Pull {
            sink.sink_pad().stop_task()?;
            self.set_cursor(None);
        }
        Ok(())
    }

    fn start_pulling(self: &Arc<Self>, sink: &BaseSink) -> Result<(), gst::glib::BoolError> {
        let own = self.clone();
        let weak = sink.downgrade();
        sink.sink_pad().start_task(move || {
            let Some(sink) = weak.upgrade() else {
                return;
            };
            let pulled = guarded(&sink, || own.pull_segment(&sink));
            if let Err(flow) = pulled.unwrap_or(Err(gst::FlowError::Error)) {
                // It fails only if the task is gone already.
                let _ = sink.sink_pad().pause_task();
                own.end_pulling(&sink, flow);
            }
        })
    }

    fn cursor(&self) -> Option<Cursor> {
        self.cursor.lock().unwrap().clone()
    }

    fn negotiate(sink: &BaseSink) -> Result<gst_audio::AudioInfo, gst::FlowError> {
        let pad = sink.sink_pad();
        pad.send_event(
            gst::event::StreamStart::builder(&sink.path_string())
                .group_id(gst::GroupId::next())
                .build(),
        );
        // A source that chooses its own format announces it on the first pull.
        match pad.pull_range(0, 1) {
            Ok(_) | Err(gst::FlowError::Eos) => {}
            Err(flow) => return Err(flow),
        }
        if !pad.has_current_caps() {
            let mut caps = pad.peer_query_caps(Some(&pad.query_caps(None)));
            if !caps.is_empty() {
                caps.fixate();
                pad.send_event(gst::event::Caps::new(&caps));
            }
        }
        let flushing = pad.pad_flags().contains(gst::PadFlags::FLUSHING);
        (pad.current_caps()
            .and_then(|caps| gst_audio::AudioInfo::from_caps(&caps).ok()))
        .ok_or(if flushing {
            gst::FlowError::Flushing
        } else {
            gst::FlowError::NotNegotiated
        })
    }

    fn pull_segment(&self, sink: &BaseSink) -> Result<gst::FlowSuccess, gst::FlowError> {
        let pad = sink.sink_pad();
        let Cursor {
            info,
            segment,
            seqnum,
            frame,
        } = self.cursor().ok_or(gst::FlowError::Flushing)?;
        let info = info.map_or_else(|| Self::negotiate(sink), Ok)?;
        let rate = info.rate();
        let frame_size = u64::from(info.bpf());
        if frame.is_none() {
            pad.send_event(
                gst::event::Segment::builder(&segment)
                    .seqnum_if_some(seqnum)
                    .build(),
            );
        }
        let first = frame.unwrap_or_else(|| frame_at(segment.position().unwrap_or_default(), rate));
        let count = self.playback.state().session.as_ref().map_or(1, |session| {
            session
                .span(session.segment())
                .frames(session.wish.format.rate)
                .max(1) as u64
        });
        let end = segment
            .stop()
            .map_or(u64::MAX, |stop| frame_at(stop, rate))
            .min(first + count);
        if let Some(cursor) = &mut *self.cursor.lock().unwrap() {
            cursor.info = Some(info);
        }
        if end <= first {
            return Err(gst::FlowError::Eos);
        }

        let mut buffer = pad.pull_range(first * frame_size, ((end - first) * frame_size) as u32)?;
        let frames = buffer.size() as u64 / frame_size;
        if frames == 0 {
            return Err(gst::FlowError::Eos);
        }
        let start = frame_time(first, rate);
        let stop = frame_time(first + frames, rate);
        let writable = buffer.make_mut();
        writable.set_size((frames * frame_size) as usize);
        writable.set_pts(start);
        writable.set_dts(None);
        writable.set_duration(stop - start);
        writable.unset_flags(gst::BufferFlags::DISCONT);
        if let Some(cursor) = &mut *self.cursor.lock().unwrap() {
            cursor.frame = Some(first + frames);
            cursor.segment.set_position(stop);
        }
        self.handlers
            .get()
            .expect("set on construction")
            .chain(sink, buffer)
    }

    fn end_pulling(&self, sink: &BaseSink, flow: gst::FlowError) {
        let Some(Cursor {
            segment, seqnum, ..
        }) = self.cursor().filter(|_| flow != gst::FlowError::Flushing)
        else {
            return;
        };
        if flow != gst::FlowError::Eos {
            gst::element_error!(
                sink,
                gst::StreamError::Failed,
                ("Cannot pull audio that the device can play: {flow}")
            );
        } else if segment.flags().contains(gst::SegmentFlags::SEGMENT) {
            let done =
                gst::message::SegmentDone::builder(segment.position()).seqnum_if_some(seqnum);
            let _ = sink.post_message(done.src(sink).build());
        } else {
            sink.sink_pad()
                .send_event(gst::event::Eos::builder().seqnum_if_some(seqnum).build());
        }
    }

    pub fn seek(self: &Arc<Self>, sink: &BaseSink, seek: &gst::event::Seek) -> bool {
        use gst::GenericFormattedValue::Time;

        let (rate, flags, start_type, Time(start), stop_type, Time(stop)) = seek.get() else {
            return false;
        };
        if rate <= 0.0 {
            return false;
        }
        let seqnum = seek.seqnum();
        let flush = flags.contains(gst::SeekFlags::FLUSH);
        let pad = sink.sink_pad();
        let heard = sink.query_position::<gst::ClockTime>();
        let duration = self.duration(sink);
        if flush {
            pad.send_event(gst::event::FlushStart::builder().seqnum(seqnum).build());
        }
        // It fails only if the task is gone already.
        let _ = pad.pause_task();
        let _streaming = pad.stream_lock();
        if flush {
            pad.send_event(gst::event::FlushStop::builder(true).seqnum(seqnum).build());
        }
        let sought = self.cursor.lock().unwrap().as_mut().is_some_and(|cursor| {
            if flush && heard.is_some() {
                cursor.segment.set_position(heard);
            }
            cursor.segment.set_duration(duration);
            cursor.frame = None;
            cursor.seqnum = Some(seqnum);
            cursor
                .segment
                .do_seek(rate, flags, start_type, start, stop_type, stop)
                .is_some()
        });
        self.start_pulling(sink).is_ok() && sought
    }

    pub fn duration(&self, sink: &BaseSink) -> Option<gst::ClockTime> {
        let info = self.cursor()?.info?;
        sink.sink_pad().peer_query_duration().or_else(|| {
            let bytes = sink
                .sink_pad()
                .peer_query_duration::<gst::format::Bytes>()?;
            Some(frame_time(*bytes / u64::from(info.bpf()), info.rate()))
        })
    }
}
