//! Calibration in simulated time: the riddle, odd groups, and what goes wrong.

use gstaudiosync::calibration::outcome::{Distance, Outcome};
use gstaudiosync::dsp::SPEED_OF_SOUND;
use gstaudiosync::dsp::random::Random;
use gstaudiosync::group::coordinator::{Event, Settings};
use gstaudiosync::group::keeper;
use gstaudiosync::group::messages::Refusal;
use gstaudiosync::group::music::{Flow, Subscription};
use gstaudiosync::group::wire::Version;
use gstaudiosync::timing::Span;
use proptest::prelude::*;

use crate::support::island::{
    Island, Lighthouse, Network, current_group, group_of, range, settings,
};

#[track_caller]
fn assert_together(island: &Island, microseconds: f64) {
    assert!(
        island.apart_us() <= microseconds,
        "{:.1?} after {} rounds",
        island.playing_times(),
        island.rounds()
    );
}

fn unplaced(outcome: &Outcome) -> Vec<&str> {
    outcome
        .speakers
        .iter()
        .filter(|verdict| verdict.correction.is_none())
        .map(|verdict| verdict.name.as_str())
        .collect()
}

fn constant(there: f64, back: f64) -> Network {
    Box::new(move |to_coordinator, _| vec![if to_coordinator { there } else { back }])
}

fn changing(there: f64, back: f64, jitter: f64, loss: f64) -> Network {
    Box::new(move |to_coordinator, random| {
        let copies = [loss, 1.0 - loss]
            .iter()
            .filter(|&&chance| random.between(0.0, 1.0) > chance)
            .count();
        (0..copies)
            .map(|_| random.between(0.0, jitter) + if to_coordinator { there } else { back })
            .collect()
    })
}

/// The keepers cannot see their own light, and light takes no time.
fn riddle(network: Network, falls_down: bool) -> Island {
    let place = |truth: Lighthouse| Lighthouse {
        place: (0.0, 0.0),
        down: truth.down.map(|down| if falls_down { 0.0 } else { down }),
        ..truth
    };
    let mut given = settings(3);
    given.goal.distances = Distance::parse_list("n0:n1=0,n0:n2=0,n1:n2=0").unwrap();
    let mut island = Island::with_settings(given, group_of(3, 1).into_iter().map(place).collect());
    island.network = network;
    island.hearing = Box::new(|watcher, blinker, _| (watcher != blinker).then_some(0.0));
    island
}

#[test]
fn the_riddle_and_its_four_easier_cases() {
    let cases = [
        (riddle(constant(0.03, 0.004), true), 2.0),
        // Energy is no problem for any of them: blinks never overlap, as is checked below.
        (riddle(constant(0.001, 0.02), false), 2.0),
        (riddle(constant(0.03, 0.004), false), 2.0),
        (riddle(changing(0.01, 0.01, 0.001, 0.0), false), 50.0),
        (riddle(changing(0.03, 0.001, 0.001, 0.0), false), 50.0),
    ];
    for (mut island, limit) in cases {
        assert_eq!(unplaced(&island.calibrate()), [""; 0]);
        assert_together(&island, limit);
        assert!(island.air.windows(2).all(|two| two[1].0 - two[0].0 > 0.3));
    }
}

#[test]
fn three_devices_are_done_in_one_round_and_know_their_distances() {
    let mut island = Island::new(group_of(3, 2));
    let outcome = island.calibrate();
    assert!(
        island.now < 9.0 && island.rounds() == 1,
        "{} {:?}",
        island.now,
        island.events
    );
    assert_eq!(outcome.distances.len(), 3);
    for (distance, (a, b)) in outcome.distances.iter().zip([(0, 1), (0, 2), (1, 2)]) {
        assert!(
            (distance.metres - island.nodes[a].truth.metres_to(&island.nodes[b].truth)).abs()
                < 0.005
        );
    }
    for correction in outcome
        .speakers
        .iter()
        .map(|verdict| verdict.correction.unwrap())
    {
        assert!(
            !correction.includes_flight && (100..20_000).contains(&correction.uncertainty.nanos()),
            "{correction:?}"
        );
    }
    island.run(600.0);
    assert_together(&island, 10.0);
}

