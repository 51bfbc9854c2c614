//! Recordings that invite a steady, wrong answer.

use gstaudiosync::dsp::random::Random;
use gstaudiosync::dsp::signal;

use crate::support::recording::{Meter, Recording};
use crate::support::room::{Room, convolve, normalised};
use crate::support::{MS, Rows, assert_drifts};

fn run(recording: &Recording, properties: &str) -> (Rows, Vec<String>) {
    let mut meter = Meter::new(properties, recording.caps());
    meter.play(recording, 0.0..f64::MAX);
    (meter.finish(), meter.complaints())
}

fn sweep(rate: u32) -> Vec<f32> {
    signal::sweep(rate, 500.0, signal::sweep_end(rate), 0.1)
}

#[test]
fn no_shift_of_the_numbers_agrees_for_more_than_the_longest_run() {
    assert!(!signal::is_inverted(0));
    for shift in 1..signal::NUMBERS {
        let agrees: Vec<bool> = (0..2 * signal::NUMBERS)
            .map(|n| signal::is_inverted(n) == signal::is_inverted(n + shift))
            .collect();
        let longest = agrees.chunk_by(|a, b| a == b).map(<[bool]>::len).max();
        assert_eq!(longest, Some(signal::LONGEST_RUN as usize));
    }
}

/// Numbered pulses, of which channel 1 has those from `late` intervals ago, upside down.
fn numbered(wave: Vec<f32>, late: impl Fn(u64) -> u64) -> Recording {
    let mut recording = Recording::silent(16_000, 2, 30.6);
    recording.wave = wave;
    let gain = |number| {
        if signal::is_inverted(number) {
            -0.5
        } else {
            0.5
        }
    };
    for second in 1..=30 {
        recording.add(0, second as f64, gain(200 + second));
        recording.add(1, second as f64 + 0.002, -gain(200 + second - late(second)));
    }
    recording.with_noise(1e-4)
}

#[test]
fn a_channel_that_is_whole_intervals_late_is_named_and_left_empty() {
    let pulse = signal::burst(16_000, 1000.0, 0.001);
    for (wave, properties) in [
        (pulse.clone(), ""),
        (pulse, "detection=peak"),
        (sweep(16_000), ""),
    ] {
        let (rows, complaints) = run(&numbered(wave.clone(), |_| 0), properties);
        assert_drifts(
            &rows,
            30,
            &[Some(2 * MS)],
            if properties.is_empty() { 200 } else { MS / 2 },
        );
        assert_eq!(complaints, [""; 0]);
        for late in [1, 2, 60] {
            let (rows, complaints) = run(&numbered(wave.clone(), |_| late), properties);
            assert_drifts(&rows[7..].to_vec(), 23, &[None], 0);
            assert!(complaints[0].contains("whole intervals"), "{complaints:?}");
        }
    }
}

#[test]
fn a_channel_that_catches_up_is_trusted_again() {
    let pulse = signal::burst(16_000, 1000.0, 0.001);
    let (rows, _) = run(&numbered(pulse, |second| u64::from(second < 10)), "");
    assert_eq!(rows[9][1], None);
    assert_drifts(&rows[23..].to_vec(), 7, &[Some(2 * MS)], 200);
}

#[test]
fn among_plain_pulses_a_swapped_cable_costs_nothing() {
    let mut recording = Recording::pulses(8_000, 14, &[0.002]);
    recording.tracks[1][84_000..]
        .iter_mut()
        .for_each(|x| *x = -*x);
    assert_drifts(&recording.measure(""), 14, &[Some(2 * MS)], 20);
}

fn unpaired_seconds(recording: &Recording) -> Vec<u64> {
    let mut meter = Meter::new("", recording.caps());
    meter.play(recording, 0.0..f64::MAX);
    meter.finish();
    let second = |message: gst::Message| {
        let fields = message
            .structure()
            .filter(|s| s.name() == "driftmeasure-unpaired")?;
        assert_eq!(fields.get("channel"), Ok(1u32));
        Some((fields.get::<u64>("timestamp").unwrap() + 500_000_000) / 1_000_000_000)
    };
    meter.bus.iter().filter_map(second).collect()
}

