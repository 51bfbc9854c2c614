//! `audiosync signal` and `audiosync measure` on files.

use std::fs;

use crate::support::program::Scratch;
use crate::support::pulse_server::PulseServer;
use crate::support::{assert_drifts, parse_rows, wait_until};

/// Makes `a.wav` with two measurable pulses, and returns its drifts.
fn record(scratch: &Scratch, name: &str, channels: i64) -> Vec<Option<i64>> {
    let delays: Vec<String> = (0..channels).map(|n| (n * 111_111).to_string()).collect();
    scratch.succeed(&format!(
        "signal -o {name} --duration 2.5 --delays {}",
        delays.join(",")
    ));
    (1..channels).map(|n| Some(n * 111_111)).collect()
}

#[test]
fn every_file_format_gives_the_same_columns() {
    let scratch = Scratch::new();
    for channels in [2, 3, 6, 7, 8] {
        let drifts = record(&scratch, "a.wav", channels);

        let forms = [
            "-b 16 b.wav",
            "-b 24 b.wav",
            "-b 32 b.wav",
            "-e float b.wav",
            "-t wavpcm b.wav",
            "b.flac",
        ];
        for form in forms {
            scratch.sox(&format!("a.wav {form}"));
            let (csv, _) =
                scratch.succeed(&format!("measure {}", form.rsplit(' ').next().unwrap()));
            assert_drifts(&parse_rows(&csv), 2, &drifts, 20);
        }
    }
    let drifts = record(&scratch, "own.flac", 6);
    assert_drifts(
        &parse_rows(&scratch.succeed("measure own.flac").0),
        2,
        &drifts,
        20,
    );
}

#[test]
fn mono_files_are_channels_in_the_order_given() {
    let scratch = Scratch::new();
    record(&scratch, "a.wav", 3);
    scratch.sox("a.wav 0.wav remix 1");
    scratch.sox("a.wav -b 16 1.flac remix 2");
    scratch.sox("a.wav 2.wav remix 3");
    scratch.succeed("measure 1.flac 2.wav 0.wav -o out.csv");
    let rows = parse_rows(&fs::read_to_string(scratch.path("out.csv")).unwrap());
    assert_drifts(&rows, 2, &[Some(111_111), Some(-111_111)], 20);
    scratch.sox("2.wav -r 44100 other.wav");
    scratch.fail("measure 0.wav other.wav", "44100 Hz");
    scratch.fail("measure 0.wav a.wav", "a.wav has 3 channels");
}

#[test]
fn the_summary_gives_median_trend_and_missed_pulses() {
    let scratch = Scratch::new();
    scratch.succeed("signal -o a.wav --duration 5.5 --delays 0,1.5ms,0,400ms --ppm 0,0,-12.5");
    let (status, _, summary) = scratch.run("measure a.wav --undetected-peak-handling fill-value");
    let lines: Vec<String> = summary
        .lines()
        .skip_while(|line| line.starts_with("audiosync:"))
        .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect();
    assert_eq!(lines[2], "1 1.500000 ms 1.500000 ms 0 ns +0.000 ppm 0");
    assert!(
        lines[3].starts_with("2 -37.50") && lines[3].ends_with("-12.500 ppm 0"),
        "{summary}"
    );
    assert!(lines[3].contains("µs -62.50"), "{summary}");
    assert_eq!(lines[4], "3 - - - - 5");
    assert_eq!(status, 1, "channel 3 has no value at all");
    assert!(summary.contains("Channel 3 has no values"), "{summary}");
}

