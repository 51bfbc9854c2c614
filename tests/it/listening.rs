//! A speaker that listens to its own music, in simulated time.
//!
//! `AUDIOSYNC_MINUTES` sets how long the runs are in which nothing may move, and
//! `AUDIOSYNC_FIRST_CASE` chooses other rooms and music.

use gstaudiosync::calibration::listening::{Company, Doubt};
use gstaudiosync::dsp::random::Random;

use crate::support::parlour::{Endless, Parlour, RATE, living_room};
use crate::support::programme::Programme;
use crate::support::trial::setting;

const EXACT: f64 = 30e-6;

fn seed() -> u64 {
    setting("AUDIOSYNC_FIRST_CASE").unwrap_or(0)
}

fn play(programme: Programme, seed: u64) -> Vec<f32> {
    programme.play(RATE, 20.0, &mut Random::new(seed))
}

/// Once its listener has learnt the room.
pub fn settled(mut parlour: Parlour) -> Parlour {
    parlour.run(24.0);
    assert!(parlour.findings.unwrap().is_following);
    parlour
}

fn with_band(case: u64) -> Parlour {
    Parlour::new(
        &play(Programme::Band, seed() + case),
        &living_room,
        seed() + case,
    )
}

#[track_caller]
pub fn assert_cancels(parlour: &mut Parlour, step: f64, seconds: f64) {
    parlour.speakers[0].growth += step;
    let start = parlour.now;
    while parlour.error().abs() > EXACT && parlour.now < start + seconds {
        parlour.run(0.5);
    }
    let error = parlour.error();
    assert!(
        error.abs() < EXACT && !parlour.has_doubted,
        "{step}: {error} left, {:?}",
        parlour.findings
    );
    println!(
        "{step} s is cancelled after {:.1} s, to {:.1} µs",
        parlour.now - start,
        1e6 * error
    );
    parlour.run(8.0);
    assert_eq!(parlour.error(), error);
}

#[test]
fn steps_of_any_size_are_cancelled_within_seconds() {
    for case in 0..3 {
        let mut parlour = settled(with_band(case));
        for step in [0.014, -0.037, 0.001, -0.0003, 0.06] {
            assert_cancels(&mut parlour, step, 8.0);
        }
    }
}

#[test]
fn a_step_is_cancelled_under_speech() {
    let mut parlour = with_band(3);
    parlour.talk = Some((Endless::new(&play(Programme::Speech, 1)), 0.1));
    assert_cancels(&mut settled(parlour), 0.014, 9.0);
}

#[test]
fn a_step_during_a_long_silence_is_cancelled_by_the_other_speakers_sound() {
    let mut parlour = settled(with_band(4));
    parlour.volume = 0.0;
    parlour.run(30.0);
    parlour.microphone_ppm += 3.0;
    parlour.run(60.0);
    parlour.volume = 1.0;
    assert_cancels(&mut parlour, 0.021, 8.0);
}

#[test]
fn a_step_is_cancelled_although_the_microphone_loses_audio_with_it() {
    for is_flagged in [false, true] {
        let mut parlour = settled(with_band(5));
        parlour.drop_audio(0.01, is_flagged);
        assert_cancels(&mut parlour, 0.014, 9.0);
    }
}

#[test]
fn a_speaker_that_is_alone_goes_by_the_arrival_of_the_microphones_buffers() {
    let mut parlour = with_band(6);
    parlour.speakers.truncate(1);
    parlour.brief.company = Company::Alone;
    let mut parlour = settled(parlour);
    parlour.drop_audio(0.02, false);
    parlour.run(10.0);
    assert_cancels(&mut parlour, -0.02, 8.0);
    assert_cancels(&mut parlour, 0.2, 8.0);
}

#[test]
fn what_cannot_be_told_from_the_microphone_is_left_to_blinks() {
    let changes: [fn(&mut Parlour); 2] = [
        |parlour| parlour.microphone_latency += 0.18,
        |parlour| parlour.speakers[0].growth += 0.18,
    ];
    for change in changes {
        let mut parlour = settled(with_band(7));
        change(&mut parlour);
        parlour.run(14.0);
        let doubt = parlour.findings.unwrap().doubt;
        assert!(
            matches!(doubt, Some(Doubt::Own(by)) if (by.seconds() - 0.18).abs() < 0.004),
            "{doubt:?}"
        );
        assert_eq!(parlour.furthest, 0.0);
    }
}

