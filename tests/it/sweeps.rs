//! Our own sweep, with microphones on any channel.

use gst::prelude::*;
use gstaudiosync::dsp::random::Random;
use gstaudiosync::dsp::signal;

use crate::support::recording::{Meter, Recording};
use crate::support::room::{Room, convolve, normalised};
use crate::support::{MS, Rows, assert_drifts};

const DELAY: f64 = 0.010;
const DRIFT: Option<i64> = Some(10 * MS);
/// A loudspeaker's own filters move the direct sound by up to this much.
const TOLERANCE: i64 = 100_000;

fn sweep() -> Vec<f32> {
    signal::sweep(48_000, 500.0, 12_000.0, 0.1)
}

fn heard_in(room: &Room, seed: u64) -> Vec<f32> {
    let response = room.response(48_000, &mut Random::new(seed));
    normalised(convolve(&sweep(), &response), 1.0)
}

/// Each sound once a second, the second one `DELAY` later.
fn record(sounds: [Vec<f32>; 2], count: u32) -> Recording {
    let mut recording = Recording::silent(48_000, 2, f64::from(count) + 0.6);
    for (channel, sound) in sounds.into_iter().enumerate() {
        recording.wave = sound;
        recording.add_each_second(channel, channel as f64 * DELAY, 0.3);
    }
    recording
}

fn values(rows: &Rows) -> Rows {
    rows.iter()
        .filter(|row| row[1].is_some())
        .cloned()
        .collect()
}

#[test]
fn a_room_may_be_on_any_channel_whatever_the_pulse_length() {
    let [near, other] = [1, 2].map(|seed| heard_in(&Room::LIVING_ROOM, seed));
    for sounds in [
        [sweep(), near.clone()],
        [near.clone(), sweep()],
        [near, other],
    ] {
        let recording = record(sounds, 3).with_noise(3e-4);
        for properties in ["", "pulse-length=100000000", "pulse-length=200000000"] {
            assert_drifts(&recording.measure(properties), 3, &[DRIFT], TOLERANCE);
        }
    }
}

#[test]
fn by_cable_it_needs_no_setting_at_any_rate() {
    for (rate, end) in [(8_000, 3200.0), (22_050, 8820.0), (96_000, 12_000.0)] {
        let mut recording = Recording::silent(rate, 2, 2.6);
        recording.wave = signal::sweep(rate, 500.0, end, 0.1);
        recording.add_each_second(0, 0.0, 0.8);
        recording.add_each_second(1, 0.012_345_678, -0.1);
        assert_drifts(&recording.measure(""), 2, &[Some(12_345_678)], 50);
    }
}

#[test]
fn a_longer_sweep_is_known_by_its_pulse_length() {
    let long = signal::sweep(48_000, 500.0, 12_000.0, 0.3);
    let sounds = [1, 2].map(|seed| {
        let response = Room::LIVING_ROOM.response(48_000, &mut Random::new(seed));
        normalised(convolve(&long, &response), 1.0)
    });
    let rows = record(sounds, 3).measure("pulse-length=300000000");
    assert_drifts(&rows, 3, &[DRIFT], TOLERANCE);
}

#[test]
fn a_sweep_of_nearly_our_speed_is_learnt_like_any_pulse() {
    let other = signal::sweep(48_000, 500.0, 12_200.0, 0.1);
    let rows = record([other.clone(), other], 3).measure("pulse-length=100000000");
    assert_drifts(&rows, 3, &[DRIFT], 20);
}

#[test]
fn a_direct_sound_that_noise_hides_shows_after_several_sweeps() {
    let doorway = heard_in(&Room::DOORWAY, 3);
    for sounds in [[sweep(), doorway.clone()], [doorway, sweep()]] {
        let rows = record(sounds, 16).with_noise(0.035).measure("");
        assert_eq!((rows.len(), rows[0][1]), (16, None));
        let found = values(&rows);
        assert_drifts(&found, found.len().max(5), &[DRIFT], TOLERANCE);
    }
}

#[test]
fn a_direct_sound_far_below_the_echoes_still_counts() {
    let mut recording = record([sweep(), Vec::new()], 3);
    recording.wave = sweep();
    for (later, gain) in [(0.0, 0.01), (0.006, 0.1), (0.011, 0.4)] {
        recording.add_each_second(1, DELAY + later, gain);
    }
    assert_drifts(&recording.with_noise(1e-4).measure(""), 3, &[DRIFT], 2000);
}