proptest! {
    #![proptest_config(crate::support::seeded(12))]

    #[test]
    fn any_group_ends_up_together(count in prop_oneof![2..6usize, 6..=32usize, Just(32)], seed: u64) {
        let (mut lighthouses, mut random) = (group_of(count, seed), Random::new(seed));
        let mut given = settings(count);
        // The first two have both; of the others, some lack one.
        for (number, truth) in lighthouses.clone().iter().enumerate().skip(2) {
            match random.bits() % 4 {
                0 => lighthouses[number].up = None,
                1 => {
                    lighthouses[number].down = None;
                    let between = ["n0".to_owned(), truth.name.clone()];
                    given.goal.distances.push(Distance { between, metres: truth.metres_to(&lighthouses[0]) });
                }
                _ => {}
            }
        }
        let mut island = Island::with_settings(given, lighthouses);
        island.hearing = Box::new(move |watcher, speaker, random| {
            let far = watcher.min(speaker) > 0 && watcher != speaker && Random::new(seed ^ (watcher * 64 + speaker) as u64).bits().is_multiple_of(3);
            let echo = if count > 8 && random.bits().is_multiple_of(100) { 0.004 } else { 0.0 };
            (!far).then(|| echo + 2e-6 * random.normal())
        });
        let outcome = island.calibrate();
        prop_assert_eq!(unplaced(&outcome), [""; 0]);
        prop_assert!(outcome.speakers.iter().all(|verdict| !verdict.correction.unwrap().includes_flight));
        assert_together(&island, 25.0);
    }
}

#[test]
fn latencies_of_up_to_two_seconds_are_found() {
    for late in [0.6, 0.85, 1.0, 1.7, 2.0] {
        for slow in [&[1][..], &[0, 2], &[0, 1, 2]] {
            let mut lighthouses = group_of(3, 3);
            slow.iter()
                .for_each(|&n| lighthouses[n].up = Some(late - 0.01 * n as f64));
            let mut island = Island::new(lighthouses);
            assert_eq!(unplaced(&island.calibrate()), [""; 0], "{late} {slow:?}");
            assert_together(&island, 10.0);
        }
    }
}

#[test]
fn with_one_microphone_the_flight_is_included_or_aimed_at() {
    for at_listener in [false, true] {
        let mut lighthouses = group_of(3, 4);
        (lighthouses[0].down, lighthouses[2].down) = (None, None);
        let mut given = settings(3);
        given.goal.at_listener = at_listener;
        let mut island = Island::with_settings(given, lighthouses.clone());
        let outcome = island.calibrate();
        assert!(outcome.distances.is_empty() && outcome.correction("n2").unwrap().includes_flight);
        let flight = |truth: &Lighthouse| 1e6 * truth.metres_to(&lighthouses[1]) / SPEED_OF_SOUND;
        let arrivals: Vec<f64> = island
            .playing_times()
            .iter()
            .zip(&lighthouses)
            .map(|(time, truth)| time + flight(truth))
            .collect();
        assert!(range(&arrivals) < 10.0, "{arrivals:?}");
    }
}

#[test]
fn the_stated_uncertainty_covers_flights_that_cannot_be_told_from_latency() {
    for seed in 0..6 {
        let mut island = Island::new(group_of(3, seed));
        // Each microphone cancels the echo of its own speaker.
        island.hearing = Box::new(|microphone, speaker, _| (microphone != speaker).then_some(0.0));
        let outcome = island.calibrate();
        for correction in outcome.speakers.iter().map(|own| own.correction.unwrap()) {
            let stated = 1e6 * correction.uncertainty.seconds();
            assert!(
                correction.includes_flight && island.apart_us() < 2.0 * stated,
                "{correction:?}"
            );
        }
    }
}

#[test]
fn the_time_that_sending_takes_does_not_put_a_clock_off() {
    let mut island = Island::with_settings(settings(0), current_group(2, 1));
    island
        .nodes
        .iter_mut()
        .for_each(|node| node.truth.up = Some(0.0));
    island.nodes[0].sending = 90e-6;
    island.coordinator_sending = 40e-6;
    island.run(20.0);
    assert_together(&island, 5.0);
    assert!(island.clock_error_us(1).abs() < 5.0);
}

