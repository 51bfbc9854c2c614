//! `syncaudiosink` in real pipelines.

use gst::prelude::*;
use gstaudiosync::dsp::pcm;
use gstaudiosync::dsp::random::Random;
use gstaudiosync::playout::device::Fault;

use crate::support::speaker::*;
use crate::support::{MS, SECOND, finish, init, launch, log, run, time, wait_until};

#[test]
fn two_cards_play_each_tick_at_its_time_and_drain_at_the_end() {
    let speakers = [Speaker::new(100.0), Speaker::new(-100.0)];
    let [fast, slow] = speakers.each_ref().map(Speaker::sink);
    let base = play(&launch(&format!(
        "{TICKS} duration=901000000 ! tee name=t ! queue ! {fast} t. ! queue ! {slow}"
    )));
    speakers
        .iter()
        .for_each(|speaker| assert_ticks(&speaker.ticks(), base, 10));
}

#[test]
fn by_its_own_clock_every_format_passes_bit_for_bit() {
    init();
    let (folder, mut random) = (tempfile::tempdir().unwrap(), Random::new(1));
    let noise: Vec<f64> = (0..20_000).map(|_| random.between(-1.0, 1.0)).collect();
    for format in pcm::OUTPUT_FORMATS {
        let mut bytes =
            vec![
                0;
                noise.len() * gst_audio::AudioFormatInfo::from_format(format).width() as usize / 8
            ];
        pcm::encode(format, &noise, &mut bytes);
        let mut expected: Vec<f64> = Vec::new();
        pcm::decode(format, &bytes, &mut expected);
        let speaker = Speaker::new(100.0);
        run(&launch(&format!(
            "{} ! {}",
            raw_file(&folder, &bytes, format.to_str(), 1),
            speaker.sink()
        )))
        .unwrap();
        assert!(speaker.sound(0) == expected, "{format}");
    }
}

#[test]
fn its_clock_never_goes_back_and_a_pause_loses_nothing() {
    let speaker = Speaker::new(100.0);
    let pipeline = launch(&format!(
        "audiotestsrc wave=square num-buffers=60 samplesperbuffer=1000 ! {}",
        speaker.sink()
    ));
    settle(&pipeline, gst::State::Playing);
    let (clock, mut last) = (pipeline.clock().unwrap(), gst::ClockTime::ZERO);
    assert_eq!(clock.name(), "GstSyncAudioSinkClock");
    for state in [gst::State::Playing, gst::State::Paused, gst::State::Playing] {
        settle(&pipeline, state);
        let until = clock.time() + time(300 * MS);
        wait_until("the clock moves on", || {
            assert!(std::mem::replace(&mut last, clock.time()) <= last);
            last > until
        });
    }
    stop_at_end(&pipeline);
    assert_eq!(
        speaker.tape(0).iter().filter(|x| **x != 0.0).count(),
        60_000
    );
}

#[test]
fn pause_seek_and_rate_keep_the_timing() {
    let speaker = Speaker::new(100.0);
    let pipeline = launch(&format!("{TICKS} ! {}", speaker.sink()));
    let mut checks = vec![start(&pipeline)];
    wait_for_time(checks[0] + 450 * MS);
    settle(&pipeline, gst::State::Paused);
    settle(&pipeline, gst::State::Playing);
    let resumed = pipeline.start_time().unwrap().mseconds() as i64 / 100 + 4;
    checks.push(base_time(&pipeline) + resumed * 100 * MS);
    wait_for_time(checks[1] + 450 * MS);
    for (rate, first_tick) in [(1.0, 30 * MS), (2.0, 15 * MS)] {
        let (from, to) = (time(20 * SECOND + 170 * MS), gst::ClockTime::NONE);
        // At twice the speed, this gives the same pulses.
        let source = pipeline.iterate_sources().next().unwrap().unwrap();
        source.set_property("frequency", 1000.0 / rate);
        source.set_property("interval", (rate * 1e8) as u64);
        pipeline
            .seek(
                rate,
                gst::SeekFlags::FLUSH,
                gst::SeekType::Set,
                Some(from),
                gst::SeekType::None,
                to,
            )
            .unwrap();
        settle(&pipeline, gst::State::Playing);
        checks.push(base_time(&pipeline) + first_tick);
        wait_for_time(base_time(&pipeline) + 450 * MS);
    }
    pipeline.set_state(gst::State::Null).unwrap();
    checks
        .into_iter()
        .for_each(|first| assert_stretch(&speaker.ticks(), first, 4));
}

