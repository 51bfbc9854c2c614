//! Pull scheduling: a task on the sink pad fetches a segment whenever the ring has room for one.
//!
//! What it fetches takes the same path as pushed audio, so timing, preroll and EOS are the same.

use std::sync::{Mutex, OnceLock};

use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_base::prelude::*;

use super::imp::{CAT, SyncAudioSink};
use super::raw::PushHandlers;
use crate::elements::common::element::{frame_at, frame_time};
use crate::elements::common::input::Segment;

/// Elements that pass byte offsets through unchanged. Others forward the offer to be pulled, and
/// then convert what they get as if it were the range that was asked for.
const TRANSPARENT: [&str; 3] = ["capsfilter", "identity", "queue2"];

#[derive(Default)]
pub struct Puller {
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

impl Puller {
    pub fn is_active(&self) -> bool {
        self.cursor.lock().unwrap().is_some()
    }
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

impl SyncAudioSink {
    pub(super) fn install_pull_functions(&self) {
        let sink = self.obj();
        self.puller
            .handlers
            .get_or_init(|| PushHandlers::of(sink.sink_pad()));
        let panicked = || Err(gst::loggable_error!(CAT, "Panic while activating"));
        // SAFETY: the element is under construction, so nothing else uses the pad.
        unsafe {
            sink.sink_pad().set_activate_function(move |pad, parent| {
                Self::catch_panic_pad_function(parent, panicked, |imp| imp.activate(pad))
            });
            sink.sink_pad()
                .set_activatemode_function(move |pad, parent, mode, active| {
                    Self::catch_panic_pad_function(parent, panicked, |imp| {
                        imp.activate_mode(pad, mode, active)
                    })
                });
        }
    }

    fn activate(&self, pad: &gst::Pad) -> Result<(), gst::LoggableError> {
        let can_be_pulled = || {
            let (mut query, offered) = (gst::query::Scheduling::new(), pad.peer_query_caps(None));
            reaches_source(pad)
                && !offered.is_any()
                && pad.peer_query(&mut query)
                && query.has_scheduling_mode(gst::PadMode::Pull)
        };
        if self.obj().property("can-activate-pull") {
            if can_be_pulled() && pad.activate_mode(gst::PadMode::Pull, true).is_ok() {
                return Ok(());
            }
            gst::info!(
                CAT,
                imp = self,
                "Upstream cannot be pulled; falling back to push"
            );
        }
        Ok(pad.activate_mode(gst::PadMode::Push, true)?)
    }

    fn activate_mode(
        &self,
        pad: &gst::Pad,
        mode: gst::PadMode,
        active: bool,
    ) -> Result<(), gst::LoggableError> {
        let handlers = self.puller.handlers.get().expect("set on construction");
        if !handlers.activate(self.obj().upcast_ref(), active) {
            return Err(gst::loggable_error!(
                CAT,
                "The base class refused activation"
            ));
        }
        if mode == gst::PadMode::Pull && active {
            *self.puller.cursor.lock().unwrap() = Some(Cursor::default());
            self.start_pulling(pad)?;
        } else if mode == gst::PadMode::Pull {
            pad.stop_task()?;
            *self.puller.cursor.lock().unwrap() = None;
        }
        Ok(())
    }

    fn start_pulling(&self, pad: &gst::Pad) -> Result<(), gst::glib::BoolError> {
        let sink = self.obj().downgrade();
        pad.start_task(move || {
            let Some(sink) = sink.upgrade() else {
                return;
            };
            let (imp, pad) = (sink.imp(), sink.sink_pad());
            if let Err(flow) =
                imp.catch_panic(|| Err(gst::FlowError::Error), |imp| imp.pull_segment(pad))
            {
                // It fails only if the task is gone already.
                let _ = pad.pause_task();
                imp.end_pulling(pad, flow);
            }
        })
    }

    fn cursor(&self) -> Option<Cursor> {
        self.puller.cursor.lock().unwrap().clone()
    }