#[test]
fn a_speaker_that_nobody_hears_is_named_and_left_alone() {
    let mut island = Island::new(group_of(3, 5));
    island.hearing = Box::new(|_, speaker, _| (speaker != 1).then_some(0.0));
    let outcome = island.calibrate();
    assert_eq!(unplaced(&outcome), ["n1"]);
    assert!(
        outcome.speakers[1]
            .problem
            .as_ref()
            .unwrap()
            .contains("no microphone heard it")
    );
    assert_eq!(island.nodes[1].keeper.orders().unwrap().correction, None);
    island.nodes[1].alive = false;
    assert_together(&island, 10.0);
}

#[test]
fn a_speaker_that_a_later_calibration_misses_stays_in_step() {
    for missed in 0..3 {
        let mut island = Island::new(group_of(3, 5));
        island.calibrate();
        island.hearing = Box::new(move |_, speaker, _| (speaker != missed).then_some(0.0));
        island.coordinator.as_mut().unwrap().calibrate();
        assert!(island.calibrate().speakers[missed].problem.is_some());
        assert_together(&island, 10.0);
    }
}

#[test]
fn a_latency_that_steps_mid_calibration_is_measured_again() {
    for count in [2, 3] {
        for blinks_before in 1..2 * count {
            let mut island = Island::new(group_of(count, 6));
            while island.air.len() < blinks_before {
                island.run(0.1);
            }
            *island.nodes[0].truth.up.as_mut().unwrap() += 0.014;
            assert_eq!(unplaced(&island.calibrate()), [""; 0]);
            assert!(island.rounds() > 1);
            assert_together(&island, 10.0);
        }
    }
}

#[test]
fn a_slow_lossy_one_sided_network_that_doubles_and_reorders() {
    for seed in 0..3 {
        let mut island = Island::new(group_of(3, seed));
        island.network = changing(0.02, 0.0, 0.005, 0.05);
        island.calibrate();
        assert!(island.now < 20.0, "{}", island.now);
        for _ in 0..30 {
            assert_together(&island, 150.0);
            island.run(10.0);
        }
    }
}

#[test]
fn a_keeper_that_dies_mid_round_does_not_stop_the_others_and_comes_back() {
    let mut island = Island::new(group_of(3, 7));
    island.run(3.5);
    island.nodes[2].alive = false;
    assert_eq!(unplaced(&island.calibrate()), ["n2"]);
    assert_together(&island, 10.0);
    island.add(island.nodes[2].truth.clone());
    island.calibrate();
    assert_together(&island, 10.0);

    // Now that it is known, it needs no calibration to come back.
    let rounds = island.rounds();
    island.nodes[3].alive = false;
    island.add(island.nodes[2].truth.clone());
    island.run(2.0);
    assert_together(&island, 20.0);
    island.run(10.0);
    assert_eq!(island.rounds(), rounds);
}

#[test]
fn the_music_goes_on_through_a_restart_of_the_coordinator() {
    for (saves, network_changed) in [(true, false), (true, true), (false, false)] {
        let mut island = Island::new(current_group(3, 8));
        island.calibrate();
        let records = island.coordinator.as_ref().unwrap().records().clone();
        let zero = |island: &Island| {
            let node = &island.nodes[0];
            node.truth.when(
                node.keeper
                    .clock()
                    .when(node.keeper.orders().unwrap().start.unwrap()),
            )
        };
        let (before, rounds) = (zero(&island), island.rounds());
        island.coordinator = None;
        island.run(5.0);
        assert_eq!(
            island.nodes[0].events.last(),
            Some(&keeper::Event::Unreachable)
        );
        assert_together(&island, 20.0);

        // As Wi-Fi does from one day to the next.
        if network_changed {
            island.network = constant(0.0004, 0.0004);
        }
        island.start_coordinator(settings(3), saves.then_some(records));
        island.run(20.0);
        assert!((zero(&island) - before).abs() < 1e-3);
        assert_together(&island, 20.0);
        assert_eq!(island.rounds(), rounds);
        assert!(matches!(island.events.last(), Some(Event::Restored(_))));
    }
}

