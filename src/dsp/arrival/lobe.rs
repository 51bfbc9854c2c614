//! A correlation between its samples, from the lowest bins of its spectrum.

use std::f64::consts::TAU;

use multiversion::multiversion;
use realfft::num_complex::{Complex32, Complex64};

use crate::dsp::Vertex;

const MAX_STEPS: usize = 12;

/// Bins that are turned side by side, so that no turn waits for the one before.
const LANES: usize = 4;

/// The sums over the bins of their part of the analytic signal at `position`, weighted by the
/// first `N` powers, from zero, of their frequency in radians a sample.
#[multiversion(targets("x86_64+avx2+fma"))]
fn moments<const N: usize>(bins: &[Complex32], size: usize, position: f64) -> [Complex64; N] {
    let bin_step = TAU / size as f64;
    let turn = Complex64::cis(bin_step * position);
    let mut phase = Complex64::ONE;
    let phases = [(); LANES].map(|()| {
        phase *= turn;
        phase
    });
    let mut real = phases.map(|phase| phase.re);
    let mut imaginary = phases.map(|phase| phase.im);
    let mut frequencies: [f64; LANES] = std::array::from_fn(|lane| bin_step * (lane + 1) as f64);
    let (groups, rest) = bins.get(1..).unwrap_or_default().as_chunks::<LANES>();
    let last = std::array::from_fn(|lane| rest.get(lane).copied().unwrap_or_default());
    let mut sums = [[[0.0; LANES]; 2]; N];
    for group in groups.iter().chain([&last]) {
        for lane in 0..LANES {
            let own = Complex64::new(real[lane], imaginary[lane]);
            let mut term = Complex64::new(group[lane].re.into(), group[lane].im.into()) * own;
            for [sum_real, sum_imaginary] in &mut sums {
                sum_real[lane] += term.re;
                sum_imaginary[lane] += term.im;
                term *= frequencies[lane];
            }
            let next = own * phase;
            real[lane] = next.re;
            imaginary[lane] = next.im;
            frequencies[lane] += bin_step * LANES as f64;
        }
    }
    sums.map(|[real, imaginary]| Complex64::new(real.iter().sum(), imaginary.iter().sum()))
}

/// The analytic signal at `position`, for a transform of `size` samples.
pub fn value(bins: &[Complex32], size: usize, position: f64) -> Complex64 {
    let [value] = moments(bins, size, position);
    value
}

/// Newton's method from `start` to the top of its lobe, which is about `period / 2` wide.
pub fn climb(bins: &[Complex32], size: usize, start: Vertex, period: f64) -> Vertex {
    let sign = start.height.signum();
    let mut top = start;
    for _ in 0..MAX_STEPS {
        let [value, first, second] = moments(bins, size, top.position);
        top.height = value.re;
        let slope = -first.im;
        let curvature = second.re;
        let step = sign * slope / (sign * curvature).max(f64::MIN_POSITIVE);
        top.position += step.clamp(-period / 8.0, period / 8.0);
        // Convergence is cubic at a symmetric peak, so what is left is far smaller.
        if step.abs() < 2e-3 * period {
            break;
        }
    }
    top
}
