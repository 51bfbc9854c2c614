//! Follows one recording of a programme from piece to piece.

use super::group::{self, GROUP, Group};
use super::played::{Played, group_powers};
use crate::dsp::arrival::Arrival;
use crate::dsp::arrival::average::Average;
use crate::dsp::arrival::transfer::Transfer;
use crate::dsp::fft::Planner;
use crate::dsp::{Vertex, smoothed};

/// The fastest change of the delay that is followed: 600 ppm.
const MAX_SLOPE: f64 = 600e-6;
/// Slopes are tried this many cycles of the highest frequency apart, over the whole piece.
const SLOPE_STEP: f64 = 0.7;
/// A slope that differs from the last by more than `STEADY` must fit `BETTER`.
const STEADY: f64 = 50e-6;
const BETTER: f64 = 1.01;
/// A cable's slope that changes by more at once was taken from too little sound.
const LEAP: f64 = 150e-6;
/// Groups on either side over which the recording's overall gain is taken.
const GAIN_REACH: usize = 4;
/// The notes of one piece can give or hide a path of up to this share of the strongest.
const MAY_BE_FALSE: f64 = 0.9;

#[derive(Default)]
pub struct Follower {
    /// How fast the delay grew in the last piece.
    slope: Option<f64>,
    average: Average,
}

impl Follower {
    /// The first arrival of `played` in `heard`, then those that would be the first if the ones
    /// before were crosstalk. Empty when it is absent or in doubt. A faint one has a `confidence` of
    /// zero until several pieces have shown it.
    ///
    /// `heard` is as long as `played`. Positions are the delay in the middle of the piece, and the
    /// strongest path must be within 30 ms of zero.
    pub fn follow(
        &mut self,
        played: &Played,
        heard: &[f32],
        planner: &mut Planner,
    ) -> Vec<Arrival> {
        let products = Products::new(played, heard, planner);
        let slope = products.best_slope(self.slope);
        if slope.abs() > MAX_SLOPE {
            self.slope = None;
            return Vec::new();
        }
        let mut transfer = products.into_transfer(slope);
        let paths = transfer.paths(planner);
        let Some(top) = paths.strongest() else {
            self.slope = None;
            return Vec::new();
        };
        let mut arrivals = paths.arrivals();
        let by_cable = arrivals.first().is_some_and(Arrival::is_only_path);
        if by_cable && self.slope.is_some_and(|last| (slope - last).abs() > LEAP) {
            self.slope = None;
            return Vec::new();
        }
        let mut is_trusted = by_cable;
        if !by_cable {
            transfer.discount(&paths);
            transfer.advance(top.position as f64, 1.0);
            let fit = self.average.add(transfer, planner);
            is_trusted = fit.is_some_and(|fit| fit.repeats);
            let mut averaged =
                fit.map_or_else(Vec::new, |fit| self.average.arrivals(&fit, planner));
            // A lone path is only as exact as this piece's place in the sum, which was too unclear.
            averaged.retain(|arrival| !arrival.is_only_path());
            let origin = top.position as f64;
            for arrival in &mut arrivals {
                let is_faint = arrival.gain.abs() < MAY_BE_FALSE * f64::from(top.strength);
                let agrees = |other: &Arrival| other.later_by(origin).is_at(arrival, played.rate);
                if is_faint && !averaged.iter().any(agrees) {
                    arrival.confidence = 0.0;
                }
            }
            arrivals = Arrival::surer(arrivals, averaged, origin, played.rate);
        }
        self.slope = is_trusted.then_some(slope);
        arrivals
    }
}

/// The way from `played` to `heard` in the middle of the piece. If they `may_drift` against each
/// other, that is measured and taken out first.
pub fn transfer(
    played: &Played,
    heard: &[f32],
    may_drift: bool,
    planner: &mut Planner,
) -> Transfer {
    let products = Products::new(played, heard, planner);
    let slope = if may_drift {
        products.best_slope(None)
    } else {
        0.0
    };
    products.into_transfer(slope)
}

/// The whitened cross spectrum of each frame.
struct Products<'a> {
    played: &'a Played,
    frames: Vec<Vec<Group>>,
    weight: Vec<f32>,
}

