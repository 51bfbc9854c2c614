//! Remembers how the other speakers sounded after a calibration, and notices when one has slipped.

use super::Company;
use crate::dsp::arrival::change::Change;
use crate::dsp::arrival::transfer::Transfer;
use crate::dsp::fft::Planner;

/// Sightings that are passed over while new corrections take effect, and that are learnt after that.
const SETTLING: usize = 2;
const LEARNT: usize = 14;
/// Sightings that are compared at a time.
const BLOCK: usize = 4;
/// By how many the blocks with one shift must outnumber those without. That is longer than a speaker with a microphone takes to cancel
/// a change of its own.
const LASTING: u32 = 4;
/// Seconds by which they may differ.
const AGREEMENT: f64 = 100e-6;

#[derive(Default)]
pub struct Scene {
    /// As in the brief.
    pub number: u32,
    sightings: usize,
    /// Every other sighting goes into each.
    learnt: Vec<Transfer>,
    block: Vec<Transfer>,
    /// The last shift that was seen, in seconds, and the score of the blocks for it.
    shift: f64,
    score: u32,
    /// The shift that has lasted.
    pub slip: Option<f64>,
}

impl Scene {
    pub fn new(number: u32) -> Self {
        Self {
            number,
            ..Self::default()
        }
    }

    pub fn add(&mut self, transfer: &Transfer, company: Company, planner: &mut Planner) {
        self.sightings += 1;
        if self.sightings <= SETTLING {
            return;
        }
        if self.sightings <= SETTLING + LEARNT {
            match self.learnt.get_mut((self.sightings - SETTLING - 1) % 2) {
                Some(half) => half.absorb(1.0, transfer),
                None => self.learnt.push(transfer.clone()),
            }
            return;
        }
        self.block.push(transfer.clone());
        let Some(block) = Transfer::sum(self.block.iter()).filter(|_| self.block.len() == BLOCK)
        else {
            return;
        };
        self.block.clear();
        let change = Change::between([&self.learnt[0], &self.learnt[1]], &block, planner);
        self.judge(match company {
            Company::Alone => None,
            Company::Apart => change.shift(),
            Company::Merged => change.shift().or_else(|| change.split()),
        });
    }

    fn judge(&mut self, shift: Option<f64>) {
        match shift {
            Some(new) if self.score == 0 || (new - self.shift).abs() < AGREEMENT => {
                self.shift = new;
                self.score = (self.score + 1).min(2 * LASTING);
            }
            _ => self.score = self.score.saturating_sub(1),
        }
        match self.score {
            0 => self.slip = None,
            LASTING.. => self.slip = self.slip.or(shift),
            _ => {}
        }
    }
}