#[test]
fn a_change_of_track_or_format_leaves_no_gap() {
    let speaker = Speaker::new(100.0);
    let tracks = [
        "F32LE,rate=48000,channels=2",
        "F32LE,rate=48000,channels=2",
        "S16LE,rate=44100,channels=1",
        "S32LE,rate=96000,channels=2",
    ];
    let sources =
        tracks.map(|caps| format!("{TICKS} duration=300000000 ! audio/x-raw,format={caps} ! c."));
    let base = play(&launch(&format!(
        "concat name=c ! {} {}",
        speaker.sink(),
        sources.join(" ")
    )));
    assert_ticks(&speaker.ticks(), base, 12);
}

#[test]
fn by_its_own_clock_a_new_format_loses_nothing() {
    let speaker = Speaker::new(0.0);
    let sources = ["S16LE", "F32LE"]
        .map(|f| format!("{TICKS} duration=300000000 ! audio/x-raw,format={f} ! c."));
    run(&launch(&format!(
        "concat name=c ! {} {}",
        speaker.sink(),
        sources.join(" ")
    )))
    .unwrap();
    assert_eq!(
        (
            speaker.ticks().len(),
            speaker.card.state().format.unwrap().sample
        ),
        (6, gst_audio::AudioFormat::F32le)
    );
}

#[test]
fn a_track_at_a_low_rate_does_not_cost_the_next_its_treble() {
    let speaker = Speaker::new(0.0);
    let sources = [8_000, 48_000]
        .map(|rate| format!("{TICKS} duration=300000000 ! audio/x-raw,rate={rate} ! c."));
    play(&launch(&format!(
        "concat name=c ! {} {}",
        speaker.sink(),
        sources.join(" ")
    )));
    assert_eq!(speaker.card.state().format.unwrap().rate, 48_000);
}

#[test]
fn audio_after_a_gap_event_is_on_time() {
    let speaker = Speaker::new(100.0);
    let pipeline = launch(&format!(
        "{TICKS} name=source duration=1500000000 samples-per-buffer=960 ! {}",
        speaker.sink()
    ));
    let pad = pipeline
        .by_name("source")
        .unwrap()
        .static_pad("src")
        .unwrap();
    pad.add_probe(gst::PadProbeType::BUFFER, |pad, probed| {
        let Some(pts) = probed
            .buffer()
            .and_then(|buffer| buffer.pts())
            .filter(|pts| pts.mseconds() % 500 == 480)
        else {
            return gst::PadProbeReturn::Ok;
        };
        pad.push_event(gst::event::Gap::new(pts, time(20 * MS)));
        gst::PadProbeReturn::Drop
    });
    let base = play(&pipeline);
    assert_ticks(&speaker.ticks(), base, 15);
}

#[test]
fn a_sink_that_follows_anothers_clock_starts_with_it() {
    let speakers = [Speaker::new(100.0), Speaker::new(-100.0)];
    let [a, b] = speakers.each_ref().map(Speaker::sink);
    let pipeline = launch(&format!(
        "{TICKS} duration=1000000000 ! tee name=t ! queue ! {a} t. ! queue ! {b}"
    ));
    settle(&pipeline, gst::State::Paused);
    wait_for_time(system_time() + 500 * MS);
    run(&pipeline).unwrap();
    let [first, second] = speakers.each_ref().map(Speaker::ticks);
    // The very first may be lost to a busy machine.
    assert!(
        first.len() >= 9 && second.len() >= 9,
        "{first:?} {second:?}"
    );
    assert!(
        first
            .iter()
            .rev()
            .zip(second.iter().rev())
            .all(|(a, b)| a.abs_diff(*b) < 20_000),
        "{first:?} {second:?}"
    );
}

