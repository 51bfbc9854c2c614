//! Signal processing. Nothing here knows of GStreamer, devices or the wall clock.

pub mod arrival;
pub mod baseline;
pub mod converter;
pub mod linear;
pub mod random;
pub mod signal;
pub mod sinc;
pub mod stats;

/// Metres a second, at 20 °C.
pub const SPEED_OF_SOUND: f64 = 343.0;

/// The sum of the squared samples.
pub fn energy(samples: &[f32]) -> f64 {
    // Separate sums let the compiler use vectors.
    let (groups, rest) = samples.as_chunks::<4>();
    let square = |x: f32| f64::from(x).powi(2);
    let sums = groups.iter().fold([0.0; 4], |sums, group| {
        std::array::from_fn(|n| sums[n] + square(group[n]))
    });
    sums.into_iter()
        .chain(rest.iter().copied().map(square))
        .sum()
}

/// Rises smoothly from 0 to 1 as `progress` does, and stays there outside that range.
pub fn smooth_step(progress: f64) -> f64 {
    0.5 - 0.5 * (std::f64::consts::PI * progress.clamp(0.0, 1.0)).cos()
}
