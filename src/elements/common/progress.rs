//! What the speakers are playing now, which left here a whole latency ago.

use std::collections::VecDeque;

use crate::elements::common::element::{clock_time, span};
use crate::elements::common::input::Segment;
use crate::timing::{LocalTime, Span};

/// Music that is on its way.
pub struct Sent {
    pub heard_at: LocalTime,
    pub running_time: Span,
    pub length: Span,
}

struct Track {
    segment: Segment,
    duration: Option<gst::ClockTime>,
}

#[derive(Default)]
pub struct Progress {
    sent: VecDeque<Sent>,
    /// The running time that has been heard. It does not go back after a pause.
    heard: Span,
    /// The one that is heard, and those that have been sent since.
    tracks: VecDeque<Track>,
    /// Each with the running time from which it is true.
    messages: VecDeque<(Span, gst::Message)>,
}

impl Progress {
    pub fn note_sent(&mut self, sent: Sent) {
        self.sent.push_back(sent);
    }

    pub fn begin_track(&mut self, segment: Segment) {
        self.tracks.push_back(Track {
            segment,
            duration: None,
        });
    }

    /// Of the newest track, which is the one that upstream speaks of.
    pub fn note_duration(&mut self, duration: Option<gst::ClockTime>) {
        if let Some(track) = self.tracks.back_mut() {
            track.duration = duration.or(track.duration);
        }
    }

    /// Gives `message` back, unless it has to wait until `running_time` is heard.
    pub fn hold(&mut self, running_time: Span, message: gst::Message) -> Option<gst::Message> {
        if running_time <= self.heard && self.messages.is_empty() {
            return Some(message);
        }
        self.messages.push_back((running_time, message));
        None
    }

    /// The audio so far ends at the running time `end`.
    pub fn advance(&mut self, now: LocalTime, end: Span) {
        while let Some(sent) = self.sent.front().filter(|sent| sent.heard_at <= now) {
            let played = sent.length.min(now - sent.heard_at);
            self.heard = self.heard.max(end.min(sent.running_time + played));
            if played < sent.length {
                break;
            }
            self.sent.pop_front();
        }
        let has_begun =
            |track: &Track| span(track.segment.base().unwrap_or_default()) <= self.heard;
        while self.tracks.get(1).is_some_and(has_begun) {
            self.tracks.pop_front();
        }
    }

    pub fn holds_messages(&self) -> bool {
        !self.messages.is_empty()
    }

    pub fn take_due_messages(&mut self) -> Vec<gst::Message> {
        let due = self
            .messages
            .iter()
            .take_while(|(from, _)| *from <= self.heard)
            .count();
        self.messages
            .drain(..due)
            .map(|(_, message)| message)
            .collect()
    }

    pub fn take_all_messages(&mut self) -> Vec<gst::Message> {
        self.messages
            .drain(..)
            .map(|(_, message)| message)
            .collect()
    }

    /// The position goes to where the next segment starts, although the old music is still heard.
    pub fn flush(&mut self) {
        self.sent.clear();
        self.tracks.clear();
        self.heard = Span::ZERO;
        self.messages
            .iter_mut()
            .for_each(|(from, _)| *from = Span::ZERO);
    }

    pub fn position(&self) -> Option<gst::ClockTime> {
        let segment = &self.tracks.front()?.segment;
        let running = clock_time(self.heard).max(segment.base()?);
        let position = segment.position_from_running_time(running);
        segment.to_stream_time(position.or(segment.stop()))
    }

    /// The duration of the track that is heard, if upstream has gone on to another.
    pub fn earlier_duration(&self) -> Option<gst::ClockTime> {
        self.tracks.get(1).and(self.tracks.front()?.duration)
    }
}
