//! The arrival detector on public recordings, which are not part of this repository.
//!
//! `AUDIOSYNC_RECORDINGS=FOLDER scripts/test --ignored` runs these. docs/figures.md lists the files.

use std::path::{Path, PathBuf};

use gst::prelude::*;
use gstaudiosync::calibration::plan::blink_wave;
use gstaudiosync::calibration::watcher::Ear;
use gstaudiosync::dsp::energy;
use gstaudiosync::dsp::random::Random;

use crate::listening;
use crate::support::launch;
use crate::support::parlour::{Endless, Parlour, Response};
use crate::support::room::{convolve, through_loudspeaker};
use crate::support::trial::Rooms;

/// 0.3 ms at 48 kHz.
const TOLERANCE: f64 = 14.4;
/// Where the direct sound is in each room's response.
const ONSET: usize = 96;

fn folder(name: &str) -> PathBuf {
    Path::new(&std::env::var_os("AUDIOSYNC_RECORDINGS").expect("AUDIOSYNC_RECORDINGS is set"))
        .join(name)
}

fn wav_files(name: &str) -> Vec<PathBuf> {
    let all = folder(name)
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = all
        .filter(|path| path.extension().is_some_and(|extension| extension == "wav"))
        .collect();
    files.sort();
    files
}

fn read(path: &Path) -> Vec<f32> {
    let pipeline = launch(
        "filesrc name=file ! wavparse ! audioconvert ! audioresample ! audio/x-raw,format=F32LE,rate=48000,channels=1 \
         ! appsink name=sink sync=false",
    );
    pipeline
        .by_name("file")
        .unwrap()
        .set_property("location", path.to_str());
    crate::support::samples(&pipeline).1
}

/// The measured rooms, whose direct sound is known only to about 0.2 ms.
fn measured_rooms() -> Rooms {
    let responses: Vec<Vec<f32>> = wav_files("rooms").iter().map(|path| read(path)).collect();
    Rooms {
        make: Box::new(move |_, random| {
            (
                responses[random.bits() as usize % responses.len()].clone(),
                ONSET,
            )
        }),
        rates: &[48_000],
        tolerance: 500e-6,
    }
}

#[test]
#[ignore = "needs the recordings"]
fn in_measured_rooms_no_pulse_gives_a_wrong_value() {
    let shares = crate::any_recording::try_cases(150, &measured_rooms());
    assert!(shares["room to room, our sweep"] > 0.6);
}

#[test]
#[ignore = "needs the recordings"]
fn in_measured_rooms_no_programme_gives_a_wrong_value() {
    let shares = crate::any_programme::try_cases(40, &measured_rooms());
    assert!(shares["cable to room, Speech"] > 0.3);
}

#[test]
#[ignore = "needs the recordings"]
fn in_real_rooms_under_speech_and_music_an_arrival_is_right_or_refused() {
    const WINDOW: usize = 46_560;
    let (mut ear, mut random) = (Ear::new(blink_wave(48_000), 48_000), Random::new(1));
    let disturbances: Vec<Vec<f32>> = wav_files("audio").iter().map(|path| read(path)).collect();
    let (mut found, mut tried, mut wrong) = (0, 0, Vec::new());
    for room in wav_files("rooms") {
        let (blink, found_before) = (convolve(&blink_wave(48_000), &read(&room)), found);
        let blink_power = energy(&blink) / blink_wave(48_000).len() as f64;
        for disturbance in disturbances.iter().cycle().take(100) {
            let from = random.between(0.0, (disturbance.len() - WINDOW) as f64) as usize;
            let mut heard = disturbance[from..][..WINDOW].to_vec();
            let gain = (blink_power * WINDOW as f64 / energy(&heard)).sqrt() as f32;
            heard.iter_mut().for_each(|sample| *sample *= gain);
            let start = random.between(6000.0, 25_000.0) as usize;
            heard[start..]
                .iter_mut()
                .zip(&blink)
                .for_each(|(sum, x)| *sum += x);

            let error = ear
                .find(heard)
                .map(|arrival| arrival.position - (start + ONSET) as f64);
            wrong.extend(
                error
                    .filter(|error| error.abs() > TOLERANCE)
                    .map(|error| (room.clone(), error)),
            );
            (found, tried) = (found + usize::from(error.is_some()), tried + 1);
        }
        println!("{}: {} found", room.display(), found - found_before);
    }
    println!("{found} of {tried} found, {} wrong", wrong.len());
    assert!(wrong.is_empty() && 100 * found >= 85 * tried, "{wrong:?}");
}

