//! Keeps the pipeline's video sinks with the sound.
//!
//! The group decides when the sound plays, which may be long before or after its running time.
//! Latency cannot say "before", so the pictures are moved by `ts-offset`, as playbin does for
//! `av-offset`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use gst::prelude::*;
use gst_base::prelude::*;

use crate::elements::common::element::sinks_beside;
use crate::system::monotonic;
use crate::timing::{LocalTime, Span};

const SEARCH_INTERVAL: Span = Span::SECOND;
/// Less than this is not seen.
const TOLERANCE: Span = Span::from_millis(1);

struct Screen {
    sink: gst_base::BaseSink,
    seek_guard: Option<gst::PadProbeId>,
    /// The application's own `ts-offset`, and the one that we set last.
    own_offset: Span,
    set_offset: Span,
}

impl Screen {
    fn new(sink: gst_base::BaseSink, refuses_seeks: Arc<AtomicBool>) -> Self {
        let guard = move |_: &gst::Pad, probed: &mut gst::PadProbeInfo| {
            let is_seek = probed
                .event()
                .is_some_and(|event| event.type_() == gst::EventType::Seek);
            if !(is_seek && refuses_seeks.load(Ordering::Relaxed)) {
                return gst::PadProbeReturn::Ok;
            }
            probed.flow_res = Err(gst::FlowError::Error);
            gst::PadProbeReturn::Handled
        };
        let offset = Span::from_nanos(sink.ts_offset());
        Self {
            seek_guard: sink
                .sink_pad()
                .add_probe(gst::PadProbeType::EVENT_UPSTREAM, guard),
            sink,
            own_offset: offset,
            set_offset: offset,
        }
    }

    fn delay(&mut self, delay: Span, tolerance: Span) {
        let offset = Span::from_nanos(self.sink.ts_offset());
        if offset != self.set_offset {
            self.own_offset = offset;
            self.set_offset = offset;
        }
        if (self.own_offset + delay - offset).abs() > tolerance {
            self.set_offset = self.own_offset + delay;
            self.sink.set_ts_offset(self.set_offset.nanos());
        }
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        self.delay(Span::ZERO, Span::ZERO);
        if let Some(guard) = self.seek_guard.take() {
            self.sink.sink_pad().remove_probe(guard);
        }
    }
}

#[derive(Default)]
pub struct Pictures {
    screens: Vec<Screen>,
    next_search: Option<LocalTime>,
    refuses_seeks: Arc<AtomicBool>,
}

impl Pictures {
    /// Shows them `delay` after their running time. A seek could get in through their sinks too.
    pub fn follow(&mut self, element: &gst::Element, delay: Option<Span>, refuses_seeks: bool) {
        if self.next_search.is_none_or(|next| monotonic::now() >= next) {
            self.next_search = Some(monotonic::now() + SEARCH_INTERVAL);
            self.search(element);
        }
        self.refuses_seeks.store(refuses_seeks, Ordering::Relaxed);
        if let Some(delay) = delay {
            self.screens
                .iter_mut()
                .for_each(|screen| screen.delay(delay, TOLERANCE));
        }
    }

    fn search(&mut self, element: &gst::Element) {
        let shows_video = |sink: &gst_base::BaseSink| {
            let caps = sink.sink_pad().current_caps();
            caps.is_some_and(|caps| {
                caps.iter()
                    .any(|fields| fields.name().starts_with("video/"))
            })
        };
        let mut sinks = sinks_beside(element);
        self.screens.retain(|screen| sinks.contains(&screen.sink));
        sinks.retain(|sink| {
            shows_video(sink) && self.screens.iter().all(|screen| screen.sink != *sink)
        });
        let new = |sink| Screen::new(sink, self.refuses_seeks.clone());
        self.screens.extend(sinks.into_iter().map(new));
    }
}
