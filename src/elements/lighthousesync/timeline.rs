//! Where upstream's running time lies on the group's timeline.
//!
//! The two are the same until a seek, which starts the running time anew. The timeline goes on
//! counting from the start of the first track, as it does for every member that has not sought.

use crate::elements::common::element::span;
use crate::elements::common::input::Segment;
use crate::timing::Span;

#[derive(Default)]
pub struct Timeline {
    /// Its time at running time zero.
    pub shift: Span,
    /// Its time at the start of the track.
    track: Span,
    /// Its time at the output's next frame, unless there has been a flush since the last.
    pub next: Option<Span>,
    /// Whether music has been placed on it. A seek before that only chooses where to begin.
    pub has_begun: bool,
    is_flushed: bool,
}

impl Timeline {
    pub fn flush(&mut self) {
        self.next = None;
        self.is_flushed = true;
    }

    pub fn follow(&mut self, segment: &Segment) {
        let into_track = span(segment.time().unwrap_or_default());
        let running = span(segment.base().unwrap_or_default());
        if std::mem::take(&mut self.is_flushed) && self.has_begun {
            self.shift = self.track + into_track - running;
        } else {
            self.track = self.shift + running - into_track;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn segment(into_track: u64, running: u64) -> Segment {
        gst::init().unwrap();
        let mut segment = Segment::new();
        segment.set_time(gst::ClockTime::from_seconds(into_track));
        segment.set_base(gst::ClockTime::from_seconds(running));
        segment
    }

    #[test]
    fn a_seek_in_the_second_track_counts_the_first_too() {
        let mut timeline = Timeline::default();
        timeline.follow(&segment(0, 0));
        timeline.has_begun = true;
        timeline.follow(&segment(0, 100));
        timeline.flush();
        timeline.follow(&segment(30, 0));
        assert_eq!(timeline.shift, Span::from_secs(130));
    }

    #[test]
    fn a_seek_before_playing_is_where_the_timeline_begins() {
        let mut timeline = Timeline::default();
        timeline.flush();
        timeline.follow(&segment(30, 0));
        assert_eq!(timeline.shift, Span::ZERO);
    }
}
