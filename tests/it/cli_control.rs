//! The subcommands that run the house, judged by what leaves the speakers.

use std::io::{Read, Write};

use gstaudiosync::device::sim::tape::Tape;
use gstaudiosync::system::monotonic;

use crate::support::home::{Home, amplitude};
use crate::support::wait_until;

/// At a volume of 50.
const HALF: f64 = 0.5 / 8.0;

#[test]
fn volume_mute_channel_and_name_take_effect_and_outlive_both_ends() {
    let mut home = Home::new();
    home.tones("a.wav", 10, [440, 880]);
    home.serve("a.wav --repeat");
    home.play("a", "", "");
    home.play("b", "", "--channel right");
    home.wait_for_tones("a", &[(440, 0.5), (880, 0.0)]);
    home.wait_for_tones("b", &[(440, 0.0), (880, 0.5)]);

    assert_eq!(home.succeed("volume a 50"), "a: volume 50\n");
    home.succeed("channel a mono");
    home.succeed("rename a Küche");
    home.wait_for_tones("a", &[(440, HALF / 2.0), (880, HALF / 2.0)]);
    home.succeed("mute b");
    home.wait_for_tones("b", &[(880, 0.0)]);
    assert_eq!(
        home.succeed("volume house -20"),
        "Küche (a): volume 40, mono\nb: volume 80, muted, right\n"
    );

    home.speakers.clear();
    assert!(home.server.take().unwrap().interrupt());
    home.serve("a.wav --repeat");
    assert!(
        home.succeed("status")
            .contains("Küche (a): volume 40, mono, not connected")
    );
    home.play("a", "", "");
    home.wait_for_tones("a", &[(440, 0.016), (880, 0.016)]);
    let tape = Tape::open(&home.scratch.path("a")).unwrap();
    let all = tape.played(0, 0..tape.air().at(monotonic::now().seconds()) as i64);
    assert!(
        all.iter().all(|sample| sample.abs() < 0.033),
        "it was louder at first"
    );

    assert!(
        home.succeed("delay Küche 1ms")
            .contains("a includes 1.000000 ms")
    );
    home.fail("volume c 5", "no speaker or zone is called \"c\"");
    home.fail("volume a 101", "from 0 to 100");
    home.fail("forget küche", "'a' is connected");
    assert!(!home.succeed("forget b").contains("b:"));
}

#[test]
fn a_card_of_one_channel_plays_its_side_too() {
    let mut home = Home::new();
    home.tones("a.wav", 10, [440, 880]);
    home.serve("a.wav --repeat");
    home.play("a", "channels=1,", "--channel right");
    home.succeed("volume a 50");
    home.wait_for_tones("a", &[(440, 0.0), (880, HALF)]);
}

#[test]
fn zones_play_their_own_sources_and_a_speaker_moves_in_step() {
    let mut home = Home::new();
    home.ticks("ticks.wav");
    home.tones("hum.wav", 60, [300, 300]);
    home.scratch.sox("hum.wav hum.raw");
    home.serve("ticks.wav process:///cat?params={}hum.raw&name=hum --repeat --group-size 0");
    home.play("a", "ppm=80,", "");
    home.play("b", "ppm=-80,latency-ms=7,", "");
    home.succeed("move b Porch");
    home.succeed("source porch playlist");
    home.wait_until_apart(["a", "b"], 7000);
    home.succeed("source porch hum");
    home.wait_for_tones("b", &[(300, 0.5)]);
    assert!(amplitude(&home.scratch.path("a"), 0, 300.0) < 0.01);
    home.succeed("delay b -7ms");
    assert!(!home.succeed("move b house").contains("Porch"));
    home.wait_until_apart(["a", "b"], 0);
    assert_eq!(
        home.scratch
            .read("serve.log")
            .matches("b has joined")
            .count(),
        1
    );
}

#[test]
fn delays_of_any_size_and_in_quick_succession_keep_the_timing() {
    let mut home = Home::new();
    home.ticks("ticks.wav");
    home.serve("ticks.wav --repeat --group-size 0");
    home.play("a", "ppm=80,", "");
    home.play("b", "ppm=-80,", "");
    home.wait_until_apart(["a", "b"], 0);
    for series in [&[1][..], &[1830], &[-1210], &[40, -300, 900, 3, 17], &[0]] {
        for millis in series {
            home.succeed(&format!("delay b {millis}ms"));
        }
        home.wait_until_apart(["a", "b"], 1000 * series[series.len() - 1]);
    }
    // A slider that is dragged.
    for step in 1..=20 {
        home.succeed(&format!("delay b {}ms", 200 - 9 * step));
        std::thread::sleep(std::time::Duration::from_millis(120));
    }
    home.wait_until_apart(["a", "b"], 20_000);
    for log in ["a.log", "b.log"].map(|name| home.scratch.read(name)) {
        assert!(!log.contains("late") && !log.contains("jumping"), "{log}");
    }
}

