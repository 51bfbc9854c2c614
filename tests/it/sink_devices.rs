//! `syncaudiosink` on devices that take one format, go away, or are not needed.

use gst::prelude::*;
use gstaudiosync::device::sim::card::{Driver, Model};
use gstaudiosync::playout::device::Fault;

use crate::support::speaker::*;
use crate::support::{MS, gst_launch, launch, run, wait_until};

const UNPLUGGED: Option<Fault> = Some(Fault::Failed(libc::ENODEV));

fn only_48_khz() -> Speaker {
    Speaker::like(Model {
        ppm: 100.0,
        only_rate: Some(48_000),
        ..Model::default()
    })
}

fn wait_for_state(pipeline: &gst::Pipeline, state: &str) {
    let is_it = |message: &gst::Message| {
        message.has_name("syncaudiosink-device")
            && message.structure().unwrap().get("state") == Ok(state)
    };
    while !is_it(&next_message(pipeline, gst::MessageType::Element)) {}
}

/// Asserts that three ticks are on time, from half a second after now.
#[track_caller]
fn assert_plays_on(speaker: &Speaker, base: i64) {
    assert_plays_on_within(speaker, base, 10_000);
}

#[track_caller]
fn assert_plays_on_within(speaker: &Speaker, base: i64, tolerance: u64) {
    let first = base + ((system_time() - base) / (100 * MS) + 8) * 100 * MS;
    wait_for_time(first + 300 * MS);
    assert_ticks_within(&stretch(&speaker.ticks(), first, 3), first, 3, tolerance);
}

#[test]
fn a_rate_that_the_device_lacks_is_converted_in_the_sink() {
    for rate in [44_100, 96_000] {
        let speaker = only_48_khz();
        let source = format!("{TICKS} duration=500000000 ! audio/x-raw,rate={rate}");
        let base = play(&launch(&format!("{source} ! {}", speaker.sink())));
        assert_ticks(&speaker.ticks(), base, 5);
    }
}

#[test]
fn stereo_plays_on_the_first_two_of_ten_channels() {
    let folder = tempfile::tempdir().unwrap();
    let speaker = Speaker::like(Model {
        only_channels: Some(10),
        ..Model::default()
    });
    let file = raw_file(
        &folder,
        bytemuck::cast_slice(&[0.25f32, 0.5].repeat(100)),
        "F32LE",
        2,
    );
    run(&launch(&format!("{file} ! {}", speaker.sink()))).unwrap();
    assert_eq!(
        [speaker.sound(0), speaker.sound(1)],
        [[0.25; 100], [0.5; 100]]
    );
    assert!((2..10).all(|channel| speaker.sound(channel).is_empty()));
}

#[test]
fn it_keeps_time_while_its_device_is_missing_or_unplugged() {
    let speaker = only_48_khz();
    speaker.card.state().fault = UNPLUGGED;
    let pipeline = launch(&format!(
        "{TICKS} ! audio/x-raw,rate=44100 ! {} reconnect=true",
        speaker.sink()
    ));
    let base = start(&pipeline);
    for cause in ["cannot be opened", "was unplugged"] {
        assert!(next_warning(&pipeline).contains(cause));
        let position = pipeline.query_position::<gst::ClockTime>();
        wait_until("the position moves on", || {
            pipeline.query_position() > position
        });
        speaker.card.state().fault = None;
        wait_for_state(&pipeline, "open");
        assert_plays_on(&speaker, base);
        speaker.card.state().fault = UNPLUGGED;
    }
    settle(&pipeline, gst::State::Null);

    let misspelt = launch("drifttestsrc ! syncaudiosink reconnect=true device=no-such-card");
    assert!(run(&misspelt).unwrap_err().contains("'no-such-card'"));
}

#[test]
fn a_late_device_with_fewer_channels_has_upstream_mix_down() {
    let speaker = Speaker::like(Model {
        only_channels: Some(2),
        ..Model::default()
    });
    speaker.card.state().fault = UNPLUGGED;
    let source = "audiotestsrc ! audio/x-raw,channels=6,channel-mask=(bitmask)0x3f ! audioconvert";
    let pipeline = launch(&format!(
        "{source} ! {} name=sink reconnect=true",
        speaker.sink()
    ));
    settle(&pipeline, gst::State::Playing);
    speaker.card.state().fault = None;
    let pad = pipeline
        .by_name("sink")
        .unwrap()
        .static_pad("sink")
        .unwrap();
    wait_until("the stream is stereo", || {
        pad.current_caps()
            .unwrap()
            .structure(0)
            .unwrap()
            .get("channels")
            == Ok(2)
    });
    settle(&pipeline, gst::State::Null);
}

#[test]
fn it_lets_go_of_the_device_in_silence_and_is_on_time_when_sound_returns() {
    let speaker = Speaker::new(100.0);
    let pipeline = launch(&format!(
        "{TICKS} name=source level=0 ! {} idle-timeout=1",
        speaker.sink()
    ));
    let base = start(&pipeline);
    wait_for_state(&pipeline, "idle");
    assert!(speaker.card.open().is_ok());
    pipeline
        .by_name("source")
        .unwrap()
        .set_property("level", 0.8);
    wait_for_state(&pipeline, "open");
    assert_plays_on(&speaker, base);
    settle(&pipeline, gst::State::Null);
}

