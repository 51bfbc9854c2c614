//! The sink's timing and its faults, in simulated time. Every turn checks that nothing is allocated.

use std::f64::consts::TAU;

use gstaudiosync::device::sim::card::{Driver, Model};
use gstaudiosync::dsp::random::Random;
use gstaudiosync::playout::Gains;
use gstaudiosync::playout::device::{Fault, Quirk};
use gstaudiosync::timing::{LocalTime, PipelineTime, Span};

use crate::support::MS;
use crate::support::stage::{START, Stage};

const NO_CLICK: f64 = 1e-4;

fn card(ppm: f64) -> Model {
    Model {
        ppm,
        ..Model::default()
    }
}

fn running(model: Model, until: f64) -> Stage {
    let mut stage = Stage::new(model);
    stage.run_until(until);
    stage
}

#[track_caller]
fn assert_below(value: f64, limit: f64) {
    assert!(value <= limit, "{value} is above {limit}");
}

#[test]
fn each_kind_of_card_is_followed_from_the_first_sample_without_distortion() {
    let kinds = [
        (card(100.0), 5.0, 2.5, -100.0),
        (card(-2500.0), 5.0, 2.5, -100.0),
        (
            Model {
                jitter: 100e-6,
                ..card(-100.0)
            },
            25.0,
            7.5,
            -90.0,
        ),
        (
            Model {
                granule: 48,
                ..card(100.0)
            },
            100.0,
            25.0,
            -80.0,
        ),
        (
            Model {
                granule: 480,
                ..card(100.0)
            },
            200.0,
            50.0,
            -75.0,
        ),
    ];
    for (model, worst, settled, distortion) in kinds {
        for seed in 0..4 {
            let mut stage = Stage::new(Model {
                seed,
                ppm: model.ppm + 0.37 * seed as f64,
                ..model
            });
            stage.hertz = if model.granule > 48 { 200.0 } else { 997.0 };
            stage.run_until(21.0);
            let found = (
                stage.worst_us(START + 0.002..21.0, 0.0),
                stage.worst_us(11.0..21.0, 0.0),
                stage.distortion_db(4.0..21.0),
            );

            assert!(
                found.0 <= worst && found.1 <= settled && found.2 <= distortion,
                "{model:?}: {found:?}"
            );
            assert!((stage.report().ppm - stage.card.state().model.ppm).abs() < settled / 5.0);
            assert_eq!(stage.report().counts, Default::default());
        }
    }
}

#[test]
fn a_card_with_large_steps_and_no_timestamps_is_timed_by_its_moves() {
    for (granule, ppm) in [
        (256, 20.0),
        (480, 100.0),
        (1024, -300.0),
        (2048, 77.7),
        (4096, -100.0),
        (9600, 3.0),
    ] {
        let model = Model {
            granule,
            ..card(ppm)
        };
        let period = (granule as usize).max(480);
        let mut stage = Stage::with_period(model, gst_audio::AUDIO_FORMAT_F32, 48_000, period);
        stage.hertz = 997.0;
        stage.run_until(20.0);
        assert_below(stage.worst_us(10.0..20.0, 0.0), 50.0);
        let latency = stage.report().device_latency;
        for tenth in 200..1200 {
            stage.run_until(f64::from(tenth + 1) / 10.0);
            assert_eq!(stage.report().device_latency, latency);
        }
        assert_below(stage.worst_us(100.0..120.0, 0.0), 10.0);
        assert_below(stage.distortion_db(100.0..120.0), -100.0);
        let counts = stage.report().counts;
        assert_eq!((counts.jumps, counts.underruns), (0, 0));
    }
}

