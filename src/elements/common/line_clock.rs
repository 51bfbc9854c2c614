//! A GStreamer clock that shows an estimate of some other clock, and never goes back.

use std::sync::Mutex;

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

use crate::system::monotonic;
use crate::timing::{ClockEstimate, LocalTime, PipelineTime, Span};

/// The longest that it stands still for a setback that does not come.
pub const SETBACK_PATIENCE: Span = Span::from_millis(60);

const LOCAL_NAME: &str = "GstAudioSyncLocalClock";

/// Gives the latest estimate, if it has one.
pub type Source = Box<dyn Fn() -> Option<ClockEstimate> + Send>;

glib::wrapper! {
    pub struct LineClock(ObjectSubclass<Imp>) @extends gst::SystemClock, gst::Clock, gst::Object;
}

impl LineClock {
    /// It shows the local clock's time until it is given something to follow.
    pub fn new(name: &str) -> Self {
        glib::Object::builder()
            .property("name", name)
            .property("clock-type", gst::ClockType::Other)
            .build()
    }

    /// The local clock, for a pipeline to run by.
    pub fn local() -> Self {
        Self::new(LOCAL_NAME)
    }

    /// Whether `clock` is one from [`Self::local`].
    pub fn is_local(clock: &gst::Clock) -> bool {
        clock.is::<Self>() && clock.name() == LOCAL_NAME
    }

    /// Without a source, it runs on at its last rate.
    pub fn follow(&self, source: Option<Source>) {
        let mut state = self.imp().0.lock().unwrap();
        state.refresh();
        state.source = source;
    }

    /// Stands still until the source sets it back, or for a moment if it does not. Those who follow
    /// this clock would otherwise start on a time that is about to be taken back.
    pub fn expect_setback(&self) {
        self.imp().0.lock().unwrap().waits_until = monotonic::now() + SETBACK_PATIENCE;
    }

    /// What the clock runs by, also while it waits for that to catch up. `None` if that is in doubt.
    pub fn settled_estimate(&self) -> Option<ClockEstimate> {
        let mut state = self.imp().0.lock().unwrap();
        let estimate = state.refresh();
        (!state.is_waiting(monotonic::now())).then_some(estimate)
    }

    pub fn has_been_read(&self) -> bool {
        self.imp().0.lock().unwrap().shown.nanos() > 0
    }

    pub fn estimate(&self) -> ClockEstimate {
        self.imp().0.lock().unwrap().refresh()
    }
}

struct State {
    source: Option<Source>,
    estimate: ClockEstimate,
    shown: PipelineTime,
    waits_until: LocalTime,
}

impl State {
    fn is_waiting(&mut self, now: LocalTime) -> bool {
        if self.estimate.at(now) < self.shown {
            self.waits_until = LocalTime::LONG_AGO;
        }
        now < self.waits_until
    }

    fn refresh(&mut self) -> ClockEstimate {
        self.estimate = self
            .source
            .as_ref()
            .and_then(|source| source())
            .unwrap_or(self.estimate);
        self.estimate
    }
}

pub struct Imp(Mutex<State>);

#[glib::object_subclass]
impl ObjectSubclass for Imp {
    const NAME: &'static str = "GstAudioSyncClock";
    type Type = LineClock;
    type ParentType = gst::SystemClock;

    fn new() -> Self {
        Self(Mutex::new(State {
            source: None,
            estimate: monotonic::local_clock(),
            shown: PipelineTime::default(),
            waits_until: LocalTime::LONG_AGO,
        }))
    }
}

impl ObjectImpl for Imp {}
impl GstObjectImpl for Imp {}
impl SystemClockImpl for Imp {}

impl ClockImpl for Imp {
    fn internal_time(&self) -> gst::ClockTime {
        let mut state = self.0.lock().unwrap();
        let estimate = state.refresh();
        let now = monotonic::now();
        if !state.is_waiting(now) {
            state.shown = estimate.at(now).max(state.shown);
        }
        gst::ClockTime::from_nseconds(state.shown.nanos() as u64)
    }
}
