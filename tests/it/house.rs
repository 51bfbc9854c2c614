//! A house over time, in simulated time: who blinks and when, and what the records keep.
//!
//! Listeners are played by the tests here. `listening.rs` has the real one.

use std::collections::BTreeSet;

use gstaudiosync::calibration::listening::{Doubt, Findings};
use gstaudiosync::calibration::walk::{Placed, Placing};
use gstaudiosync::group::coordinator::{Event, Saving, Settings};
use gstaudiosync::group::music::{Codec, Flow, Offer};
use gstaudiosync::group::records::Records;
use gstaudiosync::group::seats::{Seat, Seats};
use gstaudiosync::group::sound::Sound;
use gstaudiosync::group::wish::{DelayByHand, Wish};
use gstaudiosync::timing::{GroupTime, Span};

use crate::support::island::{Island, Lighthouse, current_group, range, settings};

const TOGETHER: f64 = 20.0;

/// Each `floors` is for one speaker. They hear only those on their own floor.
fn house(
    floors: &'static [u8],
    at_first: usize,
    change: impl Fn(&mut [Lighthouse]),
) -> (Island, Vec<Lighthouse>) {
    let mut all = current_group(floors.len(), 3);
    change(&mut all);
    let mut island = Island::with_settings(settings(2), all[..at_first].to_vec());
    // A speaker that has restarted is a new node, and is on the floor of the last.
    let floor = |node: usize| floors[node.min(floors.len() - 1)];
    island.hearing =
        Box::new(move |a, b, random| (floor(a) == floor(b)).then(|| 1e-6 * random.normal()));
    island.calibrate();
    (island, all)
}

fn three() -> Island {
    house(&[0; 3], 3, |_| {}).0
}

#[track_caller]
fn assert_together(island: &Island, speakers: &[usize]) {
    let times = island.playing_times();
    let own = Vec::from_iter(speakers.iter().map(|&n| times[n]));
    assert!(
        range(&own) < TOGETHER,
        "{times:.0?} after {:?}",
        island.warnings()
    );
}

/// Runs for so long, and returns those that blinked and those that turned their music down.
fn disturbed(island: &mut Island, seconds: u32) -> [Vec<usize>; 2] {
    let before = island.air.len();
    let mut ducked = BTreeSet::new();
    for _ in 0..4 * seconds {
        island.run(0.25);
        let ducks = |n: &usize| {
            let orders = island.nodes[*n]
                .keeper
                .orders()
                .filter(|_| island.nodes[*n].alive);
            orders.is_some_and(|own| own.part.is_some() && !own.listens_over_music)
        };
        ducked.extend((0..island.nodes.len()).filter(ducks));
    }
    let blinked: BTreeSet<usize> = island.air[before..]
        .iter()
        .map(|&(_, speaker)| speaker)
        .collect();
    [blinked, ducked].map(Vec::from_iter)
}

#[track_caller]
fn assert_undisturbed(island: &mut Island, seconds: u32) {
    assert_eq!(
        disturbed(island, seconds),
        [Vec::<usize>::new(), Vec::new()],
        "{:?}",
        island.warnings()
    );
}

#[track_caller]
fn assert_warned(island: &Island, words: &str) {
    let warnings = island.warnings();
    assert_eq!(
        warnings.iter().filter(|text| text.contains(words)).count(),
        1,
        "{warnings:?}"
    );
}

fn records(island: &Island) -> Records {
    island.coordinator.as_ref().unwrap().records().clone()
}

fn play_music(island: &mut Island, is_sending: bool) {
    island.coordinator.as_mut().unwrap().flow = Some(Flow {
        is_sending,
        packets: 0,
    });
}

fn grow(island: &mut Island, speaker: usize, seconds: f64) {
    *island.nodes[speaker].truth.up.as_mut().unwrap() += seconds;
}

