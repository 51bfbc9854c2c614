//! Gives the output the segments by which a sink tells the position in the music.
//!
//! The output's timestamps are its running time. Where the music lies on them depends on the group.

use crate::elements::common::element::{clock_time, span};
use crate::elements::common::input::Segment;
use crate::timing::Span;

/// A position that is further off than this gets a new segment.
const TOLERANCE: Span = Span::from_millis(30);
/// An applied rate must not be zero. With this one, the position all but stands still.
const STANDING: f64 = 1e-6;

#[derive(Default)]
pub struct Position {
    /// Upstream's, for the music that is being played.
    music: Option<(Segment, gst::Seqnum)>,
    /// `None` when a new one is due.
    sent: Option<Segment>,
}

impl Position {
    pub fn follow(&mut self, event: &gst::event::Segment) {
        let segment = event.segment().downcast_ref().cloned();
        self.music = segment.map(|segment| (segment, event.seqnum()));
        self.sent = None;
    }

    /// The event to send ahead of a buffer at `pts`, whose music has this running time, if any.
    pub fn update(&mut self, pts: gst::ClockTime, running: Option<Span>) -> Option<gst::Event> {
        let wanted = self
            .wanted(pts, running)
            .or_else(|| self.sent.is_none().then(Segment::new))?;
        let says_the_same = |sent: &Segment| {
            let times = sent.to_stream_time(pts).zip(wanted.to_stream_time(pts));
            sent.applied_rate() == wanted.applied_rate()
                && times.is_some_and(|(old, new)| (span(old) - span(new)).abs() < TOLERANCE)
        };
        if self.sent.as_ref().is_some_and(says_the_same) {
            return None;
        }
        let seqnum = self.music.as_ref().map(|(_, seqnum)| *seqnum);
        let event = gst::event::Segment::builder(&wanted).seqnum_if_some(seqnum);
        let event = event.build();
        self.sent = Some(wanted);
        Some(event)
    }

    fn wanted(&self, pts: gst::ClockTime, running: Option<Span>) -> Option<Segment> {
        let (music, _) = self.music.as_ref()?;
        let first = span(music.base()?);
        let playing = running.filter(|&running| running >= first);
        let position = music.position_from_running_time(clock_time(playing.unwrap_or(first)));
        let mut segment = Segment::new();
        segment.set_start(pts);
        segment.set_base(pts);
        segment.set_position(pts);
        segment.set_time(music.to_stream_time(position)?);
        segment.set_applied_rate(playing.map_or(STANDING, |_| music.rate() * music.applied_rate()));
        Some(segment)
    }
}
