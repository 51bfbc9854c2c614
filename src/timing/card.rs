//! Where a sound card is in its stream, from the positions that it reports.

use super::line::Estimate;
use super::time::{LocalTime, Span};
use super::tracker::Tracker;

/// Readings and movements to watch before the size of the card's steps is judged.
const PROBE_READINGS: u32 = 24;
const PROBE_MOVES: u32 = 3;
/// Frames that must pass for a card that has not moved to count as coarse.
const STALL_FRAMES: f64 = 3.0;
/// Another program's requests can move the pointer too, so it is watched for this long at least.
const PROBE_TIME: Span = Span::from_millis(15);
const POINTER_MEMORY: u32 = 256;
/// A position that goes on at this share of its speed while the pointer stands is an estimate.
const COUNTING_ON: f64 = 0.15;
const SETTLING_READINGS: u32 = 16;
const SETTLING_POINTS: u32 = 3;
/// A card whose place is less sure than this many seconds is read thickly, so many times at most.
const VAGUE: f64 = 1e-6;
const NOISY_READINGS: u32 = 15_000;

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

/// What is known of when a reported position was true.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dating {
    /// The card had counted so far when it was asked. It may count in steps.
    Asked,
    /// The same, from a kernel driver. That also tells when it last saw its pointer move, and
    /// whether it only saw so because it was asked.
    Stamped { moved: LocalTime, on_request: bool },
    /// The card was there at that very time.
    Exact,
    /// There is no position yet.
    Unknown,
}

/// How a kernel driver's pointer moves.
#[derive(Clone, Debug, Default)]
struct Pointer {
    first_move: Option<LocalTime>,
    last: Option<Sighting>,
    moves: u32,
    moves_on_request: u32,
    /// Seconds and frames that passed between readings while the pointer stood.
    standing_seconds: f64,
    standing_frames: f64,
}

#[derive(Clone, Copy, Debug)]
struct Sighting {
    time: LocalTime,
    position: i64,
    moved: LocalTime,
}

impl Pointer {
    fn note(&mut self, seen: Sighting, on_request: bool) {
        let Some(last) = self.last.replace(seen) else {
            return;
        };
        if seen.moved == last.moved {
            self.standing_seconds += (seen.time - last.time).seconds();
            self.standing_frames += seen.position as f64 - last.position as f64;
            return;
        }
        self.first_move.get_or_insert(seen.moved);
        self.moves += 1;
        self.moves_on_request += u32::from(on_request);
        if self.moves == POINTER_MEMORY {
            self.moves /= 2;
            self.moves_on_request /= 2;
        }
    }

    /// `None` while it is too early to say.
    ///
    /// Where only an interrupt moves the pointer, its time is the very instant of that position. But
    /// some drivers, like USB's, count on from there as time passes.
    fn method(&self, so_far: Option<Method>, rate: f64) -> Option<Method> {
        let counts_on = self.standing_frames > COUNTING_ON * self.standing_seconds * rate;
        let allowed = if so_far == Some(Method::Points) {
            2 * self.moves / 5
        } else {
            self.moves / 8
        };
        if counts_on || self.moves_on_request > allowed {
            return Some(Method::Steps);
        }
        let watched = self.last?.moved - self.first_move?;
        (self.moves >= PROBE_MOVES && watched >= PROBE_TIME).then_some(Method::Points)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Method {
    /// Each reading says within which step the card is.
    Steps,
    /// Each reading says when it was at a position.
    Points,
}

/// Gives the seconds of audio that a card has played as a function of the time.
#[derive(Clone, Debug)]
pub struct CardTracker {
    rate: f64,
    granularity: Granularity,
    pointer: Pointer,
    method: Option<Method>,
    step: u64,
    tracker: Tracker,
}

impl CardTracker {
    pub fn new(rate: u32) -> Self {
        Self {
            rate: rate.into(),
            granularity: Granularity::default(),
            pointer: Pointer::default(),
            method: None,
            step: 0,
            tracker: Tracker::new(),
        }
    }

    /// The card starts counting anew.
    pub fn restart(&mut self) {
        self.granularity.last = None;
        self.pointer.last = None;
        self.tracker.restart();
    }

    /// Takes in that the card reported `position` frames as played, at `time`.
    pub fn update(&mut self, time: LocalTime, position: i64, dating: Dating) {
        let (method, instant) = match dating {
            Dating::Asked => (Some(Method::Steps), time),
            Dating::Exact => (Some(Method::Points), time),
            Dating::Unknown => return self.method = Some(Method::Points),
            Dating::Stamped { moved, on_request } => {
                let seen = Sighting {
                    time,
                    position,
                    moved,
                };
                self.pointer.note(seen, on_request);
                (self.pointer.method(self.method, self.rate), moved)
            }
        };
        if std::mem::replace(&mut self.method, method) != method {
            self.tracker = Tracker::new();
        }
        self.granularity.note(time, position, self.rate);
        let played = position as f64 / self.rate;
        match method {
            Some(Method::Steps) => self.update_within_step(time, played),
            Some(Method::Points) => self.tracker.update(instant.seconds(), played, 0.0),
            None => {}
        }
    }

    fn update_within_step(&mut self, time: LocalTime, played: f64) {
        let Some(step) = self.granularity.frames() else {
            return;
        };
        // What was learnt with a much coarser step is off by half of it.
        if self.step > 2 * step {
            self.tracker.restart();
        }
        self.step = step;
        let width = step as f64 / self.rate;
        self.tracker
            .update(time.seconds(), played + width / 2.0, width);
    }

    /// Seconds after which another reading is wanted. They come thickly while little is known.
    pub fn pause(&self) -> f64 {
        const THICK: f64 = 1e-3;
        let readings = self.tracker.readings();
        if self.method == Some(Method::Points) {
            return THICK * (1.0 + f64::from(readings) / 8.0);
        }
        let learning = 100e-6 + 30e-6 * f64::from(readings);
        let is_vague = readings < NOISY_READINGS && self.tracker.estimate().uncertainty > VAGUE;
        if is_vague {
            learning.min(THICK)
        } else {
            learning
        }
    }

    pub fn estimate(&self) -> Option<Estimate> {
        let needed = match self.method? {
            Method::Steps => SETTLING_READINGS,
            Method::Points => SETTLING_POINTS,
        };
        (self.tracker.readings() >= needed).then(|| self.tracker.estimate())
    }
}