#[test]
fn each_kind_of_kernel_driver_is_on_time() {
    for (driver, granule, worst, distortion) in [
        (Driver::Batch, 480, 2.0, -100.0),
        (Driver::Batch, 48, 2.0, -100.0),
        (Driver::Interpolating, 480, 5.0, -100.0),
        (Driver::Interpolating, 96, 5.0, -100.0),
        (Driver::Mixed, 240, 5.0, -100.0),
        (Driver::Looking, 1, 5.0, -100.0),
        (Driver::Looking, 48, 100.0, -80.0),
    ] {
        let mut stage = Stage::new(Model {
            driver,
            granule,
            ..card(100.0)
        });
        stage.hertz = 997.0;
        stage.run_until(10.0);
        assert_below(stage.worst_us(START + 0.002..10.0, 0.0), worst);
        assert_below(stage.distortion_db(4.0..10.0), distortion);
        assert_eq!(stage.report().counts, Default::default());
    }
}

#[test]
fn audio_of_another_rate_is_on_time_and_undistorted() {
    for rate in [8_000, 44_100, 88_200, 192_000, 384_000] {
        let mut stage = Stage::new(card(100.0));
        stage.source_rate = rate;
        stage.hertz = 997.0;
        stage.run_until(6.0);
        assert_below(stage.worst_us(START + 0.01..6.0, 0.0), 5.0);
        assert_below(stage.distortion_db(4.0..6.0), -100.0);
        assert_eq!(stage.report().counts, Default::default());
    }
}

#[test]
fn a_clock_that_moves_in_steps_is_followed_by_their_instants() {
    for step in [0.001, 0.004, 0.01, 0.1] {
        let mut stage = Stage::new(card(100.0));
        stage.clock = Some(Box::new(move |now| (now / step).floor() * step));
        stage.run_until(20.0);
        assert_below(stage.worst_us(START + 0.002..20.0, 0.0), 500.0);
        assert_below(stage.worst_us(10.0..20.0, 0.0), 100.0);
        assert_eq!(stage.report().counts, Default::default());
    }
}

#[test]
fn hidden_latency_stays_hidden() {
    assert_below(
        running(
            Model {
                hidden_latency: 0.03,
                ..card(50.0)
            },
            3.0,
        )
        .worst_us(1.1..3.0, 0.03),
        5.0,
    );
}

#[test]
fn one_absurd_delay_reading_changes_nothing() {
    for glitch in [1_000_000, -1_000_000, 300, i64::MAX / 2] {
        let mut stage = running(card(100.0), 3.0);
        stage.card.state().glitch = glitch;
        stage.run_until(5.0);
        assert_below(stage.worst_us(2.0..5.0, 0.0), 3.0);
    }
}

#[test]
fn a_delay_that_steps_and_stays_is_jumped_once() {
    let mut stage = running(
        Model {
            jitter: 50e-6,
            ..card(100.0)
        },
        5.0,
    );
    stage.card.state().model.reported_latency = 0.014;
    stage.run_until(9.0);
    assert_below(stage.worst_us(5.3..9.0, 0.0), 40.0);
    assert_below(stage.worst_us(8.0..9.0, 0.0), 10.0);
    assert_below(stage.sharpest_corner(4.0..9.0), NO_CLICK);
    assert_eq!(stage.report().counts.jumps, 1);
    assert!((stage.report().device_latency - 0.094).abs() < 0.001);
}

#[test]
fn a_clock_that_is_unsettled_for_ten_seconds() {
    for size in [200e-6, 0.03] {
        let (mut stage, mut random) = (Stage::new(card(100.0)), Random::new(1));
        let errors: Vec<f64> = (0..40).map(|_| random.between(-size, size)).collect();
        let error = move |now: f64| {
            errors
                .get((now * 4.0) as usize)
                .map_or(0.0, |e| e * (1.0 + (now * 4.0).fract()))
        };
        stage.clock = Some(Box::new(move |now| now + error(now)));
        stage.run_until(16.0);
        assert_below(stage.worst_us(13.0..16.0, 0.0), 5.0);
        assert_below(stage.sharpest_corner(1.5..16.0), NO_CLICK);
    }
}

