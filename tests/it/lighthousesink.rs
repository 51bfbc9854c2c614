//! `lighthousesink` and `lighthousesrc`, over real sockets, with simulated cards.

use gst::prelude::*;
use gstaudiosync::group::wish::{DelayByHand, Wish};
use gstaudiosync::node::enquiry::Enquiry;
use gstaudiosync::timing::Span;

use crate::support::music::*;
use crate::support::speaker::*;
use crate::support::{MS, finish, init, launch, run, time, wait_until};

/// It covers the large buffers of the tests' sinks.
const SINK: &str = "lighthousesink name=group port=0 live-latency=1500000000";

fn sink() -> gst::Element {
    init();
    gst::parse::launch(SINK).unwrap()
}

/// Has `server` take its port, and starts a speaker for it that plays into `output`.
fn join(server: &gst::Element, name: &str, output: &str) -> gst::Pipeline {
    if server.current_state() == gst::State::Null {
        server.set_state(gst::State::Ready).unwrap();
    }
    let port = server.property::<u32>("port");
    let speaker = launch(&format!(
        "lighthousesrc name=source port={port} node-name={name} ! {output}"
    ));
    speaker.set_state(gst::State::Playing).unwrap();
    speaker
}

/// Prerolls `server`, and waits until `speakers` have had its stream for long enough to play it.
fn gather(server: &gst::Pipeline, speakers: usize) {
    settle(server, gst::State::Paused);
    let messages = std::iter::repeat_with(|| next_message(server, gst::MessageType::Element));
    let subscribed = messages.filter(|message| message.has_name("lighthouse-subscribed"));
    assert_eq!(subscribed.take(speakers).count(), speakers);
    wait_for_time(system_time() + 500 * MS);
}

fn stop<'a>(pipelines: impl IntoIterator<Item = &'a gst::Pipeline>) {
    pipelines
        .into_iter()
        .for_each(|pipeline| settle(pipeline, gst::State::Null));
}

#[test]
fn speakers_play_at_the_pipelines_latency_and_the_end_waits_for_them() {
    let server = launch(&format!(
        "{TICKS} duration=1000000000 ! audio/x-raw,rate=44100 ! {SINK}"
    ));
    let group = server.by_name("group").unwrap();
    let cards = [Speaker::new(100.0), Speaker::new(-100.0)];
    let speakers = [
        join(&group, "a", &cards[0].sink()),
        join(
            &group,
            "b",
            &format!("audio/x-raw,rate=48000 ! {}", cards[1].sink()),
        ),
    ];
    gather(&server, 2);
    settle(&server, gst::State::Playing);
    let first = from_group_time(base_time(&server)) + 1700 * MS;
    finish(&server).unwrap();
    assert!(system_time() > first + 1000 * MS);
    stop(speakers.iter().chain([&server]));
    // All speakers share the half frame by which the stream may move the music.
    assert_ticks_within(&cards[0].ticks(), first, 10, 100_000);
    assert_ticks_within(&cards[1].ticks(), cards[0].ticks()[0], 10, 100_000);
}

#[test]
fn a_delay_by_hand_holds_behind_a_queue_and_behind_a_mixer() {
    let server = launch(&format!("{TICKS} duration=1000000000 ! {SINK}"));
    let group = server.by_name("group").unwrap();
    // A mixer would choose 44.1 kHz, and its resampler adds 0.6 ms.
    let ways = ["queue", "audiomixer"];
    let cards = ways.map(|_| Speaker::new(0.0));
    let speakers = [0, 1].map(|n| {
        join(
            &group,
            ways[n],
            &format!("{} ! audio/x-raw,rate=48000 ! {}", ways[n], cards[n].sink()),
        )
    });
    let undelayed = join(&group, "undelayed", "fakesink");
    gather(&server, 3);
    let address = ([127, 0, 0, 1], group.property::<u32>("port") as u16);
    let mut enquiry = Enquiry::new(address.into(), Default::default()).unwrap();
    for name in ways {
        let delay = Some(DelayByHand {
            name: name.to_owned(),
            delay: Span::from_millis(930),
        });
        enquiry
            .ask(&Wish {
                delay,
                ..Wish::default()
            })
            .unwrap();
    }
    settle(&server, gst::State::Playing);
    let first = from_group_time(base_time(&server)) + (1700 + 930) * MS;
    finish(&server).unwrap();
    stop(speakers.iter().chain([&undelayed, &server]));
    for card in cards {
        assert_ticks_within(&card.ticks(), first, 10, 100_000);
    }
}

