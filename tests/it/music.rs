//! `detection=music`

use gstaudiosync::dsp::random::Random;
use gstaudiosync::dsp::signal;

use crate::support::programme::Programme;
use crate::support::recording::{Meter, Recording};
use crate::support::room::{Room, convolve, normalised};
use crate::support::{MS, Rows, SECOND, assert_drifts};

const MUSIC: &str = "detection=music";
const TOLERANCE: i64 = 5000;
const RATE: u32 = 48_000;
/// Seconds that the programme has played before the recording starts.
const LEAD: f64 = 3.0;

fn play(programme: Programme, seconds: f64) -> Vec<f32> {
    programme.play(RATE, seconds + 2.0 * LEAD, &mut Random::new(1))
}

/// One channel for each sound, with its delay in seconds and how fast that grows.
fn record(seconds: f64, channels: &[(&[f32], f64, f64)]) -> Recording {
    let mut recording = Recording::silent(RATE, channels.len(), seconds);
    for (track, (sound, delay, slope)) in recording.tracks.iter_mut().zip(channels) {
        let start = (delay - LEAD * (1.0 + slope)) * f64::from(RATE);
        signal::place(track, sound, start, 1.0 + slope);
    }
    recording.with_noise(1e-4)
}

fn values(rows: &Rows) -> Rows {
    rows.iter()
        .filter(|row| row[1].is_some())
        .cloned()
        .collect()
}

#[test]
fn each_window_has_a_row_at_its_middle() {
    for programme in [Programme::Band, Programme::Speech] {
        let sound = play(programme, 6.0);
        let inverted: Vec<f32> = sound.iter().map(|x| -0.3 * x).collect();
        let channels = [
            (&sound[..], 0.0, 0.0),
            (&inverted, 0.123_456_7, 0.0),
            (&sound, 0.0, 0.0),
        ];
        let recording = record(6.0, &channels);
        let rows = recording.measure(MUSIC);
        let found = values(&rows);
        assert_drifts(
            &found,
            found.len().max(11),
            &[Some(123_456_700), Some(0)],
            TOLERANCE,
        );
        assert_eq!([rows[0][0], rows[11][0]], [Some(250 * MS), Some(5750 * MS)]);
        let rows = recording.measure("detection=music window-size=20000000000");
        assert_drifts(&rows, 1, &[Some(123_456_700), Some(0)], TOLERANCE);
    }
}

#[test]
fn a_drifting_clock_is_followed_in_short_and_long_windows() {
    let sound = play(Programme::Band, 8.0);
    for (slope, window, count) in [(200e-6, 500 * MS, 16), (-200e-6, 4 * SECOND, 2)] {
        let recording = record(8.0, &[(&sound, 0.0, 0.0), (&sound, 0.01, slope)]);
        let mut rows = recording.measure(&format!("{MUSIC} window-size={window}"));
        for row in &mut rows {
            row[1] = row[1].map(|drift| drift - (slope * row[0].unwrap() as f64) as i64);
        }
        assert_drifts(&rows, count, &[Some(10 * MS)], TOLERANCE);
    }
}

#[test]
fn in_a_room_the_first_arrival_counts_also_across_a_step() {
    let sound = play(Programme::Speech, 12.0);
    let room = Room {
        direct: 0.4,
        ..Room::LIVING_ROOM
    };
    let heard = normalised(
        convolve(&sound, &room.response(RATE, &mut Random::new(2))),
        0.3,
    );
    let mut recording = record(12.0, &[(&sound, 0.0, 0.0), (&heard, 0.020, 0.0)]);
    let later = record(12.0, &[(&heard, 0.034, 0.0)]);
    let step = 6 * RATE as usize + 9000;
    recording.tracks[1][step..].copy_from_slice(&later.tracks[0][step..]);
    let rows = recording.measure(MUSIC);
    let [before, after] = [&rows[..12], &rows[13..]].map(|rows| values(&rows.to_vec()));
    assert_drifts(&before, before.len().max(6), &[Some(20 * MS)], 150_000);
    assert_drifts(&after, after.len().max(6), &[Some(34 * MS)], 150_000);
}

#[test]
fn what_leaves_the_answer_open_gives_empty_cells_and_a_reason() {
    let band = play(Programme::Band, 6.0);
    let leak: Vec<f32> = band.iter().map(|x| 0.01 * x).collect();
    let bar = play(Programme::Loop, 6.0);
    let drone = play(Programme::Drone, 6.0);
    for (reference, other, delay, cause) in [
        (&[][..], &[][..], 0.0, "it is silent"),
        (&band, &[], 0.0, "it is silent"),
        (&band, &leak, 0.0, "leaked in"),
        (&band, &band, 0.9, "more than half of window-size away"),
        (&band, &band, -0.9, "more than half of window-size away"),
        (&bar, &bar, 0.01, "repeats itself"),
        (&drone, &drone, 0.01, "Channel 1 has no values"),
    ] {
        let recording = record(6.0, &[(reference, 0.0, 0.0), (other, delay, 0.0)]);
        let mut meter = Meter::new(MUSIC, recording.caps());
        meter.play(&recording, 0.0..6.0);
        assert_drifts(&meter.finish(), 12, &[None], 0);
        let complaints = meter.complaints();
        assert!(complaints[0].contains(cause), "{cause}: {complaints:?}");
    }
}

#[test]
fn music_is_not_taken_for_pulses() {
    for programme in [Programme::Band, Programme::Speech, Programme::Drums] {
        let sound = play(programme, 8.0);
        let recording = record(8.0, &[(&sound, 0.0, 0.0), (&sound, 0.46, 0.0)]);
        let mut meter = Meter::new("", recording.caps());
        meter.play(&recording, 0.0..8.0);
        assert_eq!(values(&meter.finish()), Rows::new());
    }
}

#[test]
fn a_sample_that_is_no_number_spoils_only_the_windows_near_it() {
    let sound = play(Programme::Speech, 6.0);
    for (channel, bad) in [(0, f32::NAN), (1, f32::INFINITY), (1, f32::MAX)] {
        let mut recording = record(6.0, &[(&sound, 0.0, 0.0), (&sound, 0.01, 0.0)]);
        recording.tracks[channel][108_000] = bad;
        assert_drifts(
            &values(&recording.measure(MUSIC)),
            11,
            &[Some(10 * MS)],
            TOLERANCE,
        );
    }
}

#[test]
fn rows_come_within_the_latency_and_the_detection_can_change() {
    let sound = play(Programme::Speech, 8.0);
    let recording = record(8.0, &[(&sound, 0.0, 0.0), (&sound, 0.01, 0.0)]);
    let mut meter = Meter::new("", recording.caps());
    meter.play(&recording, 0.0..1.0);
    gst::prelude::GObjectExtManualGst::set_property_from_str(&meter.element, "detection", "music");
    let latency = meter.harness.query_latency().unwrap().seconds_f64();
    assert!((2.5..3.3).contains(&latency), "{latency}");
    meter.play(&recording, 1.0..1.25 + latency);
    assert!(meter.text().starts_with("1250000000,"));
}

#[test]
fn noise_that_both_inputs_share_is_no_music() {
    let mut random = Random::new(3);
    let hiss: Vec<f32> = (0..12 * RATE)
        .map(|_| 1e-3 * random.normal() as f32)
        .collect();
    let rows = record(4.0, &[(&hiss, 0.0, 0.0), (&hiss, 0.0, 0.0)]).measure(MUSIC);
    assert_drifts(&rows, 8, &[None], 0);
}