#[test]
fn a_clock_that_steps_or_changes_its_rate() {
    for (step, ppm, jumps) in [
        (0.0005, 0.0, 0),
        (0.05, 0.0, 1),
        (-0.73, 0.0, 1),
        (5.0, 0.0, 1),
        (0.0, 400.0, 0),
    ] {
        let clock = move |now: f64| {
            if now < 4.0 {
                now
            } else {
                now + step + ppm * 1e-6 * (now - 4.0)
            }
        };
        let mut stage = Stage::new(card(100.0));
        stage.clock = Some(Box::new(clock));
        stage.run_until(9.0);
        let lateness = stage.lateness_against(7.0..9.0, |time| clock(time) - START);
        assert!(
            lateness.iter().all(|late| late.abs() < 3e-6),
            "{step} {ppm} {}",
            lateness[0]
        );
        assert_below(stage.sharpest_corner(2.0..9.0), NO_CLICK);
        assert_eq!(stage.report().counts.jumps, jumps);
    }
}

#[test]
fn after_a_stall_upstream_the_next_buffer_is_on_time() {
    let mut stage = running(card(100.0), 3.0);
    stage.stalled = true;
    stage.run_until(5.0);
    stage.stalled = false;
    stage.run_until(6.0);
    assert!(
        stage
            .heard(3.4..5.0)
            .iter()
            .all(|(_, frame)| *frame == [0.0; 2])
    );
    assert_below(stage.worst_us(5.12..6.0, 0.0), 3.0);
    assert_below(stage.sharpest_corner(2.0..6.0), NO_CLICK);
    assert_eq!(stage.card.state().underruns, 0);
}

#[test]
fn underrun_and_suspend_are_recovered_on_time() {
    for suspend in [false, true] {
        let mut stage = running(card(100.0), 3.0);
        stage.card.state().fault = suspend.then_some(Fault::Suspended);
        stage.now += 7.0;
        stage.run_until(12.0);
        assert_below(stage.worst_us(10.12..12.0, 0.0), 10.0);
        assert_eq!(stage.report().counts.underruns, 1);
    }
}

#[test]
fn an_unplugged_card_ends_the_thread() {
    let mut stage = running(card(0.0), 2.0);
    stage.card.state().fault = Some(Fault::Failed(libc::ENODEV));
    assert_eq!(stage.try_run_until(3.0), Err(Fault::Failed(libc::ENODEV)));
    let mut stage = running(card(0.0), 2.0);
    stage.card.state().set_ppm(-1e6);
    assert_eq!(stage.try_run_until(10.0), Err(Fault::Stalled));
}

#[test]
fn jitter_in_timestamps_does_not_reach_the_audio() {
    let mut random = Random::new(1);
    let rounded = Box::new(|time: i64| Some(time / MS * MS));
    let noisy =
        Box::new(move |time: i64| Some(time + time.signum() * random.between(-3e6, 3e6) as i64));
    let sudden = Box::new(|time: i64| {
        Some(
            time + if time > 500 * MS {
                ((time + MS) / 21_333_333 % 3 - 1) * 4 * MS
            } else {
                0
            },
        )
    });
    let one_wild = Box::new(|time: i64| Some(time + if time == 1_024 * MS { 300 * MS } else { 0 }));
    for stamp in [rounded as Box<dyn FnMut(i64) -> _>, noisy, sudden, one_wild] {
        let mut stage = Stage::new(card(100.0));
        (stage.stamp, stage.hertz) = (stamp, 997.0);
        stage.run_until(15.0);
        assert_below(stage.worst_us(1.01..15.0, 0.0), 5.0);
        assert_below(stage.distortion_db(4.0..15.0), -100.0);
    }
}

#[test]
fn timestamps_that_drift_are_followed() {
    let mut stage = Stage::new(card(-50.0));
    stage.stamp = Box::new(|time| Some(time + time / 10_000));
    stage.run_until(20.0);
    let lateness = stage.lateness_against(5.0..20.0, |time| (time - START) / 1.0001);
    assert!(
        lateness.iter().all(|late| late.abs() < 5e-6),
        "{}",
        lateness[0]
    );
}

