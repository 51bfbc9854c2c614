//! What a kernel driver's timestamps say. One is the time at which the kernel last saw the card's
//! pointer move: in an interrupt, or because some program asked.

use super::line::{Estimate, Line};
use super::time::{LocalTime, Span};
use super::tracker::Tracker;

const PROBE_MOVES: u32 = 3;
/// Another program's requests can move the pointer too, so it is watched for this long at least.
const PROBE_TIME: Span = Span::from_millis(15);
const POINTER_MEMORY: u32 = 256;
/// A position that goes on at this share of its speed while the pointer stands is an estimate.
const COUNTING_ON: f64 = 0.15;
/// Of so many timestamps that may be an interrupt's, the earliest is taken to be one.
const CANDIDATES: u32 = 6;
const SETTLING_READINGS: u32 = 4;

/// How a kernel driver's pointer moves.
#[derive(Clone, Debug, Default)]
pub struct Pointer {
    first_move: Option<LocalTime>,
    last: Option<Sighting>,
    moves: u32,
    moves_on_request: u32,
    /// Seconds and frames that passed between readings while the pointer stood.
    standing_seconds: f64,
    standing_frames: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct Sighting {
    pub time: LocalTime,
    pub position: i64,
    pub moved: LocalTime,
}

impl Pointer {
    pub fn restart(&mut self) {
        self.last = None;
    }

    /// Returns whether it has moved, and that may have been seen in an interrupt.
    pub fn note(&mut self, seen: Sighting, on_request: bool) -> bool {
        let Some(last) = self.last.replace(seen) else {
            return false;
        };
        if seen.moved == last.moved {
            self.standing_seconds += (seen.time - last.time).seconds();
            self.standing_frames += seen.position as f64 - last.position as f64;
            return false;
        }
        self.first_move.get_or_insert(seen.moved);
        self.moves += 1;
        self.moves_on_request += u32::from(on_request);
        if self.moves == POINTER_MEMORY {
            self.moves /= 2;
            self.moves_on_request /= 2;
        }
        !on_request
    }

    /// `None` while it is too early to say.
    ///
    /// Where only an interrupt moves the pointer, its time is the very instant of that position. But
    /// some drivers, like USB's, count on from there as time passes.
    pub fn method(&self, so_far: Option<Method>, rate: f64) -> Option<Method> {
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
pub enum Method {
    /// Each reading says within which step the card is.
    Steps,
    /// Each reading says when it was at a position.
    Points,
}

/// Follows a card by its interrupts, where those come at only some of the pointer's moves. That is
/// so for USB under dmix. Any other timestamp is later than the move.
#[derive(Clone, Debug)]
pub struct Interrupts {
    tracker: Tracker,
    candidates: u32,
    earliest: Option<Candidate>,
}

#[derive(Clone, Copy, Debug)]
struct Candidate {
    time: f64,
    played: f64,
}

impl Default for Interrupts {
    fn default() -> Self {
        Self {
            tracker: Tracker::new(),
            candidates: 0,
            earliest: None,
        }
    }
}

impl Interrupts {
    /// The card had played so many seconds by `moved`. It runs by about the line `rough`.
    pub fn note(&mut self, moved: LocalTime, played: f64, rough: &Line) {
        let lead = |candidate: &Candidate| candidate.played - rough.at(candidate.time);
        let time = moved.seconds();
        let new = Candidate { time, played };
        let earliest = (self.earliest.filter(|own| lead(own) > lead(&new))).unwrap_or(new);
        self.candidates = (self.candidates + 1) % CANDIDATES;
        self.earliest = (self.candidates > 0).then_some(earliest);
        if self.candidates == 0 {
            self.tracker.update(earliest.time, earliest.played, 0.0);
        }
    }

    pub fn estimate(&self) -> Option<Estimate> {
        (self.tracker.readings() >= SETTLING_READINGS).then(|| self.tracker.estimate())
    }
}