fn report(island: &mut Island, speaker: usize, moved: f64, doubt: Option<Doubt>) {
    let keeper = &mut island.nodes[speaker].keeper;
    let brief = keeper.orders().unwrap().brief.unwrap();
    keeper.findings = Some(Findings {
        measured: brief.measured,
        scene: brief.scene,
        run: 7,
        moved: Span::from_seconds(moved),
        doubt,
        is_following: true,
        is_playing: true,
    });
}

fn restart(island: &mut Island, node: usize) {
    island.nodes[node].alive = false;
    island.run(3.0);
    island.add(island.nodes[node].truth.clone());
}

#[test]
fn every_set_that_hears_each_other_is_aligned_and_the_user_is_told() {
    let (island, _) = house(&[0, 1, 0, 1, 1, 2], 6, |_| {});
    assert_together(&island, &[0, 2]);
    assert_together(&island, &[1, 3, 4]);
    assert_eq!(island.rounds(), 1);
    assert_warned(&island, "No microphone ties 'n0' and 'n2'");
}

#[test]
fn a_newcomer_disturbs_a_few_neighbours_however_large_the_house() {
    const FLOORS: [u8; 17] = [0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 2, 2, 2, 2, 2, 1];
    for has_microphone in [true, false] {
        let (mut island, mut all) = house(&FLOORS, 16, |_| {});
        // It is slower than all the others, so all have to wait for it.
        all[16].up = Some(0.4);
        if !has_microphone {
            all[16].down = None;
        }
        let before = island.playing_times();
        island.add(all[16].clone());
        assert_eq!(disturbed(&mut island, 14), [[6, 7, 10, 16]; 2]);
        assert!(matches!(island.events.last(), Some(Event::Calibrated(_))));
        let moves = Vec::from_iter(
            std::iter::zip(before, island.playing_times()).map(|(old, new)| new - old),
        );
        assert!(range(&moves) < TOGETHER, "{moves:?}");
        if has_microphone {
            assert_together(&island, &[6, 7, 8, 9, 10, 16]);
        }
    }
}

#[test]
fn a_newcomer_that_nobody_hears_is_tried_once_and_named() {
    let (mut island, all) = house(&[0, 0, 0, 0, 0, 1], 5, |all| all[5].down = None);
    island.add(all[5].clone());
    assert_eq!(disturbed(&mut island, 15)[0], [5]);
    assert!(
        island
            .enquire(None)
            .problem
            .unwrap()
            .contains("'n5' is left as it was: no microphone heard it")
    );
    restart(&mut island, 5);
    assert_undisturbed(&mut island, 10);
}

#[test]
fn a_newcomer_with_the_only_microphone_of_its_floor_places_that_floor() {
    let (mut island, all) = house(&[0, 0, 0, 0, 1, 1], 5, |all| all[4].down = None);
    island.add(all[5].clone());
    island.run(70.0);
    let outcome = island.coordinator.as_ref().unwrap().outcome();
    assert!(
        outcome.speakers.iter().all(|own| own.correction.is_some()),
        "{outcome:?}"
    );
    assert_together(&island, &[0, 1, 2, 3]);
}

#[test]
fn a_newcomer_that_hears_two_sets_ties_them_together() {
    let (mut island, all) = house(&[0, 0, 1, 1, 2], 4, |_| {});
    island.hearing = Box::new(|a, b, _| {
        (a / 2 == b / 2 || matches!((a.min(b), a.max(b)), (1 | 2, 4))).then_some(0.0)
    });
    island.add(all[4].clone());
    island.calibrate();
    assert_together(&island, &[0, 1, 2, 3, 4]);
}

#[test]
fn a_speaker_that_is_away_during_a_calibration_keeps_its_place() {
    for slowest in 0..3 {
        let (mut island, _) = house(&[0; 3], 3, |all| all[slowest].up = Some(0.4));
        island.nodes[2].alive = false;
        island.run(3.0);
        grow(&mut island, 1, 0.014);
        island.coordinator.as_mut().unwrap().calibrate();
        let outcome = island.calibrate();
        assert!(
            outcome
                .speakers
                .iter()
                .any(|own| own.correction.unwrap().delay == Span::ZERO)
        );
        island.add(island.nodes[2].truth.clone());
        assert_undisturbed(&mut island, 10);
        assert_together(&island, &[0, 1, 2]);
    }
}