#[test]
fn the_second_of_two_nodes_with_one_name_is_told_so() {
    let mut island = Island::new(group_of(2, 9));
    island.run(1.0);
    island.add(island.nodes[1].truth.clone());
    assert_eq!(unplaced(&island.calibrate()), [""; 0]);
    assert_eq!(
        island.nodes[2].events,
        [keeper::Event::Refused(Refusal::NameTaken)]
    );
}

#[test]
fn a_keeper_can_ask_for_a_calibration_and_an_impossible_one_is_explained() {
    let deaf = group_of(2, 10).into_iter().map(|truth| Lighthouse {
        down: None,
        ..truth
    });
    let mut island = Island::with_settings(settings(0), deaf.collect());
    island.run(5.0);
    assert_eq!(island.events.len(), 2);
    island.nodes[1].keeper.requests += 1;
    island.run(1.0);
    assert!(
        matches!(island.events.last(), Some(Event::Warning(text)) if text.contains("no device has a microphone"))
    );
}

/// Speakers of a steady stream that has no music, on an island that notes its datagrams.
fn idle_stream() -> Island {
    let mut lighthouses = group_of(2, 1);
    lighthouses
        .iter_mut()
        .for_each(|own| own.version = Version::Two);
    let settings = Settings {
        live_latency: Span::from_secs(5),
        ..settings(0)
    };
    let mut island = Island::with_settings(settings, lighthouses);
    island.coordinator.as_mut().unwrap().flow = Some(Flow::default());
    for node in &mut island.nodes {
        let subscription = Subscription {
            session: 1,
            nonce: 1,
            rtp_port: 1,
            rtcp_port: 1,
            shares: true,
        };
        node.keeper.profile.subscription = Some(subscription);
    }
    island.run(10.0);
    island.wiretap = Some(Vec::new());
    island
}

#[test]
fn idle_speakers_ask_seldom_keep_their_time_and_hear_of_news_at_once() {
    let mut island = idle_stream();
    island.run(600.0);
    let sent = island.wiretap.take().unwrap().len();
    assert!(sent < 600 * 2 * 13, "{sent}");
    let times = island.playing_times();
    let clocks = Vec::from_iter(
        times
            .iter()
            .zip(&island.nodes)
            .map(|(time, node)| time - 1e6 * node.truth.up.unwrap()),
    );
    assert!(range(&clocks) < 10.0, "{clocks:?}");

    for (wait, is_sending) in [(0.13, true), (5.2, false), (5.3, true)] {
        island.run(wait);
        let flow = Some(Flow {
            is_sending,
            packets: 0,
        });
        island.coordinator.as_mut().unwrap().flow = flow;
        island.run(0.02);
        assert!(
            island
                .nodes
                .iter()
                .all(|node| node.keeper.orders().unwrap().flow == flow)
        );
    }
    island.coordinator.as_mut().unwrap().calibrate();
    island.calibrate();
    assert!(island.apart_us() < 20.0);
}

#[test]
fn speakers_in_a_steady_stream_ask_more_often_once_the_network_is_restless_but_never_flood_it() {
    let mut island = idle_stream();
    island.coordinator.as_mut().unwrap().flow = Some(Flow {
        is_sending: true,
        packets: 0,
    });
    island.run(30.0);
    island.network = changing(0.002, 0.002, 0.01, 0.02);
    island.wiretap = Some(Vec::new());
    island.run(120.0);
    let each_second = island.wiretap.take().unwrap().len() / 120 / island.nodes.len();
    assert!((20..230).contains(&each_second), "{each_second}");
}

#[test]
fn a_speaker_stays_a_member_through_an_outage_that_the_latency_covers() {
    for (seconds, is_forgotten) in [(4.5, false), (8.0, true)] {
        let mut island = idle_stream();
        let network = std::mem::replace(&mut island.network, Box::new(|_, _| Vec::new()));
        island.run(seconds);
        island.network = network;
        island.run(1.0);
        let has_left = island
            .events
            .iter()
            .any(|event| matches!(event, Event::Left { .. }));
        assert_eq!(
            [has_left, island.nodes[0].keeper.absences > 0],
            [is_forgotten; 2]
        );
    }
}
