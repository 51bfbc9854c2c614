//! Reads a signal between its samples: the one resampler of this crate.
//!
//! A Kaiser-windowed sinc is tabulated at `PHASES` fractions of a sample and interpolated linearly
//! between them. The caller keeps the read position, so any ratio and any delay is exact.

use std::f64::consts::PI;
use std::sync::Mutex;

use multiversion::multiversion;
use once_cell::sync::Lazy;

/// How many samples one reading takes in.
pub const TAPS: usize = 64;
/// How many of them lie after the whole part of the position.
pub const LOOKAHEAD: usize = TAPS / 2;
/// How many lie before it.
pub const LOOKBACK: usize = LOOKAHEAD - 1;

/// The most that [`Sinc::for_step`] can lower a rate by.
pub const MAX_STEP: usize = 8;
/// Tables are kept for good, so only this many steps get one.
const MAX_NARROW_KERNELS: usize = 8;

const PHASES: usize = 1024;
const KAISER_BETA: f64 = 12.0;
const LANES: usize = 8;
/// Samples that are made in one go.
const GROUP: usize = 32;

type Weights = [f32; TAPS];

/// `TAPS` weights for each phase. A wider kernel has several of these side by side.
type Table = Vec<Weights>;

static PLAIN: Lazy<Vec<Table>> = Lazy::new(|| tabulate(1.0));
static NARROW: Mutex<Vec<(f64, Sinc)>> = Mutex::new(Vec::new());

/// The kernel, stretched by `step`.
fn tabulate(step: f64) -> Vec<Table> {
    let tables = step.ceil() as usize;
    let weights = |table: usize, phase: usize| {
        let centre = (tables * LOOKAHEAD - 1) as f64 + phase as f64 / PHASES as f64;
        let distance = |tap: usize| ((table * TAPS + tap) as f64 - centre) / step;
        std::array::from_fn(|tap| (kernel(distance(tap)) / step) as f32)
    };
    (0..tables)
        .map(|table| (0..=PHASES).map(|phase| weights(table, phase)).collect())
        .collect()
}

fn bessel_i0(x: f64) -> f64 {
    let terms = (1..32).scan(1.0, |term, k| {
        *term *= (x / f64::from(2 * k)).powi(2);
        Some(*term)
    });
    1.0 + terms.sum::<f64>()
}

fn kernel(distance: f64) -> f64 {
    // Exact zeros, so that a whole position returns the very sample.
    if distance.fract() == 0.0 || distance.abs() > LOOKAHEAD as f64 {
        return if distance == 0.0 { 1.0 } else { 0.0 };
    }
    let inside = (1.0 - (distance / LOOKAHEAD as f64).powi(2)).sqrt();
    (PI * distance).sin() / (PI * distance) * bessel_i0(KAISER_BETA * inside)
        / bessel_i0(KAISER_BETA)
}

/// A handle on the shared table. Making one may allocate; using it never does.
#[derive(Clone, Copy)]
pub struct Sinc {
    tables: &'static [Table],
}

impl Default for Sinc {
    fn default() -> Self {
        Self { tables: &PLAIN }
    }
}

impl Sinc {
    /// One that filters out what a reading at about this `step` cannot hold, if it can have a table.
    pub fn for_step(step: f64) -> Option<Self> {
        if step <= 1.0 {
            return Some(Self::default());
        }
        let mut kept = NARROW.lock().unwrap();
        let is_new = kept.iter().all(|(own, _)| *own != step);
        if is_new && step <= MAX_STEP as f64 && kept.len() < MAX_NARROW_KERNELS {
            let tables = tabulate(step).leak();
            kept.push((step, Self { tables }));
        }
        let (_, sinc) = kept.iter().find(|(own, _)| *own == step)?;
        Some(*sinc)
    }

    /// How many samples after the whole part of a position it takes in. One fewer lie before.
    pub fn lookahead(self) -> usize {
        self.tables.len() * LOOKAHEAD
    }

    /// Fills `output` with `input` at `start`, `start + step` and so on.
    ///
    /// `input` counts as silent beyond its ends. `step` must not be much above the one that this
    /// was made for, which is one by default.
    pub fn read(self, input: &[f32], start: f64, step: f64, output: &mut [f32]) {
        let first = start - (self.lookahead() - LOOKAHEAD) as f64;
        read(&self.tables[0], input, first, step, output);
        for (number, table) in self.tables.iter().enumerate().skip(1) {
            for (done, group) in (0..).step_by(GROUP).zip(output.chunks_mut(GROUP)) {
                let start = first + (number * TAPS) as f64 + step * f64::from(done);
                let mut part = [0.0; GROUP];
                read(table, input, start, step, &mut part[..group.len()]);
                std::iter::zip(group, part).for_each(|(sum, part)| *sum += part);
            }
        }
    }

    /// Like reading with [`Self::for_step`]. It is slower, but takes any `step`.
    pub fn read_filtered(self, input: &[f32], start: f64, step: f64, output: &mut [f32]) {
        if step <= 1.0 {
            return self.read(input, start, step, output);
        }
        let reach = LOOKAHEAD as f64 * step;
        for (n, out) in output.iter_mut().enumerate() {
            let position = start + step * n as f64;
            let near = (position - reach).ceil() as usize
                ..((position + reach).ceil() as usize).min(input.len());
            let sum: f32 = near
                .map(|at| input[at] * Self::weight((at as f64 - position) / step))
                .sum();
            *out = sum / step as f32;
        }
    }

