//! A round of blinks: who blinks when, and what a blink sounds like.

use serde::{Deserialize, Serialize};

use super::limits::{MAX_DEVICES, is_time};
use crate::dsp::signal;
use crate::timing::{GroupTime, Span};

pub const BLINK_LENGTH: Span = Span::from_millis(300);
const BLINK_HERTZ: (f64, f64) = (500.0, 11_000.0);
/// The longest delay that a plan may give a blink.
pub const MAX_DELAY: Span = Span::from_secs(3);
const LONGEST_ROUND: Span = Span::from_secs(600);

/// The blink at a sampling rate. A low rate leaves out the end that it cannot hold.
pub fn blink_wave(rate: u32) -> Vec<f32> {
    let (from, to) = BLINK_HERTZ;
    signal::sweep_within_rate(rate, from, to, BLINK_LENGTH.seconds())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// Nothing is known, but latencies are hoped to be small.
    Quick,
    /// Each speaker has time for the largest latency, and blinks once.
    Survey,
    /// Each speaker is delayed by its correction so far, so all keep to their slots.
    Fine,
}

impl Kind {
    /// How long after its time a blink is listened for, where the latencies are unknown.
    pub fn reach(self) -> Span {
        match self {
            // Two seconds in the speaker, and some in the air and the microphone.
            Self::Survey => Span::from_millis(2300),
            Self::Quick | Self::Fine => Span::from_millis(550),
        }
    }

    fn slot(self) -> Span {
        match self {
            Self::Fine => Span::from_millis(700),
            Self::Quick | Self::Survey => self.reach() + BLINK_LENGTH,
        }
    }
}

/// A speaker's part in a round.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Turn {
    /// Its number in the calibration.
    pub speaker: u8,
    /// Of its blinks.
    pub delay: Span,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub round: u32,
    pub kind: Kind,
    pub start: GroupTime,
    pub speakers: Vec<Turn>,
    pub level: f32,
    /// When the last blink has certainly been heard.
    pub end: GroupTime,
}

#[derive(Clone, Copy, Debug)]
pub struct Blink {
    pub speaker: u8,
    pub slot: GroupTime,
    /// When the speaker plays it, by its own idea of the group's time.
    pub time: GroupTime,
}

impl Plan {
    /// `longest` is the largest latency that a speaker may have.
    pub fn new(
        round: u32,
        kind: Kind,
        start: GroupTime,
        speakers: Vec<Turn>,
        level: f32,
        longest: Span,
    ) -> Self {
        let mut plan = Self {
            round,
            kind,
            start,
            speakers,
            level,
            end: start,
        };
        plan.end = plan
            .blinks()
            .last()
            .map_or(start, |last| last.slot + longest + BLINK_LENGTH);
        plan
    }

    /// In order. Going down the list and back up again lets a microphone's crystal error cancel.
    pub fn blinks(&self) -> impl Iterator<Item = Blink> {
        let back = self
            .speakers
            .iter()
            .rev()
            .filter(|_| self.kind != Kind::Survey);
        self.speakers
            .iter()
            .chain(back)
            .zip(0..)
            .map(|(&Turn { speaker, delay }, place)| {
                let slot = self.start + self.kind.slot() * place;
                Blink {
                    speaker,
                    slot,
                    time: slot + delay,
                }
            })
    }

    pub fn is_sane(&self) -> bool {
        is_time(self.start)
            && is_time(self.end)
            && (Span::ZERO..LONGEST_ROUND).contains(&(self.end - self.start))
            && (0.0..=1.0).contains(&self.level)
            && self.speakers.len() <= MAX_DEVICES
            && self
                .speakers
                .iter()
                .all(|turn| (Span::ZERO..=MAX_DELAY).contains(&turn.delay))
    }
}
