//! Fourier transforms of real signals.

use realfft::RealFftPlanner;
use realfft::num_complex::Complex32;

/// Keeps FFT plans from one use to the next.
pub type Planner = RealFftPlanner<f32>;

/// The spectrum of `samples`, padded with silence to `size`.
pub fn transform(samples: &[f32], size: usize, planner: &mut Planner) -> Vec<Complex32> {
    let fft = planner.plan_fft_forward(size);
    let mut input = fft.make_input_vec();
    input[..samples.len()].copy_from_slice(samples);
    let mut bins = fft.make_output_vec();
    fft.process(&mut input, &mut bins)
        .expect("the plan made both buffers");
    bins
}

/// The real part of the sum of these lowest bins, DC aside, at each of `size` samples.
pub fn synthesise(
    bins: impl IntoIterator<Item = Complex32>,
    size: usize,
    planner: &mut Planner,
) -> Vec<f32> {
    let fft = planner.plan_fft_inverse(size);
    let mut input = fft.make_input_vec();
    for (slot, bin) in std::iter::zip(&mut input[..size / 2], bins) {
        *slot = bin * 0.5;
    }
    input[0] = Complex32::ZERO;
    let mut output = fft.make_output_vec();
    // The only other failure is a complex first or last bin, and both are zero.
    fft.process(&mut input, &mut output)
        .expect("the plan made both buffers");
    output
}

/// The analytic signal of `size` samples with these lowest bins, as its real and imaginary part.
pub fn analytic(bins: &[Complex32], size: usize, planner: &mut Planner) -> [Vec<f32>; 2] {
    let turned = bins.iter().map(|bin| Complex32::new(bin.im, -bin.re));
    [
        synthesise(bins.iter().copied(), size, planner),
        synthesise(turned, size, planner),
    ]
}

pub fn magnitudes(real: &[f32], imaginary: &[f32]) -> Vec<f32> {
    std::iter::zip(real, imaginary)
        .map(|(re, im)| (re * re + im * im).sqrt())
        .collect()
}

/// The magnitude of the [`analytic`] signal.
pub fn envelope(bins: &[Complex32], size: usize, planner: &mut Planner) -> Vec<f32> {
    let [real, imaginary] = analytic(bins, size, planner);
    magnitudes(&real, &imaginary)
}