#[test]
fn a_speaker_that_starts_with_another_latency_says_so() {
    for growth in [-0.037, 0.008, 1.2] {
        let mut parlour = with_band(8);
        parlour.speakers[0].growth = growth;
        parlour.run(9.0);
        let doubt = parlour.findings.unwrap().doubt;
        assert!(
            matches!(doubt, Some(Doubt::Own(by)) if (by.seconds() - growth).abs() < 0.004),
            "{doubt:?}"
        );
    }
}

#[test]
fn a_neighbour_that_is_louder_at_first_is_not_taken_for_the_speaker() {
    // After a round, a quick speaker's music is heard to come up before a slow one's.
    let dry = |_: &mut Random| (vec![1.0f32], 0usize);
    for (case, seconds) in [(0, 1.3), (1, 1.6), (2, 2.0)] {
        let mut parlour = Parlour::new(&play(Programme::Band, seed() + case), &dry, case);
        parlour.speakers[1].gain = 0.8;
        parlour.run(seconds);
        parlour.speakers[1].gain = 0.2;
        assert!(!settled(parlour).has_doubted);
    }
}

/// It may miss it, but must not take it for anything else.
#[track_caller]
pub fn hears_slip(parlour: &mut Parlour, slip: f64) -> bool {
    parlour.speakers[1].growth += slip;
    parlour.run(40.0);
    let doubt = parlour.findings.unwrap().doubt;
    let is_right =
        |doubt: Doubt| matches!(doubt, Doubt::Other(by) if (by.seconds() - slip).abs() < 1e-4);
    assert!(
        doubt.is_none_or(is_right) && parlour.furthest == 0.0,
        "{slip}: {doubt:?}"
    );
    doubt.is_some()
}

#[test]
fn another_speakers_slip_is_reported_and_not_cancelled() {
    for (case, slip) in [(9, 0.014), (10, -0.002), (11, 0.04)] {
        assert!(hears_slip(&mut settled(with_band(case)), slip));
    }
}

#[test]
fn so_is_that_of_one_whose_sound_arrived_together_with_its_own() {
    let dry = |_: &mut Random| (vec![1.0f32], 0usize);
    for room in [&dry as &dyn Fn(&mut Random) -> _, &living_room] {
        let mut parlour = Parlour::new(&play(Programme::Band, seed()), room, seed());
        let flight = parlour.speakers[0].flight;
        parlour
            .speakers
            .iter_mut()
            .for_each(|own| own.flight = flight);
        parlour.brief.company = Company::Merged;
        let mut parlour = settled(parlour);
        assert_cancels(&mut parlour, 0.003, 8.0);
        parlour.furthest = 0.0;
        parlour.speakers[1].growth += 0.014;
        parlour.run(25.0);
        assert!(matches!(
            parlour.findings.unwrap().doubt,
            Some(Doubt::Other(_))
        ));
        assert!(parlour.error().abs() < EXACT);
    }
}

#[test]
fn a_neighbour_that_cancels_its_own_step_raises_no_alarm() {
    let mut parlour = settled(with_band(12));
    for growth in [0.014, 0.0, -0.005, 0.0] {
        parlour.speakers[1].growth = growth;
        parlour.run(if growth == 0.0 { 21.0 } else { 8.0 });
    }
    assert!(!parlour.has_doubted);
}

/// Calls `disturb` every few seconds. No correction may move, and no blinks may be asked for.
#[track_caller]
pub fn assert_nothing_moves(
    mut parlour: Parlour,
    mut disturb: impl FnMut(&mut Parlour, &mut Random),
) {
    let mut random = Random::new(seed());
    let seconds = 60.0 * setting("AUDIOSYNC_MINUTES").unwrap_or(2) as f64;
    parlour.run(16.0);
    while parlour.now < seconds {
        disturb(&mut parlour, &mut random);
        // Its crystal follows the temperature.
        parlour.microphone_ppm += 0.05 * random.normal();
        parlour.run(random.between(1.0, 20.0));
        assert!(
            parlour.furthest < EXACT && !parlour.has_doubted,
            "after {:.0} s: {:?}",
            parlour.now,
            parlour.findings
        );
    }
}

