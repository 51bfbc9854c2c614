//! The group's clock between separate machines, one trouble at a time, in simulated time.

use gstaudiosync::dsp::random::Random;
use gstaudiosync::group::keeper::Event;
use gstaudiosync::timing::{Exchange, Finding, GroupTime, LocalTime, NetworkTracker, Span};

use crate::support::machines::{Machines, TICK};
use crate::support::wifi::{BACK, Shape, THERE, Wifi};

const SEEDS: std::ops::Range<u64> = 0..6;

/// Speakers on calm Wi-Fi that have had `seconds` to settle.
fn settled(speakers: usize, seconds: f64, seed: u64) -> Machines {
    let mut machines = Machines::new(vec![Wifi::calm(); speakers], seed);
    machines.run(seconds);
    machines
}

/// Asserts that for `seconds` the first speaker is within `limit_us`, and within its own bound.
#[track_caller]
fn assert_holds(machines: &mut Machines, seconds: f64, limit_us: f64) {
    for _ in 0..(seconds / TICK) as u32 {
        machines.tick();
        let (error, bound) = (machines.error(0).abs(), machines.bound(0).unwrap());
        assert!(
            error <= bound.min(limit_us * 1e-6),
            "{error} s off at {} s, with a bound of {bound}",
            machines.now
        );
    }
}

#[test]
fn replies_that_leave_in_bursts_do_not_put_the_clock_off() {
    for seed in SEEDS {
        // With so many speakers, every request waits for the others.
        assert_holds(&mut settled(8, 20.0, seed), 60.0, 60.0);
    }
}

#[test]
fn a_download_in_either_direction_does_not_move_the_clock() {
    for (seed, queue) in SEEDS.zip([0.0005, 0.02, 0.3].repeat(2)) {
        let mut machines = settled(1, 25.0, seed);
        let direction = seed as usize % 2;
        machines.speakers[0].wifi.troubles[direction].queue = queue;
        assert_holds(&mut machines, 200.0, 60.0);
        machines.speakers[0].wifi.troubles[direction].queue = 0.0;
        assert_holds(&mut machines, 60.0, 60.0);
    }
}

#[test]
fn a_speaker_that_starts_during_a_download_is_right_once_that_ends() {
    for (seed, queue) in SEEDS.zip([0.001, 0.02, 0.3].repeat(2)) {
        let mut wifi = Wifi::calm();
        wifi.troubles[seed as usize % 2].queue = queue;
        let mut machines = Machines::new(vec![wifi], seed);
        machines.run(30.0);
        let shift = machines.speakers[0].keeper.shift();
        machines.speakers[0].wifi.troubles = Default::default();
        machines.run(25.0);
        assert_holds(&mut machines, 30.0, 100.0);
        assert_eq!(machines.speakers[0].keeper.shift(), shift, "it is no sleep");
    }
}

#[test]
fn a_server_that_dozes_between_songs_leaves_the_clock_alone() {
    for seed in SEEDS {
        let mut machines = settled(1, 15.0, seed);
        machines.set_music(false);
        machines.speakers[0].wifi.troubles[THERE].dozes = true;
        assert_holds(&mut machines, 300.0, 80.0);
    }
}

#[test]
fn a_longer_path_is_taken_up_without_a_step_and_widens_the_bound() {
    for seed in SEEDS {
        let mut machines = settled(1, 100.0, seed);
        let before = machines.bound(0).unwrap();
        machines.speakers[0].wifi.floors = [0.002, 0.005];
        assert_holds(&mut machines, 600.0, 100.0);
        assert!(machines.bound(0).unwrap() > 1.5 * before);
        let round_trip = machines.coordinator.roster().entries[0].round_trip;
        assert!(
            (round_trip.seconds() - 0.007).abs() < 100e-6,
            "{round_trip}"
        );
    }
}

