//! A source's audio on its way to the stream, in simulated time.

use std::f64::consts::TAU;

use gstaudiosync::dsp::random::Random;
use gstaudiosync::group::budget::Budget;
use gstaudiosync::server::sources::deck::{Block, Deck, Supply, Turn};
use gstaudiosync::timing::Span;

const RATE: u32 = 8000;
const HERTZ: f64 = 997.0;

/// A source of a tone, and all that its deck has played.
struct Rig {
    deck: Deck,
    supply: Supply,
    now: f64,
    written: usize,
    /// When each run began, and its left channel.
    runs: Vec<(f64, Vec<f64>)>,
}

fn tone(frame: usize) -> f32 {
    (0.5 * (TAU * HERTZ * frame as f64 / f64::from(RATE)).sin()) as f32
}

impl Rig {
    fn new(supply: Supply, latency_ms: i64) -> Self {
        let mut deck = Deck::new(Budget(Span::from_millis(latency_ms)));
        deck.begin(RATE, Span::ZERO);
        Self {
            deck,
            supply,
            now: 0.0,
            written: 0,
            runs: Vec::new(),
        }
    }

    fn end(&self) -> Option<f64> {
        let (start, samples) = self.runs.last()?;
        Some(start + samples.len() as f64 / f64::from(RATE))
    }

    fn play_until(&mut self, until: f64) {
        loop {
            match self.deck.turn(Span::from_seconds(self.now)) {
                Turn::Play(piece) => {
                    let time = piece.time.seconds();
                    if self.end().is_none_or(|end| (end - time).abs() > 1e-6) {
                        self.runs.push((time, Vec::new()));
                    }
                    let (_, run) = self.runs.last_mut().unwrap();
                    run.extend(piece.samples.into_iter().step_by(2));
                }
                Turn::Sleep(next) | Turn::Await(Some(next)) if next.seconds() < until => {
                    self.now = next.seconds() + 1e-6;
                }
                _ => return self.now = self.now.max(until),
            }
        }
    }

    /// Delivers `frames` at `time`, or as soon after as there is room.
    fn write(&mut self, frames: usize, time: f64) {
        self.play_until(time);
        let samples = (self.written..self.written + frames).flat_map(|frame| [tone(frame); 2]);
        let block = Block {
            samples: samples.collect(),
            rate: RATE,
            is_coarse: false,
            supply: self.supply,
            label: None,
        };
        self.written += frames;
        self.deck.deliver(block, Span::from_seconds(self.now));
        if self.deck.is_full() {
            while !self.deck.wants_more() {
                self.play_until(self.now + 0.005);
            }
        }
    }

    /// Writes for `seconds` from now, each piece up to `jitter` late. Returns the range of the delay.
    fn write_paced(&mut self, seconds: f64, frames: usize, ppm: f64, jitter: f64) -> [f64; 2] {
        let mut random = Random::new(7);
        let start = self.now;
        let step = frames as f64 / f64::from(RATE) / (1.0 + ppm * 1e-6);
        let mut range = [f64::MAX, f64::MIN];
        for number in 1..=(seconds / step) as usize {
            let due = start + step * number as f64;
            self.write(frames, due + random.between(0.0, jitter));
            if let Some(end) = self.end().filter(|_| due > start + 10.0) {
                let delay = end + self.deck.queued().seconds() - due;
                range = [range[0].min(delay), range[1].max(delay)];
            }
        }
        range
    }
}

/// The most by which a sample differs from what its neighbours say, in a tone of nearly that pitch.
fn worst_kink(samples: &[f64]) -> f64 {
    let twice_cosine = 2.0 * (TAU * HERTZ / f64::from(RATE)).cos();
    let kinks = samples[100..]
        .windows(3)
        .map(|own| (own[0] + own[2] - twice_cosine * own[1]).abs());
    kinks.fold(0.0, f64::max)
}