#[test]
fn a_step_is_named_and_is_no_trend() {
    let scratch = Scratch::new();
    scratch.succeed("signal -o early.wav --plain --duration 21.5 --delays 0,1ms");
    scratch.succeed("signal -o late.wav --plain --duration 9 --delays 500ms,515ms");
    scratch.sox("early.wav late.wav a.wav");
    let (json, summary) = scratch.succeed("measure a.wav --json");
    assert!(
        summary.contains("Channel 1 steps by +14.000000 ms at 22.0 s."),
        "{summary}"
    );
    let channel = &serde_json::from_str::<serde_json::Value>(&json).unwrap()["channels"][0];
    assert_eq!(
        [
            &channel["trend_ppm"],
            &channel["worst_ns"],
            &channel["steps"][0]["size_ns"]
        ],
        [0.0, 15e6, 14e6]
    );
}

#[test]
fn what_proves_nothing_does_not_pass() {
    let scratch = Scratch::new();
    scratch.succeed("signal -o late.wav --duration 12 --delays 0,1002ms");
    scratch.succeed("signal -o sweeps.wav --wave sweep --duration 12 --delays 2002ms,0");
    scratch.succeed("signal -o whole.wav --duration 12");
    scratch.sox("whole.wav part.wav trim 0 3.5 pad 0 8.5");
    scratch.sox("-n -r 48000 noise.wav synth 12 whitenoise vol 0.002");
    scratch.sox("-m whole.wav noise.wav microphone.wav");
    for (inputs, cause) in [
        ("late.wav", "channel 1 is whole intervals early or late"),
        ("sweeps.wav", "channel 1 is whole intervals early or late"),
        (
            "part.wav whole.wav",
            "the reference, channel 0, missed 8 of 11 pulses",
        ),
        (
            "microphone.wav microphone.wav",
            "it is a copy of another channel",
        ),
    ] {
        let (status, _, summary) = scratch.run(&format!("measure {inputs} --max-drift 5ms"));
        assert!(
            status == 3 && summary.contains(cause),
            "{inputs}: {summary}"
        );
        assert!(!summary.contains("PASS"), "{summary}");
    }
}

#[test]
fn a_lossy_stereo_codec_gives_the_right_value_or_none() {
    let scratch = Scratch::new();
    let mut found = 0;
    for (wave, delay) in [
        ("sweep", 3_000_000),
        ("sweep", 300_000),
        ("pulse", 12_300_000),
    ] {
        scratch.succeed(&format!(
            "signal -o a.wav --wave {wave} --duration 4.6 --delays 0,{delay}"
        ));
        for coding in [
            "-b:a 24k b.opus",
            "-b:a 64k b.opus",
            "-b:a 160k b.opus",
            "-q:a 3 b.ogg",
        ] {
            scratch.ffmpeg(&format!("-i a.wav {coding}"));
            let name = coding.rsplit(' ').next().unwrap();
            let mut rows = parse_rows(
                &scratch
                    .run(&format!("measure {name} --pulse-length 100ms"))
                    .1,
            );
            rows.retain(|row| row[1].is_some());
            assert_drifts(&rows, rows.len(), &[Some(delay)], 50_000);
            found += rows.len();
        }
    }
    assert!(found >= 12, "{found}");
}

#[test]
fn containers_that_count_in_milliseconds_are_measured() {
    let scratch = Scratch::new();
    scratch.succeed("signal -o a.wav --rate 44100 --duration 4.6 --delays 0,10ms");
    for (codec, name) in [
        ("flac", "b.mkv"),
        ("libvorbis", "b.mkv"),
        ("pcm_s16le", "b.mkv"),
        ("libmp3lame", "b.flv"),
    ] {
        scratch.ffmpeg(&format!("-i a.wav -c:a {codec} {name}"));
        let (csv, _) = scratch.succeed(&format!("measure {name}"));
        assert_drifts(&parse_rows(&csv), 4, &[Some(10_000_000)], 50_000);
    }
}

