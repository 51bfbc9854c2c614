//! How much a short piece of one recording is like another recording, at every delay for seconds
//! around. It works on the bass and middle alone, at a low rate.

use std::ops::Range;

use once_cell::sync::Lazy;
use realfft::num_complex::Complex32;

use crate::dsp::fft::{self, Planner};
use crate::dsp::{self, smooth_step, stats};

/// Thin samples of delay that share one value: about 5 ms.
const CELL: usize = 32;
/// Cells by which the direct sound may be ahead of the strongest path, and echoes behind it.
const AHEAD: usize = 12;
const BEHIND: usize = 40;
/// The whitening takes its powers over this share of the rate: about 12 Hz.
const WHITENING_BANDS: usize = 512;
/// Mains hum and rumble lie below this share of the rate: about 150 Hz.
const RUMBLE: f64 = 0.025;
/// Another delay that fits this well, in power, leaves the answer open.
const RIVAL: f32 = 0.75;

/// For each band, a gain that leaves out the rumble and what the thinning has folded down.
static EDGES: Lazy<[f32; WHITENING_BANDS / 2]> = Lazy::new(|| {
    std::array::from_fn(|band| {
        let share = band as f64 / WHITENING_BANDS as f64;
        (smooth_step(share / RUMBLE - 0.5) * smooth_step((0.48 - share) / 0.06)) as f32
    })
});

/// Why a likeness gives no delay.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Doubt {
    /// No delay stands out.
    Faint,
    /// Several do: the programme repeats itself.
    Repeats,
}

/// The squared correlation coefficient, at its highest in each cell of delay.
#[derive(Clone)]
pub struct Likeness {
    cells: Vec<f32>,
}

/// A piece of a thinned recording, ready to be looked for within `reach` of its own place.
pub struct Piece {
    length: usize,
    reach: usize,
    bins: Vec<Complex32>,
    powers: Vec<f32>,
}

impl Piece {
    /// The shortest reach of `least` or more that can be searched.
    pub fn reach(least: usize) -> usize {
        least.next_multiple_of(CELL)
    }

    /// Only `known` of the samples were recorded.
    pub fn new(
        mut samples: Vec<f32>,
        known: Range<usize>,
        reach: usize,
        planner: &mut Planner,
    ) -> Self {
        let length = samples.len();
        if known.len() < length / 2 {
            samples.fill(0.0);
        }
        fade(&mut samples[known], length / 16);
        let bins = fft::transform(&samples, (length + 2 * reach).next_power_of_two(), planner);
        Self {
            length,
            reach,
            powers: band_powers(&bins),
            bins,
        }
    }

    /// `samples` start `reach` before the piece and end `reach` after it. Only `known` of them
    /// were recorded.
    pub fn seek(
        &self,
        mut samples: Vec<f32>,
        known: Range<usize>,
        planner: &mut Planner,
    ) -> Likeness {
        let size = 2 * (self.bins.len() - 1);
        fade(&mut samples[known.clone()], self.length / 16);
        let mut bins = fft::transform(&samples, size, planner);
        let gains = whitening(&self.powers, &band_powers(&bins));
        let band = size / WHITENING_BANDS;
        let own_energy: f32 = std::iter::zip(&gains, &self.powers)
            .map(|(gain, power)| gain * gain * power)
            .sum();
        let mut products = Vec::with_capacity(bins.len());
        for ((bins, own), gain) in bins.chunks_mut(band).zip(self.bins.chunks(band)).zip(gains) {
            bins.iter_mut().for_each(|bin| *bin *= gain);
            products.extend(std::iter::zip(&*bins, own).map(|(bin, own)| bin * own.conj() * gain));
        }
        let white = fft::synthesise(bins, size, planner);
        let energies = dsp::running_sums(white.chunks(CELL).map(dsp::energy));
        let envelope = fft::envelope(&products, size, 2 * self.reach, planner);

        let covered = self.length.div_ceil(CELL);
        // Silence is like nothing, whatever its rounding errors resemble.
        let least = 1e-4 * energies[energies.len() - 1] * self.length as f64 / size as f64;
        let cells = (envelope.chunks(CELL).enumerate())
            .map(|(cell, near)| {
                let middle = cell * CELL + self.length / 2;
                let energy = energies[(cell + covered).min(energies.len() - 1)] - energies[cell];
                let scale = f64::from(own_energy) * (energy + least) * 2.0 / size as f64;
                let likeness = f64::from(dsp::highest(near)).powi(2) / scale;
                let counts = known.contains(&middle) && likeness.is_finite();
                if counts { likeness as f32 } else { 0.0 }
            })
            .collect();
        Likeness { cells }
    }
}

/// Takes out the mean and fades both ends, so that cutting adds no click.
fn fade(samples: &mut [f32], length: usize) {
    let mean = dsp::sum(samples) / samples.len() as f32;
    samples.iter_mut().for_each(|sample| *sample -= mean);
    dsp::fade_ends(samples, length);
}

fn band_powers(bins: &[Complex32]) -> Vec<f32> {
    let band = 2 * (bins.len() - 1) / WHITENING_BANDS;
    bins.chunks_exact(band).map(fft::power).collect()
}