impl<'a> Products<'a> {
    fn new(played: &'a Played, heard: &[f32], planner: &mut Planner) -> Self {
        let mut frames = played.frames_of(heard, planner);
        let powers: Vec<Vec<f32>> = frames.iter().map(|groups| group_powers(groups)).collect();
        let heard_total = totals(powers.iter());
        let played_total = totals(played.frames.iter().map(|frame| &frame.powers));
        let gains: Vec<f32> = std::iter::zip(heard_total, played_total)
            .map(|(heard, played)| heard / played.max(f32::MIN_POSITIVE))
            .collect();
        let mut weight = vec![0.0; Transfer::bins(played.rate)];
        for ((groups, powers), frame) in frames.iter_mut().zip(&powers).zip(&played.frames) {
            if is_mute(powers, &frame.powers, &gains) {
                groups.fill(Group::default());
                continue;
            }
            for (group, (power, gain)) in std::iter::zip(powers, &gains).enumerate() {
                // The noise is mostly reverberation, which grows with the sound. The second term
                // keeps a dropout in the recording from counting as very exact.
                let noise = power + 0.2 * gain * frame.powers[group];
                let trust = if noise > 1e-20 { noise.recip() } else { 0.0 };
                let own = &frame.groups[group];
                let heard = groups[group];
                groups[group] = Group::from_fn(|bin| heard.bin(bin) * own.bin(bin).conj() * trust);
                for (bin, weight) in weight[group * GROUP..][..GROUP].iter_mut().enumerate() {
                    *weight += own.bin(bin).norm_sqr() * trust;
                }
            }
        }
        Self {
            played,
            frames,
            weight,
        }
    }

    /// The sum over the frames, if the delay grows by `slope` samples with each sample.
    fn sum(&self, slope: f64) -> Vec<Group> {
        let cycles = slope as f32 / Transfer::size(self.played.rate) as f32;
        let mut sums = vec![Group::default(); self.weight.len() / GROUP];
        for (groups, frame) in std::iter::zip(&self.frames, &self.played.frames) {
            group::add_turned(&mut sums, groups, cycles, frame.time, &frame.times);
        }
        sums
    }

    fn into_transfer(self, slope: f64) -> Transfer {
        Transfer {
            rate: self.played.rate,
            from_music: true,
            cross: (self.sum(slope).iter())
                .flat_map(|group| (0..GROUP).map(|bin| group.bin(bin)))
                .collect(),
            weight: self.weight,
        }
    }

    /// How well the frames agree at `slope`.
    fn agreement(&self, slope: f64) -> f32 {
        let mut totals = [0.0; GROUP];
        for (sum, weights) in std::iter::zip(self.sum(slope), self.weight.as_chunks::<GROUP>().0) {
            for (bin, total) in totals.iter_mut().enumerate() {
                *total += sum.bin(bin).norm_sqr() / (weights[bin] + f32::MIN_POSITIVE);
            }
        }
        totals.iter().sum()
    }

    /// The slope at which the frames agree best, sought uphill from the `last` one if there is one.
    fn best_slope(&self, last: Option<f64>) -> f64 {
        let shortest_period = Transfer::size(self.played.rate) as f64 / self.weight.len() as f64;
        let step = SLOPE_STEP * shortest_period / self.played.length() as f64;
        let mut slope = last.unwrap_or_else(|| {
            let steps = (MAX_SLOPE / step) as i32;
            let tried = (-steps..=steps).map(|n| f64::from(n) * step);
            let best = tried
                .map(|slope| (slope, self.agreement(slope)))
                .max_by(|a, b| a.1.total_cmp(&b.1));
            best.map_or(0.0, |(slope, _)| slope)
        });
        let mut near = [slope - step, slope, slope + step].map(|slope| self.agreement(slope));
        // The walk cannot turn round, so it ends at a top or at the limit.
        loop {
            let [below, here, above] = near;
            if below > here.max(above) && slope > -MAX_SLOPE {
                slope -= step;
                near = [self.agreement(slope - step), below, here];
            } else if above > here && slope < MAX_SLOPE {
                slope += step;
                near = [here, above, self.agreement(slope + step)];
            } else {
                let top = Vertex::near(&near, 1);
                let best = slope + step * (top.position - 1.0);
                let usual = last.unwrap_or(0.0);
                // One short sound fits any slope, and would then be placed wrongly.
                let is_unfounded = (best - usual).abs() > STEADY
                    && top.height < BETTER * f64::from(self.agreement(usual));
                return if is_unfounded { usual } else { best };
            }
        }
    }
}

/// Whether a frame of the recording has far less than was played, at most frequencies.
fn is_mute(heard: &[f32], played: &[f32], gains: &[f32]) -> bool {
    const FAR_LESS: f32 = 0.1;
    let groups = std::iter::zip(heard, played).zip(gains);
    let lacking = groups.filter(|((heard, played), gain)| **heard <= FAR_LESS * *gain * *played);
    2 * lacking.count() > heard.len()
}

/// Each group's power over all frames, smoothed.
fn totals<'a>(frames: impl Iterator<Item = &'a Vec<f32>>) -> Vec<f32> {
    let mut totals = Vec::new();
    for powers in frames {
        totals.resize(powers.len(), 0.0);
        std::iter::zip(&mut totals, powers).for_each(|(total, power)| *total += power);
    }
    smoothed(&totals, GAIN_REACH)
}
