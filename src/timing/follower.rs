//! Decides how fast to read audio so that a timing error goes away unheard.
//!
//! The loop is of second order and critically damped: acceleration = ω² error + 2 ω (wanted speed −
//! speed). Acceleration is what distorts (4 ppm/s puts a 1 kHz tone's residue at −100 dB), so ω is
//! low while the error is no more than noise, and rises when it is real.

use super::line::Uncertainty;

/// ω in radians a second.
const CALM: f64 = 1.0;
const HURRIED: f64 = 8.0;
/// Seconds over which haste fades.
const CALMING: f64 = 1.5;
/// The most that catching up changes the pitch: 3.5 cents.
const MAX_SLEW: f64 = 2e-3;
/// Seconds of error that never call for haste.
const NEGLIGIBLE: f64 = 4e-6;

#[derive(Clone, Copy, Debug)]
pub struct Follower {
    speed: f64,
    urgency: f64,
}

impl Follower {
    pub fn new(speed: f64) -> Self {
        Self {
            speed,
            urgency: CALM,
        }
    }

    /// The target was moved on purpose, so even a small error is real.
    pub fn hurry(&mut self) {
        self.urgency = 2.0 * HURRIED;
    }

    /// The speed for the next `span` seconds, when `error` seconds behind a target that moves at
    /// `wanted`.
    pub fn steer(&mut self, error: f64, wanted: f64, uncertainty: Uncertainty, span: f64) -> f64 {
        let significance = error.abs() / (3.0 * uncertainty.time + NEGLIGIBLE);
        // A young estimate moves about quickly, and must be kept up with.
        let youth = 2.0 * uncertainty.speed / (uncertainty.time + 1e-6);
        let calmer = self.urgency * (1.0 - span / CALMING);
        self.urgency = calmer.max(significance.min(2.0 * HURRIED)).max(CALM);
        let omega = self.urgency.max(youth).min(HURRIED);

        let goal = wanted + (0.5 * omega * error).clamp(-MAX_SLEW, MAX_SLEW);
        self.speed += (2.0 * omega * span).min(1.0) * (goal - self.speed);
        self.speed
    }
}
