//! Where a sound card is in its stream, from the positions that it reports.

use super::line::Estimate;
use super::time::LocalTime;
use super::tracker::Tracker;

/// Readings and movements to watch before the size of the card's steps is judged.
const PROBE_READINGS: u32 = 24;
const PROBE_MOVES: u32 = 3;
/// Frames that must pass for a card that has not moved to count as coarse.
const STALL_FRAMES: f64 = 3.0;
const SETTLING_READINGS: u32 = 16;

/// How coarsely a card counts: a USB card, for one, moves a millisecond at a time.
#[derive(Clone, Debug, Default)]
struct Granularity {
    last: Option<(LocalTime, i64)>,
    readings: u32,
    moves: u32,
    /// Readings at which it had not moved although frames had passed.
    stalls: u32,
    smallest_move: u64,
    common_divisor: u64,
}

impl Granularity {
    fn note(&mut self, time: LocalTime, position: i64, rate: f64) {
        self.readings = self.readings.saturating_add(1);
        let Some((last_time, last_position)) = self.last.replace((time, position)) else {
            return;
        };
        let step = position.abs_diff(last_position);
        if step == 0 {
            self.stalls = self
                .stalls
                .saturating_add(((time - last_time).seconds() * rate > STALL_FRAMES).into());
            return;
        }
        self.smallest_move = if self.moves == 0 {
            step
        } else {
            self.smallest_move.min(step)
        };
        self.moves = self.moves.saturating_add(1);
        let mut other = step;
        while other > 0 {
            let rest = self.common_divisor % other;
            self.common_divisor = other;
            other = rest;
        }
    }

    /// Frames in a step, once that can be told.
    fn frames(&self) -> Option<u64> {
        let steps = if self.stalls >= PROBE_MOVES {
            self.smallest_move
        } else {
            self.common_divisor
        };
        (self.readings >= PROBE_READINGS && self.moves >= PROBE_MOVES).then_some(steps)
    }
}

/// Gives the seconds of audio that a card has played as a function of the time.
#[derive(Clone, Debug)]
pub struct CardTracker {
    rate: f64,
    granularity: Granularity,
    step: u64,
    tracker: Tracker,
}

impl CardTracker {
    pub fn new(rate: u32) -> Self {
        Self {
            rate: rate.into(),
            granularity: Granularity::default(),
            step: 0,
            tracker: Tracker::new(),
        }
    }

    /// The card starts counting anew.
    pub fn restart(&mut self) {
        self.granularity.last = None;
        self.tracker.restart();
    }

    /// Takes in that `position` frames had been played at `time`.
    pub fn update(&mut self, time: LocalTime, position: i64) {
        self.granularity.note(time, position, self.rate);
        let Some(step) = self.granularity.frames() else {
            return;
        };
        // What was learnt with a much coarser step is off by half of it.
        if self.step > 2 * step {
            self.tracker.restart();
        }
        self.step = step;
        let width = step as f64 / self.rate;
        self.tracker.update(
            time.seconds(),
            position as f64 / self.rate + width / 2.0,
            width,
        );
    }

    /// How many readings the estimate rests on.
    pub fn readings(&self) -> u32 {
        self.tracker.readings()
    }

    pub fn estimate(&self) -> Option<Estimate> {
        (self.readings() >= SETTLING_READINGS).then(|| self.tracker.estimate())
    }
}