#[test]
fn neither_a_dropout_nor_a_slower_network_makes_the_house_blink() {
    let mut island = three();
    island.network = Box::new(|_, _| Vec::new());
    island.run(4.0);
    island.network = Box::new(|_, _| vec![0.0005]);
    assert_undisturbed(&mut island, 20);
    assert_together(&island, &[0, 1, 2]);
    assert_eq!(island.warnings(), [""; 0]);

    island.network = Box::new(|_, _| vec![0.004]);
    restart(&mut island, 2);
    assert_undisturbed(&mut island, 10);
    assert_warned(&island, "The network path to 'n2' has changed");
}

#[test]
fn a_coordinator_with_another_goal_does_not_take_the_speakers_copies() {
    let mut island = three();
    let mut other = settings(3);
    other.goal.at_listener = true;
    island.start_coordinator(other, None);
    assert_eq!(disturbed(&mut island, 15)[0], [0, 1, 2]);
}

#[test]
fn a_step_that_a_speaker_has_heard_is_cancelled_once_and_saved_at_leisure() {
    for (speaker, step) in [(0, 0.014), (1, 0.4), (2, -0.001)] {
        let mut island = three();
        let stale = records(&island);
        island.coordinator.as_mut().unwrap().take_unsaved();
        grow(&mut island, speaker, step);
        report(&mut island, speaker, step, None);
        assert_undisturbed(&mut island, 2);
        assert_together(&island, &[0, 1, 2]);
        assert_eq!(
            island.coordinator.as_mut().unwrap().take_unsaved(),
            Some(Saving::Sometime)
        );

        for saved in [Some(records(&island)), Some(stale), None] {
            island.start_coordinator(settings(3), saved);
            assert_undisturbed(&mut island, 6);
            assert_together(&island, &[0, 1, 2]);
        }
        // Blinks measure the step too, and the old findings must not be added to that.
        island.coordinator.as_mut().unwrap().calibrate();
        island.calibrate();
        assert_together(&island, &[0, 1, 2]);
    }
}

#[test]
fn a_speaker_in_doubt_of_itself_is_checked_under_music_and_only_once() {
    let (mut island, _) = house(&[0, 0, 1, 1], 4, |_| {});
    play_music(&mut island, false);
    grow(&mut island, 3, 0.037);
    report(&mut island, 3, 0.0, Some(Doubt::Own(Span::from_millis(37))));
    assert_undisturbed(&mut island, 10);
    assert_warned(
        &island,
        "The latency of 'n3' seems to have changed by 37 ms",
    );
    play_music(&mut island, true);
    assert_eq!(disturbed(&mut island, 10), [[2, 3]; 2]);
    assert_together(&island, &[2, 3]);

    // Its amplifier is off, so the check fails and the doubt stays.
    island.hearing = Box::new(|_, speaker, _| (speaker == 2).then_some(0.0));
    report(&mut island, 3, 0.0, Some(Doubt::Own(Span::from_millis(9))));
    assert_undisturbed(&mut island, 580);
    island.calibrate();
    assert_undisturbed(&mut island, 20);
}

#[test]
fn a_slip_that_a_neighbour_hears_is_named_and_checked_in_the_next_silence() {
    let (mut island, _) = house(&[0, 0, 0, 1, 1], 5, |all| all[2].down = None);
    let before = island.playing_times();
    play_music(&mut island, true);
    [0, 1]
        .into_iter()
        .for_each(|hearer| report(&mut island, hearer, 0.0, None));
    island.run(60.0);
    grow(&mut island, 2, 0.014);
    for hearer in [0, 1] {
        report(
            &mut island,
            hearer,
            0.0,
            Some(Doubt::Other(Span::from_millis(14))),
        );
    }
    assert_undisturbed(&mut island, 20);
    assert_warned(&island, "hears that 'n2' has slipped by 14.0 ms");
    play_music(&mut island, false);
    assert_eq!(disturbed(&mut island, 20), [[0, 1, 2]; 2]);
    let moves =
        Vec::from_iter(std::iter::zip(before, island.playing_times()).map(|(old, new)| new - old));
    assert!(range(&moves) < TOGETHER, "{moves:?}");
    assert_undisturbed(&mut island, 10);
}

