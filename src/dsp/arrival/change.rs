//! Finds sound that has moved against the strongest path, between two hearings of one room.
//!
//! When several speakers play the same music, a microphone hears them as one response. If the part
//! `O` of it moves by `s`, the difference is `O(t − s) − O(t)`. That is like the earlier response
//! shifted by `s`, and unlike it in its old place by just as much. A change of volume, a speaker
//! that stops, or a person who walks by gives no such pair.

use realfft::num_complex::Complex32;

use super::transfer::Transfer;
use crate::dsp::fft::{self, Planner};
use crate::dsp::{Vertex, smooth_step, smoothed, stats};

/// Over this many hertz the strongest path is all that is left of a response.
const SMOOTH_HERTZ: f64 = 1200.0;
const WHITENING_HERTZ: f64 = 400.0;
/// The bass is left out up to here, since a room's modes ring for long.
const BASS_HERTZ: f64 = 800.0;
/// A bin with this share of the usual weight counts half.
const HALF_TRUSTED: f32 = 0.3;
/// How far the two sides of a pair may differ, as a factor.
const ALIKE: f64 = 1.8;
/// Deviations by which a pair must stand out if it is the only sign, and if there is another. The
/// echoes of a room are like each other by chance, so even without noise a true one has under ten.
const SIGMAS_ALONE: f64 = 5.0;
const SIGMAS_WITH_OTHERS: f64 = 2.5;
const SIGMAS_UNLIKE: f64 = 3.5;
/// Seconds of shift that are looked through, and the least that is told from none there.
const REACH: f64 = 0.08;
const LEAST_SHIFT: f64 = 300e-6;
/// Seconds by which a given shift may be off.
const SLACK: f64 = 40e-6;

/// Each list is by shift, from minus to plus [`REACH`].
pub struct Change {
    /// The strongest path's size against what it was.
    pub level: f64,
    rate: f64,
    earlier: Vec<f32>,
    /// The difference between the hearings.
    difference: Curve,
    /// How like the earlier hearing it is, and how like itself.
    likeness: Curve,
    self_likeness: Curve,
}

struct Curve {
    values: Vec<f32>,
    deviation: f64,
}

impl Curve {
    fn new(values: Vec<f32>) -> Self {
        // Far out there is only noise, and less than where the room's echoes are.
        let near = &values[values.len() * 3 / 8..values.len() * 5 / 8];
        let deviation = stats::spread(&Vec::from_iter(near.iter().map(|&x| f64::from(x))));
        Self {
            deviation: deviation.unwrap_or(0.0),
            values,
        }
    }
}

/// A response in two parts, with each bin weighted by its trust.
struct Parts {
    strongest: Vec<Complex32>,
    /// All other paths, against the strongest. That takes out the volume, the tone controls and any
    /// small error in the alignment.
    others: Vec<Complex32>,
}

impl Parts {
    fn of(transfer: &Transfer, trust: &[f32]) -> Self {
        let reach = transfer.bins_in(SMOOTH_HERTZ / 2.0) as usize;
        let smooth = |values: Vec<f32>| smoothed(&smoothed(&values, reach), reach);
        let gain =
            |k: usize| transfer.cross[k] * (trust[k] / transfer.weight[k].max(f32::MIN_POSITIVE));
        let gains: Vec<Complex32> = (0..trust.len()).map(gain).collect();
        let real = smooth(gains.iter().map(|gain| gain.re).collect());
        let imaginary = smooth(gains.iter().map(|gain| gain.im).collect());
        let strongest =
            Vec::from_iter(std::iter::zip(real, imaginary).map(|(re, im)| Complex32::new(re, im)));
        let usual_trust = smooth(trust.to_vec());
        let rest = |k: usize| {
            let rest = gains[k] * usual_trust[k] / strongest[k] - trust[k];
            if rest.is_finite() {
                rest
            } else {
                Complex32::ZERO
            }
        };
        Self {
            others: (0..trust.len()).map(rest).collect(),
            strongest,
        }
    }
}

