//! `serve`, `play`, `status`, `calibrate` and `keygen`, as separate processes on loopback.

use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;

use crate::support::program::{Scratch, free_port};
use gstaudiosync::device::sim::room::Microphone;
use gstaudiosync::device::sim::tape::Tape;
use gstaudiosync::system::monotonic;

use crate::support::speaker::{system_time, ticks_on, wait_for_time};
use crate::support::{Child, MS, parse_rows, wait_until};

/// A speaker whose ALSA device writes what it plays to `heard.raw`.
fn speaker(scratch: &Scratch, access: &str) -> Child {
    scratch.spawn(
        &format!("play --name desk --device file:FILE=heard.raw,FORMAT=raw {access}"),
        "play.log",
    )
}

/// The rows of what it has played so far.
fn heard(scratch: &Scratch) -> Vec<Vec<Option<i64>>> {
    scratch.sox("-t f32 -r 48000 -c 2 heard.raw heard.wav");
    parse_rows(
        &String::from_utf8(
            scratch
                .command("measure heard.wav")
                .output()
                .unwrap()
                .stdout,
        )
        .unwrap(),
    )
}

#[test]
fn tracks_arrive_whole_in_each_codec_with_and_without_a_key() {
    for (codec, keyed, tolerance) in [
        ("lossless", false, 100),
        ("lossless", true, 100),
        ("opus", true, 50_000),
    ] {
        let scratch = Scratch::new();
        // At some places in its frames, Opus smears a short pulse too much for it to be measured.
        let signal = "signal --wave sweep --duration 2";
        scratch.succeed(&format!("{signal} -o a.wav --delays 0.3s,0.301s"));
        scratch.succeed(&format!(
            "{signal} -o b.flac --delays 0.3s,0.302s --rate 44100"
        ));
        scratch.succeed("keygen -o key");
        let access = format!(
            "--port {} {}",
            free_port(),
            if keyed { "--key-file key" } else { "" }
        );
        let mut server = scratch.spawn(
            &format!("serve a.wav b.flac --codec {codec} --latency 2s {access}"),
            "serve.log",
        );
        let mut speaker = speaker(&scratch, &access);
        assert!(
            server.ends_well() && speaker.interrupt(),
            "{}",
            scratch.read("serve.log")
        );

        let rows = heard(&scratch);
        let drifts: Vec<i64> = rows.iter().map(|row| row[1].unwrap()).collect();
        assert_eq!(
            drifts.len(),
            4,
            "{codec}: {rows:?} {}",
            scratch.read("play.log")
        );
        assert!(
            drifts
                .iter()
                .zip([1, 1, 2, 2])
                .all(|(drift, ms)| drift.abs_diff(ms * 1_000_000) < tolerance),
            "{codec}: {rows:?}"
        );
    }
}

#[test]
fn a_speaker_outlives_the_server_and_shows_in_the_status() {
    let scratch = Scratch::new();
    scratch.succeed("signal -o a.wav --duration 1 --delays 0.3s,0.301s");
    scratch.succeed("signal -o b.wav --duration 1 --delays 0.3s,0.302s");
    let access = format!("--port {}", free_port());
    let _speaker = speaker(&scratch, &access);
    for (track, drift) in [("a.wav", 1_000_000), ("b.wav", 2_000_000)] {
        let _server = scratch.spawn(&format!("serve {track} --repeat {access}"), "serve.log");
        wait_until("the speaker joins", || {
            scratch.read("serve.log").contains("desk has joined")
        });
        wait_until("it plays", || {
            scratch.path("heard.raw").exists()
                && heard(&scratch)
                    .iter()
                    .any(|row| row[1].is_some_and(|own| own.abs_diff(drift) < 100))
        });
        assert!(
            scratch
                .succeed(&format!("status {access}"))
                .0
                .contains("desk    speaker")
        );
        scratch.fail(
            &format!("calibrate {access}"),
            "it takes two speakers or more",
        );
    }
}

