//! A round of blinks: who blinks when, and what a blink sounds like.

use serde::{Deserialize, Serialize};

use crate::dsp::{signal, smooth_step};
use crate::group::messages::is_time;
use crate::group::{MAX_DEVICES, MS, SECOND};
use crate::timing::seconds;

pub const BLINK_LENGTH: i64 = 300 * MS;
const BLINK_HERTZ: (f64, f64) = (500.0, 11_000.0);
/// The longest delay that a plan may give a blink.
pub const MAX_DELAY: i64 = 3 * SECOND;

/// The blink at a sampling rate. A low rate leaves out the end that it cannot hold.
pub fn blink_wave(rate: u32) -> Vec<f32> {
    let (from, to) = BLINK_HERTZ;
    let mut wave = signal::sweep(rate, from, to, seconds(BLINK_LENGTH));
    let length = wave.len() as f64;
    for (n, sample) in wave.iter_mut().enumerate() {
        let cycles_a_sample = (from + (to - from) * n as f64 / length) / f64::from(rate);
        *sample *= smooth_step((0.45 - cycles_a_sample) / 0.05) as f32;
    }
    wave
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
    pub fn reach(self) -> i64 {
        match self {
            // Two seconds in the speaker, and some in the air and the microphone.
            Self::Survey => 2300 * MS,
            Self::Quick | Self::Fine => 550 * MS,
        }
    }

    fn slot(self) -> i64 {
        match self {
            Self::Fine => 700 * MS,
            Self::Quick | Self::Survey => self.reach() + BLINK_LENGTH,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub round: u32,
    pub kind: Kind,
    pub start: i64,
    /// Each speaker's number, and the delay of its blinks.
    pub speakers: Vec<(u8, i64)>,
    pub level: f32,
    /// When the last blink has certainly been heard.
    pub end: i64,
}

#[derive(Clone, Copy, Debug)]
pub struct Blink {
    pub speaker: u8,
    pub slot: i64,
    /// When the speaker plays it, by its own idea of the group's time.
    pub time: i64,
}

impl Plan {
    /// `longest` is the largest latency that a speaker may have.
    pub fn new(
        round: u32,
        kind: Kind,
        start: i64,
        speakers: Vec<(u8, i64)>,
        level: f32,
        longest: i64,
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
            .map(|(&(speaker, delay), place)| {
                let slot = self.start + place * self.kind.slot();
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
            && (0..600 * SECOND).contains(&(self.end - self.start))
            && (0.0..=1.0).contains(&self.level)
            && self.speakers.len() <= MAX_DEVICES
            && self
                .speakers
                .iter()
                .all(|(_, delay)| (0..=MAX_DELAY).contains(delay))
    }
}
