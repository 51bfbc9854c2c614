//! The model of the house, in simulated time.

use std::net::Ipv4Addr;

use gstaudiosync::dsp::random::Random;
use gstaudiosync::group::messages::{Entry, OutputTrouble, SinkHealth};
use gstaudiosync::group::music::Reception;
use gstaudiosync::group::sound::Channel;
use gstaudiosync::server::control::health::Health;
use gstaudiosync::server::control::history::History;
use gstaudiosync::server::control::{
    Command, Destination, Effect, Event, Fact, Jump, Kind, List, Model, Playback, Progress,
    Refusal, Source, Track, Transport,
};
use gstaudiosync::timing::{LocalTime, Span};

fn model() -> Model {
    let list = List {
        length: 3,
        repeats: false,
        is_paused: false,
        has_pipe: false,
    };
    let kinds = [
        ("default", Kind::Automatic),
        ("playlist", Kind::List(list)),
        ("radio", Kind::Live("pipe")),
    ];
    Model::new(
        kinds
            .map(|(name, kind)| Source::new(name.to_owned(), kind))
            .into(),
        None,
    )
}

fn join(model: &mut Model, speaker: &str, channel: Channel) -> Vec<Event> {
    let address = Ipv4Addr::LOCALHOST.into();
    model.learn(Fact::Joined {
        speaker: speaker.to_owned(),
        address,
        channel,
        time: 1,
    })
}

fn at(seconds: f64) -> LocalTime {
    LocalTime::from_seconds(seconds)
}

fn playing(model: &mut Model, source: &str, number: usize, has_sound: bool) -> Vec<Event> {
    let jumps = model.source(source).unwrap().progress.jumps;
    report(model, source, number, has_sound, jumps)
}

fn report(
    model: &mut Model,
    source: &str,
    number: usize,
    has_sound: bool,
    jumps: u64,
) -> Vec<Event> {
    let track = Track {
        number,
        duration: Some(Span::from_secs(100)),
        can_seek: true,
        ..Track::default()
    };
    let progress = Progress {
        has_sound,
        track: Some(track),
        heard_at: Some(at(0.0)),
        jumps,
        ..Progress::default()
    };
    model.learn(Fact::Progress {
        source: source.to_owned(),
        progress,
    })
}

fn press(
    model: &mut Model,
    action: Transport,
    seconds: f64,
) -> Result<Option<(usize, f64)>, Refusal> {
    let command = Command::Operate {
        source: "default".to_owned(),
        action,
    };
    match model.apply(command, at(seconds))?.effect {
        Some(Effect::Cue(cue)) => Ok(cue.jump.map(
            |Jump {
                 track, position, ..
             }| (track, position.seconds()),
        )),
        other => panic!("{other:?}"),
    }
}

#[test]
fn whatever_happens_each_speaker_is_in_one_zone_and_no_zone_is_empty() {
    let mut random = Random::new(14);
    let mut model = model();
    let mut most_zones = 0;
    for _ in 0..20_000 {
        let mut below = |count: usize| random.bits() as usize % count;
        let speaker = format!("s{}", below(6));
        let speakers = Vec::from_iter((0..below(4)).map(|_| format!("s{}", below(6))));
        let zone = model.layout.zones[below(model.layout.zones.len())]
            .id
            .clone();
        let source = ["radio", "added", "none"][below(3)].to_owned();
        let command = match below(9) {
            0 => {
                join(&mut model, &speaker, Channel::Stereo);
                continue;
            }
            1 => {
                model.learn(Fact::Left { speaker, time: 2 });
                continue;
            }
            2 => Command::Forget { speaker },
            3 => Command::Move {
                speakers,
                to: Destination::Zone(zone),
            },
            4 => Command::Move {
                speakers,
                to: Destination::NewZone(None),
            },
            5 => Command::SetSpeakers { zone, speakers },
            6 => Command::SelectSource { zone, source },
            7 => Command::AddSource {
                name: "added".to_owned(),
                uri: String::new(),
            },
            _ => Command::RemoveSource { source },
        };
        let before = model.clone();
        let outcome = model.apply(command.clone(), at(0.0));
        assert!(outcome.is_ok() || model == before, "{command:?}");
        assert!(model.layout.is_sane(), "{command:?} {:?}", model.layout);
        assert!(
            model
                .layout
                .zones
                .iter()
                .all(|zone| model.source(&zone.source).is_ok())
        );
        most_zones = most_zones.max(model.layout.zones.len());
    }
    assert!(most_zones >= 5);
}

#[test]
fn speakers_that_come_and_go_under_ever_new_names_do_not_pile_up() {
    let mut model = model();
    join(&mut model, "lasting", Channel::Stereo);
    for time in 2..600 {
        let speaker = format!("s{time}");
        join(&mut model, &speaker, Channel::Stereo);
        model.learn(Fact::Left { speaker, time });
    }
    let layout = &model.layout;
    assert!(
        layout.is_sane() && layout.speaker("lasting").is_ok() && layout.speaker("s599").is_ok()
    );
    assert_eq!(layout.speakers.len(), 256);
}