#[test]
fn pulses_that_the_reference_missed_are_reported_wherever_they_lie() {
    for wave in [signal::burst(16_000, 1000.0, 0.001), sweep(16_000)] {
        for played in [&[1, 2, 3, 4][..], &[9, 10, 11, 12], &[2, 4, 6, 8, 10, 12]] {
            let mut recording = Recording::silent(16_000, 2, 13.0 - 0.2);
            recording.wave = wave.clone();
            recording.add_each_second(1, 0.003, 0.5);
            played
                .iter()
                .for_each(|&second| recording.add(0, second as f64, 0.5));
            let missed: Vec<u64> = (1..=12).filter(|second| !played.contains(second)).collect();
            assert_eq!(unpaired_seconds(&recording.with_noise(1e-3)), missed);
        }
    }
}

#[test]
fn a_channel_that_leaves_the_window_has_unpaired_pulses() {
    let mut recording = Recording::silent(16_000, 2, 9.0);
    for second in (1..=8).map(f64::from) {
        recording.add(0, second, 0.5);
        recording.add(1, second + if second > 6.0 { 0.4 } else { 0.0 }, 0.5);
    }
    assert_eq!(unpaired_seconds(&recording.with_noise(1e-3)), [7, 8]);
}

#[test]
fn knocks_between_the_pulses_are_not_missed_pulses() {
    let mut recording = Recording::pulses(16_000, 12, &[0.003]);
    let mut random = Random::new(1);
    for second in 1..12 {
        recording.knock(1, second as f64 + random.between(0.3, 0.45), second);
    }
    assert_eq!(unpaired_seconds(&recording), [0; 0]);
}

#[test]
fn one_microphone_in_two_channels_gives_no_value() {
    let response = Room::LIVING_ROOM.response(48_000, &mut Random::new(1));
    let in_room = normalised(convolve(&sweep(48_000), &response), 1.0);
    let pulse = signal::burst(48_000, 1000.0, 0.001);
    for (wave, noise) in [(pulse, 1e-3), (in_room.clone(), 1e-3), (in_room, 0.0)] {
        let mut recording = Recording::silent(48_000, 2, 3.6);
        recording.wave = wave;
        recording.add_each_second(0, 0.0, 0.5);
        let mut recording = recording.with_noise(noise);
        recording.tracks[1] = recording.tracks[0].iter().map(|x| -0.7 * x).collect();
        let (rows, complaints) = run(&recording, "");
        assert_drifts(&rows, 3, &[None], 0);
        assert!(
            complaints[0].contains("a copy of another channel"),
            "{complaints:?}"
        );
    }
}

#[test]
fn devices_in_perfect_step_are_no_copies_with_silence_noise_or_shared_hum() {
    let hum = |t: f64| (0.05 * (t * 50.0 * std::f64::consts::TAU).sin()) as f32;
    let clean = Recording::pulses(48_000, 3, &[0.0, 0.0]);
    let noisy = clean.clone().with_noise(1e-4);
    for recording in [clean, noisy.clone(), noisy.map(|t, x| x + hum(t))] {
        assert_drifts(&recording.measure(""), 3, &[Some(0), Some(0)], 100);
    }
}

#[test]
fn a_click_longer_than_the_pulse_length_is_measured_by_its_first_edge() {
    // 48,000 frames are a whole number of blocks, so some edges lie between two.
    for length in [110, 150, 240, 480, 1280, 4800] {
        for delay in [591, -3000, 640] {
            let mut recording = Recording::silent(48_000, 2, 3.6);
            for start in [48_000, 96_000, 144_000i64] {
                recording.tracks[0][start as usize..][..length].fill(0.8);
                recording.tracks[1][(start + delay) as usize..][..length].fill(0.8);
            }
            let rows = recording.with_noise(1e-3).measure("");
            let drift = Some(delay * 1_000_000 / 48);
            assert_drifts(&rows, rows.len().max(2), &[drift], 1000);
        }
    }
}

