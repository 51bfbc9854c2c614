//! `lighthousesync` in real pipelines, over real sockets, with simulated cards and microphones.

use gst::prelude::*;
use gstaudiosync::calibration::capture::Capture;
use gstaudiosync::calibration::plan::{Kind, Plan, Turn, blink_wave};
use gstaudiosync::calibration::watcher::Watcher;
use gstaudiosync::device::sim::card::Model;
use gstaudiosync::device::sim::room::{self, Microphone, Path};
use gstaudiosync::dsp::random::Random;
use gstaudiosync::dsp::signal;
use gstaudiosync::timing::{GroupTime, Span};

use crate::support::speaker::*;
use crate::support::{MS, SECOND, finish, launch, log, run, wait_until};

fn element(pipeline: &gst::Pipeline) -> gst::Element {
    pipeline.by_name("l").unwrap()
}

fn speaker(ppm: f64, hidden_latency: f64) -> Speaker {
    Speaker::like(Model {
        ppm,
        hidden_latency,
        tape: 90.0,
        ..Model::default()
    })
}

/// Starts a coordinator, or with `coordinator` a keeper.
fn node(
    source: &str,
    properties: &str,
    speaker: &Speaker,
    coordinator: Option<&gst::Pipeline>,
) -> gst::Pipeline {
    let role = match coordinator {
        Some(pipeline) => format!("port={}", element(pipeline).property::<u32>("port")),
        None => "role=coordinator port=0".to_owned(),
    };
    launch(&format!(
        "{source} ! lighthousesync name=l node-name={} {role} {properties} ! {}",
        &speaker.device[4..],
        speaker.sink()
    ))
}

fn give_microphone(pipeline: &gst::Pipeline, hears: [(&Speaker, f64); 2]) {
    let path = |(speaker, metres): (&Speaker, f64)| Path {
        speaker: room::Speaker::Card(speaker.card.clone()),
        metres,
        gain: 1.0 / (1.0 + metres as f32),
    };
    let microphone = Microphone {
        paths: hears.map(path).into(),
        rate: 48_003.0,
        hidden_latency: 0.03,
        noise: 1e-3,
        random: Random::new(1),
    };
    let source = microphone.into_source();
    pipeline.add(&source).unwrap();
    source
        .link_pads(None, &element(pipeline), Some("mic"))
        .unwrap();
}

fn stop<const N: usize>(pipelines: [&gst::Pipeline; N]) {
    pipelines
        .iter()
        .for_each(|pipeline| settle(pipeline, gst::State::Null));
}

/// The first tick on the 100 ms grid from `zero` that is certainly still to be made.
fn tick_to_come(zero: i64) -> i64 {
    zero + ((system_time() - zero) / (100 * MS) + 25) * 100 * MS
}

#[track_caller]
fn assert_near(speaker: &Speaker, first: i64, tolerance: u64) {
    assert_ticks_within(&stretch(&speaker.ticks(), first, 3), first, 3, tolerance);
}

#[test]
fn a_late_joiner_comes_in_at_the_right_place_whatever_its_pipelines_clock() {
    let speakers = [
        speaker(100.0, 0.0),
        speaker(-100.0, 0.0),
        speaker(3000.0, 0.0),
    ];
    let first = node(TICKS, "", &speakers[0], None);
    settle(&first, gst::State::Playing);
    assert_eq!(first.clock().unwrap().name(), "GstLighthouseClock");
    wait_for_time(system_time() + 1500 * MS);
    let [second, third] = [1, 2].map(|n| node(TICKS, "", &speakers[n], Some(&first)));
    settle(&second, gst::State::Playing);
    settle(&third, gst::State::Paused);
    third.use_clock(
        third
            .iterate_sinks()
            .next()
            .unwrap()
            .unwrap()
            .provide_clock()
            .as_ref(),
    );
    settle(&third, gst::State::Playing);

    let start = from_group_time(element(&first).property("start-time"));
    let later = tick_to_come(start) + 2 * SECOND;
    wait_for_time(later + 300 * MS);
    stop([&first, &second, &third]);
    assert_near(&speakers[0], start, 10_000);
    speakers
        .iter()
        .for_each(|speaker| assert_near(speaker, later, 100_000));
}

