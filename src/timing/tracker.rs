//! A Kalman filter for the offset and skew of a clock `y` against a clock `x`.
//!
//! The offset `y − x` grows by the skew, and the skew wanders as a random walk. A reading says
//! that `y`, plus normal noise of deviation σ, lies in an interval: a sound card that counts in
//! steps of a millisecond gives an interval that wide.
//!
//! With prediction μ, offset variance P and s² = P + σ², let `m` and `v` be the mean and variance of
//! the standard normal distribution cut to that interval, in units of `s` from μ. The update is
//!
//! ```text
//! state      += P· m / s
//! covariance −= P· P·ᵀ (1 − v) / s²        P· = the covariance's first column
//! ```
//!
//! which for a point is the usual one. In a wide interval only readings near an edge count, so the
//! error falls as 1/n and not as 1/√n. σ is learnt from how far predictions lie outside.
//!
//! Three checks handle what this model does not: a few wild readings in a row are a step, `m`
//! leaning to one side is a change of skew, and readings far smoother than σ mean it is stale.

use std::f64::consts::{FRAC_1_SQRT_2, TAU};

use super::line::{Estimate, Line};

/// Variance that the skew gains each second: 0.02 ppm/√s covers a crystal that warms up.
const WANDER: f64 = 4e-16;
/// Nothing is known of the skew but that it is within a few times this.
const SKEW_PRIOR: f64 = 3e-3;
const MAX_SKEW: f64 = 0.012;
const NOISE_PRIOR: f64 = 100e-6;
const NOISE_FLOOR: f64 = 100e-9;
/// Readings over which the noise and the lean are averaged.
const MEMORY: u32 = 128;
/// Readings before any can be called wild.
const LEARNING: u32 = 8;
const WILD_SIGMAS: f64 = 6.0;
const LEAN_SIGMAS: f64 = 5.0;
const WILD_RUN: usize = 4;
const SMOOTH_RUN: u32 = 12;

/// Fading sums of `m` and of `1 − v`.
#[derive(Clone, Copy, Debug, Default)]
struct Lean {
    sum: f64,
    information: f64,
}

#[derive(Clone, Debug, Default)]
pub struct Tracker {
    x: f64,
    offset: f64,
    skew: f64,
    offset_variance: f64,
    covariance: f64,
    skew_variance: f64,
    wander: f64,
    readings: u32,
    /// The mean square distance from prediction to interval.
    violation: f64,
    /// The latest run of wild readings, as errors.
    wild: [f64; WILD_RUN],
    wild_count: usize,
    lean: Lean,
    last_error: f64,
    smooth_count: u32,
    /// When the model last had to be doubted.
    last_upset: f64,
}

impl Tracker {
    pub fn new() -> Self {
        Self::expecting(NOISE_PRIOR, SKEW_PRIOR)
    }

    /// For readings with about this much noise, of a clock with up to about this skew.
    pub fn expecting(noise: f64, skew: f64) -> Self {
        Self {
            violation: noise * noise,
            skew_variance: skew * skew,
            wander: WANDER,
            ..Self::default()
        }
    }

    /// Holds that `y = x`, exactly, until readings prove otherwise.
    pub fn trusting() -> Self {
        Self {
            readings: 1,
            last_upset: f64::NEG_INFINITY,
            ..Self::default()
        }
    }

    /// Forgets the offset and keeps the skew: the clock was restarted, on the same crystal.
    pub fn restart(&mut self) {
        *self = Self {
            skew: self.skew,
            skew_variance: self.skew_variance + 1e-12,
            ..Self::new()
        };
    }

    pub fn readings(&self) -> u32 {
        self.readings
    }

    /// Seconds since the model had to be doubted; zero after a wild reading.
    pub fn calm_for(&self) -> f64 {
        if self.wild_count > 0 {
            0.0
        } else {
            self.x - self.last_upset
        }
    }

    pub fn estimate(&self) -> Estimate {
        Estimate {
            line: Line {
                x: self.x,
                y: self.x + self.offset,
                slope: 1.0 + self.skew,
            },
            uncertainty: self.offset_variance.sqrt(),
            slope_uncertainty: self.skew_variance.sqrt(),
        }
    }

    /// Takes in that at `x` the other clock was within `width / 2` of `y`, noise aside.
    pub fn update(&mut self, x: f64, y: f64, width: f64) {
        if self.readings == 0 {
            self.x = x;
            self.offset = y - x;
            self.last_upset = x;
            self.readings = 1;
            self.offset_variance = 4.0 * self.violation + variance_within(width);
            return;
        }
        if x <= self.x {
            return;
        }
        self.predict(x);
        self.readings = self.readings.saturating_add(1);
        let error = y - x - self.offset;
        let outside = (error.abs() - width / 2.0).max(0.0);
        let mut deviation = (self.offset_variance + self.noise(width).powi(2)).sqrt();
        let weight = 1.0 / f64::from(self.readings.min(MEMORY));

        if self.readings <= LEARNING {
            self.violation += weight * (outside.powi(2) - self.violation);
            deviation = (self.offset_variance + self.noise(width).powi(2)).sqrt();
        } else {
            self.violation += weight * (outside.min(4.0 * deviation).powi(2) - self.violation);
            if outside > WILD_SIGMAS * deviation {
                return self.note_wild(error, width);
            }
        }
        self.wild_count = 0;

        let (mean, information) = cut_normal(error / deviation, width / deviation);
        let offset_gain = self.offset_variance / deviation;
        let skew_gain = self.covariance / deviation;
        self.offset += offset_gain * mean;
        self.skew += skew_gain * mean;
        self.offset_variance -= offset_gain * offset_gain * information;
        self.covariance -= offset_gain * skew_gain * information;
        self.skew_variance = (self.skew_variance - skew_gain * skew_gain * information).max(0.0);

        if self.skew.abs() >= MAX_SKEW {
            // No crystal does that: the clock has stalled or raced, as a sound server does at first.
            *self = Self::new();
            return;
        }
        self.check_lean(mean, information, deviation);
        self.check_smoothness(error, width);
    }

