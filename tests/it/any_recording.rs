//! Whatever the rooms, pulses, levels and settings, a value is right or its cell is empty.

use std::f64::consts::{PI, TAU};

use gstaudiosync::analysis::config::Config;
use gstaudiosync::dsp::random::Random;
use gstaudiosync::dsp::signal;

use crate::support::room::{convolve, log_between, normalised};
use crate::support::trial::{self, Outcome, Rooms, pick};

const PULSES: usize = 5;
/// Seconds by which a value between two cables may be off. The noise goes up to a third of the peak.
const CABLE_TOLERANCE: f64 = 200e-6;
const GOOD_CASE: &str = "quiet cables, long enough pulse-length";

fn any_pulse(random: &mut Random, rate: u32) -> (&'static str, Vec<f32>) {
    let sampled = |seconds: f64, wave: &mut dyn FnMut(f64) -> f64| -> Vec<f32> {
        let times = (0..(seconds * f64::from(rate)).ceil() as u32).map(f64::from);
        times.map(|n| wave(n / f64::from(rate)) as f32).collect()
    };
    let hertz = log_between(random, 500.0, 4000.0);
    let length = log_between(random, 0.002, 0.08);
    let click = log_between(random, 0.000_02, 0.03);
    let top = signal::sweep_end(rate);
    match random.bits() % 10 {
        0 => ("our pulse", signal::burst(rate, 1000.0, 0.001)),
        1 => ("one cycle", signal::burst(rate, hertz, 1.0 / hertz)),
        2 => ("tone burst", signal::burst(rate, hertz, length)),
        3 => ("square click", sampled(click, &mut |_| 1.0)),
        4 => (
            "half sine",
            sampled(0.5 / hertz, &mut |t| (TAU * hertz * t + 0.1).sin()),
        ),
        5 => {
            let mut ping = |t: f64| (TAU * hertz * t).sin() * (-2.0 * PI * t / length).exp();
            ("ping", sampled(length, &mut ping))
        }
        6 => (
            "noise burst",
            sampled(length, &mut |_| random.between(-1.0, 1.0)),
        ),
        7 => {
            let end = random.between(0.7, 1.0) * top;
            (
                "other sweep",
                signal::sweep(rate, hertz / 2.0, end, 2.0 * length),
            )
        }
        _ => ("our sweep", signal::sweep(rate, 500.0, top, 0.1)),
    }
}

struct Channel {
    has_room: bool,
    level: f64,
    noise: f64,
    /// Seconds at which each pulse starts, if it is played.
    starts: Vec<Option<f64>>,
}

fn try_case(random: &mut Random, rooms: &Rooms) -> Vec<Outcome> {
    let rate = pick(random, rooms.rates);
    let (shape, wave) = any_pulse(random, rate);
    let length = wave.len() as f64 / f64::from(rate);
    let stated = [
        0.002,
        0.002,
        length,
        1.2 * length,
        3.0 * length,
        0.6 * length,
        0.02,
        0.1,
        0.2,
    ];
    let count = pick(random, &[2, 2, 3]);
    let stated = pick(random, &stated);
    let config = Config {
        pulse_length: (stated * 1e9) as u64,
        reference: random.bits() as usize % count,
        ..Config::default()
    };
    let interval = random.between(0.7, 1.0);
    let numbered = pick(random, &[false, true]);
    let frames = ((PULSES as f64 * interval + 0.6) * f64::from(rate)) as usize;
    let mut channels = Vec::new();
    let mut tracks = Vec::new();
    for _ in 0..count {
        let channel = Channel::new(random, interval);
        let (response, onset) = if channel.has_room {
            (rooms.make)(rate, random)
        } else {
            (Vec::new(), 0)
        };
        let sound = if channel.has_room {
            &convolve(&wave, &response)
        } else {
            &wave
        };
        let hiss = channel.noise * 3f64.sqrt();
        let mut track: Vec<f32> = (0..frames)
            .map(|_| random.between(-hiss, hiss) as f32)
            .collect();
        for (pulse, start) in channel.starts.iter().enumerate() {
            let Some(start) = start else { continue };
            let inverted = numbered && signal::is_inverted(pulse as u64);
            let level = if inverted {
                -channel.level
            } else {
                channel.level
            };
            let at = start * f64::from(rate) - onset as f64;
            signal::place(
                &mut track,
                &normalised(sound.clone(), level as f32),
                at,
                1.0,
            );
        }
        channels.push(channel);
        tracks.push(track);
    }

    let measurements = trial::measure(&config, rate, &tracks);
    let reference = channels.remove(config.reference);
    let judge = |(column, channel): (usize, &Channel)| {
        let pairs = || std::iter::zip(&reference.starts, &channel.starts);
        let has_room = [reference.has_room, channel.has_room];
        let noise = [&reference, channel].map(|channel| channel.noise / channel.level.abs());
        let by_cable = !has_room.contains(&true);
        let mut outcome = Outcome::new(
            if by_cable && noise[0].max(noise[1]) < 0.01 && stated >= length {
                GOOD_CASE.to_owned()
            } else {
                format!("{}, {shape}", trial::way(has_room))
            },
            pairs()
                .filter(|(own, other)| own.is_some() && other.is_some())
                .count(),
            format!("{rate} Hz, {length:.4} s stated as {stated:.4}, noise {noise:.4?}"),
        );
        let tolerance = if by_cable {
            CABLE_TOLERANCE
        } else {
            rooms.tolerance
        };
        for measurement in &measurements {
            let time = measurement.frame as f64 / f64::from(rate);
            let truth = pairs()
                .find(|(own, _)| {
                    own.is_some_and(|start| (start - 0.05..start + 0.25).contains(&time))
                })
                .and_then(|(own, other)| Some((*other)? - (*own)?))
                .unwrap_or(f64::NAN);
            let error = measurement.readings[column].map(|r| r.drift / f64::from(rate) - truth);
            outcome.judge(time, error, tolerance);
        }
        outcome
    };
    channels.iter().enumerate().map(judge).collect()
}

impl Channel {
    fn new(random: &mut Random, interval: f64) -> Self {
        let delay = random.between(-0.11, 0.11);
        let level = log_between(random, 0.02, 0.9);
        let start = |pulse: usize| {
            let start = 0.5 + pulse as f64 * interval + delay + random.between(0.0, 0.001);
            (random.between(0.0, 1.0) > 0.05).then_some(start)
        };
        Self {
            starts: (0..PULSES).map(start).collect(),
            has_room: pick(random, &[false, true]),
            noise: level * log_between(random, 1e-4, 0.3),
            level: level * pick(random, &[1.0, -1.0]),
        }
    }
}

pub fn try_cases(usual: u64, rooms: &Rooms) -> trial::Shares {
    trial::run(usual, |random| try_case(random, rooms))
}

#[test]
fn no_value_is_wrong() {
    let shares = try_cases(150, &Rooms::simulated());
    assert!(shares[GOOD_CASE] > 0.9 && shares["room to room, our sweep"] > 0.6);
}

#[test]
fn a_burst_whose_room_hides_in_the_noise_gives_no_wrong_value() {
    trial::run_seeds([2933], |random| try_case(random, &Rooms::simulated()));
}

#[test]
fn a_sweep_of_nearly_our_speed_gives_no_wrong_value() {
    trial::run_seeds([3215], |random| try_case(random, &Rooms::simulated()));
}