    fn negotiate_pulled(&self, pad: &gst::Pad) -> Result<gst_audio::AudioInfo, gst::FlowError> {
        pad.send_event(
            gst::event::StreamStart::builder(&self.obj().path_string())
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

    fn pull_segment(&self, pad: &gst::Pad) -> Result<gst::FlowSuccess, gst::FlowError> {
        let Cursor {
            info,
            segment,
            seqnum,
            frame,
        } = self.cursor().ok_or(gst::FlowError::Flushing)?;
        let info = info.map_or_else(|| self.negotiate_pulled(pad), Ok)?;
        let (rate, frame_size) = (info.rate(), u64::from(info.bpf()));
        if frame.is_none() {
            pad.send_event(
                gst::event::Segment::builder(&segment)
                    .seqnum_if_some(seqnum)
                    .build(),
            );
        }
        let first = frame.unwrap_or_else(|| frame_at(segment.position().unwrap_or_default(), rate));
        let count = self
            .state
            .lock()
            .unwrap()
            .session
            .as_ref()
            .map_or(1, |session| session.segment as u64);
        let end = segment
            .stop()
            .map_or(u64::MAX, |stop| frame_at(stop, rate))
            .min(first + count);
        if let Some(cursor) = &mut *self.puller.cursor.lock().unwrap() {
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
        let (start, stop) = (frame_time(first, rate), frame_time(first + frames, rate));
        let writable = buffer.make_mut();
        writable.set_size((frames * frame_size) as usize);
        writable.set_pts(start);
        writable.set_dts(None);
        writable.set_duration(stop - start);
        writable.unset_flags(gst::BufferFlags::DISCONT);
        if let Some(cursor) = &mut *self.puller.cursor.lock().unwrap() {
            cursor.frame = Some(first + frames);
            cursor.segment.set_position(stop);
        }
        self.puller
            .handlers
            .get()
            .expect("set on construction")
            .chain(self.obj().upcast_ref(), buffer)
    }

    fn end_pulling(&self, pad: &gst::Pad, flow: gst::FlowError) {
        let Some(Cursor {
            segment, seqnum, ..
        }) = self.cursor().filter(|_| flow != gst::FlowError::Flushing)
        else {
            return;
        };
        if flow != gst::FlowError::Eos {
            gst::element_imp_error!(
                self,
                gst::StreamError::Failed,
                ("Cannot pull audio that the device can play: {flow}")
            );
        } else if segment.flags().contains(gst::SegmentFlags::SEGMENT) {
            let done =
                gst::message::SegmentDone::builder(segment.position()).seqnum_if_some(seqnum);
            self.post_message(done.src(&*self.obj()).build());
        } else {
            pad.send_event(gst::event::Eos::builder().seqnum_if_some(seqnum).build());
        }
    }

    pub(super) fn seek_pulled(&self, seek: &gst::event::Seek) -> bool {
        use gst::GenericFormattedValue::Time;

        let (rate, flags, start_type, Time(start), stop_type, Time(stop)) = seek.get() else {
            return false;
        };
        if rate <= 0.0 {
            return false;
        }
        let (sink, seqnum, flush) = (
            self.obj(),
            seek.seqnum(),
            flags.contains(gst::SeekFlags::FLUSH),
        );
        let (pad, heard) = (sink.sink_pad(), sink.query_position::<gst::ClockTime>());
        let duration = self.pulled_duration();
        if flush {
            pad.send_event(gst::event::FlushStart::builder().seqnum(seqnum).build());
        }
        // It fails only if the task is gone already.
        let _ = pad.pause_task();
        let _streaming = pad.stream_lock();
        if flush {
            pad.send_event(gst::event::FlushStop::builder(true).seqnum(seqnum).build());
        }
        let sought = self
            .puller
            .cursor
            .lock()
            .unwrap()
            .as_mut()
            .is_some_and(|cursor| {
                if flush && heard.is_some() {
                    cursor.segment.set_position(heard);
                }
                cursor.segment.set_duration(duration);
                (cursor.frame, cursor.seqnum) = (None, Some(seqnum));
                cursor
                    .segment
                    .do_seek(rate, flags, start_type, start, stop_type, stop)
                    .is_some()
            });
        self.start_pulling(pad).is_ok() && sought
    }

    pub(super) fn pulled_duration(&self) -> Option<gst::ClockTime> {
        let info = self.cursor()?.info?;
        let sink = self.obj();
        sink.sink_pad().peer_query_duration().or_else(|| {
            let bytes = sink
                .sink_pad()
                .peer_query_duration::<gst::format::Bytes>()?;
            Some(frame_time(*bytes / u64::from(info.bpf()), info.rate()))
        })
    }
}
