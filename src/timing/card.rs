//! Where a sound card is in its stream, from the positions that it reports.

use super::edges::Edges;
use super::line::Estimate;
use super::pointer::{Interrupts, Method, Pointer, Sighting};
use super::time::LocalTime;
use super::tracker::Tracker;

/// Readings and movements to watch before the size of the card's steps is judged.
const PROBE_READINGS: u32 = 24;
const PROBE_MOVES: u32 = 3;
/// Frames that must pass for a card that has not moved to count as coarse.
const STALL_FRAMES: f64 = 3.0;
const SETTLING_READINGS: u32 = 16;
/// Seconds. In smaller steps, the readings themselves are exact enough.
const COARSE: f64 = 2e-3;
/// Seconds. In larger steps, only the moments at which the card moves tell enough.
const LARGE: f64 = 5e-3;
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

/// Gives the seconds of audio that a card has played as a function of the time.
#[derive(Clone, Debug)]
pub struct CardTracker {
    rate: f64,
    granularity: Granularity,
    pointer: Pointer,
    interrupts: Interrupts,
    /// Present for a card without timestamps.
    edges: Option<Edges>,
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
            interrupts: Interrupts::default(),
            edges: None,
            method: None,
            step: 0,
            tracker: Tracker::new(),
        }
    }

    /// The card starts counting anew.
    pub fn restart(&mut self) {
        self.granularity.last = None;
        self.pointer.restart();
        self.interrupts = Interrupts::default();
        self.edges = None;
        self.tracker.restart();
    }

    /// Takes in that the card reported `position` frames as played, at `time`.
    pub fn update(&mut self, time: LocalTime, position: i64, dating: Dating) {
        let played = position as f64 / self.rate;
        let (method, instant) = match dating {
            Dating::Asked => {
                (self.edges.get_or_insert_default()).note(time.seconds(), played);
                (Some(Method::Steps), time)
            }
            Dating::Exact => (Some(Method::Points), time),
            Dating::Unknown => return self.method = Some(Method::Points),
            Dating::Stamped { moved, on_request } => {
                let seen = Sighting {
                    time,
                    position,
                    moved,
                };
                if self.pointer.note(seen, on_request) && self.is_coarse() {
                    self.interrupts
                        .note(moved, played, &self.tracker.estimate().line);
                }
                (self.pointer.method(self.method, self.rate), moved)
            }
        };
        if std::mem::replace(&mut self.method, method) != method {
            self.tracker = Tracker::new();
        }
        self.granularity.note(time, position, self.rate);
        match method {
            Some(Method::Steps) => self.update_within_step(time, played),
            Some(Method::Points) => self.tracker.update(instant.seconds(), played, 0.0),
            None => {}
        }
    }

    fn step_length(&self) -> f64 {
        self.step as f64 / self.rate
    }

    fn is_coarse(&self) -> bool {
        self.method == Some(Method::Steps) && self.step_length() >= COARSE
    }

    /// What a card is followed by whose steps are too large to place it within them.
    fn large_edges(&self) -> Option<&Edges> {
        (self.edges.as_ref()).filter(|_| self.step_length() >= LARGE)
    }

    /// Whether it has no timestamps, and its position stands still for long between two moves.
    pub fn has_large_steps(&self) -> bool {
        self.large_edges().is_some()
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
        let width = self.step_length();
        self.tracker
            .update(time.seconds(), played + width / 2.0, width);
    }

    /// Seconds after which another reading is wanted. They come thickly while little is known.
    pub fn pause(&self) -> f64 {
        const THICK: f64 = 1e-3;
        if let Some(edges) = self.large_edges() {
            return edges.pause(self.step_length());
        }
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
        if let Some(edges) = self.large_edges() {
            return edges.estimate();
        }
        let needed = match self.method? {
            Method::Steps => SETTLING_READINGS,
            Method::Points => 1,
        };
        let own = (self.tracker.readings() >= needed).then(|| self.tracker.estimate())?;
        let is_better = |other: &Estimate| {
            let apart = (other.line.at(own.line.x) - own.line.y).abs();
            self.is_coarse()
                && other.uncertainty < own.uncertainty
                && apart < self.step_length() / 4.0
        };
        Some(self.interrupts.estimate().filter(is_better).unwrap_or(own))
    }
}