/// How much each bin should count, going by the least of the hearings' weights.
fn trust(transfers: [&Transfer; 3]) -> Vec<f32> {
    let count = transfers[0].weight.len();
    let bass = transfers[0].bins_in(BASS_HERTZ);
    let edges = |k: usize| {
        smooth_step(k as f64 / bass - 0.3) * smooth_step(4.0 * (count - k) as f64 / count as f64)
    };
    let mut trust = Vec::from_iter((0..count).map(|k| edges(k) as f32));
    for transfer in transfers {
        let mut weights = Vec::from_iter(transfer.weight.iter().step_by(8).map(|&w| f64::from(w)));
        let usual = stats::quantile(&mut weights, 0.8).unwrap_or(0.0) as f32;
        for (trust, weight) in std::iter::zip(&mut trust, &transfer.weight) {
            *trust *= weight / (weight + HALF_TRUSTED * usual + f32::MIN_POSITIVE);
        }
    }
    trust
}

/// A room has most of its echoes in the bass and middle, where they say least about time.
fn whiten(spectra: &mut [Vec<Complex32>; 3], trust: &[f32], reach: usize) {
    let power = |k: usize| spectra.iter().map(|bins| bins[k].norm_sqr()).sum();
    let powers = smoothed(&Vec::from_iter((0..trust.len()).map(power)), reach);
    let trusted = smoothed(&Vec::from_iter(trust.iter().map(|own| own * own)), reach);
    for bins in spectra {
        for (bin, (power, trusted)) in std::iter::zip(bins, std::iter::zip(&powers, &trusted)) {
            *bin *= (trusted.max(0.0) / power.max(1e-12)).sqrt();
        }
    }
}

impl Change {
    /// All have their strongest path at the same place near zero. The two halves of `before` must
    /// be from different stretches of audio, or their noise would be like itself.
    pub fn between(before: [&Transfer; 2], after: &Transfer, planner: &mut Planner) -> Self {
        let size = Transfer::size(after.rate);
        let rate = f64::from(after.rate);
        let trust = trust([before[0], before[1], after]);
        let [first, second, after] =
            [before[0], before[1], after].map(|own| Parts::of(own, &trust));
        let against_first = |own: &Parts| {
            let products =
                std::iter::zip(&own.strongest, &first.strongest).map(|(a, b)| (a * b.conj()).re);
            f64::from(products.sum::<f32>())
        };
        let level = against_first(&after) / against_first(&second);
        let mut others = [first, second, after].map(|own| own.others);
        whiten(
            &mut others,
            &trust,
            before[0].bins_in(WHITENING_HERTZ / 2.0) as usize,
        );
        let [first, second, after] = others;
        let reach = (REACH * rate) as usize;
        let mut curve = |bin: &dyn Fn(usize) -> Complex32| {
            let mut values = fft::synthesise((0..trust.len()).map(bin), size, planner);
            values.rotate_right(reach);
            values.truncate(2 * reach + 1);
            values
        };
        let from_first = |k: usize| after[k] - first[k];
        let from_second = |k: usize| after[k] - second[k];
        Self {
            level,
            rate,
            earlier: curve(&|k| first[k] + second[k]),
            difference: Curve::new(curve(&|k| from_first(k) + from_second(k))),
            likeness: Curve::new(curve(&|k| {
                from_first(k) * second[k].conj() + from_second(k) * first[k].conj()
            })),
            self_likeness: Curve::new(curve(&|k| from_first(k) * from_second(k).conj() * 2.0)),
        }
    }

    fn zero(&self) -> usize {
        self.earlier.len() / 2
    }

    fn seconds(&self, values: &[f32], index: usize) -> f64 {
        (Vertex::near(values, index).position - self.zero() as f64) / self.rate
    }

    /// Those of the shifts from `least` to `most` seconds that the lists have.
    fn indices(&self, least: f64, most: f64) -> std::ops::Range<usize> {
        let index = |seconds: f64| {
            (self.zero() as f64 + seconds * self.rate).clamp(1.0, 2.0 * self.zero() as f64)
        };
        index(least).floor() as usize..index(most).ceil() as usize
    }