#[test]
fn a_clock_that_the_application_shares_is_the_groups() {
    let speakers = [speaker(100.0, 0.0), speaker(-100.0, 0.0)];
    let first = node(
        &format!("{TICKS} duration=4000000000"),
        "shared-clock=true",
        &speakers[0],
        None,
    );
    let date: gst::SystemClock = gst::glib::Object::builder()
        .property("clock-type", gst::ClockType::Realtime)
        .build();
    first.use_clock(Some(&date));
    settle(&first, gst::State::Playing);
    let second = node(
        &format!("{TICKS} duration=4000000000"),
        "shared-clock=true",
        &speakers[1],
        Some(&first),
    );
    second.use_clock(Some(&date));
    assert_eq!((run(&second), finish(&first)), (Ok(()), Ok(())));
    stop([&first]);
    assert_eq!(speakers[0].ticks().len(), 40);
    assert_near(&speakers[1], speakers[0].ticks()[37], 20_000);
}

#[test]
fn two_devices_calibrate_and_a_restart_needs_no_second_calibration() {
    let folder = tempfile::tempdir().unwrap();
    let saving = format!(
        "group-size=2 state-file={}",
        folder.path().join("state").display()
    );
    let speakers = [speaker(100.0, 0.012_345_6), speaker(-100.0, 0.2)];
    log::listen();
    for restarted in [false, true] {
        let first = node(TICKS, &saving, &speakers[0], None);
        give_microphone(&first, [(&speakers[0], 0.0), (&speakers[1], 3.0)]);
        settle(&first, gst::State::Playing);
        let second = node(TICKS, "", &speakers[1], Some(&first));
        give_microphone(&second, [(&speakers[0], 3.0), (&speakers[1], 0.0)]);
        settle(&second, gst::State::Playing);

        let messages = std::iter::repeat_with(|| next_message(&first, gst::MessageType::Element));
        let result = messages
            .filter_map(|m| m.structure().map(ToOwned::to_owned))
            .find(|s| s.name() == "lighthouse-result")
            .unwrap();
        assert_eq!(result.get("restored"), Ok(restarted));
        let heard = format!("'{}' was heard 4 times", &speakers[1].device[4..]);
        let calibration = ["lighthouse-joined", "quick", &heard, "lighthouse-result"];
        log::wait_for_story(&element(&first), &calibration);
        let joining = [
            "answers in version 2",
            "time is known",
            "lighthouse-connected",
        ];
        log::wait_for_story(&element(&second), &joining);
        let distance: gst::Structure = result.get::<gst::Array>("distances").unwrap()[0]
            .get()
            .unwrap();
        assert!((distance.get::<f64>("metres").unwrap() - 3.0).abs() < 0.02);
        wait_until("the correction is applied", || {
            element(&first).property("calibrated")
        });
        let correction = element(&first).property::<i64>("correction");
        assert!(correction.abs_diff(187_654_400) < 100_000);
        let mut query = gst::query::Latency::new();
        assert!(element(&first).static_pad("src").unwrap().query(&mut query));
        assert_eq!(query.result().1.nseconds() as i64, correction);

        let later =
            tick_to_come(from_group_time(element(&first).property("start-time")) + 200 * MS);
        wait_for_time(later + 500 * MS);
        stop([&first, &second]);
        speakers
            .iter()
            .for_each(|speaker| assert_near(speaker, later, 100_000));
    }
}

#[test]
fn music_is_resampled_to_a_rate_that_the_card_takes() {
    let speaker = speaker(0.0, 0.0);
    let source = format!("{TICKS} duration=1000000000 ! audio/x-raw,rate=44100");
    let pipeline = launch(&format!(
        "{source} ! lighthousesync name=l role=coordinator port=0 ! audio/x-raw,rate=48000 ! {}",
        speaker.sink()
    ));
    settle(&pipeline, gst::State::Playing);
    wait_until("the start is known", || {
        element(&pipeline).property::<i64>("start-time") > 0
    });
    let start = element(&pipeline).property("start-time");
    stop_at_end(&pipeline);
    assert_ticks(&speaker.ticks(), from_group_time(start), 10);
}

