//! Recordings of a walk past the speakers, or from one seat.

use gstaudiosync::calibration::walk::{Finder, Flaw, HeardCall, Placing, place};
use gstaudiosync::dsp::random::Random;

use crate::support::island::range;
use crate::support::parlour::{RATE, Response, living_room};
use crate::support::stroll::{Stroll, marks};
use crate::support::trial::setting;

fn read(recording: &[f32]) -> Result<Placing, Flaw> {
    place(&calls(recording), &marks())
}

fn calls(recording: &[f32]) -> Vec<HeardCall> {
    let mut finder = Finder::new(RATE);
    recording
        .chunks(1000)
        .for_each(|chunk| finder.push(chunk.iter().copied()));
    finder.finish()
}

fn numbers(placing: &Placing) -> Vec<u8> {
    placing.speakers.iter().map(|own| own.speaker).collect()
}

/// Seconds by which the speakers would be apart, if each has this true latency.
fn apart(placing: &Placing, truth: impl Fn(usize) -> f64) -> f64 {
    let errors = placing
        .speakers
        .iter()
        .map(|own| own.latency.seconds() - truth(own.speaker.into()));
    range(&Vec::from_iter(errors))
}

pub fn seeds(usual: u64) -> std::ops::Range<u64> {
    let first = setting("AUDIOSYNC_FIRST_CASE").unwrap_or(0);
    first..first + setting("AUDIOSYNC_CASES").unwrap_or(usual)
}

/// Walks through two floors, and has `read` find the latencies in the recording.
pub fn try_walk(
    seed: u64,
    room: &dyn Fn(&mut Random) -> Response,
    read: impl Fn(&[f32]) -> Result<Placing, Flaw>,
) {
    let mut stroll = Stroll::new(6, seed);
    stroll.visit([1, 0, 2, 5, 4, 3, 1]);
    let placing = read(&stroll.record(room)).unwrap_or_else(|flaw| panic!("walk {seed}: {flaw}"));
    let apart = apart(&placing, |speaker| stroll.latencies[speaker]);
    println!("walk {seed}: {:.0} µs apart", 1e6 * apart);
    assert_eq!(
        (numbers(&placing), placing.is_from_seat),
        (vec![0, 1, 2, 3, 4, 5], false)
    );
    assert!(apart < 200e-6);
}

#[test]
fn a_walk_aligns_two_floors() {
    seeds(3).for_each(|seed| try_walk(seed, &living_room, read));
}

#[cfg(feature = "cli")]
pub fn read_as(encoder: &str, recording: &[f32]) -> Result<Placing, Flaw> {
    use gst::prelude::*;

    let folder = tempfile::tempdir().unwrap();
    let [raw, memo] = ["raw", "memo"].map(|name| folder.path().join(name));
    std::fs::write(&raw, bytemuck::cast_slice(recording)).unwrap();
    let pipeline = crate::support::launch(&format!(
        "filesrc location={} ! rawaudioparse pcm-format=f32le sample-rate={RATE} num-channels=1 ! audioconvert \
         ! audioresample ! {encoder} ! filesink location={}",
        raw.display(),
        memo.display()
    ));
    pipeline.set_state(gst::State::Playing).unwrap();
    let ends = [gst::MessageType::Eos, gst::MessageType::Error];
    let end = pipeline
        .bus()
        .unwrap()
        .timed_pop_filtered(crate::support::PATIENCE, &ends);
    assert_eq!(end.unwrap().type_(), gst::MessageType::Eos);
    pipeline.set_state(gst::State::Null).unwrap();
    place(&gstaudiosync::report::memo::calls(&memo).unwrap(), &marks())
}

#[cfg(feature = "cli")]
pub const AAC: &str = "audio/x-raw,rate=44100 ! voaacenc bitrate=64000 ! aacparse ! mp4mux";