#[test]
fn a_lost_buffer_becomes_silence_and_the_rest_keeps_its_time() {
    let mut stage = Stage::new(card(100.0));
    stage.stamp = Box::new(|time| (time != 1_024 * MS).then_some(time));
    stage.run_until(3.0);
    assert!(
        stage
            .heard(2.025..2.044)
            .iter()
            .all(|(_, frame)| *frame == [0.0; 2])
    );
    assert_below(
        stage
            .worst_us(1.01..2.023, 0.0)
            .max(stage.worst_us(2.047..3.0, 0.0)),
        5.0,
    );
}

#[test]
fn an_offset_of_any_size_takes_effect_without_a_click() {
    for offset in [3e-6, -40e-6, 0.0015, 0.03, -0.4, 2.0] {
        let mut stage = running(card(100.0), 6.0);
        stage.schedule(|schedule| schedule.zero = schedule.zero + Span::from_seconds(offset));
        stage.run_until(10.0);
        assert_below(stage.worst_us(8.1..10.0, offset), 1.0);
        assert_below(stage.sharpest_corner(5.0..10.0), NO_CLICK);
    }
}

#[test]
fn by_its_own_clock_no_bit_changes_and_none_is_lost_to_a_pause() {
    let mut stage = Stage::new(Model {
        jitter: 100e-6,
        ..card(100.0)
    })
    .by_own_clock();
    stage.stamp = Box::new(|time| Some(time / MS * MS));
    stage.run_until(2.0);
    stage.schedule(|schedule| schedule.playing = false);
    stage.run_until(3.0);
    stage.schedule(|schedule| {
        schedule.playing = true;
        schedule.starts = 1;
        schedule.zero = PipelineTime::from_nanos(987_654_321);
    });
    stage.run_until(5.0);
    let frames: Vec<_> = stage
        .heard(0.0..5.0)
        .into_iter()
        .filter(|(_, frame)| *frame != [0.0; 2])
        .collect();
    assert!(frames.len() > 180_000);
    assert!(
        frames
            .iter()
            .zip(0..)
            .all(|((_, frame), n)| *frame == stage.source_frame(n))
    );
}

#[test]
fn by_its_own_clock_a_seek_between_two_turns_loses_nothing() {
    let mut stage = Stage::new(card(100.0)).by_own_clock();
    stage.hertz = 997.0;
    stage.run_until(2.0);
    let clock = stage.report().card_clock.unwrap();
    stage.seek(clock.at(LocalTime::from_seconds(stage.now)));
    stage.run_until(3.0);
    let heard = stage.heard(2.0..3.0);
    let silence = heard
        .iter()
        .rposition(|(_, frame)| *frame == [0.0; 2])
        .unwrap();
    let after = heard[silence + 1..].iter().zip(0..);
    assert!(after.clone().count() > 30_000);
    assert!(
        after
            .into_iter()
            .all(|((_, frame), n)| *frame == stage.source_frame(n))
    );
    assert_eq!(stage.report().counts, Default::default());
}

#[test]
fn a_card_that_is_coarser_or_faster_than_it_agreed_to_is_found_out_before_it_plays() {
    let fault = |model: Model| Stage::new(model).try_run_until(5.0).err();
    for granule in [1536, 2048, 4096, 6000] {
        let found = fault(Model {
            granule,
            ..card(100.0)
        });
        // A card that runs dry shows only about how much it wanted, up to its buffer's 3,840 frames.
        let seen = granule.min(3840) as f64;
        let is_right = |step: Span| (step.frames(48_000) as f64 / seen - 1.0).abs() < 0.1;
        assert!(
            matches!(found, Some(Fault::Quirk(Quirk::Step(step))) if is_right(step)),
            "{found:?}"
        );
    }
    for rate in [24_000, 44_100, 47_000, 52_245, 96_000] {
        let found = fault(card((f64::from(rate) / 48_000.0 - 1.0) * 1e6));
        assert!(
            matches!(found, Some(Fault::Quirk(Quirk::Rate(own))) if own.abs_diff(rate) <= 2),
            "{found:?}"
        );
    }
    assert_eq!(
        fault(Model {
            granule: 1024,
            ..card(-9000.0)
        }),
        None
    );
}