#[test]
fn live_music_is_played_the_live_latency_after_its_timestamps() {
    let speaker = speaker(100.0, 0.0);
    let pipeline = node(
        &format!("{TICKS} is-live=true"),
        "live-latency=1200000000",
        &speaker,
        None,
    );
    settle(&pipeline, gst::State::Playing);
    let later = tick_to_come(from_group_time(base_time(&pipeline)) + 1200 * MS);
    wait_for_time(later + 300 * MS);
    stop([&pipeline]);
    assert_near(&speaker, later, 10_000);

    let hasty = node(
        &format!("{TICKS} is-live=true"),
        "live-latency=100000000",
        &speaker,
        None,
    );
    settle(&hasty, gst::State::Playing);
    assert!(next_warning(&hasty).contains("raise the coordinator's live-latency"));
    stop([&hasty]);
}

#[test]
fn what_is_wrong_is_said() {
    for (properties, cause) in [
        (
            "role=coordinator address=0.0.0.0",
            "a shared key is required",
        ),
        (
            "key-file=/no/such/file",
            "cannot read the key file /no/such/file",
        ),
        ("node-name=a:b", "node-name"),
        ("role=coordinator distances=far", "'far' is not a distance"),
    ] {
        let error = run(&launch(&format!(
            "drifttestsrc ! lighthousesync {properties} ! fakesink"
        )))
        .unwrap_err();
        assert!(error.contains(cause), "{error}");
    }

    let coarse = launch(
        "drifttestsrc ! lighthousesync name=l role=coordinator port=0 ! fakesink alsasrc name=mic device=null ! l.mic",
    );
    assert!(run(&coarse).unwrap_err().contains("provide-clock=false"));

    let folder = tempfile::tempdir().unwrap();
    let state = folder.path().join("state");
    std::fs::write(&state, "{").unwrap();
    let first = launch(&format!(
        "drifttestsrc ! lighthousesync name=l role=coordinator port=0 state-file={} ! fakesink",
        state.display()
    ));
    settle(&first, gst::State::Playing);
    assert!(next_warning(&first).contains("is damaged"));
    let port = element(&first).property::<u32>("port");
    let twin = |role: &str| {
        run(&launch(&format!(
            "drifttestsrc ! lighthousesync role={role} port={port} ! fakesink"
        )))
        .unwrap_err()
    };
    assert!(twin("keeper").contains("give each its own node-name"));
    assert!(twin("coordinator").contains("cannot listen on"));
    stop([&first]);
}

#[test]
fn a_watcher_counts_frames_and_starts_a_new_take_after_lost_audio() {
    let turns = [0, 1].map(|speaker| Turn {
        speaker,
        delay: Span::ZERO,
    });
    let plan = Plan::new(
        1,
        Kind::Quick,
        GroupTime::from_nanos(SECOND),
        turns.into(),
        0.25,
        Span::SECOND,
    );
    let mut sound = vec![0.0; 6 * 16_000];
    for (blink, late) in plan.blinks().zip([0.1, 0.200_012_5, 0.2, 0.1]) {
        signal::place(
            &mut sound,
            &blink_wave(16_000),
            (blink.time.nanos() as f64 / 1e9 + late) * 16_000.0,
            1.0,
        );
    }
    let (mut watcher, mut random) = (Watcher::new(16_000), Random::new(1));
    let mut capture = Capture::new(16_000);
    let report = sound.chunks(160).zip(1..).find_map(|(part, count)| {
        if count == 280 {
            capture.interrupt();
            return None;
        }
        // Buffers come up to 80 ms late.
        capture.extend(
            part.iter().copied(),
            GroupTime::from_nanos(count * 10 * MS + random.between(0.0, 80e6) as i64),
        );
        watcher.watch(&capture, &plan, 0)
    });
    let intervals: Vec<_> = report
        .unwrap()
        .blinks
        .iter()
        .map(|blink| blink.map(|b| (b.take, (b.since_first.nanos() + 50) / 100)))
        .collect();
    assert_eq!(intervals[0], Some((0, 0)));
    assert_eq!(intervals[3].map(|(take, _)| take), Some(1));
    assert_eq!(intervals[1], Some((0, 9_500_125)));
}