#[test]
fn a_group_that_calibrates_only_on_request_is_only_told_of_a_doubt() {
    let mut island = three();
    island.coordinator.as_mut().unwrap().settings.group_size = 0;
    report(&mut island, 1, 0.0, Some(Doubt::Own(Span::from_millis(37))));
    assert_undisturbed(&mut island, 10);
    assert_warned(&island, "run 'audiosync calibrate'");
}

#[test]
fn another_output_device_is_noticed_and_checked_once_music_plays() {
    let mut island = three();
    play_music(&mut island, false);
    restart(&mut island, 2);
    grow(&mut island, 3, 0.15);
    island.nodes[3].keeper.profile.output = Some("bluealsa".to_owned());
    assert_undisturbed(&mut island, 10);
    assert_warned(&island, "'n2' now plays through bluealsa, and not hw:0");
    play_music(&mut island, true);
    island.calibrate();
    assert_together(&island, &[0, 1, 2]);
    assert_undisturbed(&mut island, 10);
}

fn set_by_hand(island: &mut Island, speaker: usize, seconds: f64) -> Option<String> {
    let delay = Some(DelayByHand {
        name: format!("n{speaker}"),
        delay: Span::from_seconds(seconds),
    });
    let answer = island
        .enquire(Some(Wish {
            delay,
            ..Wish::default()
        }))
        .answer;
    island.run(0.5);
    answer.unwrap().refusal
}

#[test]
fn a_delay_by_hand_holds_until_a_microphone_hears_the_speaker() {
    let (mut island, _) = house(&[0, 0, 1], 3, |all| {
        all[2].down = None;
        all[2].up = Some(0.45);
    });
    let times = island.playing_times();
    assert_eq!(
        set_by_hand(&mut island, 2, (times[0] - times[2]) / 1e6),
        None
    );
    assert_together(&island, &[0, 1, 2]);

    grow(&mut island, 1, 0.014);
    island.coordinator.as_mut().unwrap().calibrate();
    island.calibrate();
    assert_together(&island, &[0, 1, 2]);
    island.start_coordinator(settings(3), None);
    assert_undisturbed(&mut island, 6);
    assert_together(&island, &[0, 1, 2]);

    island.hearing = Box::new(|_, _, _| Some(0.0));
    island.coordinator.as_mut().unwrap().calibrate();
    island.calibrate();
    assert_eq!(island.enquire(None).entries[2].by_hand, None);
    assert!(
        set_by_hand(&mut island, 9, 0.0)
            .unwrap()
            .contains("no speaker is called 'n9'")
    );
}

#[test]
fn blinks_wait_until_a_new_delay_has_run_out() {
    let (mut island, _) = house(&[0, 0, 0], 3, |_| ());
    assert_eq!(set_by_hand(&mut island, 1, 1.5), None);
    island.coordinator.as_mut().unwrap().calibrate();
    island.run(2.0);
    assert_eq!(island.coordinator.as_ref().unwrap().plan(), None);
    island.run(1.0);
    assert!(island.coordinator.as_ref().unwrap().plan().is_some());
}

#[test]
fn in_a_house_without_microphones_the_others_wait_for_a_slow_speaker() {
    let mut all = current_group(3, 1);
    for (own, up) in std::iter::zip(&mut all, [0.0, 0.18, 0.0]) {
        own.down = None;
        own.up = Some(up);
    }
    let mut island = Island::with_settings(
        Settings {
            group_size: 2,
            ..settings(0)
        },
        all[..2].to_vec(),
    );
    island.run(5.0);
    set_by_hand(&mut island, 1, -0.18);
    island.add(all[2].clone());
    island.run(5.0);
    assert_together(&island, &[0, 1, 2]);
}