    /// The kernel at `distance`, from the table.
    fn weight(distance: f64) -> f32 {
        let back = (LOOKAHEAD as f64 - distance.abs()).max(0.0) * PHASES as f64;
        let taps = back as usize / PHASES;
        let row = back as usize % PHASES;
        let [below, above] = [row, row + 1].map(|row| PLAIN[0][row][TAPS - 1 - taps]);
        below + (back - (back as usize) as f64) as f32 * (above - below)
    }
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn read(table: &[Weights], input: &[f32], start: f64, step: f64, output: &mut [f32]) {
    // Positions are in fixed point, which spares two conversions for each sample.
    const FRACTION_BITS: u32 = 32;
    const BLEND_BITS: u32 = FRACTION_BITS - PHASES.ilog2();
    let fixed = |frames: f64| (frames * (1u64 << FRACTION_BITS) as f64).round() as i64;

    for (number, group) in output.chunks_mut(GROUP).enumerate() {
        let origin = start + step * (number * GROUP) as f64;
        let mut position = fixed(origin);
        let step = fixed(step);
        let mut lanes = [[0.0f32; LANES]; GROUP];
        for sums in &mut lanes[..group.len()] {
            let fraction = position as u32;
            let row = (fraction >> BLEND_BITS) as usize;
            let blend = (fraction % (1 << BLEND_BITS)) as f32 / (1 << BLEND_BITS) as f32;
            let first = (position >> FRACTION_BITS) - LOOKBACK as i64;
            let padded: Weights;
            let samples = match input.get(first as usize..).and_then(<[f32]>::first_chunk) {
                Some(samples) => samples,
                None => {
                    let sample = |tap: usize| input.get((first + tap as i64) as usize).copied();
                    padded = std::array::from_fn(|tap| sample(tap).unwrap_or(0.0));
                    &padded
                }
            };
            *sums = weigh(samples, &table[row], &table[row + 1], blend);
            position = position.saturating_add(step);
        }
        // Adding up the lanes in a loop of its own leaves the one above all vectors.
        for (out, [a, b, c, d, e, f, g, h]) in std::iter::zip(group, lanes) {
            *out = ((a + b) + (c + d)) + ((e + f) + (g + h));
        }
    }
}

#[inline(always)]
fn weigh(samples: &Weights, below: &Weights, above: &Weights, blend: f32) -> [f32; LANES] {
    #[cfg(all(target_arch = "arm", target_abi = "eabihf"))]
    if let Some(sums) = super::neon::weigh(samples, below, above, blend) {
        return sums;
    }
    let mut sums = [0.0f32; LANES];
    for group in 0..TAPS / LANES {
        for (lane, sum) in sums.iter_mut().enumerate() {
            let tap = group * LANES + lane;
            *sum += samples[tap] * (below[tap] + blend * (above[tap] - below[tap]));
        }
    }
    sums
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random::Random;

    #[test]
    fn every_tone_up_to_20_khz_is_within_minus_100_db_of_the_ideal() {
        for hertz in (0..=20_000).step_by(250) {
            let tone = |n: f64| (2.0 * PI * f64::from(hertz) / 48_000.0 * n + 1.0).sin();
            let input: Vec<f32> = (0..1200).map(|n| tone(f64::from(n)) as f32).collect();
            let mut output = [0.0; 1000];
            Sinc::default().read(&input, 50.0, 1.001_37, &mut output);
            for (n, &sample) in output.iter().enumerate() {
                let error = f64::from(sample) - tone(50.0 + 1.001_37 * n as f64);
                assert!(error.abs() < 1e-5, "{hertz} Hz: {error}");
            }
        }
    }

    #[test]
    fn the_table_agrees_with_the_formula_also_past_the_ends() {
        let mut random = Random::new(1);
        let input: Vec<f32> = (0..200).map(|_| random.between(-1.0, 1.0) as f32).collect();
        for _ in 0..500 {
            let position = random.between(-50.0, 250.0);
            let plain: f64 = (input.iter().enumerate())
                .map(|(n, &x)| (n as f64 - position, f64::from(x)))
                .filter(|(distance, _)| distance.abs() < LOOKAHEAD as f64)
                .map(|(distance, x)| kernel(distance) * x)
                .sum();
            let mut fast = [0.0];
            Sinc::default().read(&input, position, 1.0, &mut fast);
            assert!((f64::from(fast[0]) - plain).abs() < 3e-6);
        }
    }

    #[test]
    fn a_narrow_table_agrees_with_the_slow_way() {
        let mut random = Random::new(1);
        let input: Vec<f32> = (0..900).map(|_| random.between(-1.0, 1.0) as f32).collect();
        for step in [48.0 / 44.1, 2.0, 192.0 / 44.1] {
            let [mut fast, mut slow] = [[0.0; 150]; 2];
            let sinc = Sinc::for_step(step).unwrap();
            sinc.read(&input, 3.7, step, &mut fast);
            Sinc::default().read_filtered(&input, 3.7, step, &mut slow);
            assert!(std::iter::zip(fast, slow).all(|(a, b)| (a - b).abs() < 3e-6));
        }
        assert!(Sinc::for_step(8.1).is_none());
    }

    #[test]
    fn whole_positions_give_the_samples_themselves() {
        let input = [0.1, -0.7, 0.3];
        let mut output = [1.0; 5];
        Sinc::default().read(&input, -1.0, 1.0, &mut output);
        assert_eq!(output, [0.0, 0.1, -0.7, 0.3, 0.0]);
    }
}
