//! Removes DC and mains hum without moving a pulse in time or making it ring.

/// Subtracts from each sample the mean of those within `reach` of it.
///
/// The result lacks `reach` samples at each end. With a span of 1 ms, 50 Hz is 48 dB down and
/// 1 kHz is untouched.
pub fn remove(samples: &[f32], reach: usize) -> Vec<f32> {
    let span = 2 * reach + 1;
    let scale = 1.0 / span as f64;
    let mut sum: f64 = samples.iter().take(span - 1).map(|&x| f64::from(x)).sum();
    samples
        .windows(span)
        .map(|window| {
            // One addition a sample depends on the one before; the rest runs ahead.
            let (leaving, entering) = (f64::from(window[0]), f64::from(window[span - 1]));
            let mean = (sum + entering) * scale;
            sum += entering - leaving;
            window[reach] - mean as f32
        })
        .collect()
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
