//! Finds channels that a stereo codec has mixed, so that each has the other's sound in it.
//!
//! To save bits, such a codec stores one signal and how to spread it over two channels. At many
//! frequencies and moments the two are then exactly in phase, or exactly opposite. Two devices with
//! a delay between them are so only by chance.

use std::f32::consts::PI;
use std::ops::Range;

use realfft::num_complex::Complex32;

use super::Detection;
use super::measurement::{Blank, Measurement, Reading};
use super::window::{Audio, Window};
use crate::dsp::fft::{self, Planner};
use crate::dsp::{self, signal};

/// Seconds in a frame, at least.
const FRAME: f64 = 0.008;
/// Hertz. Below, a short delay looks like none; above, there is little sound.
const BAND: Range<f64> = 250.0..12_000.0;
/// Codecs keep the channels apart longest below this many hertz.
const LOW_BAND_END: f64 = 1500.0;
/// A cell with this share of the loudest one's power (−30 dB) counts.
const AUDIBLE: f32 = 1e-3;
/// How much the cells must be in phase on average, and by how many deviations of chance.
const MIXED: f32 = 0.08;
const SIGMAS: f32 = 7.0;
/// With sound at fewer frequencies, chance cannot be told.
const LEAST_BINS: usize = 12;
/// Seconds within which two channels are in step, and so in phase by themselves.
const IN_STEP: f64 = 50e-6;
/// With less of the power than this, the low band may be only noise.
const LOW_BAND_SHARE: f32 = 0.3;
/// The correlation of the low band that confirms it.
const SAME_SOUND: f32 = 0.9;

/// Rows after a mixed one in which the audio counts as lossy.
const SUSPICION: u32 = 30;

#[derive(Default)]
pub struct Mixing {
    planner: Planner,
    /// Rows for which the audio still counts as lossy.
    suspicion: u32,
}

impl Mixing {
    /// Empties the readings of channels that are mixed with the reference or with a neighbour.
    pub fn check(&mut self, audio: &Audio, measurement: &mut Measurement) {
        let layout = audio.layout;
        let is_lossy = layout.lossy || self.suspicion > 0;
        self.suspicion = self.suspicion.saturating_sub(1);
        let Measurement {
            frame,
            dry,
            is_sweep,
            ..
        } = *measurement;
        let is_clean = |reading: &Reading| dry && reading.is_only_path;
        // Music has no pause in which to hear a room, but one path alone shows that there is none.
        let is_music = layout.detection == Detection::Music;
        let is_plain = |reading: &Reading| (dry || is_music) && reading.is_only_path;
        if !is_lossy && measurement.readings.iter().flatten().all(is_clean) {
            return;
        }
        let mut drifts = vec![None; audio.history.channels()];
        drifts[layout.reference] = Some(0.0);
        for (channel, reading) in measurement.channels() {
            drifts[channel] = reading.ok().map(|reading| reading.drift);
        }
        let length = layout.frames(signal::SWEEP_LENGTH);
        for (channel, cell) in measurement.channels_mut() {
            let Ok(reading) = *cell else { continue };
            let is_mixed_with = |other: usize| {
                let Some(&Some(drift)) = drifts.get(other) else {
                    return false;
                };
                let mut cells = |frames: Range<u64>| {
                    Cells::new(
                        &audio.window(frames, frame),
                        [channel, other],
                        &mut self.planner,
                    )
                };
                // Where the earlier one has its sound, the later one should not have it yet.
                let start = (frame as f64 + reading.drift.min(drift)) as u64;
                let sound = start.saturating_sub(length / 4)..start + 2 * length;
                let noise = start.saturating_sub(2 * length)..sound.start;
                if (reading.drift - drift).abs() > IN_STEP * f64::from(layout.rate) {
                    // The harmonics of a note are all in phase when its period fits the delay.
                    let can_tell = layout.lossy || is_sweep;
                    return can_tell && !is_plain(&reading) && cells(sound).are_in_phase();
                }
                // At a low bit rate a codec keeps only one signal, which is in step with itself.
                match (is_lossy, is_clean(&reading)) {
                    (true, false) => true,
                    (true, true) => cells(noise).are_in_phase(),
                    (false, true) => false,
                    (false, false) => cells(sound).differ_in_low_band(),
                }
            };
            // Codecs join the channels in pairs.
            let partner = Some(channel ^ 1).filter(|&partner| partner != layout.reference);
            if partner
                .into_iter()
                .chain([layout.reference])
                .any(is_mixed_with)
            {
                *cell = Err(Blank::Mixed);
                self.suspicion = if is_lossy { self.suspicion } else { SUSPICION };
            }
        }
    }
}

