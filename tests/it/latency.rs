//! Latency with real elements: what `syncaudiosink` answers, and when the audio comes out.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use gst::prelude::*;
use gstaudiosync::device::sim::card::Model;

use crate::support::speaker::*;
use crate::support::{MS, SECOND, launch, time};

/// Ring, device and resampler of [`Speaker::sink`].
const OWN: i64 = 600 * MS + 150 * MS + 666_667;
const LIVE: &str = "drifttestsrc interval=100000000 is-live=true samples-per-buffer=960";
const VIDEO: &str = "videotestsrc is-live=true ! video/x-raw,width=16,height=16,framerate=1/1";
const SCREEN: &str = "fakesink name=screen sync=true processing-deadline=0";

fn configured(pipeline: &gst::Pipeline, name: &str) -> i64 {
    use gst_base::prelude::*;
    pipeline
        .by_name(name)
        .and_downcast::<gst_base::BaseSink>()
        .unwrap()
        .latency()
        .nseconds() as i64
}

/// Plays for a while, and checks that the audio came `latency` after its timestamps.
#[track_caller]
fn assert_latency(pipeline: &gst::Pipeline, speaker: &Speaker, latency: i64) {
    let base = start(pipeline);
    wait_for_time(base + latency + 600 * MS);
    assert_eq!(configured(pipeline, "sink"), latency);
    pipeline.set_state(gst::State::Null).unwrap();
    assert_stretch(&speaker.ticks(), base + latency, 5);
}

/// Makes the element `name` claim this latency, in milliseconds.
fn claim(
    pipeline: &gst::Pipeline,
    name: &str,
    range: impl Fn() -> (i64, i64) + Send + Sync + 'static,
) {
    let pad = pipeline.by_name(name).unwrap().static_pad("src").unwrap();
    pad.add_probe(gst::PadProbeType::QUERY_UPSTREAM, move |_, probed| {
        let Some(gst::QueryViewMut::Latency(answer)) =
            probed.query_mut().map(|query| query.view_mut())
        else {
            return gst::PadProbeReturn::Ok;
        };
        answer.set(true, time(range().0 * MS), time(range().1 * MS));
        gst::PadProbeReturn::Handled
    });
}

#[test]
fn capture_to_playback() {
    let speaker = Speaker::new(100.0);
    assert_latency(
        &launch(&format!("{LIVE} ! {} name=sink", speaker.sink())),
        &speaker,
        20 * MS + OWN,
    );
}

#[test]
fn audio_waits_for_live_video_with_more_latency() {
    let speaker = Speaker::new(100.0);
    let pipeline = launch(&format!(
        "{LIVE} ! queue ! {} name=sink {VIDEO} ! {SCREEN}",
        speaker.sink()
    ));
    assert_latency(&pipeline, &speaker, SECOND);
    assert_eq!(configured(&pipeline, "screen"), SECOND);
}

#[test]
fn a_file_waits_for_live_video() {
    let speaker = Speaker::new(100.0);
    assert_latency(
        &launch(&format!(
            "{TICKS} ! {} name=sink {VIDEO} ! {SCREEN}",
            speaker.sink()
        )),
        &speaker,
        SECOND,
    );
}

#[test]
fn a_file_does_not_wait_for_video_that_is_only_recorded() {
    let speaker = Speaker::new(100.0);
    let recorder = "filesink location=/dev/null async=false";
    assert_latency(
        &launch(&format!(
            "{TICKS} ! {} name=sink {VIDEO} ! {recorder}",
            speaker.sink()
        )),
        &speaker,
        0,
    );
}

fn two_branches(speakers: &[Speaker; 2], first: (i64, i64), second: (i64, i64)) -> gst::Pipeline {
    let [a, b] = speakers.each_ref().map(Speaker::sink);
    let pipeline = launch(&format!(
        "{LIVE} name=first ! {a} name=sink {LIVE} name=second ! {b}"
    ));
    claim(&pipeline, "first", move || first);
    claim(&pipeline, "second", move || second);
    pipeline
}