#[test]
fn two_speakers_calibrate_and_play_in_step() {
    crate::support::init();
    let scratch = Scratch::new();
    scratch.succeed("signal -o ticks.wav --duration 10 --interval 500ms --plain --channels 2");
    scratch.succeed("keygen -o key");
    let access = format!("--port {} --key-file key", free_port());
    let _server = scratch.spawn(
        &format!("serve ticks.wav --repeat --latency 2s {access}"),
        "serve.log",
    );
    let _speakers = [
        ("a", "b", "ppm=80,latency-ms=12"),
        ("b", "a", "ppm=-80,latency-ms=135"),
    ]
    .map(|(own, other, card)| {
        let devices =
            format!("--device sim:{card},tape={own} --mic sim:hears={own}@0,hears={other}@3");
        scratch.spawn(
            &format!("play --name {own} {devices} {access}"),
            &format!("{own}.log"),
        )
    });
    wait_until("they have calibrated", || {
        scratch.read("a.log").contains("a waits 12")
    });
    // The music has waited for that, and takes the latency to come.
    let since = system_time() + 2500 * MS;
    wait_for_time(since + 3000 * MS);
    let [first, second] =
        ["a", "b"].map(|name| ticks_on(&Tape::open(&scratch.path(name)).unwrap()));
    let first = first.into_iter().filter(|&tick| tick > since);
    let apart: Vec<u64> = first
        .filter_map(|tick| second.iter().map(|other| other.abs_diff(tick)).min())
        .take(5)
        .collect();
    assert!(
        apart.len() == 5 && apart.iter().all(|&apart| apart < 100_000),
        "{apart:?}"
    );
}

/// Two speakers without a microphone, whose cards keep tapes.
fn deaf_house(scratch: &Scratch, access: &str) -> Vec<Child> {
    scratch.succeed("signal -o quiet.wav --duration 5 --level 0.001");
    let serve = format!("serve quiet.wav --repeat --state-file state.json {access}");
    let mut all = vec![scratch.spawn(&serve, "serve.log")];
    for (name, latency) in [("a", 12), ("b", 135)] {
        let play =
            format!("play --name {name} --device sim:latency-ms={latency},tape={name} {access}");
        all.push(scratch.spawn(&play, &format!("{name}.log")));
    }
    wait_until("both are there", || {
        scratch
            .read("serve.log")
            .contains("no device has a microphone")
    });
    all
}

#[test]
fn a_delay_by_hand_is_shown_kept_and_checked() {
    let scratch = Scratch::new();
    let access = format!("--port {}", free_port());
    let _house = deaf_house(&scratch, &access);
    let (table, _) = scratch.succeed(&format!("delay b -123ms {access}"));
    assert!(
        table.contains("b includes -123.000000 ms set by hand"),
        "{table}"
    );
    wait_until("the other one waits", || {
        scratch.read("a.log").contains("a waits 123.000000 ms\n")
    });
    wait_until("it is saved", || {
        scratch.read("state.json").contains("-123000000")
    });
    scratch.fail(&format!("delay c 1ms {access}"), "no speaker is called 'c'");
    scratch.fail(&format!("delay b 3s {access}"), "must be within 2");
    scratch.fail(&format!("delay b 12 {access}"), "a number and a unit");
}