#[test]
fn a_source_with_its_own_clock_plays_for_half_an_hour_without_a_gap_or_a_growing_delay() {
    for (supply, latency, frames, jitter, spread) in [
        (Supply::Capture, 100, 80, 0.004, 0.008),
        (Supply::Writer, 1000, 160, 0.05, 0.02),
        (Supply::Writer, 1000, 2000, 0.01, 0.02),
        (Supply::Station, 1000, 2000, 0.5, 0.15),
    ] {
        for ppm in [-300.0, 300.0] {
            let mut rig = Rig::new(supply, latency);
            let [least, most] = rig.write_paced(1800.0, frames, ppm, jitter);
            assert_eq!(rig.runs.len(), 1, "{supply:?} {ppm}");
            assert!(most - least < spread, "{supply:?} {ppm}: {least} to {most}");
            assert!(worst_kink(&rig.runs[0].1) < 1e-3);
        }
    }
}

#[test]
fn a_writer_by_our_clock_or_with_none_passes_unchanged() {
    let mut paced = Rig::new(Supply::Writer, 1000);
    paced.write_paced(100.0, 160, 0.0, 0.002);
    let mut eager = Rig::new(Supply::Writer, 1000);
    (0..5000).for_each(|_| eager.write(160, 0.0));
    for rig in [paced, eager] {
        let [(_, played)] = &rig.runs[..] else {
            panic!("it broke")
        };
        assert!(
            played
                .iter()
                .enumerate()
                .all(|(frame, &own)| own == f64::from(tone(frame)))
        );
        assert!((97.9..100.1).contains(&rig.now), "{}", rig.now);
    }
}

#[test]
fn a_station_that_has_run_dry_fills_up_before_it_goes_on() {
    let mut rig = Rig::new(Supply::Station, 1000);
    rig.write_paced(10.0, 2000, 0.0, 0.3);
    rig.play_until(rig.now + 3.0);
    rig.write_paced(60.0, 2000, -200.0, 1.0);
    assert_eq!(rig.runs.len(), 2);
}

#[test]
fn a_writer_goes_on_after_hours_and_one_that_stutters_is_given_more_time() {
    let mut rig = Rig::new(Supply::Writer, 1000);
    rig.write_paced(2.0, 160, 0.0, 0.0);
    rig.play_until(5.0 * 3600.0);
    rig.write_paced(2.0, 160, 0.0, 0.0);
    assert!(matches!(rig.runs[..], [_, (start, _)] if (start - 5.0 * 3600.0 - 0.12).abs() < 1e-3));
    rig.write_paced(600.0, 4000, 0.0, 0.5);
    assert!(rig.runs.len() < 7, "{}", rig.runs.len());
}

#[test]
fn after_a_stall_a_file_keeps_its_place_and_a_capture_its_delay() {
    let mut file = Rig::new(Supply::File, 1000);
    for number in 0..1000 {
        file.now += if number == 500 { 15.0 } else { 0.0 };
        file.write(800, file.now);
    }
    assert_eq!(file.runs.len(), 1);

    let mut capture = Rig::new(Supply::Capture, 1000);
    capture.write_paced(5.0, 400, 0.0, 0.0);
    capture.play_until(capture.now + 2.0);
    (0..40).for_each(|_| capture.write(400, 0.0));
    let [_, most] = capture.write_paced(20.0, 400, 0.0, 0.0);
    assert!(most < 0.5, "{most}");
}

#[test]
fn a_writer_with_a_clock_is_followed_although_it_began_with_a_backlog() {
    let mut rig = Rig::new(Supply::Writer, 1000);
    // It was held up for three seconds, and its own buffer has room for one.
    let due = |number: i32| f64::from(number) * 0.02 / 1.0003 - 3.0;
    let mut overruns = 0.0;
    for number in 0..30_000 {
        rig.write(160, due(number) + overruns);
        overruns += (rig.now - due(number) - overruns - 1.0).max(0.0);
    }
    assert_eq!(rig.runs.len(), 1);
    assert!(
        rig.now - due(29_999) - overruns < 1e-3,
        "it is still held up"
    );
}

/// Writes by a clock, and makes up for a `stall` at once. Returns the delay before and after.
fn delays_around_a_stall(rig: &mut Rig, stall: f64) -> [f64; 2] {
    let [before, _] = rig.write_paced(12.0, 80, 0.0, 0.002);
    rig.play_until(rig.now + stall);
    (0..(stall * 100.0) as usize).for_each(|_| rig.write(80, 0.0));
    let [after, _] = rig.write_paced(12.0, 80, 0.0, 0.002);
    [before, after]
}