#[test]
fn ranges_that_do_not_meet_are_reported_as_impossible() {
    let pipeline = two_branches(&[Speaker::new(0.0), Speaker::new(0.0)], (20, 20), (33, 40));
    start(&pipeline);
    assert!(next_warning(&pipeline).contains("Impossible to configure latency"));
    pipeline.set_state(gst::State::Null).unwrap();
}

#[test]
fn ranges_that_meet_give_the_higher_minimum() {
    let speakers = [Speaker::new(100.0), Speaker::new(-100.0)];
    let pipeline = two_branches(&speakers, (20, 50), (33, 40));
    assert_latency(&pipeline, &speakers[0], 33 * MS + OWN);
    assert_stretch(
        &speakers[1].ticks(),
        base_time(&pipeline) + 33 * MS + OWN,
        5,
    );
}

#[test]
fn the_answer_adds_the_sinks_own_latency_and_the_event_goes_upstream() {
    let pipeline = launch(&format!(
        "{LIVE} name=source ! {} name=sink render-delay=7000000",
        Speaker::new(0.0).sink()
    ));
    claim(&pipeline, "source", || (20, 50));
    let seen = Arc::new(AtomicI64::new(0));
    let (pad, noted) = (
        pipeline
            .by_name("source")
            .unwrap()
            .static_pad("src")
            .unwrap(),
        seen.clone(),
    );
    pad.add_probe(gst::PadProbeType::EVENT_UPSTREAM, move |_, probed| {
        if let Some(gst::EventView::Latency(event)) = probed.event().map(|event| event.view()) {
            noted.store(event.latency().nseconds() as i64, Ordering::Relaxed);
        }
        gst::PadProbeReturn::Ok
    });
    start(&pipeline);
    let mut query = gst::query::Latency::new();
    assert!(pipeline.by_name("sink").unwrap().query(&mut query));
    assert_eq!(
        query.result(),
        (true, time(27 * MS + OWN), Some(time(57 * MS + OWN)))
    );
    assert_eq!(seen.load(Ordering::Relaxed), 27 * MS + OWN);
    pipeline.set_state(gst::State::Null).unwrap();
}

#[test]
fn a_device_whose_latency_grows_is_announced() {
    let speaker = Speaker::new(0.0);
    let pipeline = launch(&format!("{LIVE} ! {} name=sink", speaker.sink()));
    start(&pipeline);
    pipeline.bus().unwrap().iter().for_each(drop);
    speaker.card.state().model.reported_latency = 0.014;
    next_message(&pipeline, gst::MessageType::Latency);
    pipeline.recalculate_latency().unwrap();
    assert!((configured(&pipeline, "sink") - 34 * MS - OWN).abs() < 100_000);
    pipeline.set_state(gst::State::Null).unwrap();
}

#[test]
fn latency_is_raised_and_lowered_while_playing_and_survives_a_flush() {
    let speaker = Speaker::new(100.0);
    let pipeline = launch(&format!(
        "{LIVE} name=source ! {} name=sink",
        speaker.sink()
    ));
    let upstream = Arc::new(AtomicI64::new(20));
    let claimed = upstream.clone();
    claim(&pipeline, "source", move || {
        (claimed.load(Ordering::Relaxed), 1000)
    });
    wait_for_time(start(&pipeline) + OWN + 200 * MS);
    let mut checks = Vec::new();
    for (milliseconds, flush) in [(157, false), (43, false), (43, true)] {
        upstream.store(milliseconds, Ordering::Relaxed);
        pipeline.recalculate_latency().unwrap();
        if flush {
            pipeline
                .seek_simple(gst::SeekFlags::FLUSH, gst::ClockTime::ZERO)
                .unwrap();
            settle(&pipeline, gst::State::Playing);
        }
        let zero = base_time(&pipeline) + milliseconds * MS + OWN;
        let first = zero + ((system_time() - zero) / (100 * MS) + 6).max(0) * 100 * MS;
        wait_for_time(first + 300 * MS);
        checks.push(first);
    }
    pipeline.set_state(gst::State::Null).unwrap();
    checks
        .into_iter()
        .for_each(|first| assert_stretch(&speaker.ticks(), first, 3));
}