#[test]
fn the_average_follows_a_step_and_starts_over_in_another_room() {
    let mut recording = record([sweep(), Vec::new()], 24);
    let delay = |second: i64| if second <= 8 { 10 * MS } else { 24 * MS };
    for second in 1..=24 {
        recording.wave = heard_in(&Room::DOORWAY, if second <= 12 { 3 } else { 4 });
        recording.add(1, second as f64 + delay(second) as f64 / 1e9, 0.3);
    }
    let found = values(&recording.with_noise(0.025).measure(""));
    let seconds: Vec<i64> = found
        .iter()
        .map(|row| row[0].unwrap() / 1000 / MS)
        .collect();
    assert!(
        [8, 9, 24].iter().all(|second| seconds.contains(second)),
        "{found:?}"
    );
    for (row, second) in found.iter().zip(seconds) {
        assert!(
            (row[1].unwrap() - delay(second)).abs() < TOLERANCE,
            "{found:?}"
        );
    }
}

#[test]
fn the_signal_may_change_between_pulses_and_sweeps() {
    let mut recording = Recording::silent(48_000, 2, 14.6);
    let pulse = recording.wave.clone();
    for second in 1..=14 {
        recording.wave = if (4..=10).contains(&second) {
            sweep()
        } else {
            pulse.clone()
        };
        recording.add(0, f64::from(second), 0.5);
        recording.add(1, f64::from(second) + DELAY, 0.5);
    }
    let rows = recording.with_noise(1e-4).measure("");
    let seconds: Vec<i64> = rows.iter().map(|row| row[0].unwrap() / 1000 / MS).collect();
    assert_eq!(seconds, [1, 2, 3, 7, 8, 9, 10, 12, 13, 14]);
    assert_drifts(&rows, 10, &[DRIFT], 100);
}

#[test]
fn the_latency_grows_with_the_sweep_and_its_row_comes_within_it() {
    let recording = record([sweep(), sweep()], 2);
    let mut meter = Meter::new("", recording.caps());
    let latency = |meter: &Meter| {
        let mut query = gst::query::Latency::new();
        assert!(meter.element.static_pad("src").unwrap().query(&mut query));
        query.result().1.seconds_f64()
    };
    assert!(latency(&meter) < 0.28);
    meter.play(&recording, 0.0..1.4);
    assert!(
        meter
            .bus
            .pop_filtered(&[gst::MessageType::Latency])
            .is_some()
    );
    let due = 1.005 + latency(&meter);
    assert!(due < 1.45);
    meter.play(&recording, 1.4..due);
    assert_eq!(meter.text().lines().count(), 1);
}

#[test]
fn sweeps_close_together_are_measured_with_a_window_to_match() {
    for (interval, sound) in [
        (0.15, sweep()),
        (0.2, sweep()),
        (0.3, heard_in(&Room::LIVING_ROOM, 1)),
    ] {
        let mut recording = Recording::silent(48_000, 2, 1.0 + 12.0 * interval);
        recording.wave = sound;
        for start in (0..12).map(|n| 0.5 + f64::from(n) * interval) {
            recording.add(0, start, 0.5);
            recording.add(1, start + DELAY, 0.5);
        }
        let rows = recording
            .with_noise(1e-5)
            .measure(&format!("window-size={:.0}", interval * 1e9));
        assert_drifts(&rows, 12, &[DRIFT], TOLERANCE);
    }
}

#[test]
fn what_noise_alone_reaches_now_and_then_is_no_sweep() {
    const NOISE: f64 = 0.01;
    let mut recording = Recording::silent(48_000, 2, 40.6);
    recording.wave = sweep();
    let five_deviations = 5.0 * NOISE / gstaudiosync::dsp::energy(&recording.wave).sqrt();
    for second in 0..40 {
        let start = f64::from(second) + 0.3;
        let is_real = second % 5 == 0;
        recording.add(0, start, if is_real { 0.3 } else { five_deviations as f32 });
        recording.add(1, start + DELAY, if is_real { 0.3 } else { 0.0 });
    }
    assert_drifts(
        &recording.with_noise(NOISE).measure(""),
        8,
        &[DRIFT],
        TOLERANCE,
    );
}