#[test]
#[ignore = "needs the recordings"]
fn both_real_speakers_are_found_at_their_interval() {
    const INTERVAL: usize = 391_270;
    let (sweep, heard) = (
        read(&folder("sweeps/sweep.wav")),
        read(&folder("sweeps/room-FL_FR-left.wav")),
    );
    let mut ear = Ear::new(sweep.clone(), 48_000);
    let [first, second] = [90_000, 90_000 + INTERVAL].map(|from| {
        ear.find(heard[from..][..sweep.len() + 60_000].to_vec())
            .unwrap()
            .position
    });
    println!("the interval is off by {:.0} µs", (second - first) / 0.048);
    assert!((second - first).abs() <= TOLERANCE);
}

/// A loudspeaker's direct sound at a known time, and from 1.5 ms on the echoes of any measured room.
fn any_room() -> impl Fn(&mut Random) -> Response {
    let make = measured_rooms().make;
    move |random| {
        let (mut response, onset) = make(48_000, random);
        response[..onset + 72].fill(0.0);
        response[onset] = 1.0;
        through_loudspeaker(&mut response, 48_000.0, random);
        (response, onset)
    }
}

fn with_real_music(seed: u64) -> Parlour {
    Parlour::new(
        &read(&folder("audio/music_vibe_ace.wav")),
        &any_room(),
        seed,
    )
}

#[test]
#[ignore = "needs the recordings"]
fn in_measured_rooms_real_music_shows_steps_and_slips() {
    let speech = read(&folder("audio/speech_librispeech.wav"));
    let seeds = crate::walk::seeds(8);
    let mut slips_heard = 0;
    for seed in seeds.clone() {
        let mut parlour = with_real_music(seed);
        parlour.talk = Some((Endless::new(&speech), 0.1 * (seed % 2) as f32));
        let mut parlour = listening::settled(parlour);
        for step in [0.014, -0.037, 0.001] {
            listening::assert_cancels(&mut parlour, step, 20.0);
        }
        let mut parlour = listening::settled(with_real_music(seed));
        slips_heard += usize::from(listening::hears_slip(&mut parlour, 0.014));
    }
    println!("{slips_heard} slips were heard");
    assert!(2 * slips_heard > seeds.count());
}

#[test]
#[ignore = "needs the recordings"]
fn in_measured_rooms_nothing_moves_under_real_music_and_speech() {
    let mut parlour = with_real_music(crate::walk::seeds(1).start);
    parlour.talk = Some((
        Endless::new(&read(&folder("audio/speech_librispeech.wav"))),
        0.0,
    ));
    listening::assert_nothing_moves(parlour, |parlour, random| match random.bits() % 3 {
        0 => listening::turn_a_knob(parlour, random),
        1 => listening::lose_a_buffer(parlour, random),
        _ => parlour.talk.as_mut().unwrap().1 = random.between(0.0, 2.0) as f32,
    });
}

#[test]
#[ignore = "needs the recordings"]
#[cfg(feature = "cli")]
fn a_walk_through_measured_rooms_is_saved_as_aac() {
    use crate::walk::{AAC, read_as, seeds, try_walk};

    seeds(2).for_each(|seed| try_walk(seed, &any_room(), |recording| read_as(AAC, recording)));
}
