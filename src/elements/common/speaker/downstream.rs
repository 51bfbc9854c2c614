//! Asks the sinks downstream how far ahead of its time they need the audio.
//!
//! A sink says so only in its answer to a latency query, and only if upstream is live. So for one
//! query of our own we claim to be live, with no latency.

use std::sync::Mutex;
use std::thread::{self, ThreadId};

use gst::prelude::*;
use gst_base::prelude::*;

use crate::elements::common::element::{sinks_beside, span};
use crate::timing::Span;

struct Asking {
    thread: ThreadId,
    /// Whether the query came back to us, and so was to a sink of ours.
    came_back: bool,
}

#[derive(Default)]
pub struct Probe(Mutex<Option<Asking>>);

impl Probe {
    /// The most that any of them needs. `None` if none can say yet, or none keeps time.
    pub fn ask(&self, element: &gst::Element) -> Option<Span> {
        let need = |sink: gst_base::BaseSink| {
            let mut query = gst::query::Latency::new();
            *self.0.lock().unwrap() = Some(Asking {
                thread: thread::current().id(),
                came_back: false,
            });
            let answered = sink.query(&mut query);
            self.0
                .lock()
                .unwrap()
                .take()
                .filter(|asking| asking.came_back)?;
            // Elements on the way, such as a mixer, remember the last answer.
            sink.query(&mut gst::query::Latency::new());
            let early = -Span::from_nanos(sink.ts_offset().min(0));
            answered.then(|| span(query.result().1) + early)
        };
        sinks_beside(element).into_iter().filter_map(need).max()
    }

    /// Returns whether `query` is our own, which is then answered.
    pub fn answer(&self, query: &mut gst::query::Latency) -> bool {
        let mut asking = self.0.lock().unwrap();
        let Some(asking) = asking
            .as_mut()
            .filter(|asking| asking.thread == thread::current().id())
        else {
            return false;
        };
        asking.came_back = true;
        query.set(true, gst::ClockTime::ZERO, gst::ClockTime::NONE);
        true
    }
}
