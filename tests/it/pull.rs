//! `syncaudiosink` with `can-activate-pull=true`.

use gst::prelude::*;

use crate::support::recording::Recording;
use crate::support::speaker::*;
use crate::support::{MS, SECOND, launch, time};

fn pulling(source: &str, speaker: &Speaker) -> gst::Pipeline {
    // Large segments, so that a busy machine fetches each in time.
    launch(&format!(
        "{source} ! {} name=sink can-activate-pull=true latency-time=100000",
        speaker.sink()
    ))
}

fn mode(pipeline: &gst::Pipeline) -> gst::PadMode {
    pipeline
        .by_name("sink")
        .unwrap()
        .static_pad("sink")
        .unwrap()
        .mode()
}

/// Two seconds with a pulse every 100 ms, from a file and from the test source.
fn sources(folder: &tempfile::TempDir) -> [String; 3] {
    let mut recording = Recording::silent(48_000, 2, 2.0);
    (0..20).for_each(|n| recording.add(0, n as f64 / 10.0, 0.8));
    let file = raw_file(
        folder,
        bytemuck::cast_slice(&recording.interleaved(0..96_000)),
        "F32LE",
        2,
    );
    let generated = format!("{TICKS} duration=2000000000");
    [
        file,
        format!("{generated} ! audio/x-raw,format=S24LE,rate=96000,channels=3"),
        generated,
    ]
}

#[test]
fn the_device_drives_and_the_ring_stays_nearly_empty() {
    let folder = tempfile::tempdir().unwrap();
    for source in sources(&folder) {
        let speaker = Speaker::new(100.0);
        let pipeline = pulling(&source, &speaker);
        let base = start(&pipeline);
        assert_eq!(mode(&pipeline), gst::PadMode::Pull, "{source}");
        assert_eq!(pipeline.query_duration(), Some(time(2 * SECOND)));
        wait_for_time(base + 500 * MS);
        assert!(statistic::<u64>(&pipeline.by_name("sink").unwrap(), "queued") <= 202 * MS as u64);
        stop_at_end(&pipeline);
        assert_ticks(&speaker.ticks(), base, 20);
    }
}

#[test]
fn seek_and_pause_hold() {
    let folder = tempfile::tempdir().unwrap();
    for source in sources(&folder) {
        let speaker = Speaker::new(-100.0);
        let pipeline = pulling(&source, &speaker);
        start(&pipeline);
        pipeline
            .seek_simple(gst::SeekFlags::FLUSH, time(450 * MS))
            .unwrap();
        settle(&pipeline, gst::State::Playing);
        let after_seek = base_time(&pipeline) + 50 * MS;
        wait_for_time(after_seek + 250 * MS);
        settle(&pipeline, gst::State::Paused);
        assert!(pipeline.query_position::<gst::ClockTime>().unwrap() > time(700 * MS));
        settle(&pipeline, gst::State::Playing);
        let last_three = base_time(&pipeline) + (1700 - 450) * MS;
        stop_at_end(&pipeline);
        assert_stretch(&speaker.ticks(), after_seek, 3);
        assert_stretch(&speaker.ticks(), last_three, 3);
    }
}

#[test]
fn what_cannot_be_pulled_is_pushed() {
    let folder = tempfile::tempdir().unwrap();
    let [file, ..] = sources(&folder);
    for (source, count) in [
        (format!("{TICKS} duration=300000000 ! queue"), 3),
        (
            format!("{file} ! audioconvert ! audio/x-raw,format=S16LE"),
            20,
        ),
    ] {
        let speaker = Speaker::new(0.0);
        let pipeline = pulling(&source, &speaker);
        let base = start(&pipeline);
        assert_eq!(mode(&pipeline), gst::PadMode::Push);
        stop_at_end(&pipeline);
        assert_ticks(&speaker.ticks(), base, count);
    }
}
