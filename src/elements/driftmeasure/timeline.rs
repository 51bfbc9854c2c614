//! Gives each frame its running time, and notices where audio is missing.

use std::collections::VecDeque;

/// Timestamps may be off by this many nanoseconds before it counts as a jump in any stream.
const MAX_JITTER: f64 = 20e6;

/// Nanoseconds to which containers round: Matroska, FLV and ASF, and then MPEG streams.
const CONTAINER_TICKS: [f64; 2] = [1e6, 1e9 / 90_000.0];

/// The coarsest tick that `time` may have been rounded to, or zero.
fn rounding(time: i64) -> f64 {
    // Both ticks fit a second a whole number of times.
    let within_second = time.rem_euclid(1_000_000_000) as f64;
    let fits = |tick: &f64| (within_second - (within_second / tick).round() * tick).abs() <= 1.0;
    CONTAINER_TICKS.into_iter().find(fits).unwrap_or(0.0)
}

pub struct Timeline {
    /// Nanoseconds a frame.
    step: f64,
    /// Frames with their times. Those in between are counted from the one before.
    anchors: VecDeque<(u64, i64)>,
    /// The first frame of the last buffer that had a time, with that time.
    last: Option<(u64, i64)>,
    /// The time of frame zero if no buffer gives one.
    origin: i64,
    /// How far timestamps have been seen to stray, in nanoseconds.
    jitter: f64,
}

impl Timeline {
    pub fn new(step: f64, origin: i64) -> Self {
        Self {
            step,
            anchors: VecDeque::new(),
            last: None,
            origin,
            jitter: 0.0,
        }
    }

    pub fn step(&self) -> f64 {
        self.step
    }

    fn count_from(&self, (known, time): (u64, i64), frame: u64) -> i64 {
        time.saturating_add(((frame as f64 - known as f64) * self.step).round() as i64)
    }

    fn tolerance(&self) -> f64 {
        (3.0 * self.jitter).min(MAX_JITTER).max(0.75 * self.step)
    }

    /// Whether a buffer with this `time` can start at `frame` without audio missing or repeated.
    pub fn continues(&mut self, frame: u64, time: i64) -> bool {
        let Some(last) = self.last else {
            return true;
        };
        let late = time.saturating_sub(self.count_from(last, frame)) as f64;
        // Lost audio never makes a timestamp early, so an early one shows how exact they are.
        if (-MAX_JITTER..0.0).contains(&late) {
            self.jitter = self.jitter.max(-late);
        }
        if late.abs() < rounding(time) - 1.0 {
            self.jitter = self.jitter.max(late.abs());
        }
        late.abs() <= self.tolerance()
    }

    /// Notes the time of a buffer's first frame. Frames before `oldest` are no longer asked for.
    pub fn mark(&mut self, frame: u64, time: i64, oldest: u64) {
        let strayed = time.abs_diff(self.time(frame)) as f64 > self.tolerance();
        if self.anchors.is_empty() || strayed {
            self.anchors.push_back((frame, time));
        }
        while self.anchors.get(1).is_some_and(|&(next, _)| next <= oldest) {
            self.anchors.pop_front();
        }
        self.last = Some((frame, time));
    }

    pub fn time(&self, frame: u64) -> i64 {
        let before = self
            .anchors
            .iter()
            .rev()
            .find(|&&(known, _)| known <= frame);
        self.count_from(before.copied().unwrap_or((0, self.origin)), frame)
    }

    /// Counts frames from zero again, which is at `origin` unless a buffer says otherwise.
    pub fn restart(&mut self, step: f64, origin: i64) {
        *self = Self {
            jitter: self.jitter,
            ..Self::new(step, origin)
        };
    }
}