#[test]
fn the_bound_covers_the_move_to_a_shorter_path_that_is_lopsided() {
    for seed in SEEDS {
        let mut machines = settled(1, [12.0, 100.0][seed as usize % 2], seed);
        machines.speakers[0].wifi.floors[BACK] = 0.0004;
        assert_holds(&mut machines, 200.0, 350.0);
    }
}

#[test]
fn after_either_machine_has_slept_the_time_and_the_music_are_right_again() {
    for (seed, asleep) in SEEDS.zip([2.0, 2.0, 40.0, 40.0, 3600.0, 3600.0]) {
        let mut machines = settled(2, 30.0, seed);
        let position = |machines: &Machines, number: usize| {
            let start = machines.speakers[number]
                .keeper
                .orders()
                .unwrap()
                .start
                .unwrap();
            (machines.steady_time(number) - start).seconds()
        };
        let server_sleeps = seed % 2 == 0;
        let sleeper = if server_sleeps {
            &mut machines.server
        } else {
            &mut machines.speakers[0].crystal
        };
        sleeper.sleeps_until = machines.now + asleep;
        let before = machines.steady_time(0);
        machines.run(asleep + 3.0);

        // The pipeline's clock has not jumped, so it has counted only the time that it was awake.
        let awake = 3.0 + if server_sleeps { asleep } else { 0.0 };
        assert!(((machines.steady_time(0) - before).seconds() - awake).abs() < 1e-4 * awake + 1e-3);
        let keeper = &machines.speakers[0].keeper;
        let zero = keeper.orders().unwrap().offer.unwrap().zero + keeper.shift();
        assert_eq!(zero, machines.coordinator.offer.unwrap().zero);
        // Music of their own has gone on meanwhile, since no speaker can go back in it.
        assert!((position(&machines, 0) / machines.now - 1.0).abs() < 1e-3);
        assert!((position(&machines, 0) - position(&machines, 1)).abs() < 100e-6);
        assert_holds(&mut machines, 30.0, 100.0);
    }
}

#[test]
fn a_crystal_that_warms_up_quickly_is_followed() {
    for (jitter, limit_us) in [(20e-6, 25.0), (2e-3, 250.0)] {
        let mut machines = Machines::new(vec![Wifi::new(1e-3, Shape::Exponential, jitter)], 1);
        machines.run(60.0);
        machines.server.warming = 30.0;
        let errors = (0..2000).map(|_| {
            machines.tick();
            1e6 * machines.error(0).abs()
        });
        let worst = errors.fold(0.0, f64::max);
        assert!(worst < limit_us, "{worst}");
        assert!(
            !machines.speakers[0]
                .events
                .contains(&Event::Found(Finding::Stepped))
        );
    }
}

#[test]
fn a_few_datagrams_that_slip_through_early_are_not_taken_for_the_floor() {
    for seed in 0..100 {
        let mut machines = Machines::new(vec![Wifi::new(1e-3, Shape::Ticked, 3e-3)], seed);
        machines.run(60.0);
        assert!(
            machines.error(0).abs() < 100e-6,
            "{} in {seed}",
            machines.error(0)
        );
    }
}

#[test]
fn a_wrong_timestamp_now_and_then_changes_nothing() {
    let mut tracker = NetworkTracker::default();
    let mut random = Random::new(1);
    let mut way = || Span::from_seconds(random.between(1e-3, 1.2e-3));
    let group = |local: LocalTime| GroupTime::default() + Span::from_seconds(local.seconds());
    for number in 1..5000 {
        let sent = LocalTime::default() + Span::from_millis(60) * number;
        let arrived = sent + way();
        let early = match number % 500 {
            200 => Span::from_micros(700),
            400 => Span::from_secs(3),
            _ => Span::ZERO,
        };
        let received = arrived + way();
        tracker.update(Exchange {
            sent,
            arrived: group(arrived) - early,
            answered: group(arrived),
            received,
        });
        if number > 200 {
            let error = tracker.estimate().unwrap().at(received) - group(received);
            assert!(error.abs() < Span::from_micros(15), "{error} at {number}");
        }
    }
}
