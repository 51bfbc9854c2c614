//! Volume, mute and offset of `syncaudiosink`: on a timeline, live, and for each channel.

use gst::prelude::*;
use gst_controller::prelude::*;
use gst_controller::{DirectControlBinding, InterpolationControlSource, InterpolationMode};

use crate::support::speaker::*;
use crate::support::{MS, launch, run, time};

fn bind(
    object: &impl IsA<gst::Object>,
    property: &str,
    mode: InterpolationMode,
    points: &[(i64, f64)],
) {
    let source = InterpolationControlSource::new();
    source.set_mode(mode);
    points
        .iter()
        .for_each(|&(milliseconds, value)| assert!(source.set(time(milliseconds * MS), value)));
    object
        .add_control_binding(&DirectControlBinding::new_absolute(
            object, property, &source,
        ))
        .unwrap();
}

/// Half a second of stereo at a steady 0.5, in buffers of `frames`.
fn steady(folder: &tempfile::TempDir, frames: usize) -> String {
    let file = raw_file(folder, bytemuck::cast_slice(&[0.5f32; 48_000]), "F32LE", 2);
    file.replacen(" ! ", &format!(" blocksize={} ! ", 8 * frames), 1)
}

#[test]
fn a_step_lands_on_its_sample_whatever_the_buffer_size() {
    let folder = tempfile::tempdir().unwrap();
    for frames in [37, 1024, 24_000] {
        let speaker = Speaker::new(100.0);
        let pipeline = launch(&format!(
            "{} ! {} name=sink",
            steady(&folder, frames),
            speaker.sink()
        ));
        let sink = pipeline.by_name("sink").unwrap();
        bind(
            &sink,
            "volume",
            InterpolationMode::None,
            &[(0, 1.0), (101, 0.25)],
        );
        bind(
            &sink,
            "mute",
            InterpolationMode::None,
            &[(0, 0.0), (200, 1.0), (300, 0.0)],
        );
        run(&pipeline).unwrap();
        let expected = [
            vec![0.5; 4848],
            vec![0.125; 4752],
            vec![0.0; 4800],
            vec![0.125; 9600],
        ]
        .concat();
        assert!(speaker.sound(1) == expected, "{frames}");
    }
}

#[test]
fn a_fade_is_followed_sample_by_sample() {
    let (folder, speaker) = (tempfile::tempdir().unwrap(), Speaker::new(0.0));
    let pipeline = launch(&format!(
        "{} ! {} name=sink",
        steady(&folder, 4096),
        speaker.sink()
    ));
    bind(
        &pipeline.by_name("sink").unwrap(),
        "volume",
        InterpolationMode::Linear,
        &[(0, 1.0), (500, 0.0)],
    );
    run(&pipeline).unwrap();
    let sound = speaker.sound(0);
    assert_eq!(sound.len(), 24_000);
    assert!(
        sound
            .iter()
            .enumerate()
            .all(|(n, x)| (x - 0.5 * (1.0 - n as f64 / 24_000.0)).abs() < 1e-7)
    );
}

#[test]
fn each_channel_is_a_child_with_a_volume_of_its_own() {
    let (folder, speaker) = (tempfile::tempdir().unwrap(), Speaker::new(0.0));
    let pipeline = launch(&format!(
        "{} ! {} name=sink volume=0.5 channel1::volume=0.25",
        steady(&folder, 1024),
        speaker.sink()
    ));
    let sink: gst::ChildProxy = pipeline.by_name("sink").unwrap().dynamic_cast().unwrap();
    assert_eq!(sink.children_count(), 0);
    sink.connect_child_added(|_, child, name| {
        if name == "channel0" {
            bind(
                child.downcast_ref::<gst::Object>().unwrap(),
                "volume",
                InterpolationMode::None,
                &[(0, 1.0), (250, 2.0)],
            );
        }
    });
    run(&pipeline).unwrap();
    assert_eq!(sink.children_count(), 2);
    assert!(speaker.sound(0) == [vec![0.25; 12_000], vec![0.5; 12_000]].concat());
    assert!(speaker.sound(1) == vec![0.0625; 24_000]);
}

#[test]
fn the_offset_follows_a_timeline() {
    let speaker = Speaker::new(100.0);
    let pipeline = launch(&format!(
        "{TICKS} duration=1500000000 ! {} name=sink",
        speaker.sink()
    ));
    bind(
        &pipeline.by_name("sink").unwrap(),
        "ts-offset",
        InterpolationMode::None,
        &[(0, 0.0), (450, 25e6)],
    );
    let base = play(&pipeline);
    assert_stretch(&speaker.ticks(), base, 5);
    assert_stretch(&speaker.ticks(), base + 1025 * MS, 5);
    // On a busy machine, the fade of the jump may fall on a tick.
    assert!((14..=15).contains(&speaker.ticks().len()));
}

#[test]
fn playbin_uses_the_sinks_volume() {
    let (folder, speaker) = (tempfile::tempdir().unwrap(), Speaker::new(0.0));
    let wav = folder.path().join("steady.wav");
    run(&launch(&format!(
        "{} ! wavenc ! filesink location={}",
        steady(&folder, 1024),
        wav.display()
    )))
    .unwrap();
    let sink = gst::parse::launch(&speaker.sink()).unwrap();
    assert!(sink.is::<gst_audio::StreamVolume>());
    let playbin = launch(&format!("playbin uri=file://{}", wav.display()));
    playbin.set_property("audio-sink", &sink);
    playbin.set_property("volume", 0.5);
    run(&playbin).unwrap();
    assert_eq!(sink.property::<f64>("volume"), 0.5);
    assert!(speaker.sound(0) == vec![0.25; 24_000]);
}