#[test]
fn a_writer_that_makes_up_for_a_stall_gets_its_delay_back_without_a_click() {
    for (latency, stall) in [(100, 0.25), (100, 1.5), (1000, 3.0), (1000, 15.0)] {
        let mut rig = Rig::new(Supply::Writer, latency);
        let [before, after] = delays_around_a_stall(&mut rig, stall);
        assert!((after - before).abs() < 0.02, "{stall}: {before} {after}");
        assert_eq!(rig.runs.len(), 2);
        assert!(worst_kink(&rig.runs[1].1) < 0.05);
    }
}

#[test]
fn nothing_is_skipped_of_a_writer_that_is_ahead_for_another_reason() {
    let mut rig = Rig::new(Supply::Writer, 100);
    for _ in 0..2 {
        // It begins each song with a burst.
        rig.write(8000, rig.now + 1.0);
        rig.write_paced(5.0, 80, 0.0, 0.0);
        rig.play_until(rig.now + 1.0);
    }
    // Files of 3 s and a minute are copied into its pipe, and then it is 5% fast.
    for pieces in [30, 600] {
        (0..pieces).for_each(|_| rig.write(800, 0.0));
        rig.play_until(rig.now + 10.0);
    }
    rig.write_paced(60.0, 80, 50_000.0, 0.0);
    rig.play_until(rig.now + 10.0);
    let played: usize = rig.runs.iter().map(|(_, run)| run.len()).sum();
    assert!(
        played.abs_diff(rig.written) < 400,
        "{played} of {}",
        rig.written
    );
}

#[test]
fn live_sound_does_not_pile_up_before_the_first_speaker_and_a_file_waits_for_it() {
    let waiting = || Rig {
        deck: Deck::new(Budget(Span::from_millis(100))),
        ..Rig::new(Supply::Writer, 100)
    };
    let mut live = waiting();
    live.write_paced(20.0, 80, 0.0, 0.002);
    live.deck.begin(RATE, Span::from_seconds(live.now + 0.8));
    let [_, most] = live.write_paced(20.0, 80, 0.0, 0.002);
    assert!(most < 0.04, "{most}");

    let mut file = waiting();
    (0..15).for_each(|_| file.write(800, 0.0));
    file.deck.begin(RATE, Span::from_secs(20));
    file.play_until(30.0);
    assert_eq!(file.runs[0].1.len(), file.written);
}

#[test]
fn short_sounds_keep_their_rhythm() {
    let mut rig = Rig::new(Supply::Writer, 100);
    for beep in 0..10 {
        rig.play_until(0.4 * f64::from(beep));
        rig.write_paced(0.101, 80, 0.0, 0.0);
    }
    let starts = Vec::from_iter(
        rig.runs
            .iter()
            .map(|(start, _)| (start * 1e3).round() as i32),
    );
    assert_eq!(starts, Vec::from_iter((0..10).map(|beep| 400 * beep + 20)));
}

#[test]
fn a_pause_and_a_jump_neither_click_nor_lose_the_place() {
    let mut rig = Rig::new(Supply::File, 1000);
    rig.write(3 * RATE as usize, 0.0);
    rig.play_until(1.03);
    rig.deck.set_paused(true);
    rig.play_until(5.0);
    assert_eq!(rig.runs.len(), 1);
    let played = rig.runs[0].1.len();
    rig.deck.set_paused(false);
    rig.play_until(5.5);
    assert!((rig.runs[1].1[1000] - f64::from(tone(played + 1000))).abs() < 1e-6);
    rig.deck.clear(Span::SECOND);
    rig.write(RATE as usize, 5.5);
    rig.play_until(6.0);
    let [(_, first), (_, second), (_, third)] = &rig.runs[..] else {
        panic!("{} runs", rig.runs.len());
    };
    assert!(worst_kink(&[&first[..], &[0.0; 9], second, &[0.0; 9], third].concat()) < 0.02);
}