#[test]
fn the_second_edge_of_a_click_that_began_outside_the_window_is_no_value() {
    let mut recording = Recording::silent(48_000, 2, 3.6);
    for start in [48_000, 96_000, 144_000] {
        recording.tracks[0][start..][..4800].fill(0.8);
        recording.tracks[1][start - 14_400..][..4800].fill(0.8);
    }
    let rows = recording.with_noise(1e-3).measure("");
    assert_drifts(&rows, rows.len().max(2), &[None], 0);
}

#[test]
fn a_room_in_the_reference_never_becomes_part_of_a_learnt_pulse() {
    let other_sweep = signal::sweep(48_000, 300.0, 8000.0, 0.05);
    for seed in 0..4 {
        let response = Room::LIVING_ROOM.response(48_000, &mut Random::new(seed));
        let mut recording = Recording::silent(48_000, 2, 4.6);
        recording.wave = normalised(convolve(&other_sweep, &response), 1.0);
        recording.add_each_second(0, 0.0, 0.3);
        recording.wave = other_sweep.clone();
        recording.add_each_second(1, 0.01, 0.3);
        let mut rows = recording.with_noise(3e-4).measure("pulse-length=200000000");
        assert!(!rows.is_empty());
        rows.retain(|row| row[1].is_some());
        assert_drifts(&rows, rows.len(), &[Some(10 * MS)], 200_000);
    }
}

#[test]
fn microphones_that_hear_both_speakers_do_not_give_the_distance_between_them() {
    let rooms = [1, 2].map(|seed| Room::LIVING_ROOM.response(48_000, &mut Random::new(seed)));
    let in_rooms = rooms.map(|room| normalised(convolve(&sweep(48_000), &room), 1.0));
    let pulse = signal::burst(48_000, 1000.0, 0.001);
    for sounds in [
        in_rooms,
        [sweep(48_000), sweep(48_000)],
        [pulse.clone(), pulse],
    ] {
        let mut recording = Recording::silent(48_000, 2, 3.6);
        for (speaker, sound) in sounds.into_iter().enumerate() {
            recording.wave = sound;
            let late = 0.03 * speaker as f64;
            recording.add_each_second(speaker, late, 0.5);
            recording.add_each_second(1 - speaker, late + 0.003, 0.1);
        }
        let (rows, complaints) = run(&recording.with_noise(1e-4), "");
        assert_drifts(&rows, rows.len().max(2), &[None], 0);
        assert!(complaints[0].contains("another speaker"), "{complaints:?}");
    }
}

#[test]
fn dither_does_not_hide_a_copy() {
    let mut recording = Recording::pulses(48_000, 3, &[0.0]);
    recording.add_each_second(0, 0.02, 0.4);
    let mut recording = recording.with_noise(1e-4);
    recording.tracks[1] = recording.tracks[0].clone();
    let mut random = Random::new(2);
    let dithered = recording.map(|_, x| {
        let dither = random.between(0.0, 1.0) - random.between(0.0, 1.0);
        (x * 32_768.0 + dither as f32).round() / 32_768.0
    });
    let rows = dithered.measure("");
    assert_drifts(&rows, rows.len().max(2), &[None], 0);
}

#[test]
fn a_clean_pulse_is_not_lost_at_any_level_of_faint_noise() {
    for step in 0..12 {
        let recording =
            Recording::pulses(16_000, 6, &[0.003]).with_noise(0.002 * 1.12f64.powi(step));
        assert_drifts(&recording.measure(""), 6, &[Some(3 * MS)], 5000);
    }
}
