//! Chooses whether a link's time is told by its floors or by a low quantile of its delays.
//!
//! The floors are safer, because they do not depend on how busy each direction is. But some links
//! release datagrams on the ticks of a timer, and let only a few through early. Their floor is then
//! seldom seen, while the first tick is sharp.

use super::floor::Readings;
use super::tuning::TUNING;

/// One odd batch must not decide, so the logarithm of its ratio counts only within these limits.
const LIMITS: [f64; 2] = [-2.0, 4.0];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Measure {
    #[default]
    Floor,
    Quantile,
}

impl Measure {
    pub const BOTH: [Self; 2] = [Self::Floor, Self::Quantile];
}

#[derive(Clone, Debug, Default)]
pub struct Choice {
    pub measure: Measure,
    /// The mean logarithm of the floors' variance over the quantiles'.
    advantage: f64,
    /// How many exchanges that mean stands for.
    weight: f64,
}

impl Choice {
    /// Takes in both directions of a batch of `count` exchanges.
    pub fn note(&mut self, batch: &[Readings; 2], count: u32) {
        let sum = |variance: fn(&Readings) -> f64| batch.iter().map(variance).sum::<f64>();
        let floors = sum(|own| own.floor.variance + own.stray.powi(2));
        // Their wander counts against the quantiles, so a calm link keeps to its floors.
        let ratio =
            floors / sum(|own| own.quantile.variance + TUNING.quantile_wander.seconds().powi(2));
        let [least, most] = TUNING.choice_memory;
        let count = f64::from(count);
        self.weight = (self.weight + count).min(most).max(count);
        let advantage = ratio.ln().clamp(LIMITS[0], LIMITS[1]);
        self.advantage += (advantage - self.advantage) * count / self.weight;
        let needed = match self.measure {
            Measure::Floor => TUNING.quantile_advantage.ln(),
            Measure::Quantile => -TUNING.quantile_advantage.ln(),
        };
        self.measure = match self.advantage > needed && self.weight >= least {
            true => Measure::Quantile,
            false => Measure::Floor,
        };
    }
}
