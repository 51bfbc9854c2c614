//! A correlation between its samples, from the lowest bins of its spectrum.

use std::f64::consts::TAU;

use realfft::num_complex::{Complex32, Complex64};

use crate::dsp::Vertex;

const MAX_STEPS: usize = 12;

/// Each bin's part of the analytic signal at `position`, with its frequency in radians a sample.
fn terms(bins: &[Complex32], size: usize, position: f64) -> impl Iterator<Item = (f64, Complex64)> {
    let bin_step = TAU / size as f64;
    let turn = Complex64::cis(bin_step * position);
    let mut phase = Complex64::ONE;
    bins.iter().enumerate().skip(1).map(move |(k, bin)| {
        phase *= turn;
        let term = Complex64::new(bin.re.into(), bin.im.into()) * phase;
        (bin_step * k as f64, term)
    })
}

/// The analytic signal at `position`, for a transform of `size` samples.
pub fn value(bins: &[Complex32], size: usize, position: f64) -> Complex64 {
    terms(bins, size, position).map(|(_, term)| term).sum()
}

/// Newton's method from `start` to the top of its lobe, which is about `period / 2` wide.
pub fn climb(bins: &[Complex32], size: usize, start: Vertex, period: f64) -> Vertex {
    let sign = start.height.signum();
    let mut top = start;
    for _ in 0..MAX_STEPS {
        let mut slope = 0.0;
        let mut curvature = 0.0;
        top.height = 0.0;
        for (frequency, term) in terms(bins, size, top.position) {
            top.height += term.re;
            slope -= frequency * term.im;
            curvature += frequency * frequency * term.re;
        }
        let step = sign * slope / (sign * curvature).max(f64::MIN_POSITIVE);
        top.position += step.clamp(-period / 8.0, period / 8.0);
        // Convergence is cubic at a symmetric peak, so what is left is far smaller.
        if step.abs() < 2e-3 * period {
            break;
        }
    }
    top
}
