//! Neighbouring bins that share a weight and a time, laid out so that vectors can work on them.

use std::f32::consts::PI;

use multiversion::multiversion;
use realfft::num_complex::Complex32;

/// Bins in a group: about 50 Hz.
pub const GROUP: usize = 16;

#[derive(Clone, Copy, Default)]
pub struct Group {
    pub real: [f32; GROUP],
    pub imaginary: [f32; GROUP],
}

impl Group {
    pub fn split(bins: &[Complex32]) -> Vec<Self> {
        let split = |bins: &[Complex32; GROUP]| Self {
            real: bins.map(|bin| bin.re),
            imaginary: bins.map(|bin| bin.im),
        };
        bins.as_chunks().0.iter().map(split).collect()
    }

    #[inline(always)]
    pub fn bin(&self, index: usize) -> Complex32 {
        Complex32::new(self.real[index], self.imaginary[index])
    }

    #[inline(always)]
    pub fn from_fn(bin: impl Fn(usize) -> Complex32) -> Self {
        let mut group = Self::default();
        for index in 0..GROUP {
            Complex32 {
                re: group.real[index],
                im: group.imaginary[index],
            } = bin(index);
        }
        group
    }

    /// The real part of the sum of its bins times the conjugates of `other`'s.
    pub fn dot(&self, other: &Self) -> f32 {
        crate::dsp::dot(&self.real, &other.real)
            + crate::dsp::dot(&self.imaginary, &other.imaginary)
    }
}

/// The point `cycles` round the unit circle, to a few millionths. Unlike `cis`, it has no call or
/// branch to keep the compiler from using vectors.
#[inline(always)]
fn turned(cycles: f32) -> Complex32 {
    /// Adding this leaves no bit for a fraction.
    const WHOLE: f32 = 12_582_912.0;
    let half_angle = PI * (cycles - (cycles + WHOLE - WHOLE));
    let square = half_angle * half_angle;
    let series = |divisors: [f32; 5]| {
        (divisors.iter().rev()).fold(1.0, |rest, divisor| 1.0 - square * divisor.recip() * rest)
    };
    let half = Complex32::new(
        series([2.0, 12.0, 30.0, 56.0, 90.0]),
        series([6.0, 20.0, 42.0, 72.0, 110.0]) * half_angle,
    );
    half * half
}

/// Adds a frame's `groups` to `sums`, with each bin turned by `cycles` times its number times its
/// time. Each group has its own time in `times`, and the frame's `time` serves within a group.
#[multiversion(targets("x86_64+avx2+fma"))]
pub fn add_turned(sums: &mut [Group], groups: &[Group], cycles: f32, time: f32, times: &[f32]) {
    const MIDDLE: f32 = (GROUP - 1) as f32 / 2.0;
    let within = Group::from_fn(|bin| turned(cycles * time * (bin as f32 - MIDDLE)));
    let runs = sums.chunks_mut(GROUP).zip(groups.chunks(GROUP));
    for (run, ((sums, groups), times)) in runs.zip(times.chunks(GROUP)).enumerate() {
        let mut run_times = [0.0; GROUP];
        run_times[..times.len()].copy_from_slice(times);
        let first = (run * GROUP * GROUP) as f32 + MIDDLE;
        let phases =
            Group::from_fn(|n| turned(cycles * run_times[n] * (first + (n * GROUP) as f32)));
        for (n, (sum, group)) in std::iter::zip(sums, groups).enumerate() {
            let phase = phases.bin(n);
            *sum = Group::from_fn(|bin| sum.bin(bin) + group.bin(bin) * within.bin(bin) * phase);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quick_turn_equals_the_plain_one() {
        for cycles in (-3000..3000).map(|n| n as f32 * 0.0137) {
            let angle = std::f64::consts::TAU * f64::from(cycles);
            let plain = Complex32::new(angle.cos() as f32, angle.sin() as f32);
            assert!((turned(cycles) - plain).norm() < 5e-6, "{cycles}");
        }
    }
}
