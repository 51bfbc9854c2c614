//! What the sink has been told about playing, pausing and latency.

use crate::timing::{ClockEstimate, LocalTime, PipelineTime, Span};

#[derive(Default)]
pub struct Transport {
    pub playing: bool,
    pub starts: u64,
    /// The base time with which playback last started.
    started_at: Option<gst::ClockTime>,
    pub flushed: u64,
    /// The pipeline's clock, as the supervisor last saw it.
    pub watched: Option<(gst::Clock, Option<ClockEstimate>)>,
    /// Whether a LATENCY event has come. Until then, a live stream is played with the least
    /// latency that this sink can do.
    pub latency_configured: bool,
    pub least_latency: Option<gst::ClockTime>,
    pub upstream_live: bool,
    /// Whether a flushing step is skipping audio.
    pub is_stepping: bool,
    /// The running time at which the last GAP event ends.
    pub gap_end: Option<i64>,
    pub last_start: LocalTime,
    /// As last reported.
    pub device_latency: Span,
    /// The card's time at running time zero and at the last pause, for when there is no syncing.
    pub unsynced_zero: PipelineTime,
    paused_at: PipelineTime,
}

impl Transport {
    /// Returns whether this starts playback. `card_time` is the time by the card's own clock.
    pub fn set_playing(
        &mut self,
        playing: bool,
        base_time: Option<gst::ClockTime>,
        card_time: PipelineTime,
        now: LocalTime,
    ) -> bool {
        if playing && !self.playing {
            self.unsynced_zero = self.unsynced_zero + (card_time - self.paused_at);
        }
        self.paused_at = card_time;
        // A live pipeline says PLAYING a second time, once it has prerolled.
        let starts = playing && (!self.playing || self.started_at != base_time);
        if starts {
            self.starts += 1;
            self.last_start = now;
        }
        self.playing = playing;
        self.started_at = base_time;
        starts
    }

    /// Frames of the ring before `flushed` are dropped.
    pub fn flush(&mut self, flushed: u64, card_time: PipelineTime) {
        self.flushed = flushed;
        self.starts += 1;
        self.unsynced_zero = card_time;
        self.paused_at = card_time;
        self.gap_end = None;
    }
}