/// For each band, the gain that leaves both recordings about equally white.
fn whitening(first: &[f32], second: &[f32]) -> Vec<f32> {
    let sizes: Vec<f32> = std::iter::zip(first, second)
        .map(|(first, second)| first.sqrt() * second.sqrt())
        .collect();
    // Lower than this (−70 dB) there is only what the cut and the rounding have added.
    let floor = (1e-7 * dsp::highest(&sizes)).max(f32::MIN_POSITIVE);
    std::iter::zip(dsp::smoothed(&sizes, 1), &*EDGES)
        .map(|(size, edge)| edge / (size + floor).sqrt())
        .collect()
}

impl Likeness {
    /// Of several pieces together.
    pub fn sum<'a>(parts: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut cells = Vec::new();
        let mut counts = Vec::new();
        for part in parts {
            cells.resize(part.cells.len(), 0.0);
            counts.resize(part.cells.len(), 0.0);
            // A drifting delay may cross from one cell into the next.
            for ((cell, count), pair) in
                cells.iter_mut().zip(&mut counts).zip(part.cells.windows(2))
            {
                let likeness = pair[0].max(pair[1]);
                *cell += likeness;
                *count += f32::from(likeness > 0.0);
            }
        }
        // Near an end of the recording, some delays were tried with fewer pieces.
        let least = (dsp::highest(&counts) / 3.0).max(1.0);
        std::iter::zip(&mut cells, counts).for_each(|(cell, count)| *cell /= count.max(least));
        Self { cells }
    }

    /// Each cell less what chance gives, and the most that chance adds to that.
    fn above_chance(&self) -> (Vec<f32>, f32) {
        let known = self.cells.iter().filter(|&&cell| cell > 0.0);
        let mut known: Vec<f64> = known.map(|&cell| cell.into()).collect();
        let usual = stats::median(&mut known).unwrap_or(0.0) as f32;
        let luck = 5.0 * stats::spread(&known).unwrap_or(0.0) as f32;
        let cells = self.cells.iter().map(|cell| (cell - usual).max(0.0));
        (cells.collect(), luck)
    }

    fn cell_of(&self, delay: i64) -> usize {
        let cell = delay.div_euclid(CELL as i64) - 1 + self.cells.len() as i64 / 2;
        cell.clamp(0, self.cells.len() as i64 - 1) as usize
    }

    /// The one delay that fits, in thin samples. `own` is the pieces' likeness to their own recording.
    pub fn delay(&self, own: &Self) -> Result<i64, Doubt> {
        self.delay_given(&own.above_chance().0)
    }

    fn delay_given(&self, own: &[f32]) -> Result<i64, Doubt> {
        let (cells, luck) = self.above_chance();
        let top = dsp::highest(&cells);
        let best = cells.iter().position(|&cell| cell == top);
        let best = best.filter(|_| top > 1.5 * luck).ok_or(Doubt::Faint)?;
        let own_top = dsp::highest(own);
        // A beat that comes again fits too, but only as well as it does in the programme itself.
        // If it fits better, the best delay is such a repeat and the true one is out of reach.
        let expected = |cell: usize| {
            let same = (cell + own.len() / 2).checked_sub(best)?;
            let near = own.get(same.saturating_sub(BEHIND)..(same + AHEAD).min(own.len()))?;
            Some(dsp::highest(near) / own_top).filter(|_| !near.is_empty())
        };
        let is_rival = |(cell, &likeness): (usize, &f32)| {
            let is_echo = (best.saturating_sub(AHEAD)..best + BEHIND).contains(&cell);
            let explained = || (1.5 * expected(cell).unwrap_or(1.0) + 0.1) * top + luck;
            !is_echo && likeness > 0.1 * top && (likeness > RIVAL * top || likeness > explained())
        };
        if cells.iter().enumerate().any(is_rival) {
            return Err(if top > 3.0 * luck {
                Doubt::Repeats
            } else {
                Doubt::Faint
            });
        }
        Ok((best as i64 + 1 - cells.len() as i64 / 2) * CELL as i64)
    }

    /// The delay that fits far better than any other, if nothing is known of the programme's repeats.
    pub fn clear_delay(&self) -> Option<i64> {
        let cells = vec![1.0; 2 * self.cells.len()];
        // Where every repeat is expected, only a rival that is nearly as good counts.
        self.delay_given(&cells).ok()
    }

    /// Whether `delay` may be only a repeat of the true one, which lay outside the recording. `own` is
    /// the pieces' likeness to their own recording.
    pub fn may_have_missed(&self, delay: i64, own: &Self) -> bool {
        const REPEAT: f32 = 0.5;
        let (cells, _) = own.above_chance();
        let least = REPEAT * dsp::highest(&cells);
        let lag = |cell: usize| (cell as i64 + 1 - cells.len() as i64 / 2) * CELL as i64;
        let is_apart = |lag: i64| lag.unsigned_abs() as usize > BEHIND * CELL;
        (cells.iter().enumerate())
            .filter(|(cell, likeness)| **likeness > least && is_apart(lag(*cell)))
            .any(|(cell, _)| !self.has_tried(delay - lag(cell)))
    }

    /// Whether `delay` lay within the recording.
    pub fn has_tried(&self, delay: i64) -> bool {
        let cell = self.cell_of(delay);
        self.cells[cell..].iter().take(2).any(|&cell| cell > 0.0)
    }

    /// Whether no other delay clearly fits better than `delay`.
    pub fn allows(&self, delay: i64) -> bool {
        let (cells, luck) = self.above_chance();
        let cell = self.cell_of(delay);
        let near = &cells[cell.saturating_sub(AHEAD)..(cell + AHEAD).min(cells.len())];
        dsp::highest(near) + luck >= 0.9 * dsp::highest(&cells)
    }
}
