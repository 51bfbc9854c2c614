//! What `detection=correlation` finds, and what it leaves out.

use gstaudiosync::dsp::random::Random;
use gstaudiosync::dsp::signal;

use crate::support::recording::Recording;
use crate::support::{MS, assert_drifts};

const DELAY: f64 = 0.012_345_678;
const DRIFT: Option<i64> = Some(12_345_678);
const SWEEP: &str = "pulse-length=100000000";

/// A reference channel with three pulses of this shape, and an empty second channel.
fn reference(wave: Vec<f32>) -> Recording {
    let mut recording = Recording {
        wave,
        ..Recording::silent(48_000, 2, 3.6)
    };
    recording.add_each_second(0, 0.0, 0.8);
    recording
}

fn pulse() -> Vec<f32> {
    signal::burst(48_000, 1000.0, 0.001)
}

fn sweep() -> Vec<f32> {
    signal::sweep(48_000, 500.0, 12_000.0, 0.1)
}

#[test]
fn any_shape_is_placed_to_a_fraction_of_a_sample() {
    let mut random = Random::new(1);
    let shapes = [
        (vec![1.0], ""),
        (pulse(), ""),
        (vec![1.0; 48], ""),
        (signal::burst(48_000, 1000.0, 0.01), "pulse-length=10000000"),
        (signal::burst(48_000, 100.0, 0.01), "pulse-length=10000000"),
        (
            (0..2400)
                .map(|_| random.between(-1.0, 1.0) as f32)
                .collect(),
            "pulse-length=50000000",
        ),
        (sweep(), SWEEP),
    ];
    for (wave, properties) in shapes {
        let mut recording = reference(wave);
        recording.add_each_second(1, DELAY, -0.3);
        assert_drifts(&recording.measure(properties), 3, &[DRIFT], 50);
    }
}

#[test]
fn every_rate_and_64_channels() {
    for rate in [8_000, 44_100, 384_000] {
        assert_drifts(
            &Recording::pulses(rate, 2, &[DELAY]).measure(""),
            2,
            &[DRIFT],
            20,
        );
    }
    let delays: Vec<f64> = (1..64).map(|n| n as f64 * 0.007 - 0.2).collect();
    let drifts: Vec<_> = delays
        .iter()
        .map(|delay| Some((delay * 1e9).round() as i64))
        .collect();
    assert_drifts(
        &Recording::pulses(16_000, 1, &delays).measure(""),
        1,
        &drifts,
        20,
    );
}

#[test]
fn noise_hum_clipping_and_low_level_do_not_mislead() {
    let clean = Recording::pulses(48_000, 3, &[DELAY]);
    let hum = |t: f64| (0.1 + 0.1 * (t * 50.0 * std::f64::consts::TAU).sin()) as f32;
    assert_drifts(
        &clean.clone().with_noise(0.1).measure(""),
        3,
        &[DRIFT],
        30_000,
    );
    assert_drifts(
        &clean.clone().map(|t, x| x + hum(t)).measure(""),
        3,
        &[DRIFT],
        20,
    );
    assert_drifts(
        &clean
            .clone()
            .map(|_, x| (2.5 * x).clamp(-1.0, 1.0))
            .measure(""),
        3,
        &[DRIFT],
        300,
    );
    assert_drifts(&clean.map(|_, x| x * 1e-3).measure(""), 3, &[DRIFT], 20);
}

#[test]
fn hum_as_large_as_the_pulse_hides_none_of_them_at_any_phase() {
    for phase in 0..8 {
        let hum =
            |t: f64| (0.1 * (t * 50.0 * std::f64::consts::TAU + 0.4 * phase as f64).sin()) as f32;
        let recording = Recording::pulses(48_000, 3, &[DELAY]).map(|t, x| x / 8.0 + hum(t));
        assert_drifts(&recording.measure(""), 3, &[DRIFT], 200);
    }
}

#[test]
fn a_clipped_sweep_keeps_its_middle_lobe() {
    for step in 0..8 {
        let mut recording = reference(sweep());
        recording.add_each_second(1, 0.01 + step as f64 * 2.6e-6, 0.8);
        let clipped = recording.map(|_, x| (2.5 * x).clamp(-1.0, 1.0));
        assert_drifts(
            &clipped.measure(SWEEP),
            3,
            &[Some(10 * MS + step * 2600)],
            2000,
        );
    }
}

