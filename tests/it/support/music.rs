//! Tracks whose level tells the position in them, and a player for them.

use std::path::Path;
use std::sync::Mutex;

use gst::prelude::*;
use gstaudiosync::timing::PipelineTime;

use super::speaker::{Speaker, next_message, system_time};

/// The level at the start of the first track, and what it gains in a second.
const FIRST_LEVEL: f64 = 0.1;
const RISE: f64 = 0.01;

/// Writes the `seconds` of an endless ramp as a stereo WAV file, and returns its URI.
pub fn ramp(folder: &Path, seconds: std::ops::Range<u32>) -> String {
    let level = |frame: u32| (FIRST_LEVEL + RISE * f64::from(frame) / 48_000.0) as f32;
    let frames = (seconds.start * 48_000..seconds.end * 48_000).map(|frame| [level(frame); 2]);
    let audio: Vec<u8> = frames.flatten().flat_map(f32::to_le_bytes).collect();
    let size = audio.len() as u32;
    // IEEE floats on two channels, and 32 bits of them in a frame of 8 bytes.
    let format = [16, 3 | 2 << 16, 48_000, 8 * 48_000, 8 | 32 << 16]
        .map(u32::to_le_bytes)
        .concat();
    let parts: [&[u8]; 7] = [
        b"RIFF",
        &(size + 36).to_le_bytes(),
        b"WAVEfmt ",
        &format,
        b"data",
        &size.to_le_bytes(),
        &audio,
    ];
    let path = folder.join(format!("ramp-{}.wav", seconds.start));
    std::fs::write(&path, parts.concat()).unwrap();
    gst::glib::filename_to_uri(path, None).unwrap().into()
}

/// Seconds into the ramp, unless `level` is too low to be part of it.
pub fn place_of(level: f64) -> Option<f64> {
    (level >= FIRST_LEVEL - 1e-4).then(|| (level - FIRST_LEVEL) / RISE)
}

/// Where in the ramp `speaker` was at a time of the system clock.
pub fn place_at(speaker: &Speaker, time: i64) -> Option<f64> {
    let local = super::speaker::system_clock().when(PipelineTime::from_nanos(time));
    let card = speaker.card.state();
    let frame = card.in_the_air().at(local.seconds()) as i64;
    place_of(card.played(0, frame..frame + 1)[0])
}

/// The stretches of the ramp that `speaker` has played, in seconds, without their fades.
pub fn stretches(speaker: &Speaker) -> Vec<[f64; 2]> {
    const BLOCK: usize = 48;
    let places: Vec<Option<f64>> = speaker
        .tape(0)
        .into_iter()
        .step_by(BLOCK)
        .map(place_of)
        .collect();
    let follows = |a: &Option<f64>, b: &Option<f64>| {
        a.zip(*b)
            .is_some_and(|(a, b)| (b - a - 0.001).abs() < 0.000_5)
    };
    let runs = places.chunk_by(follows).filter(|run| run.len() > 20);
    runs.map(|run| [run[0].unwrap(), run[run.len() - 1].unwrap()])
        .collect()
}

/// Asserts that they are these, but for the 8 ms of a fade at each end.
#[track_caller]
pub fn assert_stretches(found: &[[f64; 2]], expected: &[[f64; 2]]) {
    let pairs = || found.as_flattened().iter().zip(expected.as_flattened());
    let is_right = found.len() == expected.len() && pairs().all(|(a, b)| (a - b).abs() < 0.02);
    assert!(is_right, "{found:?} is not {expected:?}");
}

/// A `playbin` that plays `tracks` without a gap.
pub fn player(tracks: &[String], audio_sink: &gst::Element) -> gst::Pipeline {
    let player = gst::ElementFactory::make("playbin").property("uri", &tracks[0]);
    let player = player.property("audio-sink", audio_sink).build().unwrap();
    let rest = Mutex::new(Vec::from(&tracks[1..]).into_iter());
    player.connect("about-to-finish", false, move |values| {
        if let Some(uri) = rest.lock().unwrap().next() {
            values[0]
                .get::<gst::Element>()
                .unwrap()
                .set_property("uri", uri);
        }
        None
    });
    player.downcast().unwrap()
}

/// A position in seconds, with the system's time just before and just after it was given.
pub struct Position {
    pub seconds: f64,
    pub between: [i64; 2],
}

impl Position {
    pub fn of(pipeline: &gst::Pipeline) -> Self {
        let before = system_time();
        let position = pipeline.query_position::<gst::ClockTime>().unwrap();
        Self {
            seconds: position.seconds_f64(),
            between: [before, system_time()],
        }
    }

    /// Asserts that `speaker` played this place then, in a track that starts at `track` in the ramp.
    #[track_caller]
    pub fn assert_heard(&self, speaker: &Speaker, track: f64) {
        super::speaker::wait_for_time(self.between[1]);
        let [before, after] = self
            .between
            .map(|time| place_at(speaker, time).unwrap() - track);
        let seconds = self.seconds;
        assert!(
            (before - 0.005..after + 0.005).contains(&seconds),
            "{seconds} is not from {before} to {after}"
        );
    }
}

pub fn wait_for_place(speaker: &Speaker, seconds: f64) {
    let is_there = || place_at(speaker, system_time()).is_some_and(|place| place > seconds);
    super::wait_until(&format!("the music reaches {seconds} s"), is_there);
}

pub fn wait_for_track(player: &gst::Pipeline) {
    next_message(player, gst::MessageType::StreamStart);
}