#[test]
fn every_sample_leaves_the_source_as_it_came_to_the_sink() {
    let folder = tempfile::tempdir().unwrap();
    let samples: Vec<i16> = (0..96_000)
        .map(|n| (n * 7919 % 30_000 + 1) as i16)
        .collect();
    let file = raw_file(&folder, bytemuck::cast_slice(&samples), "S16LE", 2);
    let server = launch(&format!("{file} ! {SINK}"));
    let speaker = join(
        &server.by_name("group").unwrap(),
        "a",
        "audio/x-raw,format=F32LE ! appsink name=out",
    );
    gather(&server, 1);
    let out: gst_app::AppSink = speaker.by_name("out").unwrap().downcast().unwrap();
    run(&server).unwrap();
    speaker.send_event(gst::event::Eos::new());
    let mut heard = Vec::new();
    while let Ok(sample) = out.pull_sample() {
        let bytes = sample.buffer().unwrap().map_readable().unwrap();
        heard.extend(
            bytes
                .as_chunks()
                .0
                .iter()
                .map(|bytes| f32::from_ne_bytes(*bytes) * 32_768.0),
        );
    }
    stop([&speaker]);
    heard.retain(|&sample| sample != 0.0);
    assert!(heard.into_iter().eq(samples.into_iter().map(f32::from)));
}

#[test]
fn a_player_pauses_and_seeks_with_nothing_lost_and_the_position_right() {
    let folder = tempfile::tempdir().unwrap();
    let group = sink();
    let player = player(&[ramp(folder.path(), 0..30)], &group);
    let card = Speaker::new(50.0);
    let speaker = join(&group, "a", &card.sink());
    gather(&player, 1);
    settle(&player, gst::State::Playing);
    wait_for_place(&card, 0.3);
    Position::of(&player).assert_heard(&card, 0.0);

    settle(&player, gst::State::Paused);
    wait_for_time(system_time() + 2000 * MS);
    let paused_at = Position::of(&player).seconds;
    assert_stretches(&stretches(&card), &[[0.0, paused_at]]);
    settle(&player, gst::State::Playing);
    assert!(Position::of(&player).seconds >= paused_at);
    wait_for_place(&card, paused_at + 0.3);
    Position::of(&player).assert_heard(&card, 0.0);

    player
        .seek_simple(gst::SeekFlags::FLUSH, time(29_000 * MS))
        .unwrap();
    settle(&player, gst::State::Playing);
    assert!(Position::of(&player).seconds >= 29.0);
    wait_for_place(&card, 29.2);
    Position::of(&player).assert_heard(&card, 0.0);
    finish(&player).unwrap();
    assert_eq!(Position::of(&player).seconds, 30.0);
    stop([&player, &speaker]);
    let heard = stretches(&card);
    assert_stretches(
        &heard,
        &[[0.0, paused_at], [paused_at, heard[1][1]], [29.0, 30.0]],
    );
}

#[test]
fn tracks_follow_without_a_gap_and_are_announced_when_they_are_heard() {
    let folder = tempfile::tempdir().unwrap();
    let group = sink();
    let player = player(
        &[0..3, 3..5].map(|seconds| ramp(folder.path(), seconds)),
        &group,
    );
    let card = Speaker::new(50.0);
    let speaker = join(&group, "a", &card.sink());
    gather(&player, 1);
    settle(&player, gst::State::Playing);
    wait_for_place(&card, 2.0);
    let duration = player.query_duration();
    let late_in_first = Position::of(&player);
    if place_at(&card, late_in_first.between[1]).is_some_and(|place| place < 3.0) {
        late_in_first.assert_heard(&card, 0.0);
        assert_eq!(duration, Some(time(3000 * MS)));
    }
    wait_for_track(&player);
    assert!(system_time() >= from_group_time(base_time(&player)) + 4700 * MS);
    Position::of(&player).assert_heard(&card, 3.0);
    assert_eq!(player.query_duration(), Some(time(2000 * MS)));
    finish(&player).unwrap();

    // A player that is given another track goes through READY, and keeps its speakers.
    settle(&player, gst::State::Ready);
    wait_for_time(system_time() + 100 * MS);
    let port = group.property::<u32>("port") as u16;
    assert!(std::net::UdpSocket::bind(("127.0.0.1", port)).is_err());
    player.set_property("uri", ramp(folder.path(), 10..11));
    run(&player).unwrap();
    stop([&speaker]);
    assert_stretches(&stretches(&card), &[[0.0, 5.0], [10.0, 11.0]]);
}

