//! Fourier transforms of real signals.

use std::sync::Arc;

use realfft::num_complex::Complex32;
use realfft::{ComplexToReal, RealFftPlanner, RealToComplex};
use rustfft::{Fft, FftPlanner};

/// Up to this size a complex transform is the quickest way to a real one, being all vectors.
const SMALL: usize = 1024;

/// Keeps FFT plans and their working memory from one use to the next. Sizes are powers of two.
#[derive(Default)]
pub struct Planner {
    /// Each by the logarithm of the size.
    complex: Vec<Option<Arc<dyn Fft<f32>>>>,
    forward: Vec<Option<Arc<dyn RealToComplex<f32>>>>,
    inverse: Vec<Option<Arc<dyn ComplexToReal<f32>>>>,
    reals: Vec<f32>,
    values: Vec<Complex32>,
    scratch: Vec<Complex32>,
}

fn plan<T>(plans: &mut Vec<Option<T>>, size: usize, make: impl FnOnce() -> T) -> &T {
    assert!(size.is_power_of_two());
    let index = size.ilog2() as usize;
    if plans.len() <= index {
        plans.resize_with(index + 1, || None);
    }
    plans[index].get_or_insert_with(make)
}

/// Fills `buffer` with `values`, and then with zeros up to `size`.
fn fill<T: Clone + Default>(buffer: &mut Vec<T>, values: impl Iterator<Item = T>, size: usize) {
    buffer.clear();
    buffer.extend(values);
    buffer.resize(size, T::default());
}

fn at_least(scratch: &mut Vec<Complex32>, length: usize) -> &mut [Complex32] {
    scratch.resize(scratch.len().max(length), Complex32::ZERO);
    &mut scratch[..length]
}

impl Planner {
    pub fn new() -> Self {
        Self::default()
    }

    /// The forward transform of `values`, padded with zeros to `size`.
    fn complex(
        &mut self,
        values: impl Iterator<Item = Complex32>,
        size: usize,
    ) -> &mut [Complex32] {
        let fft = plan(&mut self.complex, size, || {
            FftPlanner::new().plan_fft_forward(size)
        });
        fill(&mut self.values, values, size);
        let scratch = at_least(&mut self.scratch, fft.get_inplace_scratch_len());
        fft.process_with_scratch(&mut self.values, scratch);
        &mut self.values
    }

    /// The complex conjugate of the analytic signal with these lowest bins.
    fn mirrored_analytic(&mut self, bins: &[Complex32], size: usize) -> &[Complex32] {
        let rest = bins[..bins.len().min(size / 2)]
            .get(1..)
            .unwrap_or_default();
        let values = std::iter::once(Complex32::ZERO).chain(rest.iter().map(Complex32::conj));
        self.complex(values, size)
    }
}

/// The sum of the bins' squared sizes.
pub fn power(bins: &[Complex32]) -> f32 {
    // Separate sums let the compiler use vectors.
    let (groups, rest) = bins.as_chunks::<4>();
    let sums = groups.iter().fold([[0.0; 2]; 4], |sums, group| {
        std::array::from_fn(|n| {
            let Complex32 { re, im } = group[n];
            [sums[n][0] + re * re, sums[n][1] + im * im]
        })
    });
    let rest = rest.iter().map(Complex32::norm_sqr);
    sums.into_iter().flatten().chain(rest).sum()
}

/// The spectrum of `samples`, padded with silence to `size`.
pub fn transform(samples: &[f32], size: usize, planner: &mut Planner) -> Vec<Complex32> {
    assert!(samples.len() <= size);
    lowest_bins(samples.iter().copied(), size, size / 2 + 1, planner).to_vec()
}

/// The first `count` bins of that spectrum.
pub fn lowest_bins(
    samples: impl Iterator<Item = f32>,
    size: usize,
    count: usize,
    planner: &mut Planner,
) -> &mut [Complex32] {
    if size <= SMALL {
        return &mut planner.complex(samples.map(Complex32::from), size)[..count];
    }
    let make = || RealFftPlanner::new().plan_fft_forward(size);
    let fft = plan(&mut planner.forward, size, make);
    fill(&mut planner.reals, samples, size);
    let bins = at_least(&mut planner.values, size / 2 + 1);
    let scratch = at_least(&mut planner.scratch, fft.get_scratch_len());
    fft.process_with_scratch(&mut planner.reals, bins, scratch)
        .expect("the buffers have the plan's sizes");
    &mut bins[..count]
}

/// The real part of the sum of these lowest bins, DC aside, at each of `size` samples.
pub fn synthesise(
    bins: impl IntoIterator<Item = Complex32>,
    size: usize,
    planner: &mut Planner,
) -> Vec<f32> {
    let make = || RealFftPlanner::new().plan_fft_inverse(size);
    let fft = plan(&mut planner.inverse, size, make);
    let halves = bins.into_iter().take(size / 2).map(|bin| bin * 0.5);
    fill(&mut planner.values, halves, size / 2 + 1);
    planner.values[0] = Complex32::ZERO;
    let mut output = fft.make_output_vec();
    let scratch = at_least(&mut planner.scratch, fft.get_scratch_len());
    // The only other failure is a complex first or last bin, and both are zero.
    fft.process_with_scratch(&mut planner.values, &mut output, scratch)
        .expect("the buffers have the plan's sizes");
    output
}

/// The real part and the magnitude of the analytic signal with these lowest bins.
///
/// They are given for `length` samples from `start`, which wraps around at `size`.
pub fn analytic(
    bins: &[Complex32],
    size: usize,
    start: isize,
    length: usize,
    planner: &mut Planner,
) -> [Vec<f32>; 2] {
    let values = planner.mirrored_analytic(bins, size);
    let (wrapped, first) = values.split_at(start.rem_euclid(size as isize) as usize);
    let first = &first[..length.min(first.len())];
    let mut real = Vec::with_capacity(length);
    let mut envelope = Vec::with_capacity(length);
    for part in [first, &wrapped[..length - first.len()]] {
        real.extend(part.iter().map(|value| value.re));
        envelope.extend(part.iter().map(|value| value.norm_sqr().sqrt()));
    }
    [real, envelope]
}

/// The magnitude alone, for the first `length` samples.
pub fn envelope(bins: &[Complex32], size: usize, length: usize, planner: &mut Planner) -> Vec<f32> {
    let values = &planner.mirrored_analytic(bins, size)[..length];
    values.iter().map(|value| value.norm_sqr().sqrt()).collect()
}
