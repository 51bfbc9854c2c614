//! Tells a gap in the timestamps from their jitter, and follows their drift.

use crate::timing::{Line, Tracker, seconds};

/// Steps in the timestamps up to this many seconds are never gaps, unless marked so.
const LEAST_GAP: f64 = 1.5e-3;
/// The same until their jitter is known: just short of one lost packet.
const EARLY_GAP: f64 = 9.5e-3;
const EARLY_BUFFERS: u32 = 8;
/// Seconds over which jitter is forgotten.
const JITTER_MEMORY: f64 = 30.0;
/// Containers such as Matroska round timestamps to this many nanoseconds.
const CONTAINER_TICK: i64 = 1_000_000;

/// The timing of one run of contiguous audio.
pub struct Run {
    /// The running time of its first frame, in nanoseconds.
    pub start: i64,
    /// Its length so far in seconds, going by the number of frames.
    pub length: f64,
    tracker: Tracker,
    /// How far the last timestamp was from that count, and how much that had changed.
    last_error: f64,
    last_step: f64,
}

impl Run {
    pub fn new(start: i64) -> Self {
        Self {
            start,
            length: 0.0,
            tracker: Tracker::trusting(),
            last_error: 0.0,
            last_step: 0.0,
        }
    }

    /// Seconds by which `time` is after the run's end, going by the number of frames.
    fn error(&self, time: i64) -> f64 {
        seconds(time.saturating_sub(self.start)) - self.length
    }

    /// Seconds after `start` as a function of the length.
    pub fn line(&self) -> Line {
        self.tracker.estimate().line
    }
}

/// What is known of a stream's timestamps.
#[derive(Default)]
pub struct Placement {
    buffers: u32,
    /// How far they swing back and forth, in seconds.
    jitter: f64,
    finer_than_ticks: bool,
}

impl Placement {
    /// Whether a step that made a buffer `suspect` is undone by the one after it, and so was jitter.
    pub fn is_taken_back(
        &mut self,
        run: &Run,
        suspect: (i64, f64),
        next: i64,
        max_jitter: f64,
    ) -> bool {
        let (time, length) = suspect;
        let step = run.error(time) - run.last_error;
        let taken_back = (run.error(next) - length - run.last_error) / step < 0.9;
        if taken_back && step.abs() < max_jitter {
            self.jitter = self.jitter.max(2.0 * step.abs());
        }
        taken_back
    }

    /// Whether a buffer continues `run`. If so, its timestamp refines the run's timing.
    ///
    /// `pts` is as stamped and `time` is its running time. A step above `max_jitter` never does.
    pub fn continues(
        &mut self,
        run: &mut Run,
        pts: i64,
        time: i64,
        discont: bool,
        frame: f64,
        max_jitter: f64,
    ) -> bool {
        let error = run.error(time);
        let step = error - run.last_error;
        let last_step = run.last_step;
        self.buffers = self.buffers.saturating_add(1);
        self.finer_than_ticks |= pts % CONTAINER_TICK != 0;
        let rounding = if self.finer_than_ticks {
            0.0
        } else {
            seconds(CONTAINER_TICK)
        };

        let tolerance = if discont {
            self.jitter.max(frame)
        } else {
            let least = if self.buffers <= EARLY_BUFFERS {
                EARLY_GAP
            } else {
                LEAST_GAP
            };
            (2.0 * self.jitter).max(least).min(max_jitter.max(frame))
        };
        if step.abs() > tolerance {
            return false;
        }
        // A step that stays is meant. One that is taken back is jitter.
        let swing = if step * last_step < 0.0 {
            2.0 * step.abs().min(last_step.abs())
        } else {
            0.0
        };
        let elapsed = run.length - run.line().x;
        self.jitter = (self.jitter * (-elapsed / JITTER_MEMORY).exp()).max(swing);
        run.last_error = error;
        run.last_step = step;
        // While the timestamps agree with the count to within their jitter, nothing moves.
        let early = if self.buffers <= EARLY_BUFFERS {
            error.abs()
        } else {
            0.0
        };
        let agreement = 1.2 * self.jitter.max(rounding).max(early) + 1e-6;
        run.tracker
            .update(run.length, run.length + error, 2.0 * agreement);
        true
    }
}
