//! The numbers that the network clock runs by.

use crate::timing::time::Span;

pub struct Tuning {
    /// Two computers' crystals are within a few times this share of each other.
    pub skew_prior: f64,
    /// The variance that the skew gains each second. It covers crystals that warm up slowly.
    pub wander: f64,
    /// A crystal may be this much faster or slower after a sleep, because it has cooled down.
    pub skew_after_step: f64,
    /// The least noise of a reading, since timestamps have some on even the calmest network.
    pub least_noise: Span,

    /// The fewest exchanges whose quickest can stand for a floor.
    pub smallest_batch: u32,
    /// A longer batch would be more exact, but would notice a change of rate too late.
    pub longest_batch: Span,
    /// The exchanges that the first estimate is made from.
    pub first_exchanges: u32,
    /// The measure in use is given up once it has this many times the variance of the other.
    pub quantile_advantage: f64,
    /// The fewest and the most exchanges that this is judged by.
    pub choice_memory: [f64; 2],
    /// Quantiles depend on how busy and how deeply asleep the machines are. In a second, both
    /// may move together by about this much.
    pub quantile_wander: Span,
    /// For that reason, a smaller asymmetry between them than this is never kept.
    pub quantile_asymmetry: Span,

    /// Standard deviations from which a change counts as real.
    pub significance: f64,
    /// The same for a queue. It is lower, because ignoring one good reading costs little.
    pub queue_significance: f64,
    /// The same where a false alarm would not be put right: unequal floors, or a second queue.
    pub strong_significance: f64,
    /// A crystal's rate can change by this share within a batch. A larger fall is the network's.
    pub sudden_skew: f64,
    /// A delay that has been high for this long is a new floor. A download is usually over sooner.
    pub lasting: Span,
    /// A floor that is left within this long after the start, and for as long again, was wrong.
    pub first_impression: Span,
    /// A rate that has held for this long counts as established.
    pub settling: Span,
    /// A datagram that seems to arrive this long before it was sent shows that a clock has stepped.
    pub impossible: Span,
    /// It takes so many of those in a row, because a single timestamp may be wrong.
    pub impossible_run: u32,
    /// Standard deviations in the stated bound. The errors have longer tails than normal ones.
    pub bound_deviations: f64,

    /// The pause between requests until there is an estimate.
    pub first_pause: Span,
    /// The pause while the rate is being learnt, and during a round of calibration.
    pub learning_pause: Span,
    /// The shortest and the longest time for which the rate is learnt.
    pub learning: [Span; 2],
    /// Learning ends once the time a second ahead has a smaller standard deviation than this.
    pub learnt: Span,
    /// A network that leaves a larger standard deviation than this is asked as often as is allowed.
    pub restless: Span,
    /// The pause on such a network, and whenever something is about to happen.
    pub short_pause: Span,
    /// The pause on a calm network, with music and without.
    pub playing_pause: Span,
    pub silent_pause: Span,
}

pub const TUNING: Tuning = Tuning {
    skew_prior: 100e-6,
    wander: 6e-16,
    skew_after_step: 3e-6,
    least_noise: Span::from_nanos(700),

    smallest_batch: 12,
    longest_batch: Span::from_secs(12),
    first_exchanges: 48,
    quantile_advantage: 2.0,
    choice_memory: [300.0, 3000.0],
    quantile_wander: Span::from_micros(15),
    quantile_asymmetry: Span::from_millis(1),

    significance: 3.5,
    queue_significance: 2.5,
    strong_significance: 5.0,
    sudden_skew: 2e-6,
    lasting: Span::from_secs(70),
    first_impression: Span::from_secs(2),
    settling: Span::from_secs(45),
    impossible: Span::from_micros(500),
    impossible_run: 3,
    bound_deviations: 5.0,

    first_pause: Span::from_millis(5),
    learning_pause: Span::from_millis(10),
    learning: [Span::from_secs(3), Span::from_secs(15)],
    learnt: Span::from_micros(6),
    restless: Span::from_micros(3),
    short_pause: Span::from_millis(60),
    playing_pause: Span::from_millis(250),
    silent_pause: Span::from_millis(500),
};