/// Has the speakers call, and hands in what a perfect recording of them would give.
fn walk_past(island: &mut Island, speakers: &[usize]) -> Option<String> {
    let placing = record_walk(island, speakers);
    hand_in(island, placing)
}

fn record_walk(island: &mut Island, speakers: &[usize]) -> Option<Placing> {
    island.enquire(Some(Wish {
        walk: Some(true),
        ..Wish::default()
    }));
    island.run(1.0);
    let placed = |&n: &usize| Placed {
        speaker: island.nodes[n].keeper.orders().unwrap().walk.unwrap().call,
        latency: Span::from_seconds(island.nodes[n].truth.up.unwrap()),
        uncertainty: Span::from_micros(90),
    };
    let placing = Some(Placing {
        is_from_seat: false,
        speakers: speakers.iter().map(placed).collect(),
    });
    // Nobody ends the walk, as when the terminal is lost.
    island.run(6.0);
    assert!(
        island
            .nodes
            .iter()
            .all(|node| node.keeper.orders().unwrap().walk.is_none())
    );
    placing
}

fn hand_in(island: &mut Island, placing: Option<Placing>) -> Option<String> {
    let roster = island.enquire(Some(Wish {
        placing,
        ..Wish::default()
    }));
    island.run(0.5);
    roster.answer.unwrap().refusal.or(roster.problem)
}

#[test]
fn a_walk_aligns_across_floors_and_later_checks_leave_it_so() {
    let (mut island, all) = house(&[0, 0, 1, 1, 2, 1], 5, |all| {
        [1, 4].into_iter().for_each(|n| all[n].down = None);
    });
    assert_eq!(walk_past(&mut island, &[0, 1, 2, 3, 4]), None);
    assert_together(&island, &[0, 1, 2, 3, 4]);

    play_music(&mut island, true);
    grow(&mut island, 1, 0.014);
    report(
        &mut island,
        0,
        0.0,
        Some(Doubt::Other(Span::from_millis(14))),
    );
    island.calibrate();
    island.add(all[5].clone());
    island.calibrate();
    assert_together(&island, &[0, 1, 2, 3, 4, 5]);
    assert_warned(&island, "No microphone ties");
}

#[test]
fn a_speaker_that_the_walk_missed_is_named_and_stays_with_its_set() {
    let (mut island, _) = house(&[0, 0, 1, 1], 4, |_| {});
    assert!(
        walk_past(&mut island, &[0, 1, 3])
            .unwrap()
            .contains("'n2' is left as it was")
    );
    assert_together(&island, &[0, 1, 2, 3]);
    assert!(
        walk_past(&mut island, &[0])
            .unwrap()
            .contains("not of this group's speakers")
    );
}

#[test]
fn a_recording_holds_after_a_restart_and_a_step_since_the_walk() {
    let mut island = three();
    let placing = record_walk(&mut island, &[0, 1, 2]);
    grow(&mut island, 1, 0.014);
    report(&mut island, 1, 0.014, None);
    island.run(1.0);
    island.start_coordinator(settings(3), None);
    island.run(5.0);
    assert_eq!(hand_in(&mut island, placing), None);
    assert_together(&island, &[0, 1, 2]);
}

#[test]
fn a_house_without_microphones_keeps_its_walk_under_another_goal() {
    let mut all = current_group(3, 1);
    all.iter_mut().for_each(|own| own.down = None);
    let mut island = Island::new(all);
    island.run(5.0);
    let placing = record_walk(&mut island, &[0, 1, 2]);
    island.start_coordinator(settings(3), None);
    island.run(5.0);
    hand_in(&mut island, placing);
    let saved = records(&island);
    let mut other = settings(3);
    other.goal.at_listener = true;
    island.start_coordinator(other, Some(saved.clone()));
    island.run(5.0);
    assert_eq!(records(&island).devices, saved.devices);
    assert_together(&island, &[0, 1, 2]);
}