#[test]
fn crosstalk_is_neither_a_pulse_nor_the_first_arrival() {
    for (wave, properties) in [(pulse(), ""), (sweep(), SWEEP)] {
        let mut recording = reference(wave);
        recording.add_each_second(1, 0.0, 0.003);
        assert_drifts(&recording.measure(properties), 3, &[None], 0);
        recording.add_each_second(1, DELAY, 0.02);
        assert_drifts(&recording.measure(properties), 3, &[DRIFT], 1000);
    }
}

#[test]
fn crosstalk_into_the_reference_is_no_reference_pulse() {
    let mut recording = Recording::silent(48_000, 2, 3.6);
    recording.add_each_second(1, -0.06, 0.8);
    recording.add_each_second(0, -0.06, 0.003);
    recording.add(0, 1.0, 0.8);
    recording.add(0, 3.0, 0.8);
    assert_drifts(&recording.measure(""), 2, &[Some(-60 * MS)], 20);
}

#[test]
fn strong_crosstalk_either_way_does_not_hide_the_pulse() {
    for (leaks_into, delay) in [(1, 0.005), (0, -0.005), (0, -0.06)] {
        let mut recording = Recording::pulses(48_000, 3, &[delay]);
        recording.add_each_second(leaks_into, if leaks_into == 0 { delay } else { 0.0 }, 0.08);
        assert_drifts(&recording.measure(""), 3, &[Some((delay * 1e9) as i64)], 20);
    }
}

#[test]
fn a_faint_click_before_each_pulse_is_not_taken_for_it() {
    let mut recording = Recording::pulses(48_000, 3, &[DELAY]);
    (1..=3).for_each(|second| recording.tracks[0][second * 48_000 - 4800] = 0.004);
    assert_drifts(&recording.measure(""), 3, &[DRIFT], 20);
}

#[test]
fn a_channel_in_perfect_step_is_measured_again_after_it_is_turned_down() {
    for channel in 0..2 {
        let mut recording = Recording::pulses(8_000, 12, &[0.0]);
        recording.tracks[channel][20_000..]
            .iter_mut()
            .for_each(|x| *x *= 0.15);
        let rows = recording.measure("");
        assert_eq!(
            rows[rows.len() - 4..]
                .iter()
                .map(|row| (row[0].unwrap() / 1000 / MS, row[1]))
                .collect::<Vec<_>>(),
            [9, 10, 11, 12].map(|s| (s, Some(0)))
        );
    }
}

#[test]
fn a_speaker_that_rings_gives_no_value_that_is_half_a_cycle_off() {
    let mut recording = Recording::pulses(48_000, 3, &[0.005]);
    // A resonance at 1 kHz with a Q of 3.
    let (angle, mut state) = (std::f32::consts::TAU / 48.0, [0.0f32; 3]);
    let damping = angle.sin() / 6.0;
    for sample in &mut recording.tracks[1] {
        state = [
            (*sample + 2.0 * angle.cos() * state[0] - (1.0 - damping) * state[1]) / (1.0 + damping),
            state[0],
            state[1],
        ];
        *sample = damping * (state[0] - state[2]);
    }
    assert_drifts(&recording.measure(""), 3, &[None], 0);
}

#[test]
fn pulses_close_together_are_measured_with_a_window_to_match() {
    let mut recording = Recording::silent(48_000, 2, 1.0);
    (5..45).for_each(|n| {
        [0.0, 0.001]
            .into_iter()
            .enumerate()
            .for_each(|(c, late)| recording.add(c, n as f64 * 0.02 + late, 0.8))
    });
    assert_drifts(
        &recording.measure("window-size=15000000"),
        40,
        &[Some(MS)],
        20,
    );
}

#[test]
fn the_peak_rule_takes_the_first_of_equal_crests_and_needs_no_quiet() {
    for shift in 0..8 {
        let mut recording = Recording::silent(48_000, 2, 1.6);
        (0..2).for_each(|c| recording.tracks[c][48_000 + 9 * shift + 240 * c..][..240].fill(0.9));
        assert_drifts(
            &recording.measure("detection=peak peak-threshold=0.6"),
            1,
            &[Some(5 * MS)],
            0,
        );
    }
    let mut noisy = Recording::silent(48_000, 2, 1.6).map(|t, _| (0.2 * (t * 2764.6).sin()) as f32);
    (noisy.tracks[0][48_000], noisy.tracks[1][48_240]) = (0.9, 0.9);
    assert_drifts(
        &noisy.measure("detection=peak peak-threshold=0.6"),
        1,
        &[Some(5 * MS)],
        0,
    );
}

