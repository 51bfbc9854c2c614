//! Made-up music, with the chords, drums and repeats that mislead a correlation.

use std::f64::consts::TAU;

use gstaudiosync::dsp::random::Random;

use super::room::{log_between, normalised};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Programme {
    /// Notes at random over drums, all from a few samples, as a sequencer plays them.
    Band,
    Drums,
    /// One bar of the band, over and over.
    Loop,
    /// Syllables of gliding pitch, with pauses.
    Speech,
    /// A steady chord.
    Drone,
}

/// A sound with `harmonics` that dies away over `seconds`. Its pitch changes by the factor `glide`.
fn note(rate: u32, hertz: f64, glide: f64, harmonics: u32, seconds: f64) -> Vec<f32> {
    let rate = f64::from(rate);
    let harmonics = harmonics.min((0.45 * rate / hertz / glide.max(1.0)) as u32);
    let sample = |n: usize| {
        let time = n as f64 / rate;
        let angle = TAU * hertz * time * (1.0 + (glide - 1.0) * time / seconds / 2.0);
        let twice_cosine = 2.0 * angle.cos();
        let mut sines = [0.0, angle.sin()];
        let mut sum = 0.0;
        for harmonic in 1..=harmonics {
            sum += sines[1] / f64::from(harmonic);
            sines = [sines[1], twice_cosine * sines[1] - sines[0]];
        }
        (sum * (time / 0.003).min(1.0) * (1.0 - time / seconds).powi(3)) as f32
    };
    (0..(seconds * rate) as usize).map(sample).collect()
}

fn hiss(rate: u32, seconds: f64, level: f64, random: &mut Random) -> Vec<f32> {
    let length = (seconds * f64::from(rate)) as usize;
    let fade = |n: usize| (1.0 - n as f64 / length as f64).powi(4);
    (0..length)
        .map(|n| (level * random.between(-1.0, 1.0) * fade(n)) as f32)
        .collect()
}

fn add(track: &mut [f32], start: usize, sound: &[f32]) {
    let slots = track.iter_mut().skip(start);
    slots.zip(sound).for_each(|(sum, x)| *sum += x);
}

impl Programme {
    pub fn play(self, rate: u32, seconds: f64, random: &mut Random) -> Vec<f32> {
        let mut track = vec![0.0; (seconds * f64::from(rate)) as usize];
        let step = (random.between(0.1, 0.25) * f64::from(rate)) as usize;
        let starts = (0..track.len()).step_by(step);
        match self {
            Self::Band | Self::Drums | Self::Loop => {
                let drums = [
                    note(rate, 120.0, 0.4, 1, 0.15),
                    hiss(rate, 0.04, 0.2, random),
                    hiss(rate, 0.15, 0.7, random),
                    hiss(rate, 0.04, 0.2, random),
                ];
                let harmonics = log_between(random, 3.0, 30.0) as u32;
                let notes: Vec<Vec<f32>> = [0, 2, 4, 7, 9, 12, 14, 16]
                    .map(|semitones| 220.0 * 2f64.powf(f64::from(semitones) / 12.0))
                    .map(|hertz| note(rate, hertz, 1.0, harmonics, 0.6))
                    .into();
                let bar = [(); 8].map(|()| random.bits());
                for (beat, start) in starts.enumerate() {
                    let choice = if self == Self::Loop {
                        bar[beat % 8]
                    } else {
                        random.bits()
                    } as usize;
                    add(&mut track, start, &drums[beat % 4]);
                    if self != Self::Drums {
                        add(&mut track, start, &notes[choice % 8]);
                    }
                }
            }
            Self::Speech => {
                for start in starts {
                    let pitch = random.between(100.0, 220.0);
                    let sound = match random.bits() % 5 {
                        0 => Vec::new(),
                        1 => hiss(rate, 0.12, 0.3, random),
                        _ => note(rate, pitch, random.between(0.8, 1.25), 30, 0.3),
                    };
                    add(&mut track, start, &sound);
                }
            }
            Self::Drone => {
                for hertz in [(); 3].map(|()| log_between(random, 200.0, 3000.0)) {
                    let step = TAU * hertz / f64::from(rate);
                    let tone = |n: usize| (step * n as f64).sin() as f32;
                    track
                        .iter_mut()
                        .enumerate()
                        .for_each(|(n, sum)| *sum += tone(n));
                }
            }
        }
        normalised(track, 0.7)
    }
}