#[test]
fn surround_channels_go_to_their_speakers() {
    let (folder, speaker) = (tempfile::tempdir().unwrap(), Speaker::new(0.0));
    let frames = [0.125f32, 0.25, 0.375, 0.5, 0.625, 0.75].repeat(100);
    let file = raw_file(&folder, bytemuck::cast_slice(&frames), "F32LE", 6);
    run(&launch(&format!(
        "{file},channel-mask=(bitmask)0x3f ! {}",
        speaker.sink()
    )))
    .unwrap();
    // GStreamer has centre and subwoofer before the rear pair; ALSA has them after it.
    assert_eq!(
        [0, 1, 2, 3, 4, 5].map(|c| speaker.sound(c)[0]),
        [0.125, 0.25, 0.625, 0.75, 0.375, 0.5]
    );
}

#[test]
fn without_sync_timestamps_are_ignored() {
    let speaker = Speaker::new(0.0);
    let source = "audiotestsrc wave=square num-buffers=10 samplesperbuffer=1000 timestamp-offset=3600000000000";
    play(&launch(&format!(
        "{source} ! {} sync=false",
        speaker.sink()
    )));
    assert_eq!(speaker.sound(0).len(), 10_000);
}

#[test]
fn a_missing_busy_or_unplugged_device_is_an_error_that_names_it() {
    let error = run(&launch("drifttestsrc ! syncaudiosink device=no-such-card")).unwrap_err();
    assert!(error.contains("'no-such-card'"), "{error}");

    let speaker = Speaker::new(0.0);
    let [first, second] = [(); 2].map(|()| launch(&format!("drifttestsrc ! {}", speaker.sink())));
    settle(&first, gst::State::Playing);
    let error = run(&second).unwrap_err();
    assert!(
        error.contains(&speaker.device) && error.contains("busy"),
        "{error}"
    );

    speaker.card.state().fault = Some(Fault::Failed(libc::ENODEV));
    assert_eq!(
        finish(&first),
        Err(format!("Audio device '{}' was unplugged", speaker.device))
    );
    first.set_state(gst::State::Null).unwrap();
}

#[test]
fn alsas_null_device_is_paced() {
    let pipeline = launch("drifttestsrc duration=500000000 ! syncaudiosink name=sink device=null");
    let started = system_time();
    assert_eq!(run(&pipeline), Ok(()));
    // Only a lower bound, which no busy machine can break.
    assert!(system_time() - started >= 500 * MS);
}

#[test]
fn statistics_come_as_a_property_and_as_messages() {
    let speaker = Speaker::new(-80.0);
    let pipeline = launch(&format!(
        "{TICKS} ! {} name=sink statistics-interval=100000000",
        speaker.sink()
    ));
    wait_for_time(start(&pipeline) + SECOND);
    let message = next_message(&pipeline, gst::MessageType::Element);
    assert_eq!(message.structure().unwrap().get("access"), Ok("mmap"));
    let sink = pipeline.by_name("sink").unwrap();
    assert!((statistic::<f64>(&sink, "ppm") + 80.0).abs() < 5.0);
    assert!(
        statistic::<i64>(&sink, "timing-error").abs() < 10_000
            && statistic::<bool>(&sink, "resampling")
    );
    pipeline.set_state(gst::State::Null).unwrap();
}

