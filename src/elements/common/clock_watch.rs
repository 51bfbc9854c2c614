//! Learns how the pipeline's clock runs against the local one, whatever kind of clock it is.

use std::sync::Mutex;

use gst::prelude::*;

use super::element::instant;
use super::line_clock::LineClock;
use crate::system::monotonic;
use crate::timing::{ClockEstimate, ClockTracker, Span};

#[derive(Default)]
pub struct ClockWatch(Mutex<Option<(gst::Clock, ClockTracker)>>);

impl ClockWatch {
    /// Takes a reading, which may block. Returns how soon the next is wanted, if any is.
    pub fn read(&self, clock: Option<&gst::Clock>) -> Option<Span> {
        let Some(clock) = clock.filter(|clock| !clock.is::<LineClock>()) else {
            *self.0.lock().unwrap() = None;
            return None;
        };
        // The first reading after a sleep is slow, with cold caches.
        let readings = [(); 2].map(|()| (monotonic::now(), clock.time(), monotonic::now()));
        let quickest = readings
            .into_iter()
            .min_by_key(|&(before, _, after)| after - before);
        let (before, time, after) = quickest?;
        let mut watched = self.0.lock().unwrap();
        watched.take_if(|(known, _)| known != clock);
        let (_, tracker) = watched.get_or_insert_with(|| (clock.clone(), ClockTracker::default()));
        tracker.update(before, instant(time), after);
        Some(tracker.pause())
    }

    /// `None` until `clock` is known, and while it stands still.
    pub fn estimate(&self, clock: &gst::Clock) -> Option<ClockEstimate> {
        // One of this plugin's can say where it will be, even while it waits.
        if let Some(own) = clock.downcast_ref::<LineClock>() {
            return own.settled_estimate();
        }
        match &*self.0.lock().unwrap() {
            Some((known, tracker)) if known == clock => tracker.estimate(),
            _ => None,
        }
    }
}