#[test]
fn a_channel_that_was_set_holds_until_the_speakers_own_flag_changes() {
    let mut model = model();
    let channel = |model: &Model| model.layout.speakers["a"].played_channel();
    assert_eq!(
        join(&mut model, "a", Channel::Stereo),
        [Event::Layout, Event::Connected("a".into())]
    );
    let mono = Command::SetChannel {
        speaker: "a".to_owned(),
        channel: Channel::Mono,
    };
    model.apply(mono, at(0.0)).unwrap();
    assert_eq!(
        (join(&mut model, "a", Channel::Stereo), channel(&model)),
        (Vec::new(), Channel::Mono)
    );
    join(&mut model, "a", Channel::Left);
    assert_eq!(channel(&model), Channel::Left);
}

#[test]
fn the_buttons_go_on_from_each_other_before_the_music_has_followed() {
    let mut model = model();
    playing(&mut model, "playlist", 0, true);
    assert_eq!(
        press(&mut model, Transport::SeekBy(Span::from_secs(30)), 10.0),
        Ok(Some((0, 40.0)))
    );
    assert_eq!(
        press(&mut model, Transport::SeekBy(Span::from_secs(-50)), 10.1),
        Ok(Some((0, 0.0)))
    );
    assert_eq!(press(&mut model, Transport::Next, 10.2), Ok(Some((1, 0.0))));
    assert_eq!(press(&mut model, Transport::Next, 10.3), Ok(Some((2, 0.0))));
    assert!(press(&mut model, Transport::Next, 10.4).is_err());
    assert_eq!(press(&mut model, Transport::Repeat(true), 10.5), Ok(None));
    assert_eq!(press(&mut model, Transport::Next, 10.6), Ok(Some((0, 0.0))));
    playing(&mut model, "playlist", 1, true);
    assert_eq!(
        press(&mut model, Transport::Previous, 4.0),
        Ok(Some((1, 0.0)))
    );
    assert_eq!(
        press(&mut model, Transport::Previous, 4.5),
        Ok(Some((0, 0.0)))
    );
    for playback in [Playback::Paused, Playback::Playing] {
        press(&mut model, Transport::Toggle, 5.0).unwrap();
        assert_eq!(model.sources[1].playback(), playback);
    }
}

#[test]
fn the_automatic_source_shows_what_it_lets_through() {
    let mut model = model();
    playing(&mut model, "radio", 0, true);
    let events = model.learn(Fact::Chosen {
        source: "radio".to_owned(),
    });
    assert_eq!(
        events,
        [
            Event::SourceStatus("default".into()),
            Event::SourceProgress("default".into())
        ]
    );
    assert_eq!(
        press(&mut model, Transport::Pause, 0.0),
        Err(Refusal::Live("radio".into()))
    );
    playing(&mut model, "radio", 0, false);
    assert_eq!(press(&mut model, Transport::Pause, 0.0), Ok(None));
}

#[test]
fn a_title_tells_no_folder_and_no_password() {
    for (place, title) in [
        ("/home/me/Music/01 Song.flac", "01 Song.flac"),
        ("https://me:secret@radio.example/", "radio.example"),
        ("https://radio.example/live.mp3?token=a/secret", "live.mp3"),
    ] {
        assert_eq!(
            Track {
                place: place.to_owned(),
                ..Track::default()
            }
            .shown_title(),
            title
        );
    }
}

#[test]
fn the_history_keeps_the_worst_of_each_step_for_an_hour() {
    let mut history = History::default();
    for second in (0..4000).step_by(2) {
        let timing_error = Span::from_micros(if second == 1004 { -70 } else { 1 });
        let entry = Entry {
            name: "a".to_owned(),
            sink: Some(SinkHealth {
                timing_error,
                ppm: 0.0,
            }),
            ..Entry::default()
        };
        history.note(&[Health::of(&entry)], at(second.into()));
    }
    let points = history.of("a", at(4000.0));
    let peaks = points.iter().filter(|own| own.timing_error_us != Some(1.0));
    assert_eq!((points.len(), points[0].age), (360, 3600));
    assert_eq!(
        Vec::from_iter(peaks.map(|own| (own.age, own.timing_error_us))),
        [(3000, Some(70.0))]
    );
    history.note(&[], at(8000.0));
    assert_eq!(history.of("a", at(8000.0)), []);
}

#[test]
fn trouble_is_a_sentence_and_the_worst_comes_first() {
    let fine = Reception {
        packets: 100,
        resent: 3,
        margin: Span::from_millis(300),
        ..Reception::default()
    };
    let mut entry = Entry {
        reception: Some(fine),
        ..Entry::default()
    };
    assert_eq!(Health::of(&entry).trouble, None);
    let says =
        |entry: &Entry, words: &str| assert!(Health::of(entry).trouble.unwrap().contains(words));
    entry.lacks_volume = true;
    says(&entry, "older release");
    entry.reception = Some(Reception { lost: 1, ..fine });
    says(&entry, "did not reach it");
    entry.output_trouble = Some(OutputTrouble::Untimed);
    says(&entry, "card reports no steady position");
    entry.output_trouble = Some(OutputTrouble::Underruns);
    says(&entry, "card keeps running out");
    entry.output_trouble = Some(OutputTrouble::Missing);
    says(&entry, "unplugged");
}

#[test]
fn a_report_from_before_a_jump_does_not_undo_it() {
    let mut model = model();
    playing(&mut model, "playlist", 0, true);
    press(&mut model, Transport::Next, 1.0).unwrap();
    report(&mut model, "playlist", 0, false, 0);
    assert!(!model.sources[1].progress.has_sound);
    assert_eq!(press(&mut model, Transport::Next, 1.1), Ok(Some((2, 0.0))));
}