#[test]
#[cfg(feature = "cli")]
fn it_does_so_however_the_memo_was_saved() {
    let encoders = [
        AAC,
        "opusenc bitrate=24000 ! oggmux",
        "audio/x-raw,rate=16000,channels=2,format=S16LE ! wavenc",
    ];
    for (seed, encoder) in std::iter::zip(seeds(3), encoders.iter().cycle()) {
        try_walk(seed + 10, &living_room, |recording| {
            read_as(encoder, recording)
        });
    }
}

#[test]
fn a_recording_from_one_seat_aligns_for_that_seat() {
    const SEAT: [f64; 3] = [4.0, 5.0, 0.0];
    for seed in seeds(3) {
        let mut stroll = Stroll::new(3, seed);
        stroll.go_to(SEAT, 30.0);
        let recording = stroll.record(&living_room);
        let at = recording.len() * 55 / 100;
        let gapped = read(&[&recording[..at], &recording[at + 960..]].concat());
        let placing = read(&recording).unwrap();
        let is_alike =
            |other: &Placing| apart(other, |n| placing.speakers[n].latency.seconds()) < 100e-6;
        assert!(
            matches!(gapped, Err(Flaw::Gap(_))) || gapped.as_ref().is_ok_and(is_alike),
            "{gapped:?}"
        );
        assert_eq!(
            (numbers(&placing), placing.is_from_seat),
            (vec![0, 1, 2], true)
        );
        assert!(
            apart(&placing, |n| stroll.latencies[n]
                + stroll.seconds_from(n, SEAT))
                < 200e-6
        );
    }
}

#[test]
fn a_speaker_that_was_only_heard_from_afar_is_not_placed() {
    for seed in seeds(2) {
        let mut stroll = Stroll::new(3, seed);
        stroll.visit([0]);
        let [x, y, floor] = stroll.places[1];
        stroll.go_to([x, y + 1.5, floor], 12.0);
        stroll.visit([2, 0]);
        assert_eq!(
            numbers(&read(&stroll.record(&living_room)).unwrap()),
            [0, 2]
        );
    }
}

#[test]
fn a_gap_anywhere_is_noticed() {
    let mut stroll = Stroll::new(4, seeds(1).start);
    stroll.visit([0, 1, 3, 0]);
    let recording = stroll.record(&living_room);
    for (tenths, frames) in [(3, 480), (4, 1024), (5, 48_000), (6, 240), (7, 4096)] {
        let at = recording.len() * tenths / 10;
        let flaw = read(&[&recording[..at], &recording[at + frames..]].concat());
        let lost = frames as f64 / f64::from(RATE);
        assert!(
            matches!(flaw, Err(Flaw::Gap(gap)) if (gap.seconds() - lost).abs() < 1e-3),
            "{frames}: {flaw:?}"
        );
    }
}

#[test]
fn a_walk_that_is_not_whole_is_refused_with_the_reason() {
    for (speakers, flaw) in [(&[0, 1, 2][..], Flaw::NoReturn), (&[3], Flaw::TooFew)] {
        let mut stroll = Stroll::new(4, 1);
        stroll.visit(speakers.iter().copied());
        assert_eq!(read(&stroll.record(&living_room)), Err(flaw));
    }
    let music = crate::support::programme::Programme::Band.play(RATE, 20.0, &mut Random::new(1));
    assert_eq!(read(&music), Err(Flaw::NoCalls));
}

#[test]
fn a_recording_in_which_other_speakers_had_the_numbers_is_refused() {
    let swapped = Vec::from_iter(marks().into_iter().map(|(n, mark)| ((n + 1) % 6, mark)));
    let mut seated = Stroll::new(3, 1);
    seated.go_to([4.0, 5.0, 0.0], 30.0);
    let heard = calls(&seated.record(&living_room));
    assert_eq!(place(&heard, &swapped), Err(Flaw::Strangers));
    assert_eq!(place(&heard, &[]), Err(Flaw::Strangers));
    let mut walked = Stroll::new(3, 1);
    walked.visit([0, 1, 2, 0]);
    assert!(place(&calls(&walked.record(&living_room)), &swapped).is_err());
}