#[test]
fn the_buttons_work_on_files_of_each_kind() {
    for kind in ["flac", "mp3", "opus"] {
        let mut home = Home::new();
        home.tones("low.wav", 50, [440, 440]);
        home.tones("high.wav", 50, [880, 880]);
        home.tones("2.wav", 100, [660, 660]);
        home.scratch.sox("low.wav high.wav both.wav");
        (home.scratch).ffmpeg(&format!(
            "-i both.wav -b:a 256k -metadata title=<b>Both -metadata artist=Band 1.{kind}"
        ));
        home.serve(&format!("1.{kind} 2.wav"));
        home.play("a", "", "");
        let hears = |hertz: f64| {
            wait_until("it is heard", || {
                amplitude(&home.scratch.path("a"), 0, hertz) > 0.45
            })
        };
        hears(440.0);
        home.succeed("seek 1:10");
        hears(880.0);
        home.succeed("pause");
        home.wait_for_tones("a", &[(880, 0.0)]);
        let list = home.status()["sources"][1].take();
        assert_eq!(
            [&list["playback"], &list["title"], &list["artist"]],
            ["paused", "<b>Both", "Band"]
        );
        assert!(
            (70.0..90.0).contains(&list["position_s"].as_f64().unwrap()),
            "{list}"
        );
        assert!(
            (list["duration_s"].as_f64().unwrap() - 100.0).abs() < 1.0,
            "{list}"
        );
        home.fail("seek 2min", "this track ends at 100 s");
        home.succeed("seek -60");
        home.succeed("resume");
        hears(440.0);
        if kind == "flac" {
            home.succeed("next");
            hears(660.0);
            home.fail("next", "this is the last track");
            home.succeed("seek 99");
            wait_until("it ends", || {
                home.status()["sources"][1]["playback"] == "stopped"
            });
            home.succeed("resume");
            hears(440.0);
        }
    }
}

#[test]
fn an_announcement_plays_over_the_lowered_music_of_its_zone() {
    let mut home = Home::new();
    home.tones("a.wav", 10, [440, 440]);
    home.scratch
        .sox("-n -r 22050 -c 1 bell.flac synth 3 sine 1000 vol 0.5");
    home.serve("a.wav --repeat");
    home.play("a", "", "");
    home.play("b", "", "");
    home.succeed("move b Porch");
    home.wait_for_tones("b", &[(440, 0.5)]);
    home.succeed("announce bell.flac --zone porch");
    home.wait_for_tones("b", &[(440, 0.1), (1000, 0.4)]);
    assert!(amplitude(&home.scratch.path("a"), 0, 1000.0) < 0.01);
    home.wait_for_tones("b", &[(440, 0.5), (1000, 0.0)]);

    home.fail("announce serve.log", "the file is not audio");
    home.fail("announce gone.wav", "cannot read gone.wav");
    home.scratch.sox("-n -r 8000 -c 1 long.flac trim 0 121");
    home.fail("announce long.flac", "past the limit of 2 minutes");
    home.succeed("mute porch");
    home.fail("announce bell.flac --zone porch", "nobody will hear it");
}

#[test]
fn an_announcement_is_in_step_across_the_zones_of_a_silent_house() {
    let mut home = Home::new();
    home.scratch.succeed(
        "signal -o ticks.wav --duration 8 --interval 500ms --plain --channels 2 --level 1",
    );
    home.serve("pipe://{}fifo");
    home.play("a", "ppm=80,", "");
    home.play("b", "ppm=-80,", "");
    home.succeed("move b Porch");
    home.succeed("announce ticks.wav");
    home.wait_until_apart(["a", "b"], 0);
    home.fail("pause", "only live sources");
}

#[test]
fn quiet_speakers_calibrate_and_their_music_stays_quiet_meanwhile() {
    let mut home = Home::new();
    home.tones("a.wav", 10, [100, 100]);
    home.serve("a.wav --repeat --group-size 0");
    home.play("a", "latency-ms=12,", "--mic sim:hears=a@0,hears=b@3");
    home.play("b", "latency-ms=135,", "--mic sim:hears=b@0,hears=a@3");
    home.succeed("volume a 20");
    home.succeed("mute b");
    home.wait_for_tones("a", &[(100, 0.004)]);
    std::thread::scope(|scope| {
        let calibration = scope.spawn(|| home.succeed("calibrate"));
        while !calibration.is_finished() {
            assert!(amplitude(&home.scratch.path("a"), 0, 100.0) < 0.005);
            assert!(amplitude(&home.scratch.path("b"), 0, 100.0) < 0.001);
            std::thread::sleep(std::time::Duration::from_millis(50));
        }
    });
    let correction = home.status()["devices"][0]["correction_ms"]
        .as_f64()
        .unwrap();
    assert!((correction - 123.0).abs() < 0.1, "{correction}");
}

#[test]
fn previous_goes_back_over_a_broken_track() {
    let mut home = Home::new();
    home.tones("a.wav", 60, [440, 440]);
    home.tones("c.wav", 60, [880, 880]);
    std::fs::write(home.scratch.path("b.mp3"), "no music").unwrap();
    home.serve("a.wav b.mp3 c.wav");
    home.play("a", "", "");
    home.wait_for_line("Playing a.wav");
    home.succeed("next");
    home.wait_for_line("Playing c.wav");
    for command in ["pause", "seek 0", "previous"] {
        home.succeed(command);
    }
    wait_until("it is back", || {
        home.scratch
            .read("serve.log")
            .matches("Playing a.wav")
            .count()
            == 2
    });
}

#[test]
fn a_seek_is_refused_in_a_url_that_cannot_be_read_from_the_middle() {
    let mut home = Home::new();
    home.tones("a.flac", 60, [440, 440]);
    let music = std::fs::read(home.scratch.path("a.flac")).unwrap();
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/a.flac", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut connection in listener.incoming().flatten() {
            let head = format!("HTTP/1.0 200 OK\r\nContent-Length: {}\r\n\r\n", music.len());
            let asked = connection.read(&mut [0; 4096]);
            let _ = asked.and_then(|_| connection.write_all(&[head.as_bytes(), &music].concat()));
        }
    });
    home.serve(&url);
    home.play("a", "", "");
    home.wait_for_tones("a", &[(440, 0.5)]);
    home.fail("seek 30", "cannot seek in this track");
}