#[test]
fn a_thousand_random_state_changes_and_seeks_neither_hang_nor_leak() {
    use gst::State::*;
    for properties in ["", "can-activate-pull=true", "provide-clock=false"] {
        let speaker = Speaker::like(gstaudiosync::device::sim::card::Model {
            tape: 0.1,
            ..Default::default()
        });
        let pipeline = launch(&format!(
            "{TICKS} duration=2000000000 ! syncaudiosink name=sink device={} {properties}",
            speaker.device
        ));
        let sink = pipeline.by_name("sink").unwrap().downgrade();
        let driver = std::thread::spawn(move || {
            let mut random = Random::new(1);
            for _ in 0..1000 {
                match random.bits() as usize % 10 {
                    choice @ 0..7 => drop(
                        pipeline
                            .set_state(
                                [Null, Ready, Paused, Paused, Playing, Playing, Playing][choice],
                            )
                            .unwrap(),
                    ),
                    _ => drop(pipeline.seek_simple(
                        gst::SeekFlags::FLUSH,
                        time(random.between(0.0, 2.2e9) as i64),
                    )),
                }
                std::thread::sleep(std::time::Duration::from_secs_f64(
                    0.02 * random.between(0.0, 1.0).powi(5),
                ));
            }
            pipeline.set_state(Null).unwrap();
            assert_eq!(run(&pipeline), Ok(()));
        });
        wait_until("the last change is through", || driver.is_finished());
        driver.join().unwrap();
        wait_until("the sink is freed", || sink.upgrade().is_none());
        assert!(speaker.card.open().is_ok());
    }
}

#[test]
fn the_log_tells_of_an_underrun_and_a_jump() {
    log::listen();
    let speaker = Speaker::new(100.0);
    let pipeline = launch(&format!("{TICKS} ! {} name=logged", speaker.sink()));
    let sink = pipeline.by_name("logged").unwrap();
    start(&pipeline);
    log::wait_for_story(&sink, &["The device runs with", "Resampling: true"]);
    sink.set_property("ts-offset", 25 * MS);
    log::wait_for_story(&sink, &["Jump 1: the audio was -2"]);
    speaker.card.state().fault = Some(Fault::Underrun);
    log::wait_for_story(&sink, &["Underrun 1: the device ran dry after"]);
    settle(&pipeline, gst::State::Null);
}

#[test]
fn a_handler_of_the_devices_error_holds_no_other_thread_up() {
    let speaker = Speaker::new(0.0);
    let pipeline = launch(&format!(
        "appsrc name=source format=time ! {}",
        speaker.sink()
    ));
    let source: gst_app::AppSrc = pipeline.by_name("source").unwrap().downcast().unwrap();
    let caps = "audio/x-raw,format=F32LE,rate=48000,channels=1,layout=interleaved";
    source.set_caps(Some(&caps.parse().unwrap()));
    let silence = || gst::Buffer::from_slice([0; 4800]);
    source.push_buffer(silence()).unwrap();
    settle(&pipeline, gst::State::Playing);
    let (entered, has_entered) = std::sync::mpsc::channel();
    let gate = std::sync::Arc::new(std::sync::Mutex::new(()));
    let closed = gate.lock().unwrap();
    let shared = gate.clone();
    pipeline.bus().unwrap().set_sync_handler(move |_, message| {
        if message.type_() == gst::MessageType::Error
            && std::thread::current().name() == Some("syncaudio-watch")
        {
            entered.send(()).unwrap();
            drop(shared.lock());
        }
        gst::BusSyncReply::Pass
    });
    wait_until("the buffer has been played", || {
        pipeline.query_position() >= Some(time(20 * MS)) || speaker.tape(0).len() > 48_000
    });
    speaker.card.state().fault = Some(Fault::Failed(libc::ENODEV));
    has_entered
        .recv_timeout(crate::support::PATIENCE.into())
        .unwrap();
    source.push_buffer(silence()).unwrap();
    assert!(finish(&pipeline).unwrap_err().contains("was unplugged"));
    drop(closed);
    settle(&pipeline, gst::State::Null);
}
