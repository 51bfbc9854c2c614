//! Made-up loudspeakers and rooms, as impulse responses whose direct sound is at sample zero.

use std::f64::consts::TAU;

use gstaudiosync::dsp::fft::{self, Planner};
use gstaudiosync::dsp::random::Random;

/// Uniform on a logarithmic scale.
pub fn log_between(random: &mut Random, low: f64, high: f64) -> f64 {
    random.between(low.ln(), high.ln()).exp()
}

pub fn convolve(sound: &[f32], response: &[f32]) -> Vec<f32> {
    thread_local!(static PLANNER: std::cell::RefCell<Planner> = Default::default());
    let length = sound.len() + response.len();
    let size = length.next_power_of_two();
    PLANNER.with_borrow_mut(|planner| {
        let [first, second] = [sound, response].map(|part| fft::transform(part, size, planner));
        let products = std::iter::zip(first, second).map(|(a, b)| a * b * (2.0 / size as f32));
        fft::synthesise(products, size, planner)[..length].to_vec()
    })
}

pub fn normalised(mut samples: Vec<f32>, level: f32) -> Vec<f32> {
    let peak = samples.iter().fold(0.0, |peak, x| x.abs().max(peak));
    samples.iter_mut().for_each(|x| *x *= level / peak);
    samples
}

/// A state-variable filter. `mix` weighs its low-pass, band-pass and high-pass outputs.
fn filter(samples: &mut [f32], cycles_a_sample: f64, quality: f64, mix: [f64; 3]) {
    let step = (TAU / 2.0 * cycles_a_sample.min(0.45)).tan();
    let mut state = [0.0; 2];
    for sample in samples {
        let high = (f64::from(*sample) - (1.0 / quality + step) * state[0] - state[1])
            / (1.0 + step / quality + step * step);
        let band = step * high + state[0];
        let low = step * band + state[1];
        state = [band + step * high, low + step * band];
        *sample = (mix[0] * low + mix[1] * band / quality + mix[2] * high) as f32;
    }
}

pub struct Room {
    /// The size of the direct sound, where a wall's reflection is up to 0.8.
    pub direct: f64,
    /// The energy of the reverberation, on the same scale.
    pub reverberation: f64,
    /// Seconds in which that falls by 60 dB.
    pub decay: f64,
}

impl Room {
    pub const LIVING_ROOM: Self = Self {
        direct: 1.0,
        reverberation: 3.0,
        decay: 0.4,
    };
    /// The speaker is round a corner.
    pub const DOORWAY: Self = Self {
        direct: 0.1,
        reverberation: 8.0,
        decay: 0.5,
    };

    /// From a microphone at the speaker to one in the next room.
    pub fn any(random: &mut Random) -> Self {
        Self {
            direct: log_between(random, 0.1, 5.0),
            reverberation: log_between(random, 0.3, 20.0),
            decay: random.between(0.2, 0.9),
        }
    }

    /// With reflections and a loudspeaker of its own for each `random`.
    pub fn response(&self, rate: u32, random: &mut Random) -> Vec<f32> {
        let rate = f64::from(rate);
        let build_up = random.between(0.003, 0.015);
        let mut response: Vec<f32> = (0..(0.7 * self.decay * rate) as usize)
            .map(|n| {
                let time = n as f64 / rate;
                let rise = ((time - 0.001) / build_up).clamp(0.0, 1.0);
                (random.normal() * rise * (-6.9 * time / self.decay).exp()) as f32
            })
            .collect();
        let scale = (self.reverberation / gstaudiosync::dsp::energy(&response)).sqrt() as f32;
        response.iter_mut().for_each(|x| *x *= scale);
        response[0] = self.direct as f32;
        for _ in 0..8 {
            let time = log_between(random, 0.0007, 0.03);
            response[(time * rate) as usize] += random.between(-0.4, 0.8) as f32;
        }
        through_loudspeaker(&mut response, rate, random);
        response
    }
}

/// Another one for each `random`.
pub fn through_loudspeaker(response: &mut [f32], rate: f64, random: &mut Random) {
    let bass = random.between(50.0, 200.0) / rate;
    filter(response, bass, 0.8, [0.0, 0.0, 1.0]);
    let treble = random.between(7000.0, 18_000.0) / rate;
    filter(response, treble, 0.7, [1.0, 0.0, 0.0]);
    let resonance = log_between(random, 700.0, 6000.0) / rate;
    let boost = log_between(random, 0.5, 2.0);
    filter(response, resonance, 2.0, [1.0, boost, 1.0]);
}
