//! Sums many hearings of one room, so that a faint direct sound rises out of the noise.
//!
//! The loud echoes show exactly how much later each hearing came than those before. The sum then
//! shows how far ahead of them the direct sound is.

use realfft::num_complex::Complex32;

use super::paths::Band;
use super::transfer::Transfer;
use super::{Arrival, lobe, response};
use crate::dsp::fft::{self, Planner};
use crate::dsp::{self, Vertex};

/// What is left of the sum after each new hearing.
const FORGETTING: f32 = 0.96;
/// Two hearings are of one room if they fit at one shift this much better than at any other.
const BEST_FIT: f32 = 1.5;
/// The fit must also be this many deviations of its noise.
const FIT_SIGMAS: f64 = 8.0;
/// Deviations by which it must be better than the best fit upside down.
const SIGN_SIGMAS: f64 = 4.0;
/// Seconds around the best shift that belong to it.
const FIT_WIDTH: f64 = 0.0007;
/// After this many hearings in a row that do not fit, something has been moved.
const MAX_MISFITS: u32 = 2;
/// The least that each half of the hearings must add to the strongest path.
const FAIR_SHARE: f64 = 0.15;

/// Which way up a sound came. Only signs with the same `basis` can be compared.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sign {
    pub positive: bool,
    pub basis: u32,
}

impl Sign {
    /// Against what is always positive.
    pub fn new(positive: bool) -> Self {
        Self { positive, basis: 0 }
    }
}

/// How the newest hearing lies against the sum.
#[derive(Clone, Copy, Debug)]
pub struct Fit {
    /// Samples by which it is later.
    shift: f64,
    sign: Sign,
    sign_is_clear: bool,
    /// Whether there was an earlier hearing that it fits.
    pub repeats: bool,
}

impl Fit {
    pub fn sign(&self) -> Option<Sign> {
        self.sign_is_clear.then_some(self.sign)
    }
}

/// The shift at which two hearings are most alike, with a negative height if one is inverted.
#[derive(Clone, Copy)]
pub struct Best {
    pub lobe: Vertex,
    sign_is_clear: bool,
    /// The hearing's size against the other's.
    pub gain: f64,
    /// Samples by which noise may have moved it.
    pub uncertainty: f64,
}

#[derive(Default)]
pub struct Average {
    /// Every other hearing goes into each. A path that only one has was a knock, or a jump in time.
    halves: Vec<Transfer>,
    hearings: usize,
    misfits: u32,
    /// How often the sum was begun.
    beginnings: u32,
}

impl Average {
    /// `None` if the hearing is unlike the ones before, and is left out.
    pub fn add(&mut self, mut hearing: Transfer, planner: &mut Planner) -> Option<Fit> {
        let best = self
            .sum()
            .and_then(|sum| best_fit(&hearing, &sum, BEST_FIT, planner));
        if best.is_none() {
            self.misfits += 1;
            if self.hearings > 1 && self.misfits <= MAX_MISFITS {
                return None;
            }
            *self = Self {
                beginnings: self.beginnings + 1,
                ..Self::default()
            };
        }
        let shift = best.map_or(0.0, |best| best.lobe.position);
        let sign = best.map_or(1.0, |best| best.lobe.height.signum());
        hearing.advance(shift, sign);
        match self.halves.get_mut(self.hearings % 2) {
            Some(half) => half.absorb(FORGETTING * FORGETTING, &hearing),
            None => self.halves.push(hearing),
        }
        self.hearings += 1;
        self.misfits = 0;
        Some(Fit {
            shift,
            sign: Sign {
                positive: sign > 0.0,
                basis: self.beginnings,
            },
            sign_is_clear: best.is_none_or(|best| best.sign_is_clear),
            repeats: best.is_some(),
        })
    }

    fn sum(&self) -> Option<Transfer> {
        Transfer::sum(self.halves.iter())
    }

    /// The first arrivals in the sum, at the lags of the hearing that gave `fit`.
    pub fn arrivals(&self, fit: &Fit, planner: &mut Planner) -> Vec<Arrival> {
        let Some(sum) = self.sum().filter(|_| fit.repeats) else {
            return Vec::new();
        };
        let paths = sum.paths(planner);
        let Some(top) = paths.strongest() else {
            return Vec::new();
        };
        let is_in_both_halves = |arrival: &Arrival| {
            self.halves.iter().all(|half| {
                let usual = paths.share_of(&half.cross, top.position as f64);
                usual > FAIR_SHARE && paths.share_of(&half.cross, arrival.centre) > 0.4 * usual
            })
        };
        let sign = if fit.sign.positive { 1.0 } else { -1.0 };
        (paths.arrivals().into_iter())
            .take_while(is_in_both_halves)
            .map(|arrival| Arrival {
                gain: sign * arrival.gain,
                ..arrival.later_by(fit.shift)
            })
            .collect()
    }
}

/// `None` unless `hearing` fits `sum` at one shift `margin` times better than at any other.
pub fn best_fit(
    hearing: &Transfer,
    sum: &Transfer,
    margin: f32,
    planner: &mut Planner,
) -> Option<Best> {
    let size = Transfer::size(sum.rate);
    let bins: Vec<Complex32> = (0..sum.cross.len())
        .map(|k| {
            let weight = (hearing.weight[k] + sum.weight[k]).max(f32::MIN_POSITIVE);
            hearing.cross[k] / weight * sum.cross[k].conj()
        })
        .collect();
    let reach = size / 4;
    let [real, envelope] = fft::analytic(&bins, size, -(reach as isize), 2 * reach, planner);
    let lag = (1..real.len() - 1).max_by(|&a, &b| real[a].abs().total_cmp(&real[b].abs()))?;

    let width = (FIT_WIDTH * f64::from(sum.rate)) as usize;
    let before = dsp::highest(&envelope[..lag.saturating_sub(width)]);
    let after = dsp::highest(envelope.get(lag + width..)?);
    let deviation = response::noise_deviation(&envelope);
    let height = real[lag].abs();
    (height > margin * before.max(after) && f64::from(height) > FIT_SIGMAS * deviation).then(|| {
        let mut start = Vertex::near(&real, lag);
        start.position -= reach as f64;
        let shortest_period = size as f64 / bins.len() as f64;
        let lobe = lobe::climb(&bins, size, start, shortest_period);
        let opposite = real[lag.saturating_sub(width)..lag + width].iter();
        let rival = opposite
            .map(|x| -x * real[lag].signum())
            .fold(0.0, f32::max);
        let same = |k: usize| {
            let share =
                hearing.weight[k] / (hearing.weight[k] + sum.weight[k]).max(f32::MIN_POSITIVE);
            f64::from(share * sum.cross[k].norm_sqr() / sum.weight[k].max(f32::MIN_POSITIVE))
        };
        Best {
            lobe,
            gain: lobe.height / (0..bins.len()).map(same).sum::<f64>(),
            uncertainty: deviation / lobe.height.abs() / Band::of(&bins, size).middle,
            sign_is_clear: lobe.height.abs() - f64::from(rival) > SIGN_SIGMAS * deviation,
        }
    })
}