#[test]
fn nothing_moves_under_a_loop_of_one_bar() {
    let band = play(Programme::Band, seed());
    for seconds in [0.25, 2.0] {
        let bar = &band[..(seconds * f64::from(RATE)) as usize];
        assert_nothing_moves(
            Parlour::new(&bar.repeat(8), &living_room, seed()),
            |_, _| {},
        );
    }
}

#[test]
fn nothing_moves_under_a_steady_tone() {
    let tone = gstaudiosync::dsp::signal::burst(RATE, 997.0, 2.0);
    // Music before it lets the listener find its speaker.
    let after_music = [&play(Programme::Band, seed())[..], &tone.repeat(20)].concat();
    for sound in [tone, after_music] {
        assert_nothing_moves(Parlour::new(&sound, &living_room, seed()), |_, _| {});
    }
}

#[test]
fn nothing_moves_in_silence() {
    assert_nothing_moves(with_band(13), |parlour, random| {
        parlour.volume = f32::from(random.bits().is_multiple_of(8));
    });
}

#[test]
fn nothing_moves_under_loud_speech() {
    let mut parlour = with_band(14);
    parlour.talk = Some((
        Endless::new(&play(Programme::Speech, seed())[..700_001]),
        0.0,
    ));
    assert_nothing_moves(parlour, |parlour, random| {
        parlour.talk.as_mut().unwrap().1 = random.between(0.0, 1.5) as f32;
    });
}

pub fn turn_a_knob(parlour: &mut Parlour, random: &mut Random) {
    let level = [0.0, 0.1, 0.3, 0.6, 1.0, 1.5][random.bits() as usize % 6];
    match random.bits() as usize % 4 {
        0 => parlour.speakers[0].gain = 0.5 * level,
        3 => parlour.volume = level.min(1.0),
        other => parlour.speakers[other].gain = 0.04 * level,
    }
}

#[test]
fn nothing_moves_when_volumes_change() {
    assert_nothing_moves(with_band(15), turn_a_knob);
}

pub fn lose_a_buffer(parlour: &mut Parlour, random: &mut Random) {
    let frames = [3, 48, 96, 480, 1024, 12_000][random.bits() as usize % 6];
    parlour.drop_audio(
        f64::from(frames) / f64::from(RATE),
        random.bits().is_multiple_of(3),
    );
}

#[test]
fn nothing_moves_when_the_microphone_drops_buffers() {
    assert_nothing_moves(with_band(16), lose_a_buffer);
}

#[test]
fn a_drop_at_any_point_of_a_window_moves_nothing() {
    let mut parlour = settled(with_band(16));
    for _ in 0..14 {
        parlour.drop_audio(0.001, false);
        parlour.run(13.08);
    }
    assert!(parlour.furthest == 0.0 && !parlour.has_doubted);
}

#[test]
fn an_amplifier_that_is_turned_down_and_then_off_asks_for_no_blinks() {
    let mut parlour = settled(with_band(15));
    for gain in [0.15, 0.05, 0.0, 0.5] {
        parlour.speakers[0].gain = gain;
        parlour.run(20.0);
        assert!(gain != 0.05 || !parlour.findings.unwrap().is_following);
    }
    assert!(parlour.furthest == 0.0 && !parlour.has_doubted);
}

#[test]
fn ticks_raise_no_doubt_although_the_first_sighting_was_of_another_tick() {
    let mut tick = gstaudiosync::dsp::signal::burst(RATE, 3000.0, 0.0003);
    tick.resize(RATE as usize / 10, 0.0);
    let mut parlour = Parlour::new(&tick.repeat(40), &living_room, seed());
    let own_lag = parlour.brief.own_lag;
    parlour.brief.own_lag = own_lag + gstaudiosync::timing::Span::from_millis(300);
    parlour.run(2.5);
    parlour.brief.own_lag = own_lag;
    parlour.run(20.0);
    assert!(
        parlour.findings.unwrap().is_following && !parlour.has_doubted,
        "{:?}",
        parlour.findings
    );
}