#[test]
fn late_turns_are_not_taken_for_a_coarse_card() {
    let mut stage = running(card(0.0), 2.0);
    for _ in 0..10 {
        stage.now += 0.1;
        stage.run_until(stage.now + 0.002);
    }
    assert_eq!(stage.report().counts.underruns, 10);
}

#[test]
fn its_own_clock_tells_the_sample_being_heard_also_after_an_underrun() {
    let mut stage = Stage::new(card(100.0)).by_own_clock();
    stage.run_until(2.0);
    let before = stage.report().card_clock.unwrap().since_origin.line;
    stage.now += 0.3;
    stage.run_until(4.0);
    let clock = stage.report().card_clock.unwrap().since_origin.line;
    assert_below((clock.at(4.0) - before.at(4.0)).abs(), 10e-6);
    assert!(
        stage
            .lateness_against(2.45..4.0, |time| clock.at(time))
            .iter()
            .all(|late| late.abs() < 1.0 / 48_000.0)
    );
    assert!(!stage.report().resampling);
}

#[test]
fn live_volume_is_heard_within_the_devices_buffer() {
    let mut stage = running(card(0.0), 2.0);
    stage.schedule(|schedule| schedule.gains.factors[Gains::VOLUME] = 0.25);
    stage.run_until(3.0);
    assert!(
        stage
            .heard(2.115..3.0)
            .iter()
            .all(|(_, [l, r])| (l.hypot(*r) - 0.125).abs() < 1e-5)
    );
    assert_below(stage.sharpest_corner(1.5..3.0), NO_CLICK);
}

#[test]
fn sixteen_bits_are_dithered() {
    let mut stage = Stage::with_format(card(100.0), gst_audio::AUDIO_FORMAT_S16, 48_000);
    // The tone is a quarter of a step, which plain rounding would erase.
    stage.schedule(|schedule| schedule.gains.factors[Gains::VOLUME] = 0.5 / 32_768.0);
    stage.run_until(3.0);
    let frames = stage.heard(1.0..3.0);
    let in_phase: f64 = frames
        .iter()
        .map(|(t, frame)| frame[0] * (TAU * stage.hertz * (t - START)).sin())
        .sum();
    assert!((2.0 * in_phase / frames.len() as f64 * 32_768.0 - 0.25).abs() < 0.01);
    assert!(
        stage
            .heard(0.0..0.99)
            .iter()
            .all(|(_, frame)| *frame == [0.0; 2])
    );
}

#[test]
fn a_day_on_a_wandering_crystal_shows_no_growing_error() {
    // A low rate keeps this quick, and makes the card's position the coarser.
    let mut stage = Stage::with_format(
        Model {
            tape: 1.0,
            ..card(0.0)
        },
        gst_audio::AUDIO_FORMAT_F32,
        2_000,
    );
    let mut hourly = [0.0f64; 24];
    for step in 1..24 * 360 {
        let now = 10.0 * step as f64;
        stage.run_until(now);
        stage
            .card
            .state()
            .set_ppm(40.0 + 30.0 * (now * TAU / 86_400.0).sin() + 3.0 * (now * TAU / 900.0).sin());
        hourly[step / 360] = hourly[step / 360].max(stage.worst_us(now - 0.05..now, 0.0));
    }
    println!("worst error of each hour in µs: {hourly:.1?}");
    assert!(hourly.iter().all(|&worst| worst < 20.0), "{hourly:?}");
    assert_eq!(stage.report().counts, Default::default());
}