#[test]
fn music_has_a_summary_and_a_verdict() {
    let scratch = Scratch::new();
    scratch.sox("-R -n -r 48000 noise.wav synth 4 pinknoise vol 0.3");
    scratch.sox("noise.wav a.wav remix 1 1 delay 0 0.002 trim 0 4");
    let (_, summary) = scratch.succeed("measure a.wav --detection music --max-drift 2.01ms");
    assert!(
        summary.starts_with("8 windows") && summary.contains("PASS"),
        "{summary}"
    );
    scratch.fail("measure a.wav --detection music --max-drift 1.99ms", "FAIL");
    scratch.fail("measure a.wav", "no test pulses found");
    scratch.sox("noise.wav far.wav reverse remix 1 1 delay 0 0.4 trim 0 2.5");
    scratch.sox("a.wav far.wav both.wav");
    scratch.fail(
        "measure both.wav --detection music --max-drift 5ms",
        "FAIL: channel 1 was more than half",
    );
}

#[test]
fn a_wav_from_a_crashed_recorder_gives_its_rows() {
    let scratch = Scratch::new();
    let drifts = record(&scratch, "a.wav", 3);
    let mut bytes = fs::read(scratch.path("a.wav")).unwrap();
    bytes.truncate(bytes.len() * 9 / 10 + 1);
    let data = bytes.windows(4).position(|name| name == b"data").unwrap();
    for claimed in [0, 90_000, 2_000_000, u32::MAX] {
        bytes[4..8].copy_from_slice(&claimed.saturating_add(data as u32).to_le_bytes());
        bytes[data + 4..data + 8].copy_from_slice(&claimed.to_le_bytes());
        fs::write(scratch.path("cut.wav"), &bytes).unwrap();
        assert_drifts(
            &parse_rows(&scratch.succeed("measure cut.wav").0),
            2,
            &drifts,
            20,
        );
    }
}

#[test]
fn bad_input_is_named_and_nothing_is_lost() {
    let scratch = Scratch::new();
    record(&scratch, "a.wav", 2);
    record(&scratch, "mono.wav", 1);
    scratch.sox("a.wav quiet.wav vol 0");
    fs::write(
        scratch.path("old.csv"),
        "some text, that is no recording at all\n",
    )
    .unwrap();
    fs::write(scratch.path("empty.wav"), "").unwrap();
    std::os::unix::fs::symlink("a.wav", scratch.path("link.csv")).unwrap();
    let before = ["a.wav", "mono.wav", "old.csv"].map(|name| fs::read(scratch.path(name)).unwrap());

    scratch.fail("measure mono.wav", "mono.wav has one channel");
    scratch.fail("measure old.csv", "old.csv is not audio");
    scratch.fail("measure empty.wav", "empty.wav is empty");
    scratch.fail("measure gone.wav", "cannot read gone.wav");
    scratch.fail(
        "measure quiet.wav -o old.csv",
        "no test pulses found: every channel is silent",
    );
    scratch.fail("measure a.wav -o link.csv", "would overwrite a.wav");
    scratch.fail("measure -o mono.wav a.wav", "mono.wav is a recording");
    scratch.fail("measure a.wav -o /dev/full", "No space left");
    scratch.fail(
        "measure a.wav --reference-channel 5",
        "the audio has 2 channels",
    );
    scratch.fail("signal -o a.wav --length 2s", "longer than the interval");
    assert!(
        before
            == ["a.wav", "mono.wav", "old.csv"].map(|name| fs::read(scratch.path(name)).unwrap())
    );
}

#[test]
fn a_limit_makes_the_exit_status_a_verdict() {
    let scratch = Scratch::new();
    scratch.succeed("signal -o a.wav --duration 4.5 --delays 0,-80us,20us");
    scratch.succeed("signal -o lost.wav --duration 4.5 --delays 0,400ms");
    let verdict = |arguments: &str| {
        let output = scratch
            .command(&format!("measure --json {arguments}"))
            .output()
            .unwrap();
        (
            output.status.code(),
            serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap_or_default(),
        )
    };
    let (code, json) = verdict("a.wav --max-drift 100us --plot a.svg");
    assert_eq!(
        (code, &json["pass"], &json["pulses"]),
        (Some(0), &true.into(), &4.into())
    );
    assert_eq!(json["channels"][0]["median_ns"], -80_000.0);
    assert!(scratch.read("a.svg").contains("channel 2"));
    let (code, json) = verdict("a.wav --max-drift 50us");
    assert_eq!(
        (
            code,
            &json["channels"][0]["pass"],
            &json["channels"][1]["pass"]
        ),
        (Some(3), &false.into(), &true.into())
    );
    assert_eq!(verdict("lost.wav --max-drift 1s").0, Some(3));
    assert_eq!(verdict("a.wav --max-drift 100").0, Some(2));
}