    fn predict(&mut self, x: f64) {
        let dt = x - std::mem::replace(&mut self.x, x);
        self.offset += self.skew * dt;
        self.offset_variance +=
            dt * (2.0 * self.covariance + dt * (self.skew_variance + dt * self.wander / 3.0));
        self.covariance += dt * (self.skew_variance + dt * self.wander / 2.0);
        self.skew_variance += dt * self.wander;
    }

    /// σ. Around a wide interval, the mean square violation is 0.532 σ³ / width.
    fn noise(&self, width: f64) -> f64 {
        let around_wide = (self.violation * width / 0.532).cbrt();
        self.violation
            .sqrt()
            .max(around_wide)
            .max(NOISE_FLOOR + 0.02 * width)
    }

    fn note_wild(&mut self, error: f64, width: f64) {
        self.wild[self.wild_count] = error;
        self.wild_count += 1;
        if self.wild_count < WILD_RUN {
            return;
        }
        self.wild_count = 0;
        self.wild.sort_unstable_by(f64::total_cmp);
        let middle = (self.wild[1] + self.wild[2]) / 2.0;
        let scatter = self.wild[2] - self.wild[1];
        self.violation = self.violation.max((scatter - width).max(0.0).powi(2));
        if middle.abs() > scatter {
            self.offset += middle;
            // One step says nothing of the skew. Another soon after does.
            let suspect = if self.x - self.last_upset < 1.0 {
                middle
            } else {
                0.0
            };
            self.doubt(self.noise(width) + scatter + width, suspect);
        }
    }

    fn check_lean(&mut self, mean: f64, information: f64, deviation: f64) {
        let fade = 1.0 - 1.0 / f64::from(MEMORY);
        let sum = fade * self.lean.sum + mean;
        let total = fade * self.lean.information + information;
        self.lean = Lean {
            sum,
            information: total,
        };
        if sum.powi(2) > LEAN_SIGMAS.powi(2) * (total / 2.0 + 1.0) {
            let error = deviation * sum / total;
            self.doubt(error, error);
        }
    }

    fn check_smoothness(&mut self, error: f64, width: f64) {
        let noise = self.violation.sqrt();
        let change = (error - std::mem::replace(&mut self.last_error, error)).abs() + width;
        let smooth = 10.0 * change < noise && noise > 10.0 * NOISE_FLOOR;
        self.smooth_count = if smooth { self.smooth_count + 1 } else { 0 };
        if self.smooth_count == SMOOTH_RUN {
            self.violation = (noise / 10.0).powi(2);
            self.smooth_count = 0;
            self.doubt(error, error);
        }
    }

    /// Admits that the offset may be off by `step`, and the skew by what builds up to `drift`.
    fn doubt(&mut self, step: f64, drift: f64) {
        let span = (self.x - std::mem::replace(&mut self.last_upset, self.x)).clamp(0.02, 2.0);
        self.offset_variance += step * step;
        self.skew_variance += (drift / span).abs().min(SKEW_PRIOR).powi(2);
        self.lean = Lean::default();
        self.wander = WANDER;
    }
}

/// Of a value that is equally likely anywhere in an interval.
fn variance_within(width: f64) -> f64 {
    width * width / 12.0
}

/// The mean of the standard normal distribution cut to an interval, and one less its variance.
fn cut_normal(centre: f64, width: f64) -> (f64, f64) {
    if width < 1.0 {
        let information = 1.0 / (1.0 + variance_within(width));
        return (centre * information, information);
    }
    // Mirrored into the upper tail, where `erfc` keeps its precision.
    let low = (centre.abs() - width / 2.0).min(WILD_SIGMAS);
    let high = low + width;
    let density = |z: f64| (-0.5 * z * z).exp() / TAU.sqrt();
    let mass = 0.5 * (libm::erfc(low * FRAC_1_SQRT_2) - libm::erfc(high * FRAC_1_SQRT_2));
    let mean = (density(low) - density(high)) / mass;
    let information = mean * mean - (low * density(low) - high * density(high)) / mass;
    (mean.copysign(centre), information.clamp(0.0, 1.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cut_normal_has_its_textbook_moments() {
        let (mean, information) = cut_normal(-50.0, 100.0);
        assert!((mean + (2.0 / std::f64::consts::PI).sqrt()).abs() < 1e-9);
        assert!((information - 2.0 / std::f64::consts::PI).abs() < 1e-9);
        assert_eq!(cut_normal(1.5, 0.0), (1.5, 1.0));
    }

    #[test]
    fn a_trusting_tracker_stays_exact_until_the_readings_leave_their_width() {
        let mut tracker = Tracker::trusting();
        let truth = |x: f64| x + 100e-6 * (x - 10.0).max(0.0);
        for x in (1..6000).map(|n| f64::from(n) * 0.01) {
            tracker.update(x, truth(x), 2e-6);
            let error = tracker.estimate().line.at(x) - truth(x);
            assert!(
                error.abs() <= if x <= 10.0 { 0.0 } else { 30e-6 },
                "{error} at {x}"
            );
        }
        assert!((tracker.estimate().line.slope - 1.000_1).abs() < 1e-7);
    }
}