#[test]
fn a_player_that_has_ended_frees_the_port_also_from_ready() {
    let folder = tempfile::tempdir().unwrap();
    let group = sink();
    let player = player(&[ramp(folder.path(), 0..1)], &group);
    for state in [gst::State::Paused, gst::State::Ready, gst::State::Null] {
        settle(&player, state);
    }
    let port = group.property::<u32>("port") as u16;
    wait_until("the port is free", || {
        std::net::UdpSocket::bind(("127.0.0.1", port)).is_ok()
    });
}

#[test]
fn a_pause_while_the_end_is_on_its_way_completes_and_the_end_still_comes() {
    let folder = tempfile::tempdir().unwrap();
    let unstamped = raw_file(&folder, &[1; 96_000], "S16LE", 2);
    for source in [format!("{TICKS} duration=500000000"), unstamped] {
        let server = launch(&format!("{source} ! {SINK}"));
        settle(&server, gst::State::Playing);
        let group = server.by_name("group").unwrap();
        group.set_property("sync", false);
        assert!(group.property::<bool>("sync"));
        for after in [200 * MS, 800 * MS] {
            wait_for_time(system_time() + after);
            settle(&server, gst::State::Paused);
            settle(&server, gst::State::Playing);
        }
        stop_at_end(&server);
    }
}

#[test]
fn a_speaker_keeps_the_music_that_arrives_while_it_is_paused() {
    let folder = tempfile::tempdir().unwrap();
    let group = sink();
    let player = player(&[ramp(folder.path(), 0..5)], &group);
    let card = Speaker::new(50.0);
    let speaker = join(&group, "a", &card.sink());
    gather(&player, 1);
    settle(&player, gst::State::Playing);
    wait_for_place(&card, 0.3);
    let sent = Position::of(&player).seconds + 1.5;
    settle(&speaker, gst::State::Paused);
    wait_for_time(system_time() + 100 * MS);
    settle(&speaker, gst::State::Playing);
    finish(&player).unwrap();
    stop([&player, &speaker]);
    let heard = stretches(&card);
    let [from, to] = heard[heard.len() - 1];
    assert!(from < sent && to > 4.98, "{heard:?}");
}

#[test]
fn a_speaker_that_has_had_no_music_ends_cleanly() {
    let mute = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let port = mute.local_addr().unwrap().port();
    let card = Speaker::new(0.0);
    for output in [card.sink(), "wavenc ! fakesink".to_owned()] {
        let speaker = launch(&format!("lighthousesrc port={port} ! {output}"));
        speaker.set_state(gst::State::Playing).unwrap();
        speaker.send_event(gst::event::Eos::new());
        stop_at_end(&speaker);
    }
}

#[test]
fn a_second_attempt_names_the_cause_again() {
    let server = launch(&format!("{TICKS} ! {SINK}"));
    settle(&server, gst::State::Ready);
    server
        .by_name("group")
        .unwrap()
        .set_property("key-file", "/no/such/key");
    for _ in 0..2 {
        assert!(server.set_state(gst::State::Playing).is_err());
        assert!(finish(&server).unwrap_err().contains("/no/such/key"));
    }
    stop([&server]);
}

#[test]
fn what_is_wrong_is_said() {
    let coordinator = launch(&format!(
        "{TICKS} ! lighthousesync name=l role=coordinator port=0 ! fakesink"
    ));
    settle(&coordinator, gst::State::Playing);
    let speaker = join(&coordinator.by_name("l").unwrap(), "a", "fakesink");
    assert!(next_warning(&speaker).contains("The coordinator sends no music"));
    stop([&speaker, &coordinator]);

    let server = launch(&format!("{TICKS} ! {SINK}"));
    let group = server.by_name("group").unwrap();
    let unlinked = join(&group, "a", "audio/x-raw ! identity");
    settle(&server, gst::State::Playing);
    assert!(
        finish(&unlinked)
            .unwrap_err()
            .contains("Nothing takes the music")
    );
    let port = group.property::<u32>("port");
    for taken in [port, port + 1] {
        let error = run(&launch(&format!("{TICKS} ! lighthousesink port={taken}"))).unwrap_err();
        assert!(
            error.contains(&format!("cannot listen on 127.0.0.1:{taken}")),
            "{error}"
        );
    }
    stop([&server, &unlinked]);
    wait_until("both ports are free", || {
        [port, port + 1]
            .iter()
            .all(|&port| std::net::UdpSocket::bind(("127.0.0.1", port as u16)).is_ok())
    });
}