#[test]
fn a_live_input_from_pulseaudio_is_listed_measured_and_saved() {
    let (scratch, server) = (Scratch::new(), PulseServer::start());
    let listed = server
        .client(&mut scratch.command("devices"))
        .output()
        .unwrap();
    let listed = String::from_utf8(listed.stdout).unwrap();
    assert!(
        listed.contains("  wire.monitor ") && listed.contains("  pulse:wire "),
        "{listed}"
    );

    let silent = server
        .client(&mut scratch.command("measure --source wire.monitor --duration 1"))
        .output()
        .unwrap();
    assert!(
        !silent.status.success()
            && String::from_utf8(silent.stderr)
                .unwrap()
                .contains("Channel 1 is silent")
    );

    let _player = server.play_pulses();
    let mut meter = server.spawn(
        &mut scratch.command("measure --source wire.monitor -o live.csv --save-wav live.wav"),
    );
    wait_until("rows are on disk", || {
        scratch.read("live.csv").lines().count() >= 3
    });
    assert!(meter.interrupt());
    for csv in [
        scratch.read("live.csv"),
        scratch.succeed("measure live.wav").0,
    ] {
        let mut rows = parse_rows(&csv);
        rows.retain(|row| row[1].is_some());
        assert_drifts(&rows, rows.len().max(2), &[Some(1_500_000)], 100);
    }
    scratch.fail(
        "measure --source null --save-wav live.wav",
        "live.wav exists",
    );
    scratch.fail(
        "measure --source no-such-input",
        "cannot open the input 'no-such-input'",
    );
}

#[test]
fn many_channels_from_pulseaudio_are_neither_mixed_nor_reordered() {
    let (scratch, server) = (Scratch::new(), PulseServer::start());
    let client = |line: &str| {
        let mut command = std::process::Command::new("sh");
        command.current_dir(scratch.path("")).args(["-c", line]);
        command
    };
    for channels in [4, 8] {
        let load = format!(
            "pactl load-module module-null-sink sink_name=n{channels} channels={channels} rate=48000 norewinds=1 channel_map={}",
            [
                "front-left",
                "front-right",
                "rear-left",
                "rear-right",
                "front-center",
                "lfe",
                "side-left",
                "side-right"
            ][..channels]
                .join(",")
        );
        assert!(
            server
                .client(&mut client(&load))
                .output()
                .unwrap()
                .status
                .success()
        );
        let drifts = record(&scratch, "a.wav", channels as i64);
        scratch.sox("a.wav -t f32 a.raw trim 0 2 repeat 40");
        let map: Vec<String> = (0..channels).map(|n| format!("aux{n}")).collect();
        let play = format!(
            "exec pacat --no-remap -d n{channels} --format=float32le --rate=48000 --channels={channels} --channel-map={} a.raw",
            map.join(",")
        );
        let _player = server.spawn(&mut client(&play));
        let mut meter = server.spawn(&mut scratch.command(&format!("measure --source n{channels}.monitor --channels {channels} --rate 48000 -o {channels}.csv")));
        wait_until("two rows", || {
            scratch.read(&format!("{channels}.csv")).lines().count() >= 2
        });
        assert!(meter.interrupt());
        assert_drifts(
            &parse_rows(&scratch.read(&format!("{channels}.csv")))[..2].to_vec(),
            2,
            &drifts,
            100,
        );
    }
}