#[test]
fn sinks_with_other_rings_and_render_delays_sound_together() {
    let near = Speaker::new(100.0);
    let far = Speaker::like(Model {
        ppm: -100.0,
        hidden_latency: 0.123_456,
        ..Model::default()
    });
    let pipeline = launch(&format!(
        "{LIVE} ! tee name=t ! queue ! {} name=sink t. ! queue ! {} buffer-time=800000 render-delay=123456000",
        near.sink(),
        far.sink()
    ));
    assert_latency(&pipeline, &near, 20 * MS + OWN + 200 * MS + 123_456_000);
    assert_stretch(&far.ticks(), near.ticks()[0], 5);
}

#[test]
fn offsets_change_while_playing_and_survive_a_flush() {
    let speaker = Speaker::new(100.0);
    let pipeline = launch(&format!("{TICKS} ! {} name=sink", speaker.sink()));
    let (base, sink) = (start(&pipeline), pipeline.by_name("sink").unwrap());
    wait_for_time(base + 100 * MS);
    sink.set_property("ts-offset", 70_000i64);
    sink.set_property("render-delay", 20_000u64);
    sink.set_property("volume", 1.0);
    wait_for_time(base + 2000 * MS);
    pipeline
        .seek_simple(gst::SeekFlags::FLUSH, gst::ClockTime::ZERO)
        .unwrap();
    settle(&pipeline, gst::State::Playing);
    wait_for_time(base_time(&pipeline) + 300 * MS);
    pipeline.set_state(gst::State::Null).unwrap();
    assert_stretch(&speaker.ticks(), base + 1700 * MS + 50_000, 3);

    assert_stretch(&speaker.ticks(), base_time(&pipeline) + 50_000, 3);
}

#[test]
fn a_groups_shift_does_not_outlast_its_stream() {
    let speaker = Speaker::new(0.0);
    let pipeline = launch(&format!(
        "{TICKS} duration=1000000000 ! {} name=sink",
        speaker.sink()
    ));
    let shift = gst::Structure::builder("audiosync-shift").field("shift", 30 * MS);
    let input = pipeline
        .by_name("sink")
        .unwrap()
        .static_pad("sink")
        .unwrap();
    assert!(input.query(&mut gst::query::Custom::new(shift.build())));
    let base = play(&pipeline);
    assert_stretch(&speaker.ticks(), base + 500 * MS, 5);
}

#[test]
fn an_offset_larger_than_the_ring_plays_or_is_explained() {
    for offset in [-400 * MS, 2 * SECOND] {
        let speaker = Speaker::new(0.0);
        let base = play(&launch(&format!(
            "{TICKS} duration=1000000000 ! {} ts-offset={offset}",
            speaker.sink()
        )));
        assert_stretch(&speaker.ticks(), base + offset + 500 * MS, 5);
    }
    let speaker = Speaker::new(0.0);
    let pipeline = launch(&format!("{LIVE} ! {} ts-offset=-900000000", speaker.sink()));
    start(&pipeline);
    assert!(next_warning(&pipeline).contains("ts-offset is -900 ms"));
    pipeline.set_state(gst::State::Null).unwrap();
    assert_eq!(speaker.sound(0).len(), 0);

    let pipeline = launch(&format!(
        "{LIVE} name=source ! {} ts-offset=2000000000",
        speaker.sink()
    ));
    claim(&pipeline, "source", || (20, 200));
    start(&pipeline);
    assert!(next_warning(&pipeline).contains("ts-offset is 1820 ms more"));
    pipeline.set_state(gst::State::Null).unwrap();
}
