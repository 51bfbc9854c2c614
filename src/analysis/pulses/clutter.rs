//! Remembers the sounds in the reference that were no test pulse.
//!
//! A lone syllable or drum beat looks like a pulse within its window. What came before gives it away.

use std::collections::VecDeque;

use super::search::Candidate;
use crate::analysis::layout::Layout;

/// Seconds for which a sound is remembered, and how many of them a test may have in that time.
const MEMORY: f64 = 3.0;
const MAX_KNOCKS: usize = 3;
/// A sound with this share of a pulse's power (−17 dB) counts.
pub const AUDIBLE: f32 = 0.02;
/// A new sound has this many times the power of the one that ended within so many seconds.
const RISE: f64 = 3.0;
const RINGING: f64 = 0.05;

struct Sound {
    /// Where its last part ends.
    block: u64,
    /// The power of its loudest part, and that which it has died down to.
    power: f64,
    tail: f64,
}

#[derive(Default)]
pub struct Clutter {
    sounds: VecDeque<Sound>,
}

fn blocks(layout: &Layout, seconds: f64) -> u64 {
    layout.frames(seconds) / layout.block
}

impl Clutter {
    /// Calls come in the order of the audio.
    pub fn note(&mut self, candidate: &Candidate, layout: &Layout) {
        const DYING: f64 = 0.7;
        let Candidate { power, .. } = *candidate;
        let start = candidate.blocks.start;
        let block = candidate.blocks.end;
        self.sounds
            .retain(|sound| start < sound.block + blocks(layout, MEMORY));
        let rings_on = |last: &&mut Sound| {
            start < last.block + blocks(layout, RINGING) && power < RISE * last.tail
        };
        match self.sounds.back_mut().filter(rings_on) {
            Some(last) => {
                last.block = block;
                last.power = power.max(last.power);
                last.tail = power.max(DYING * last.tail);
            }
            None => self.sounds.push_back(Sound {
                block,
                power,
                tail: power,
            }),
        }
    }

    /// Whether so many sounds came before `candidate` that it is a part of music or speech.
    pub fn surrounds(&self, candidate: &Candidate, layout: &Layout) -> bool {
        let counts = |sound: &&Sound| {
            candidate.blocks.start < sound.block + blocks(layout, MEMORY)
                && sound.power > f64::from(AUDIBLE) * candidate.power
        };
        self.sounds.iter().filter(counts).count() > MAX_KNOCKS
    }
}
