//! Every element goes through seeded runs of state changes, seeks and flushes. At each step it must
//! do what a stock element does in its place, and at the end it must still play.
//!
//! `AUDIOSYNC_CASES` sets how many runs.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use gst::State::{Null, Paused, Playing, Ready};
use gst::prelude::*;
use gstaudiosync::dsp::random::Random;

use crate::support::speaker::{Speaker, settle};
use crate::support::trial::pick;
use crate::support::{MS, PATIENCE, launch, time, wait_until};

const STEPS: usize = 25;
const TONE: &str = "audiotestsrc ! audio/x-raw,channels=2";
const LIVE_TONE: &str = "audiotestsrc is-live=true ! audio/x-raw,channels=2";
const WATCH: &str = "identity name=watch";
const SINK: &str = "fakesink sync=true";

#[derive(Clone, Copy, Debug)]
enum Step {
    Enter(gst::State),
    PauseWithoutWaiting,
    Seek,
    SeekWithoutWaiting,
    Wait(u64),
}

fn any_steps(random: &mut Random, is_live: bool) -> Vec<Step> {
    let step = |_| match random.bits() % 10 {
        0..=3 => Step::Enter(pick(
            random,
            &[Null, Ready, Paused, Paused, Playing, Playing, Playing],
        )),
        4 => Step::PauseWithoutWaiting,
        5..=6 if !is_live => Step::Seek,
        7 if !is_live => Step::SeekWithoutWaiting,
        _ => Step::Wait(random.bits() % 60),
    };
    (0..STEPS).map(step).collect()
}

/// What an application sees after each step that it waits for.
fn observe(description: &str, steps: &[Step]) -> Vec<String> {
    let pipeline = launch(description);
    let buffers = Arc::new(AtomicU64::new(0));
    let counted = buffers.clone();
    let watched = pipeline
        .by_name("watch")
        .unwrap()
        .static_pad("src")
        .unwrap();
    watched.add_probe(gst::PadProbeType::BUFFER, move |_, _| {
        counted.fetch_add(1, Ordering::Relaxed);
        gst::PadProbeReturn::Ok
    });
    let settled = || {
        let (result, current, _) = pipeline.state(PATIENCE);
        assert_ne!(
            result,
            Ok(gst::StateChangeSuccess::Async),
            "{description} hangs in {steps:?}"
        );
        format!("{result:?} in {current:?}")
    };
    let seek = || {
        pipeline
            .seek_simple(gst::SeekFlags::FLUSH, time(1000 * MS))
            .is_ok()
    };
    let mut seen = Vec::new();
    for &step in steps {
        match step {
            Step::Enter(state) => {
                pipeline.set_state(state).unwrap();
                seen.push(format!("{step:?}: {}", settled()));
            }
            Step::PauseWithoutWaiting => {
                settled();
                pipeline.set_state(Paused).unwrap();
            }
            Step::Seek => {
                settled();
                let is_started = pipeline.current_state() >= Paused;
                seen.push(format!("Seek: {}, {}", is_started && seek(), settled()));
            }
            Step::SeekWithoutWaiting => {
                settled();
                let _ = pipeline.current_state() >= Paused && seek();
            }
            Step::Wait(milliseconds) => std::thread::sleep(Duration::from_millis(milliseconds)),
        }
    }
    pipeline.set_state(Playing).unwrap();
    seen.push(settled());
    // More than any ring holds, so they have been played.
    let enough = buffers.load(Ordering::Relaxed) + 70;
    wait_until(&format!("{description} plays after {steps:?}"), || {
        buffers.load(Ordering::Relaxed) > enough
    });
    let error = pipeline
        .bus()
        .unwrap()
        .pop_filtered(&[gst::MessageType::Error]);
    seen.push(format!("{error:?}"));
    settle(&pipeline, Null);
    seen
}

fn compare(ours: &str, stock: &str, is_live: bool) {
    let cases = std::env::var("AUDIOSYNC_CASES").map_or(2, |cases| cases.parse().unwrap());
    for seed in 0..cases {
        let steps = any_steps(&mut Random::new(seed), is_live);
        std::thread::scope(|scope| {
            let model = scope.spawn(|| observe(stock, &steps));
            assert_eq!(
                observe(ours, &steps),
                model.join().unwrap(),
                "{ours}: {steps:?}"
            );
        });
    }
}

#[test]
fn drifttestsrc_is_like_audiotestsrc() {
    for live in [false, true] {
        let [ours, stock] = ["drifttestsrc samples-per-buffer=480", "audiotestsrc"]
            .map(|source| format!("{source} is-live={live} ! {WATCH} ! {SINK}"));
        compare(&ours, &stock, live);
    }
}

#[test]
fn driftmeasure_is_like_identity() {
    for (source, live) in [(TONE, false), (LIVE_TONE, true)] {
        let [ours, stock] = ["driftmeasure", "identity"]
            .map(|filter| format!("{source} ! {WATCH} ! {filter} ! fakesink"));
        compare(&ours, &stock, live);
    }
}

#[test]
fn syncaudiosink_is_like_fakesink() {
    for (source, live) in [(TONE, false), (LIVE_TONE, true)] {
        let sink = format!("syncaudiosink device={}", Speaker::new(50.0).device);
        let [ours, stock] = [&sink, SINK].map(|sink| format!("{source} ! {WATCH} ! {sink}"));
        compare(&ours, &stock, live);
    }
}

#[test]
fn lighthousesync_is_like_identity() {
    for (source, live) in [(TONE, false), (LIVE_TONE, true)] {
        let sink = format!("syncaudiosink device={}", Speaker::new(50.0).device);
        let [ours, stock] = [
            ("lighthousesync role=coordinator port=0", sink.as_str()),
            ("identity", SINK),
        ]
        .map(|(filter, sink)| format!("{source} ! {filter} ! {WATCH} ! {sink}"));
        compare(&ours, &stock, live);
    }
}

#[test]
fn lighthousesink_is_like_fakesink() {
    for (source, live) in [(TONE, false), (LIVE_TONE, true)] {
        let [ours, stock] =
            ["lighthousesink port=0", SINK].map(|sink| format!("{source} ! {WATCH} ! {sink}"));
        compare(&ours, &stock, live);
    }
}

#[test]
fn lighthousesrc_is_like_a_live_audiotestsrc() {
    let server = launch(&format!("{TONE} ! lighthousesink name=group port=0"));
    settle(&server, Playing);
    let port = server.by_name("group").unwrap().property::<u32>("port");
    let ours = format!(
        "lighthousesrc port={port} ! {WATCH} ! syncaudiosink device={}",
        Speaker::new(50.0).device
    );
    compare(&ours, &format!("{LIVE_TONE} ! {WATCH} ! {SINK}"), true);
    settle(&server, Null);
}
