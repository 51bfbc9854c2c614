//! `driftmeasure` on made-up recordings whose delays are known exactly.

use std::f64::consts::TAU;

use gstaudiosync::dsp::random::Random;
use gstaudiosync::dsp::signal;

use crate::support::recording::Recording;
use crate::support::room::{Room, convolve, normalised};

const RATE: u32 = 48_000;
const PULSES: usize = 40;
const SEEDS: u64 = 5;

#[derive(Clone, Copy, Default)]
struct Scene {
    is_sweep: bool,
    /// Of the pulses, in dB over the usual 0.8. What exceeds full scale is clipped.
    gain: f64,
    /// RMS, in dBFS.
    noise: Option<f64>,
    has_hum: bool,
    has_knocks: bool,
    has_room: bool,
}

fn amplitude(decibels: f64) -> f64 {
    10f64.powf(decibels / 20.0)
}

impl Scene {
    /// The recording, and the delay of each pulse of channel 1 in seconds.
    fn record(&self, random: &mut Random) -> (Recording, Vec<f64>) {
        let mut recording = Recording::silent(RATE, 2, PULSES as f64 + 0.9);
        if self.is_sweep {
            recording.wave = signal::sweep(RATE, 500.0, signal::sweep_end(RATE), 0.1);
        }
        let level = (0.8 * amplitude(self.gain)) as f32;
        recording.add_each_second(0, 0.0, level);
        if self.has_room {
            let response = Room::LIVING_ROOM.response(RATE, random);
            recording.wave = normalised(convolve(&recording.wave, &response), 1.0);
        }
        let first = random.between(-0.1, 0.1);
        let delays = Vec::from_iter((0..PULSES).map(|pulse| first + pulse as f64 * 13e-6));
        for (second, delay) in (1..).map(f64::from).zip(&delays) {
            recording.add(1, second + delay, level);
            if self.has_knocks && random.between(0.0, 1.0) < 0.3 {
                recording.knock(1, second + delay + 0.12, random.bits());
            }
        }
        let noise = self.noise.map_or(0.0, amplitude);
        let hum = |time: f64| f64::from(self.has_hum) * (0.05 + 0.05 * (TAU * 50.0 * time).sin());
        let spoil = |time, sample: f32| {
            (sample + (hum(time) + noise * random.normal()) as f32).clamp(-1.0, 1.0)
        };
        (recording.map(spoil), delays)
    }

    /// The RMS error in microseconds, and how many values there were.
    fn error(&self, seed: u64) -> (f64, usize) {
        let (recording, delays) = self.record(&mut Random::new(seed));
        let error = |row: &Vec<Option<i64>>| {
            let second = (row[0]? as f64 / 1e9).round() as usize;
            Some(row[1]? as f64 / 1e3 - delays[second - 1] * 1e6)
        };
        let errors: Vec<f64> = recording.measure("").iter().filter_map(error).collect();
        let power = errors.iter().map(|error| error * error).sum::<f64>() / errors.len() as f64;
        (power.sqrt(), errors.len())
    }
}

pub fn run() {
    let clean = Scene::default();
    let noisy = |noise: f64| Scene {
        noise: Some(noise),
        ..clean
    };
    #[rustfmt::skip]
    let scenes = [
        ("clean", clean),
        ("noise at -60 dBFS", noisy(-60.0)),
        ("noise at -40 dBFS", noisy(-40.0)),
        ("noise at -20 dBFS", noisy(-20.0)),
        ("pulses at -26 dBFS, noise at -80", Scene { gain: -24.0, ..noisy(-80.0) }),
        ("hum and DC", Scene { has_hum: true, ..clean }),
        ("overdriven by 8 dB", Scene { gain: 10.0, ..clean }),
        ("knocks, noise at -60 dBFS", Scene { has_knocks: true, ..noisy(-60.0) }),
        ("sweep, noise at -40 dBFS", Scene { is_sweep: true, ..noisy(-40.0) }),
        ("sweep in a room, noise at -40 dBFS", Scene { is_sweep: true, has_room: true, ..noisy(-40.0) }),
    ];
    for (name, scene) in scenes {
        let results = Vec::from_iter((1..=SEEDS).map(|seed| scene.error(seed)));
        let worst = results.iter().map(|(error, _)| *error).fold(0.0, f64::max);
        let found: usize = results.iter().map(|(_, found)| found).sum();
        let played = PULSES * results.len();
        println!("{name}: {worst:.4} µs RMS in the worst run, {found} of {played} values");
    }
}
