//! Test signals. Times are in seconds, and every waveform peaks at one.

use std::f64::consts::TAU;

use super::sinc::{self, Sinc};
use super::smooth_step;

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

/// Adds `wave` to `track`. It starts at sample `start` and lasts `stretch` times its own length.
pub fn place(track: &mut [f32], wave: &[f32], start: f64, stretch: f64) {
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
    std::iter::zip(touched, placed).for_each(|(sum, sample)| *sum += sample);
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
}

impl PulseTrain<'_> {
    /// Fills `track` with the signal from sample `first` on.
    pub fn render(&self, first: u64, track: &mut [f32]) {
        track.fill(0.0);
        let stretch = 1.0 + self.ppm * 1e-6;
        let (origin, period) = (self.delay - first as f64, self.interval * stretch);
        let reach = (self.wave.len() + sinc::TAPS) as f64 * stretch;
        let earliest = ((-reach - origin) / period).max(0.0) as u64;
        let end = (track.len() + sinc::TAPS) as f64;
        (earliest..)
            .map(|pulse| origin + pulse as f64 * period)
            .take_while(|&start| start < end)
            .for_each(|start| place(track, self.wave, start, stretch));
    }
}
