//! `serve`, `play`, `status`, `calibrate` and `keygen`, as separate processes on loopback.

use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;

use crate::support::program::Scratch;
use crate::support::{Child, parse_rows, wait_until};

/// A port that is free, and the next one too.
fn free_port() -> u16 {
    let attempt = || {
        let socket = UdpSocket::bind("127.0.0.1:0").ok()?;
        let port = socket.local_addr().ok()?.port();
        UdpSocket::bind(("127.0.0.1", port.checked_add(1)?))
            .ok()
            .map(|_| port)
    };
    std::iter::repeat_with(attempt).flatten().next().unwrap()
}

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
        scratch.succeed("signal -o a.wav --duration 2 --delays 0.3s,0.301s");
        scratch.succeed("signal -o b.flac --duration 2 --delays 0.3s,0.302s --rate 44100");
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

/// Drops packets with nftables in a network namespace of its own, which takes privileges.
#[test]
fn lost_packets_are_sent_again() {
    const LOSSY: &str = "ip link set lo up && nft add table inet t && \
        nft 'add chain inet t i { type filter hook input priority 0; }' && \
        nft add rule inet t i meta l4proto udp numgen inc mod 47 0 drop";
    let inside = |script: &str| {
        let mut command = std::process::Command::new("unshare");
        command.args([
            "--map-root-user",
            "--net",
            "sh",
            "-c",
            &format!("{LOSSY} && {script}"),
        ]);
        command
    };
    if !inside("true").status().is_ok_and(|status| status.success()) {
        assert!(
            std::env::var_os("CI").is_none(),
            "cannot make a network namespace"
        );
        return eprintln!("skipped: cannot make a network namespace");
    }
    let scratch = Scratch::new();
    scratch.sox("-n -r 48000 -c 2 -b 24 steady.wav synth 4 sine 0 50 fade 0.1 4 0.1");
    scratch.succeed("keygen -o key");
    let program = env!("CARGO_BIN_EXE_audiosync");
    let script = format!(
        "{{ '{program}' play --key-file key --device file:FILE=heard.raw,FORMAT=raw & \
         '{program}' serve steady.wav --key-file key --latency 2s; kill $!; wait; }}"
    );
    assert!(
        Child(
            inside(&script)
                .current_dir(scratch.path(""))
                .spawn()
                .unwrap()
        )
        .ends_well()
    );

    let bytes = std::fs::read(scratch.path("heard.raw")).unwrap();
    let loud: Vec<bool> = bytes
        .as_chunks()
        .0
        .iter()
        .step_by(2)
        .map(|sample| f32::from_ne_bytes(*sample) > 0.25)
        .collect();
    let runs: Vec<usize> = loud
        .split(|loud| !loud)
        .map(<[bool]>::len)
        .filter(|&length| length > 0)
        .collect();
    assert!(runs.len() == 1 && runs[0] > 180_000, "{runs:?}");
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
    scratch.fail("serve a.wav --address 0.0.0.0", "a shared key is required");

    // A socket of our own that never answers.
    let mute = UdpSocket::bind("127.0.0.1:0").unwrap();
    let access = format!("--port {}", mute.local_addr().unwrap().port());
    scratch.fail(&format!("serve a.wav {access}"), "cannot listen on");
    scratch.fail(&format!("status {access}"), "no answer from");
    scratch.fail(
        &format!("play --device no-such-card {access}"),
        "'no-such-card'",
    );
}