#[test]
fn a_delay_by_hand_moves_only_its_speaker_and_can_be_taken_back() {
    let (mut island, _) = house(&[0, 0, 1], 3, |all| all[2].down = None);
    let before = island.playing_times();
    let moves = |island: &Island| {
        Vec::from_iter(std::iter::zip(&before, island.playing_times()).map(|(old, new)| new - old))
    };
    let longest = island.coordinator.as_ref().unwrap().longest_correction();
    for speaker in [1, 2] {
        set_by_hand(&mut island, speaker, -2.0);
        let mut moved = moves(&island);
        moved[speaker] += 2e6;
        assert!(range(&moved) < TOGETHER, "{moved:?}");
        assert!(
            set_by_hand(&mut island, 0, 2.0)
                .unwrap()
                .contains("give a smaller delay")
        );
        set_by_hand(&mut island, speaker, 0.0);
        assert!(range(&moves(&island)) < TOGETHER);
        assert_eq!(
            island.coordinator.as_ref().unwrap().longest_correction(),
            longest
        );
        assert_eq!(island.enquire(None).entries[speaker].by_hand, None);
    }
}

#[test]
fn a_slip_is_checked_under_music_that_never_stops_and_at_once_after_a_return() {
    let slip = Some(Doubt::Other(Span::from_millis(3)));
    let mut island = three();
    play_music(&mut island, true);
    island.run(60.0);
    report(&mut island, 0, 0.0, slip);
    assert_undisturbed(&mut island, 590);
    assert_eq!(disturbed(&mut island, 20)[0], [0, 1, 2]);

    restart(&mut island, 2);
    grow(&mut island, 3, 0.003);
    island.run(20.0);
    report(&mut island, 0, 0.0, slip);
    island.run(10.0);
    assert_together(&island, &[0, 1, 2]);

    // A doubt from before a restart waits for music.
    report(&mut island, 0, 0.0, slip);
    island.start_coordinator(settings(3), Some(records(&island)));
    play_music(&mut island, false);
    assert_undisturbed(&mut island, 70);
}

#[test]
fn a_calibration_is_refused_during_a_walk() {
    let mut island = three();
    let walk = Wish {
        walk: Some(true),
        ..Wish::default()
    };
    let ended = island.enquire(Some(walk)).calibrations;
    let roster = island.enquire_after(Some(ended), None);
    assert!(roster.problem.unwrap().contains("a walk is running"));
    island.run(10.0);
    assert_eq!(island.rounds(), 1);
}

fn seat(island: &mut Island, gains: [f32; 3]) {
    let offer = Offer {
        session: 1,
        codec: Codec::Lossless,
        rate: 48_000,
        zero: GroupTime::default(),
        patience: 600,
    };
    let seat = |(number, gain): (usize, f32)| {
        let flow = Flow {
            is_sending: true,
            packets: 0,
        };
        let sound = Sound {
            gain,
            channel: None,
        };
        (format!("n{number}"), Seat { offer, flow, sound })
    };
    let seats = Seats(gains.into_iter().enumerate().map(seat).collect());
    island
        .coordinator
        .as_mut()
        .unwrap()
        .seat(seats, GroupTime::default());
    island.run(1.0);
}

#[test]
fn a_speaker_that_is_turned_down_beside_a_loud_one_stops_listening() {
    let mut island = three();
    let listens = |island: &Island| {
        [0, 1, 2].map(|n| island.nodes[n].keeper.orders().unwrap().brief.is_some())
    };
    for (gains, expected) in [
        ([0.01; 3], [true; 3]),
        ([0.01, 1.0, 1.0], [false, true, true]),
        ([0.0; 3], [false; 3]),
    ] {
        seat(&mut island, gains);
        assert_eq!(listens(&island), expected);
    }
}

#[test]
fn a_muted_speaker_does_not_blink_unasked() {
    let mut island = three();
    seat(&mut island, [1.0, 1.0, 0.0]);
    grow(&mut island, 0, 0.2);
    report(
        &mut island,
        0,
        0.0,
        Some(Doubt::Own(Span::from_millis(200))),
    );
    assert_eq!(disturbed(&mut island, 40)[0], [0, 1]);
    assert_together(&island, &[0, 1, 2]);
}
