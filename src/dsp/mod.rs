//! Signal processing. Nothing here knows of GStreamer, devices or the wall clock.

pub mod arrival;
pub mod baseline;
pub mod converter;
pub mod fft;
pub mod linear;
#[cfg(all(target_arch = "arm", target_abi = "eabihf"))]
pub mod neon;
pub mod pcm;
pub mod programme;
pub mod random;
pub mod signal;
pub mod sinc;
pub mod stats;

/// Metres a second, at 20 °C.
pub const SPEED_OF_SOUND: f64 = 343.0;

/// Whether a sample is a number of a size that audio can have.
pub fn is_sane(sample: f32) -> bool {
    sample.abs() < 1e4
}

/// Silence for a sample that is not, so that it does not spoil the seconds around it.
pub fn sane(sample: f32) -> f32 {
    if is_sane(sample) { sample } else { 0.0 }
}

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

pub fn sum(values: &[f32]) -> f32 {
    let (groups, rest) = values.as_chunks::<8>();
    let sums = (groups.iter()).fold([0.0; 8], |sums, group| {
        std::array::from_fn(|n| sums[n] + group[n])
    });
    sums.iter().chain(rest).sum()
}

pub fn dot(first: &[f32], second: &[f32]) -> f32 {
    let (groups, rest) = first.as_chunks::<8>();
    let (other_groups, other_rest) = second.as_chunks::<8>();
    let sums = std::iter::zip(groups, other_groups).fold([0.0; 8], |sums, (a, b)| {
        std::array::from_fn(|n| sums[n] + a[n] * b[n])
    });
    let products = std::iter::zip(rest, other_rest).map(|(a, b)| a * b);
    sums.into_iter().chain(products).sum()
}

/// Fades `length` samples in at the start and out at the end.
pub fn fade_ends(samples: &mut [f32], length: usize) {
    for n in 0..length.min(samples.len() / 2) {
        let progress = (n + 1) as f32 / (length + 1) as f32;
        let gain = progress * progress * (3.0 - 2.0 * progress);
        samples[n] *= gain;
        samples[samples.len() - 1 - n] *= gain;
    }
}

/// The largest of `values`, or zero.
#[inline]
pub fn highest(values: &[f32]) -> f32 {
    // Separate maxima, and a comparison in place of `f32::max`, let the compiler use vectors.
    let larger = |a: f32, b: f32| if b > a { b } else { a };
    let (groups, rest) = values.as_chunks::<8>();
    let tops = groups.iter().fold([0.0; 8], |tops, group| {
        std::array::from_fn(|n| larger(tops[n], group[n]))
    });
    tops.iter().chain(rest).copied().fold(0.0, larger)
}

/// The mean of the values within `reach` of each. At the ends there are fewer.
pub fn smoothed(values: &[f32], reach: usize) -> Vec<f32> {
    let sums = running_sums(values.iter().map(|&value| f64::from(value)));
    let at_an_end = |n: usize| {
        let near = n.saturating_sub(reach)..(n + reach + 1).min(values.len());
        ((sums[near.end] - sums[near.start]) / near.len() as f64) as f32
    };
    let width = 2 * reach + 1;
    let scale = (width as f64).recip();
    let within = std::iter::zip(&sums, sums.get(width..).unwrap_or_default());
    let mut means = Vec::with_capacity(values.len());
    means.extend((0..reach.min(values.len())).map(at_an_end));
    means.extend(within.map(|(before, after)| ((after - before) * scale) as f32));
    means.extend((means.len()..values.len()).map(at_an_end));
    means
}

/// The sum of the first `n` values, for each `n` from zero.
pub fn running_sums(values: impl ExactSizeIterator<Item = f64>) -> Vec<f64> {
    let mut sums = Vec::with_capacity(values.len() + 1);
    let mut sum = 0.0;
    sums.push(sum);
    sums.extend(values.map(|value| {
        sum += value;
        sum
    }));
    sums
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
    match progress {
        ..=0.0 => 0.0,
        1.0.. => 1.0,
        _ => 0.5 - 0.5 * (std::f64::consts::PI * progress).cos(),
    }
}