#[test]
fn knocks_are_ignored_in_any_channel_and_in_all() {
    for (wave, properties) in [(pulse(), ""), (sweep(), SWEEP)] {
        for channels in [&[0][..], &[1], &[0, 1]] {
            let mut recording = reference(wave.clone());
            recording.add_each_second(1, DELAY, 0.1);
            for (seed, seconds) in [0.5, 0.85, 1.6, 2.2, 2.83].into_iter().enumerate() {
                // Until a pulse is known, a sound in every channel may well be one.
                if channels.len() == 1 || seconds > 1.0 {
                    channels
                        .iter()
                        .for_each(|&c| recording.knock(c, seconds, seed as u64));
                }
            }
            assert_drifts(
                &recording.with_noise(1e-4).measure(properties),
                3,
                &[DRIFT],
                500,
            );
        }
        let mut only_knocks = reference(wave);
        (1..=3).for_each(|second| only_knocks.knock(1, second as f64 + 0.05, second));
        assert_drifts(&only_knocks.measure(properties), 3, &[None], 0);
    }
}

#[test]
fn the_first_arrival_counts_and_not_the_loudest() {
    for (wave, properties) in [(pulse(), ""), (sweep(), SWEEP)] {
        let mut recording = reference(wave);
        for (later, gain) in [(0.0, 0.1), (0.004, 0.4), (0.011, -0.3), (0.07, 0.2)] {
            recording.add_each_second(1, DELAY + later, gain);
        }
        assert_drifts(
            &recording.with_noise(1e-4).measure(properties),
            3,
            &[DRIFT],
            2000,
        );
    }
}

#[test]
fn a_sound_that_builds_up_is_placed_where_it_becomes_strong() {
    let mut recording = reference(sweep());
    for (earlier, gain) in [(0.000_58, 0.023), (0.000_29, 0.06), (0.0, 0.5)] {
        recording.add_each_second(1, DELAY - earlier, gain);
    }
    assert_drifts(
        &recording.with_noise(0.06).measure(SWEEP),
        3,
        &[DRIFT],
        300_000,
    );
}

#[test]
fn an_echo_is_not_reported_when_noise_could_hide_the_direct_sound() {
    let mut recording = reference(sweep());
    let mut random = Random::new(3);
    recording.add_each_second(1, DELAY, 0.0012);
    recording.add_each_second(1, DELAY + 0.005, 0.01);
    for _ in 0..100 {
        recording.add_each_second(
            1,
            DELAY + random.between(0.006, 0.04),
            random.between(-0.003, 0.003) as f32,
        );
    }
    assert_drifts(&recording.with_noise(0.015).measure(SWEEP), 3, &[None], 0);
}

#[test]
fn a_pulse_at_the_edge_of_the_window_is_found_and_one_outside_is_not() {
    for (wave, properties) in [(pulse(), ""), (sweep(), SWEEP)] {
        for (delay, drift) in [
            (0.2495, Some(249_500_000)),
            (-0.2495, Some(-249_500_000)),
            (0.253, None),
        ] {
            let mut recording = reference(wave.clone());
            recording.add_each_second(1, delay, 0.8);
            assert_drifts(&recording.measure(properties), 3, &[drift], 20);
        }
    }
}

#[test]
fn of_several_pulses_in_a_long_window_the_nearest_counts() {
    let rows = Recording::pulses(48_000, 6, &[DELAY]).measure("window-size=3000000000");
    assert_drifts(&rows, 3, &[DRIFT], 20);
}

#[test]
fn noise_and_drum_beats_give_no_rows() {
    let mut drums = Recording::silent(48_000, 2, 10.0);
    for beat in 1..19 {
        (0..2).for_each(|channel| drums.knock(channel, beat as f64 / 2.0, beat));
    }
    assert_drifts(&drums.with_noise(0.01).measure(""), 0, &[], 0);
}
