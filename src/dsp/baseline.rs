//! Removes DC and mains hum without moving a pulse in time or making it ring.

use multiversion::multiversion;

/// Subtracts from each sample the mean of those within `reach` of it.
///
/// The result lacks `reach` samples at each end. With a span of 1 ms, 50 Hz is 48 dB down and
/// 1 kHz is untouched.
#[multiversion(targets("x86_64+avx2+fma"))]
pub fn remove(samples: &[f32], reach: usize) -> Vec<f32> {
    let span = 2 * reach + 1;
    let count = (samples.len() + 1).saturating_sub(span);
    // A running sum would wait for each addition. Sums of 1, 2, 4 … samples take only vectors.
    let mut memory = [samples, samples].concat();
    let (mut runs, mut longer_runs) = memory.split_at_mut(samples.len());
    let mut sums = vec![0.0; count];
    let mut covered = 0;
    for length in (0..=span.ilog2())
        .map(|bit| 1 << bit)
        .take_while(|_| count > 0)
    {
        if span & length != 0 {
            std::iter::zip(&mut sums, &runs[covered..]).for_each(|(sum, run)| *sum += run);
            covered += length;
        }
        for ((longer, first), second) in longer_runs.iter_mut().zip(&*runs).zip(&runs[length..]) {
            *longer = first + second;
        }
        std::mem::swap(&mut runs, &mut longer_runs);
    }
    let scale = (span as f32).recip();
    std::iter::zip(&mut sums, samples.iter().skip(reach))
        .for_each(|(sum, x)| *sum = x - *sum * scale);
    sums
}

/// Subtracts the level at which the samples begin and end.
pub fn remove_rest(samples: &mut [f32]) {
    let edge = samples.len().div_ceil(8);
    let edges = samples[..edge]
        .iter()
        .chain(&samples[samples.len() - edge..]);
    let rest = edges.sum::<f32>() / (2 * edge) as f32;
    samples.iter_mut().for_each(|sample| *sample -= rest);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::energy;

    #[test]
    fn it_equals_the_plain_mean_for_every_reach() {
        let samples: Vec<f32> = (0..300).map(|n| ((n * n) % 17) as f32).collect();
        for reach in 0..160 {
            let plain = samples
                .windows(2 * reach + 1)
                .map(|w| w[reach] - w.iter().sum::<f32>() / w.len() as f32);
            let fast = remove(&samples, reach);
            assert_eq!(fast.len(), plain.len());
            assert!(
                plain
                    .zip(fast)
                    .all(|(plain, fast)| (plain - fast).abs() < 1e-5)
            );
        }
    }

    #[test]
    fn hum_goes_and_a_kilohertz_stays() {
        let gain = |hertz: f32| {
            let step = std::f32::consts::TAU * hertz / 48_000.0;
            let tone: Vec<f32> = (0..4848).map(|n| 0.3 + (n as f32 * step).sin()).collect();
            (energy(&remove(&tone, 24)) / 2400.0).sqrt()
        };
        assert!(gain(50.0) < 0.005);
        assert!((gain(1000.0) - 1.0).abs() < 0.03);
    }
}
