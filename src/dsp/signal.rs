//! Test signals. Times are in seconds, and every waveform peaks at one.

use std::f64::consts::TAU;

use super::sinc::{self, Sinc};
use super::smooth_step;

/// The default sweep, which `driftmeasure` knows.
pub const SWEEP_LENGTH: f64 = 0.1;
pub const SWEEP_START_HERTZ: f64 = 500.0;
pub const SWEEP_END_HERTZ: f64 = 12_000.0;

/// Numbered pulses start over after this many.
pub const NUMBERS: u64 = 127;
/// The most numbered pulses in a row that are the same way up.
pub const LONGEST_RUN: u32 = 7;

/// Where the default sweep ends at this rate.
pub fn sweep_end(rate: u32) -> f64 {
    SWEEP_END_HERTZ.min(0.4 * f64::from(rate))
}

/// Whether the numbered pulse `number` is upside down. Pulse zero is not.
///
/// This is a maximum-length sequence. Compared with itself at any shift it gives the same sequence
/// again, so it agrees or disagrees for at most [`LONGEST_RUN`] pulses in a row.
pub fn is_inverted(number: u64) -> bool {
    /// With this start, a shift of a few pulses shows within the first three.
    const START: u8 = 0b101_0110;
    let next = |bits: u8, _| bits >> 1 | ((bits ^ bits >> 1) & 1) << 6;
    (0..number % NUMBERS).fold(START, next) & 1 == 1
}

/// The top of the first crest, of either sign, that reaches `size`.
pub fn first_crest(samples: &[f32], size: f32) -> Option<usize> {
    let rising = samples.iter().position(|sample| sample.abs() >= size)?;
    let height = |n: usize| samples[n] * samples[rising].signum();
    (rising..samples.len())
        .take_while(|&n| height(n) >= 0.5 * size)
        .reduce(|top, n| if height(n) > height(top) { n } else { top })
}

fn sampled(rate: u32, length: f64, wave: impl Fn(f64) -> f64) -> Vec<f32> {
    let rate = f64::from(rate);
    let frames = (length * rate - 1e-6).ceil() as usize;
    (0..frames).map(|n| wave(n as f64 / rate) as f32).collect()
}

/// A sine that starts by rising from zero.
pub fn burst(rate: u32, hertz: f64, length: f64) -> Vec<f32> {
    sampled(rate, length, |t| (TAU * hertz * t).sin())
}

/// A linear sweep, faded in and out over a twentieth of its length.
pub fn sweep(rate: u32, from_hertz: f64, to_hertz: f64, length: f64) -> Vec<f32> {
    sampled(rate, length, |t| {
        let cycles = t * (from_hertz + (to_hertz - from_hertz) * t / (2.0 * length));
        (TAU * cycles).sin() * smooth_step(t.min(length - t) / (0.05 * length))
    })
}

/// The same, and it falls silent where the rate cannot hold it.
pub fn sweep_within_rate(rate: u32, from_hertz: f64, to_hertz: f64, length: f64) -> Vec<f32> {
    let mut wave = sweep(rate, from_hertz, to_hertz, length);
    let frames = wave.len() as f64;
    for (n, sample) in wave.iter_mut().enumerate() {
        let hertz = from_hertz + (to_hertz - from_hertz) * n as f64 / frames;
        *sample *= smooth_step((0.45 - hertz / f64::from(rate)) / 0.05) as f32;
    }
    wave
}

/// Adds `wave` to `track`. It starts at sample `start` and lasts `stretch` times its own length.
pub fn place(track: &mut [f32], wave: &[f32], start: f64, stretch: f64) {
    place_scaled(track, wave, start, stretch, 1.0);
}

fn place_scaled(track: &mut [f32], wave: &[f32], start: f64, stretch: f64, gain: f32) {
    let ringing = sinc::TAPS as f64;
    let first = (start - ringing).max(0.0) as usize;
    let end = (start + wave.len() as f64 * stretch + ringing).max(0.0) as usize;
    let end = end.min(track.len());
    let Some(touched) = track.get_mut(first..end) else {
        return;
    };
    let mut placed = vec![0.0; touched.len()];
    let position = (first as f64 - start) / stretch;
    Sinc::default().read(wave, position, 1.0 / stretch, &mut placed);
    std::iter::zip(touched, placed).for_each(|(sum, sample)| *sum += gain * sample);
}

/// A waveform repeated for ever, as a device with its own delay and clock would play it.
pub struct PulseTrain<'a> {
    pub wave: &'a [f32],
    /// Samples from one pulse to the next.
    pub interval: f64,
    /// Samples by which the first pulse is late.
    pub delay: f64,
    /// How fast the delay grows.
    pub ppm: f64,
    /// Whether some pulses are upside down, as [`is_inverted`] says.
    pub numbered: bool,
}

impl PulseTrain<'_> {
    /// Fills `track` with the signal from sample `first` on.
    pub fn render(&self, first: u64, track: &mut [f32]) {
        track.fill(0.0);
        let stretch = 1.0 + self.ppm * 1e-6;
        let origin = self.delay - first as f64;
        let period = self.interval * stretch;
        let reach = (self.wave.len() + sinc::TAPS) as f64 * stretch;
        let earliest = ((-reach - origin) / period).max(0.0) as u64;
        let end = (track.len() + sinc::TAPS) as f64;
        for pulse in earliest.. {
            let start = origin + pulse as f64 * period;
            if start >= end {
                break;
            }
            let inverted = self.numbered && is_inverted(pulse);
            let gain = if inverted { -1.0 } else { 1.0 };
            place_scaled(track, self.wave, start, stretch, gain);
        }
    }
}
