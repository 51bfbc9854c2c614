//! The clock that the sink provides: the position of the card, which never goes back or ends.

use std::sync::{Arc, Mutex};

use gst::glib;
use gst::subclass::prelude::*;

use super::playout::Exchange;
use crate::monotonic;
use crate::timing::{Line, nanoseconds};

glib::wrapper! {
    pub struct CardClock(ObjectSubclass<Imp>) @extends gst::SystemClock, gst::Clock, gst::Object;
}

impl Default for CardClock {
    fn default() -> Self {
        glib::Object::builder()
            .property("name", "GstSyncAudioSinkClock")
            .property("clock-type", gst::ClockType::Other)
            .build()
    }
}

impl CardClock {
    /// Reads the card through `source` from now on, or without one runs on at its last rate.
    pub fn follow(&self, source: Option<Arc<Exchange>>) {
        let mut state = self.imp().0.lock().unwrap();
        state.refresh();
        state.source = source;
    }

    pub fn line(&self) -> Line {
        self.imp().0.lock().unwrap().refresh()
    }
}

struct State {
    source: Option<Arc<Exchange>>,
    line: Line,
    shown: i64,
}

impl State {
    fn refresh(&mut self) -> Line {
        let latest = self
            .source
            .as_ref()
            .and_then(|source| source.report.lock().unwrap().card_clock);
        self.line = latest.unwrap_or(self.line);
        self.line
    }
}

pub struct Imp(Mutex<State>);

#[glib::object_subclass]
impl ObjectSubclass for Imp {
    const NAME: &'static str = "GstAudioSyncCardClock";
    type Type = CardClock;
    type ParentType = gst::SystemClock;

    fn new() -> Self {
        let line = Line {
            x: monotonic::now(),
            ..Line::IDENTITY
        };
        Self(Mutex::new(State {
            source: None,
            line,
            shown: 0,
        }))
    }
}

impl ObjectImpl for Imp {}
impl GstObjectImpl for Imp {}
impl SystemClockImpl for Imp {}

impl ClockImpl for Imp {
    fn internal_time(&self) -> gst::ClockTime {
        let mut state = self.0.lock().unwrap();
        state.shown = nanoseconds(state.refresh().at(monotonic::now())).max(state.shown);
        gst::ClockTime::from_nseconds(state.shown as u64)
    }
}
