//! Follows a card that counts in large steps, and has no timestamps, by when it is seen to move.
//!
//! Within a step its position says little. But it is right at the moment of a move, and two readings
//! that are close to either side of that moment tell it exactly.

use super::line::Estimate;
use super::tracker::Tracker;

const SETTLING_READINGS: u32 = 2;
/// The shortest pause between readings around a move, in seconds.
const CLOSE: f64 = 100e-6;
/// Each pause covers this share of the time to the expected move, so it is approached and not overrun.
const APPROACH: f64 = 0.75;
/// Moves go unwatched for this many seconds for each that was timed, up to a limit. That saves waking.
const REST: f64 = 0.003;
const LONGEST_REST: f64 = 0.3;

/// All values are in seconds.
#[derive(Clone, Debug)]
pub struct Edges {
    tracker: Tracker,
    /// The time of the last reading, and what had been played then.
    last: Option<(f64, f64)>,
    has_stood: bool,
    /// No move before this much has been played is watched for.
    rests_until: f64,
}

impl Default for Edges {
    fn default() -> Self {
        Self {
            tracker: Tracker::new(),
            last: None,
            has_stood: false,
            rests_until: 0.0,
        }
    }
}

impl Edges {
    /// Takes in that the card reported so many seconds as `played` at `time`.
    pub fn note(&mut self, time: f64, played: f64) {
        let Some((before, played_before)) = self.last.replace((time, played)) else {
            return;
        };
        let had_stood = std::mem::replace(&mut self.has_stood, played == played_before);
        let width = time - before;
        if had_stood && played - played_before > 2.0 * width {
            self.tracker.update(time - width / 2.0, played, width);
            if played >= self.rests_until {
                let rest = REST * f64::from(self.tracker.readings());
                self.rests_until = played + rest.min(LONGEST_REST);
            }
        }
    }

    pub fn estimate(&self) -> Option<Estimate> {
        (self.tracker.readings() >= SETTLING_READINGS).then(|| self.tracker.estimate())
    }

    /// After how long another reading is wanted, from a card that moves by `step` at a time.
    pub fn pause(&self, step: f64) -> f64 {
        let Some(((now, played), estimate)) = self.last.zip(self.estimate()) else {
            return CLOSE;
        };
        let steps = ((self.rests_until - played) / step).ceil().max(1.0);
        let until = estimate.line.when(played + steps * step) - now;
        // A move may come early by as much as the estimate is unsure.
        let unsure = 3.0 * estimate.uncertainty;
        (APPROACH * (until.abs() - unsure)).max(CLOSE)
    }
}