#[test]
fn a_recording_of_the_walks_blinks_aligns_the_speakers() {
    const SECONDS: usize = 19;
    crate::support::init();
    let scratch = Scratch::new();
    let access = format!("--port {}", free_port());
    let _house = deaf_house(&scratch, &access);
    let start = monotonic::now().seconds();
    scratch.succeed(&format!("calibrate --walk --duration {SECONDS} {access}"));
    let seat = format!(
        "hears={}@1,hears={}@4.43,ppm=100",
        scratch.path("a").display(),
        scratch.path("b").display()
    );
    let memo = Microphone::described(&seat)
        .unwrap()
        .record(start, SECONDS * 48_000);
    std::fs::write(scratch.path("memo.raw"), bytemuck::cast_slice(&memo)).unwrap();
    scratch.sox("-t f32 -r 48000 -c 1 memo.raw memo.wav");

    scratch.fail(
        &format!("calibrate --recording quiet.wav {access}"),
        "has no speaker's blinks",
    );
    let (table, said) = scratch.succeed(&format!("calibrate --recording memo.wav {access}"));
    assert!(said.contains("stayed in one place"), "{said}");
    let delay = table
        .lines()
        .nth(1)
        .and_then(|line| line.split_whitespace().nth(2));
    // The other one is 123 ms slower, and 10 ms further away.
    assert!(
        (delay.unwrap().parse::<f64>().unwrap() - 133.0).abs() < 0.2,
        "{table}"
    );
}

#[test]
fn mistakes_are_named() {
    let scratch = Scratch::new();
    scratch.succeed("signal -o a.wav --duration 1");
    scratch.succeed("keygen -o key");
    assert_eq!(
        scratch.path("key").metadata().unwrap().permissions().mode() & 0o077,
        0
    );
    assert_ne!(scratch.succeed("keygen").0, scratch.read("key"));
    scratch.fail("keygen -o key", "key exists");
    scratch.fail("serve gone.flac", "cannot read gone.flac");
    scratch.fail("serve key", "nothing to play");
    scratch.fail(
        "play --device sim:tape=a.wav",
        "a.wav exists, and is not a tape",
    );
    scratch.fail("serve", "name something to play");

    // A socket of our own that never answers.
    let mute = UdpSocket::bind("127.0.0.1:0").unwrap();
    let access = format!("--port {}", mute.local_addr().unwrap().port());
    scratch.fail(&format!("serve a.wav {access}"), "choose another --port");
    scratch.fail("play --server 127.0.0.1:4000", "the port goes in --port");
    scratch.fail(&format!("status {access}"), "no answer from");
    scratch.fail(
        &format!("play --device no-such-card {access}"),
        "'no-such-card'",
    );
}

#[test]
fn a_speaker_plays_without_its_microphone_and_waits_for_its_name() {
    let scratch = Scratch::new();
    let access = format!("--port {}", free_port());
    let _server = scratch.spawn(
        &format!(
            "serve pipe://{} --latency 100ms {access}",
            scratch.path("fifo").display()
        ),
        "serve.log",
    );
    let play = |flags: &str, log: &str| {
        scratch.spawn(
            &format!("play --name desk --device sim: {flags} {access}"),
            log,
        )
    };
    let wait_for = |log: &str, words: &str| wait_until(words, || scratch.read(log).contains(words));
    let mut first = play("--mic no-such-input", "first.log");
    wait_for("first.log", "Playing without it");
    wait_for("first.log", "Connected");
    let mut second = play("", "second.log");
    wait_until("one is refused", || {
        (scratch.read("first.log") + &scratch.read("second.log"))
            .contains("its own --name. Trying again")
    });
    assert!(first.interrupt());
    wait_for("second.log", "Connected");
    let log = scratch.read("serve.log");
    assert!(
        log.matches("has left").count() <= log.matches("has joined").count(),
        "{log}"
    );
    assert!(second.interrupt());
}

#[test]
fn the_status_tells_how_the_music_arrives() {
    let scratch = Scratch::new();
    scratch.succeed("signal -o a.wav --duration 1 --interval 200ms");
    let access = format!("--port {}", free_port());
    let _server = scratch.spawn(
        &format!("serve a.wav --repeat --latency 10s {access}"),
        "serve.log",
    );
    let _speaker = scratch.spawn(
        &format!("play --name desk --device sim: {access}"),
        "play.log",
    );
    wait_until("there is advice", || {
        let (_, status, _) = scratch.run(&format!("status {access}"));
        status.contains("0 (0.0%)  0 (0.0%)  9") && status.contains("ms would have done")
    });
}
