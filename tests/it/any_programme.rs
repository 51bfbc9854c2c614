//! Whatever the music, the rooms and the clocks, a value is right or its cell is empty.

use gstaudiosync::analysis::Detection;
use gstaudiosync::analysis::config::Config;
use gstaudiosync::dsp::random::Random;
use gstaudiosync::dsp::signal;

use crate::support::programme::Programme;
use crate::support::room::{convolve, log_between, normalised};
use crate::support::trial::{self, Outcome, Rooms, pick};

const SECONDS: f64 = 8.0;
/// Seconds of the programme before the recording starts, and after it ends.
const MARGIN: f64 = 2.5;

fn try_case(random: &mut Random, rooms: &Rooms) -> Vec<Outcome> {
    use Programme::*;
    let rate = pick(random, rooms.rates);
    let programme = pick(random, &[Band, Band, Speech, Speech, Drums, Loop, Drone]);
    let sound = programme.play(rate, SECONDS + 2.0 * MARGIN, random);
    let config = Config {
        detection: pick(
            random,
            &[
                Detection::Music,
                Detection::Music,
                Detection::Music,
                Detection::Correlation,
            ],
        ),
        window: pick(random, &[500_000_000, 500_000_000, 2_000_000_000]),
        pulse_length: pick(random, &[2_000_000, 2_000_000, 100_000_000]),
        ..Config::default()
    };
    let half_window = config.window as f64 / 2e9;
    let reach = pick(random, &[half_window, half_window, half_window, 2.0]);
    let delay = random.between(-reach, reach);
    let slope = pick(random, &[0.0, 20e-6, 200e-6]) * random.between(-1.0, 1.0);
    let has_room = [
        pick(random, &[false, false, false, true]),
        pick(random, &[false, true]),
    ];

    let tracks =
        [(0.0, 0.0, has_room[0]), (delay, slope, has_room[1])].map(|(delay, slope, has_room)| {
            let (response, onset) = if has_room {
                (rooms.make)(rate, random)
            } else {
                (vec![1.0], 0)
            };
            let level = log_between(random, 0.05, 0.9) * pick(random, &[1.0, -1.0]);
            let heard = normalised(convolve(&sound, &response), level as f32);
            let hiss = level.abs() * log_between(random, 1e-4, 0.03);
            let mut track: Vec<f32> = (0..(SECONDS * f64::from(rate)) as usize)
                .map(|_| random.between(-hiss, hiss) as f32)
                .collect();
            let start = (delay - MARGIN * (1.0 + slope)) * f64::from(rate) - onset as f64;
            signal::place(&mut track, &heard, start, 1.0 + slope);
            track
        });
    let mut outcome = Outcome::new(
        match config.detection {
            Detection::Music if delay.abs() > half_window => "beyond the window".to_owned(),
            Detection::Music => format!("{}, {programme:?}", trial::way(has_room)),
            _ => "music taken for pulses".to_owned(),
        },
        (SECONDS / (2.0 * half_window)) as usize,
        format!("{programme:?} {has_room:?} at {rate} Hz, {delay:.4} s late, {config:?}"),
    );
    let tolerance = if has_room.contains(&true) {
        rooms.tolerance
    } else {
        50e-6
    };
    for measurement in trial::measure(&config, rate, &tracks) {
        let time = measurement.frame as f64 / f64::from(rate);
        let error =
            measurement.readings[0].map(|r| r.drift / f64::from(rate) - delay - slope * time);
        outcome.judge(time, error, tolerance);
    }
    vec![outcome]
}

pub fn try_cases(usual: u64, rooms: &Rooms) -> trial::Shares {
    trial::run(usual, |random| try_case(random, rooms))
}

#[test]
fn no_value_is_wrong() {
    let shares = try_cases(40, &Rooms::simulated());
    assert!(shares["cable to cable, Speech"] > 0.8, "{shares:?}");
}

fn try_seeds<const N: usize>(seeds: [u64; N]) -> trial::Shares {
    trial::run_seeds(seeds, |random| try_case(random, &Rooms::simulated()))
}

#[test]
fn a_false_path_in_one_piece_is_not_taken_for_the_direct_sound() {
    let shares = try_seeds([5771, 5927, 6163, 6664, 7365, 7743, 8987, 11095]);
    assert!(shares["all"] > 0.6, "{shares:?}");
}

#[test]
fn an_unclear_piece_does_not_pass_for_a_cable() {
    let shares = try_seeds([4464, 5534, 10048]);
    assert!(shares["cable to cable, Speech"] > 0.8, "{shares:?}");
}

#[test]
fn a_loop_gives_no_value_at_either_end_of_the_recording() {
    assert_eq!(try_seeds([3130, 7115, 11076, 13796, 15224])["all"], 0.0);
}

#[test]
fn an_echo_in_the_reference_is_not_taken_for_its_direct_sound() {
    try_seeds([21299, 30171, 33178, 33894]);
}

#[test]
fn one_piece_does_not_decide_on_a_path_ahead_of_the_strongest() {
    try_seeds([11696]);
}

#[test]
fn a_repeat_does_not_stand_in_for_a_match_from_before_the_recording() {
    assert_eq!(try_seeds([33058])["all"], 0.0);
}

#[test]
fn syllables_and_drums_do_not_pass_for_pulses() {
    try_seeds([11065, 14999, 20167, 20409, 30530]);
    try_seeds([9679, 10050, 10097, 11842, 12827, 22195, 31422]);
}
