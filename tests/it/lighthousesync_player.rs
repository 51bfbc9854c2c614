//! `lighthousesync` in a player: pauses, seeks, tracks, pictures, and sinks of any depth.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use gst::prelude::*;

use crate::support::music::*;
use crate::support::speaker::*;
use crate::support::{MS, SECOND, finish, init, launch, time, wait_until};

const COORDINATOR: &str = "lighthousesync name=l role=coordinator port=0 node-name=hub";

fn audio_sink(card: &Speaker) -> gst::Element {
    init();
    let description = format!("{COORDINATOR} ! {}", card.sink());
    gst::parse::bin_from_description(&description, true)
        .unwrap()
        .upcast()
}

fn start_time(pipeline: &gst::Pipeline) -> i64 {
    let start = || pipeline.by_name("l").unwrap().property::<i64>("start-time");
    wait_until("the start is known", || start() != 0);
    start()
}

#[test]
fn alone_it_pauses_seeks_and_plays_again_after_the_end() {
    let folder = tempfile::tempdir().unwrap();
    let card = Speaker::new(50.0);
    let player = player(&[ramp(folder.path(), 0..30)], &audio_sink(&card));
    settle(&player, gst::State::Playing);
    wait_for_place(&card, 0.3);
    Position::of(&player).assert_heard(&card, 0.0);
    settle(&player, gst::State::Paused);
    wait_for_time(system_time() + 1000 * MS);
    let paused_at = stretches(&card)[0][1];
    settle(&player, gst::State::Playing);
    wait_for_place(&card, paused_at + 1.0);
    Position::of(&player).assert_heard(&card, 0.0);
    // The sink skips only what its device takes to start again.
    assert!(
        stretches(&card)[1][0] < paused_at + 0.5,
        "{:?}",
        stretches(&card)
    );

    for _ in 0..2 {
        player
            .seek_simple(gst::SeekFlags::FLUSH, time(29 * SECOND))
            .unwrap();
        finish(&player).unwrap();
        assert!((29.99..=30.0).contains(&Position::of(&player).seconds));
    }
    settle(&player, gst::State::Null);
    let heard = stretches(&card);
    assert_stretches(&heard[heard.len() - 2..], &[[29.0, 30.0]; 2]);
}

#[test]
fn each_track_is_announced_and_has_its_own_position() {
    let folder = tempfile::tempdir().unwrap();
    let card = Speaker::new(50.0);
    let player = player(
        &[0..2, 2..5].map(|seconds| ramp(folder.path(), seconds)),
        &audio_sink(&card),
    );
    settle(&player, gst::State::Playing);
    wait_for_track(&player);
    wait_for_track(&player);
    wait_for_place(&card, 2.1);
    Position::of(&player).assert_heard(&card, 2.0);
    stop_at_end(&player);
    assert_stretches(&stretches(&card), &[[0.0, 5.0]]);
}

#[test]
fn a_sink_that_needs_its_audio_early_loses_none() {
    for (properties, early) in [
        ("latency-time=300000 buffer-time=600000", 0),
        ("render-delay=900000000", 900 * MS),
    ] {
        let card = Speaker::new(0.0);
        let pipeline = launch(&format!(
            "{TICKS} duration=1000000000 ! {COORDINATOR} ! queue ! {} {properties}",
            card.sink()
        ));
        settle(&pipeline, gst::State::Playing);
        let start = start_time(&pipeline);
        stop_at_end(&pipeline);
        assert_ticks(&card.ticks(), from_group_time(start) - early, 10);
    }
}

#[test]
fn upstreams_latency_is_passed_on() {
    let pipeline = launch(&format!(
        "appsrc is-live=true min-latency=30000000 max-latency=50000000 ! {COORDINATOR} ! fakesink"
    ));
    pipeline.set_state(gst::State::Paused).unwrap();
    let mut query = gst::query::Latency::new();
    assert!(
        pipeline
            .by_name("l")
            .unwrap()
            .static_pad("src")
            .unwrap()
            .query(&mut query)
    );
    assert_eq!(
        query.result(),
        (true, time(30 * MS), Some(time(14_050 * MS)))
    );
    settle(&pipeline, gst::State::Null);
}

#[test]
fn a_flush_ends_a_flow_error() {
    let card = Speaker::new(0.0);
    let pipeline = launch(&format!(
        "{TICKS} duration=3000000000 ! {COORDINATOR} ! identity name=once error-after=5 ! {}",
        card.sink()
    ));
    pipeline.set_state(gst::State::Playing).unwrap();
    finish(&pipeline).unwrap_err();
    pipeline
        .by_name("once")
        .unwrap()
        .set_property("error-after", -1);
    pipeline
        .seek_simple(gst::SeekFlags::FLUSH, time(2500 * MS))
        .unwrap();
    // A pipeline that has had an error does not go on by itself.
    let _ = pipeline.set_state(gst::State::Playing);
    wait_until("it plays again", || card.ticks().len() == 5);
    settle(&pipeline, gst::State::Null);
}

#[test]
fn pictures_keep_with_the_sound_and_a_group_refuses_a_seek_by_any_way() {
    let film = |node: &str| {
        launch(&format!(
            "videotestsrc name=camera ! video/x-raw,width=16,height=16 ! fakesink name=screen sync=true ts-offset=5000000 \
             {TICKS} ! {node} ! fakesink sync=true"
        ))
    };
    let wait_for_agreement = |pipeline: &gst::Pipeline| {
        wait_until("the picture is with the sound", || {
            let offset = pipeline
                .by_name("screen")
                .unwrap()
                .property::<i64>("ts-offset");
            (base_time(pipeline) + offset - 5 * MS).abs_diff(start_time(pipeline)) <= MS as u64
        });
    };
    let first = film(COORDINATOR);
    settle(&first, gst::State::Playing);
    wait_for_agreement(&first);
    first
        .seek_simple(gst::SeekFlags::FLUSH, time(2 * SECOND))
        .unwrap();
    settle(&first, gst::State::Playing);
    wait_for_time(system_time() + 200 * MS);
    wait_for_agreement(&first);

    let port = first.by_name("l").unwrap().property::<u32>("port");
    let second = film(&format!("lighthousesync name=l port={port} node-name=late"));
    settle(&second, gst::State::Playing);
    wait_for_agreement(&second);
    // The first has skipped 2 s of the timeline that they share.
    assert!((start_time(&first) - start_time(&second)).abs_diff(2 * SECOND) < 10 * MS as u64);

    wait_for_time(system_time() + 200 * MS);
    for pipeline in [&first, &second] {
        let was_sought = Arc::new(AtomicBool::new(false));
        let noted = was_sought.clone();
        let camera = pipeline
            .by_name("camera")
            .unwrap()
            .static_pad("src")
            .unwrap();
        camera.add_probe(gst::PadProbeType::EVENT_UPSTREAM, move |_, probed| {
            noted.fetch_or(
                probed.event().unwrap().type_() == gst::EventType::Seek,
                Ordering::Relaxed,
            );
            gst::PadProbeReturn::Ok
        });
        assert!(
            pipeline
                .seek_simple(gst::SeekFlags::FLUSH, time(0))
                .is_err()
        );
        assert!(!was_sought.load(Ordering::Relaxed));
    }
    for pipeline in [first, second] {
        settle(&pipeline, gst::State::Null);
        assert_eq!(
            pipeline
                .by_name("screen")
                .unwrap()
                .property::<i64>("ts-offset"),
            5 * MS
        );
    }
}