/// Two channels' values at each moment and frequency.
struct Cells {
    pairs: Vec<[Complex32; 2]>,
    /// How many of them belong to each moment, and to its low band.
    bins: usize,
    low_bins: usize,
}

impl Cells {
    fn new(window: &Window, pair: [usize; 2], planner: &mut Planner) -> Self {
        let size = (window.layout.frames(FRAME) as usize).next_power_of_two();
        let bin = |hertz: f64| {
            ((hertz / f64::from(window.layout.rate) * size as f64).ceil() as usize).min(size / 2)
        };
        let band = bin(BAND.start)..bin(BAND.end);
        let hann: Vec<f32> = (0..size)
            .map(|n| (PI * n as f32 / size as f32).sin().powi(2))
            .collect();
        let [first, second] = pair.map(|channel| {
            let samples = window.history.read(channel, window.frames());
            let mut values = Vec::new();
            for frame in samples.windows(size).step_by(size / 2) {
                let faded: Vec<f32> = std::iter::zip(frame, &hann).map(|(x, w)| x * w).collect();
                let bins = fft::transform(&faded, size, planner);
                // Music has most of its power in the bass, which would drown the rest.
                values.extend(
                    band.clone()
                        .map(|k| bins[k] * (k.min(bin(LOW_BAND_END)) as f32)),
                );
            }
            let scale = values.iter().map(Complex32::norm_sqr).sum::<f32>().sqrt();
            values.into_iter().map(move |value| value / scale)
        });
        Self {
            pairs: first.zip(second).map(Into::into).collect(),
            bins: band.len(),
            low_bins: bin(LOW_BAND_END) - band.start,
        }
    }

    fn are_in_phase(&self) -> bool {
        let powers: Vec<f32> = (self.pairs.iter())
            .map(|[first, second]| first.norm_sqr() + second.norm_sqr())
            .collect();
        let least = AUDIBLE * dsp::highest(&powers);
        // A steady tone keeps its phase from moment to moment, so each frequency is one trial.
        let mut agreements = vec![Complex32::ZERO; self.bins];
        let mut count = 0.0;
        for (cell, ([first, second], power)) in std::iter::zip(&self.pairs, powers).enumerate() {
            if power > least {
                // One for equal values in phase or opposite, and less the more they differ in size.
                agreements[cell % self.bins] += (2.0 * first * second.conj() / power).powu(2);
                count += 1.0;
            }
        }
        let sum: f32 = agreements.iter().map(|agreement| agreement.re).sum();
        let by_chance = agreements.iter().map(|a| a.im * a.im).sum::<f32>().sqrt();
        let heard = agreements.iter().filter(|a| **a != Complex32::ZERO).count();
        heard >= LEAST_BINS && sum > MIXED * count && sum > SIGMAS * by_chance
    }

    /// Whether the two are in phase higher up, but have different sounds in the low band.
    fn differ_in_low_band(&self) -> bool {
        let low = || {
            self.pairs
                .chunks(self.bins)
                .flat_map(|moment| &moment[..self.low_bins])
        };
        let cross: Complex32 = low().map(|[first, second]| first * second.conj()).sum();
        let [first, second] = [0, 1].map(|n| low().map(|pair| pair[n].norm_sqr()).sum::<f32>());
        // Each channel has a power of one in all.
        let has_sound = first.min(second) > LOW_BAND_SHARE;
        has_sound && cross.re.abs() < SAME_SOUND * (first * second).sqrt() && self.are_in_phase()
    }
}