    /// Whether about as much has been gained at this shift as was lost in the old place.
    fn is_pair(&self, index: usize, sigmas: f64) -> bool {
        let Curve { values, deviation } = &self.likeness;
        let gained = Vertex::near(values, index).height;
        let lost = -f64::from(values[self.zero()]);
        gained > sigmas * deviation && (lost / ALIKE..lost * ALIKE).contains(&gained)
    }

    /// A part that has moved also makes the difference unlike itself at that shift. That shows more
    /// clearly, since the echoes that have stayed play no part in it, but it has no direction.
    fn is_unlike_itself(&self, index: usize) -> bool {
        let Curve { values, deviation } = &self.self_likeness;
        index.abs_diff(self.zero()) as f64 > LEAST_SHIFT * self.rate
            && -f64::from(values[index]) > SIGMAS_UNLIKE * deviation
    }

    fn has_all_signs(&self, index: usize) -> bool {
        /// A speaker's own echoes are never so unlike its direct sound, so turning it down does not count.
        const SHARE: f32 = 0.4;
        self.self_likeness.values[index] < SHARE * self.likeness.values[self.zero()]
            && self.is_unlike_itself(index)
            && self.is_pair(index, SIGMAS_WITH_OTHERS)
    }

    /// Whether other sound has moved by `shift` seconds. If that `is_likely` anyway, less is asked.
    pub fn has_moved_by(&self, shift: f64, is_likely: bool) -> bool {
        let near = self.indices(shift - SLACK, shift + SLACK);
        let values = &self.likeness.values;
        let best = near.max_by(|&a, &b| values[a].total_cmp(&values[b]));
        let has_moved = |index: usize| {
            let Curve { deviation, .. } = self.likeness;
            let [gained, lost] =
                [values[index], -values[self.zero()]].map(|own| f64::from(own) / deviation);
            let needed = if is_likely {
                SIGMAS_UNLIKE
            } else {
                1.5 * SIGMAS_ALONE
            };
            self.is_pair(index, SIGMAS_ALONE)
                || self.has_all_signs(index)
                || (shift.abs() > LEAST_SHIFT && gained > needed && lost > SIGMAS_WITH_OTHERS)
        };
        best.is_some_and(has_moved) || self.split().is_some_and(|own| (own - shift).abs() < SLACK)
    }

    /// By how many seconds other sound has moved, if that is from `least` to `most`.
    pub fn shift_within(&self, least: f64, most: f64) -> Option<f64> {
        let values = &self.likeness.values;
        let unlikeness = |index: usize| -self.self_likeness.values[index];
        let is_shift = |&index: &usize| {
            values[index] >= values[index - 1].max(values[index + 1]) && self.has_all_signs(index)
        };
        let evidence = |index: usize| unlikeness(index) + values[index];
        let best = (self.indices(least, most).filter(is_shift))
            .max_by(|&a, &b| evidence(a).total_cmp(&evidence(b)))?;
        Some(self.seconds(values, best))
    }

    pub fn shift(&self) -> Option<f64> {
        self.shift_within(-REACH, REACH)
    }

    /// Seconds from the strongest path to a new one that has split off from it. That is how a speaker
    /// shows that has moved, if its sound used to arrive together with the strongest.
    pub fn split(&self) -> Option<f64> {
        /// How many times the rest of the change it must be, unless its echoes have come along.
        const ALONE: f32 = 3.0;
        /// The share of it that may have been there before.
        const OLD: f32 = 0.3;
        let Curve { values, deviation } = &self.difference;
        let top =
            (1..values.len() - 1).max_by(|&a, &b| values[a].abs().total_cmp(&values[b].abs()))?;
        let width = (LEAST_SHIFT * self.rate) as usize;
        let elsewhere = values
            .iter()
            .enumerate()
            .filter(|(index, _)| index.abs_diff(top) > width);
        let rest = elsewhere.map(|(_, value)| value.abs()).fold(0.0, f32::max);
        let is_new = f64::from(values[top]) > 2.0 * SIGMAS_ALONE * deviation
            && self.earlier[top].abs() < OLD * values[top]
            && top.abs_diff(self.zero()) > width;
        let is_speaker = values[top] > ALONE * rest || self.is_unlike_itself(top);
        (is_new && is_speaker).then(|| self.seconds(values, top))
    }
}
