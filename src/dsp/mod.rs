//! Signal processing. Nothing here knows of GStreamer, devices or the wall clock.

pub mod arrival;
pub mod baseline;
pub mod converter;
pub mod fft;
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

/// The largest of `values`, or zero.
pub fn highest(values: &[f32]) -> f32 {
    // Separate maxima, and a comparison in place of `f32::max`, let the compiler use vectors.
    let larger = |a: f32, b: f32| if b > a { b } else { a };
    let (groups, rest) = values.as_chunks::<8>();
    let tops = groups.iter().fold([0.0; 8], |tops, group| {
        std::array::from_fn(|n| larger(tops[n], group[n]))
    });
    tops.iter().chain(rest).copied().fold(0.0, larger)
}

/// The top or bottom of the parabola through three samples.
#[derive(Clone, Copy, Debug)]
pub struct Vertex {
    pub position: f64,
    pub height: f64,
}

impl Vertex {
    /// Around `values[index]`, which must have a neighbour on both sides.
    pub fn near(values: &[f32], index: usize) -> Self {
        let [before, at, after] = [index - 1, index, index + 1].map(|n| f64::from(values[n]));
        let bend = 2.0 * at - before - after;
        let offset = if bend == 0.0 {
            0.0
        } else {
            (0.5 * (after - before) / bend).clamp(-1.0, 1.0)
        };
        Self {
            position: index as f64 + offset,
            height: at + 0.25 * (after - before) * offset,
        }
    }
}

/// Rises smoothly from 0 to 1 as `progress` does, and stays there outside that range.
pub fn smooth_step(progress: f64) -> f64 {
    0.5 - 0.5 * (std::f64::consts::PI * progress.clamp(0.0, 1.0)).cos()
}