#[test]
fn a_muted_sink_lets_go_of_the_device_too() {
    let speaker = Speaker::new(100.0);
    let pipeline = launch(&format!(
        "{TICKS} ! {} name=sink idle-timeout=1 mute=true",
        speaker.sink()
    ));
    let base = start(&pipeline);
    wait_for_state(&pipeline, "idle");
    pipeline
        .by_name("sink")
        .unwrap()
        .set_property("mute", false);
    wait_for_state(&pipeline, "open");
    assert_plays_on(&speaker, base);
    settle(&pipeline, gst::State::Null);
}

#[test]
fn a_device_that_wakes_slowly_can_be_kept_and_then_loses_neither_the_start_nor_its_latency() {
    for is_kept in [true, false] {
        let speaker = Speaker::like(Model {
            waking: 1.5,
            waking_latency: 0.04,
            ..Model::default()
        });
        let flags = format!("idle-timeout=1 keep-slow-device={is_kept}");
        let pipeline = launch(&format!(
            "{TICKS} name=source level=0 ! {} {flags}",
            speaker.sink()
        ));
        let base = start(&pipeline);
        let latency = || speaker.card.state().hidden_latency();
        let first_latency = latency();
        wait_for_time(base + 2500 * MS);
        if !is_kept {
            wait_for_state(&pipeline, "idle");
        }
        pipeline
            .by_name("source")
            .unwrap()
            .set_property("level", 0.8);
        let song = system_time();
        wait_until("it ticks", || !speaker.ticks().is_empty());
        // The sink holds less than a second of the silence before the song.
        let has_lost_the_start = speaker.ticks()[0] - song > 1400 * MS;
        assert_eq!(
            [has_lost_the_start, latency() != first_latency],
            [!is_kept; 2]
        );
        settle(&pipeline, gst::State::Null);
    }
}

#[test]
fn a_device_with_large_steps_or_another_rate_plays_on_time() {
    let coarse = Model {
        granule: 16_000,
        ..Model::default()
    };
    let stamped = Model {
        driver: Driver::Batch,
        ..coarse
    };
    let fast = Model {
        ppm: 88_435.0,
        ..Model::default()
    };
    for model in [coarse, stamped, fast] {
        let speaker = Speaker::like(model);
        let pipeline = launch(&format!("{TICKS} ! {} name=sink", speaker.sink()));
        let sink = pipeline.by_name("sink").unwrap();
        let base = start(&pipeline);
        wait_until("it has found the card's pace", || {
            (statistic::<f64>(&sink, "ppm") - model.ppm).abs() < 5.0 && speaker.ticks().len() > 20
        });
        // How closely a coarse card's moves are seen depends on this machine's scheduling.
        assert_plays_on_within(&speaker, base, 1_000_000);
        settle(&pipeline, gst::State::Null);
    }
}

#[test]
fn hdmi_states_the_rate_that_it_carries() {
    let folder = tempfile::tempdir().unwrap();
    let [config, frames] = ["asound.conf", "frames"].map(|name| folder.path().join(name));
    // Like ALSA's own definition, it says 48 kHz unless it is told otherwise.
    let device = format!(
        r#"pcm.hdmi {{
            @args [ CARD AES3 ] @args.CARD.type string @args.AES3 {{ type integer default 2 }}
            type iec958 status [ 4 130 0 $AES3 ]
            slave {{ format IEC958_SUBFRAME_LE pcm {{ type file file "{}" slave.pcm.type null }} }}
        }}"#,
        frames.display()
    );
    std::fs::write(&config, device).unwrap();
    for (rate, code) in [(44_100, 0), (48_000, 2), (96_000, 10)] {
        let line = format!(
            "drifttestsrc duration=1000000 ! audio/x-raw,rate={rate},channels=2 ! syncaudiosink device=hdmi:0"
        );
        let mut command = gst_launch(&line, folder.path());
        assert!(
            command
                .env("ALSA_CONFIG_PATH", &config)
                .status()
                .unwrap()
                .success()
        );
        // Each frame of 8 bytes has one status bit, and bits 24 to 27 name the rate.
        let bytes = std::fs::read(&frames).unwrap();
        let bit = |number: usize| (bytes[8 * (24 + number) + 3] >> 6 & 1) << number;
        assert_eq!((0..4).map(bit).sum::<u8>(), code, "at {rate} Hz");
    }
}

#[test]
fn alsa_is_not_left_to_resample_and_a_card_of_iec958_frames_names_the_way() {
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("asound.conf");
    let devices = "pcm.fixed { type plug slave { pcm { type null } rate 48000 } }
        pcm.frames { type iec958 slave { pcm { type null } format S32_LE } }";
    std::fs::write(&config, devices).unwrap();
    let output = |device: &str| {
        let line = format!(
            "drifttestsrc duration=1000000 ! audio/x-raw,rate=44100 ! syncaudiosink device={device}"
        );
        let mut command = gst_launch(&line, folder.path());
        command
            .env("ALSA_CONFIG_PATH", &config)
            .env("GST_DEBUG", "syncaudiosink:4");
        String::from_utf8(command.output().unwrap().stderr).unwrap()
    };
    let log = output("fixed");
    assert!(log.contains("rate: 48000"), "{log}");
    let log = output("frames");
    assert!(
        log.contains("only IEC958 frames, which the device hdmi:0 makes"),
        "{log}"
    );
}
