//! A node's files, and its threads.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::mpsc;

use gstaudiosync::calibration::outcome::{Correction, Distance};
use gstaudiosync::group::coordinator::{self, Settings};
use gstaudiosync::group::keeper::TimeSource;
use gstaudiosync::node::enquiry::Enquiry;
use gstaudiosync::node::events::{Event, Trouble};
use gstaudiosync::node::{Config, Node, key_file, socket, state_file};
use gstaudiosync::system::monotonic;
use gstaudiosync::timing::Span;

use crate::support::PATIENCE;

fn config() -> Config {
    Config {
        name: "hall".to_owned(),
        listens: true,
        host: "127.0.0.1".to_owned(),
        port: 0,
        key_file: None,
        state_file: None,
    }
}

#[test]
fn a_coordinator_answers_while_its_events_are_held_up() {
    let (tell, told) = mpsc::channel();
    let (_release, held) = mpsc::channel::<()>();
    let handle = move |event| {
        if matches!(event, Event::Coordinator(coordinator::Event::Joined { .. })) {
            tell.send(()).unwrap();
            let _ = held.recv();
        }
    };
    let node = Node::open(config(), handle).unwrap();
    let clock = monotonic::local_clock();
    let now = Box::new(move || Some(clock.at(monotonic::now())));
    node.coordinate(Settings::default(), None, now).unwrap();
    node.keep(TimeSource::Own, clock, |keeper| {
        keeper.profile.speaker = true
    })
    .unwrap();
    told.recv_timeout(PATIENCE.into()).unwrap();
    let mut enquiry = Enquiry::new(node.address, Default::default()).unwrap();
    assert_eq!(enquiry.roster(None).unwrap().entries[0].name, "hall");
    node.stop();
}

#[test]
fn a_key_that_everyone_can_read_is_reported() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("key");
    fs::write(&path, "0123456789abcdef0123").unwrap();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
    assert!(key_file::check_privacy(&path).is_ok());
    fs::set_permissions(&path, fs::Permissions::from_mode(0o644)).unwrap();
    let (tell, told) = mpsc::channel();
    let config = Config {
        key_file: Some(path),
        ..config()
    };
    let _node = Node::open(config, move |event| tell.send(event).unwrap()).unwrap();
    let event = told.recv_timeout(PATIENCE.into()).unwrap();
    assert!(
        matches!(event, Event::Trouble(Trouble::ExposedKey(why)) if why.to_string().contains("chmod o-r"))
    );
}

#[test]
fn only_loopback_does_without_a_key() {
    assert!(socket::resolve("localhost", 1, None).is_ok());
    assert!(
        socket::resolve("0.0.0.0", 1, None).is_err_and(|why| why.to_string().contains("key-file"))
    );
}

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect()
}

#[test]
fn a_key_file_gives_one_key_however_it_was_saved() {
    let (folder, secret) = (tempfile::tempdir().unwrap(), "0123456789abcdef0123");
    let path = folder.path().join("key");
    for bytes in [
        secret.into(),
        format!("\u{feff} {secret}\r\n\n").into_bytes(),
        utf16(&format!("{secret}\r\n")),
    ] {
        fs::write(&path, bytes).unwrap();
        assert_eq!(key_file::read(&path).unwrap().0, secret.as_bytes());
    }
    fs::write(&path, "short\n").unwrap();
    assert!(key_file::read(&path).is_err_and(|why| why.to_string().contains("keygen")));
}

#[test]
fn a_mistake_in_a_state_file_is_given_with_its_line() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("state.json");
    let edited = include_str!("../data/state-v2.json").replace("200000000,", "\"0.2\",");
    fs::write(&path, edited).unwrap();
    let why = state_file::load(&path).unwrap_err().to_string();
    assert!(why.contains("at line 9 "), "{why}");
}

#[test]
fn a_state_file_of_version_one_opens_and_a_damaged_one_is_kept() {
    const SAVED: &str = include_str!("../data/state-v1.json");
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("state.json");
    assert_eq!(state_file::load(&path).unwrap(), None);
    fs::write(&path, utf16(SAVED)).unwrap();
    let records = state_file::load(&path).unwrap().unwrap();
    let correction = Correction {
        delay: Span::from_nanos(183_250_417),
        uncertainty: Span::from_nanos(2100),
        includes_flight: false,
        round_trip: Span::from_micros(412),
    };
    assert_eq!(records.correction("kitchen"), Some(correction));
    assert_eq!(records.correction("hall").unwrap().delay, Span::ZERO);
    assert_eq!(records.nearest("hall").unwrap().metres, 3.25);
    assert_eq!(state_file::save(&path, &records).unwrap(), None);
    assert_eq!(state_file::load(&path).unwrap().as_ref(), Some(&records));

    for damaged in [
        &SAVED[..200],
        "",
        &SAVED.replace("\"version\": 1", "\"version\": 3"),
        &SAVED.replace("183250417", "-5"),
    ] {
        fs::write(&path, damaged).unwrap();
        assert!(state_file::load(&path).is_err());
        let kept = state_file::save(&path, &records).unwrap().unwrap();
        assert_eq!(
            (
                fs::read_to_string(kept).unwrap().as_str(),
                state_file::load(&path).unwrap()
            ),
            (damaged, Some(records.clone()))
        );
    }
}

#[test]
fn a_state_file_of_version_two_is_written_as_it_was_read() {
    const SAVED: &str = include_str!("../data/state-v2.json");
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("state.json");
    fs::write(&path, utf16(SAVED)).unwrap();
    let records = state_file::load(&path).unwrap().unwrap();
    let delays = ["hall", "kitchen", "shed", "stranger"]
        .map(|name| records.correction(name).unwrap().delay.nanos());
    assert_eq!(delays, [0, 169_250_417, 20_000_000, 200_000_000]);
    state_file::save(&path, &records).unwrap();
    assert_eq!(fs::read_to_string(&path).unwrap(), SAVED);
}

#[test]
fn distances_are_read_or_refused_by_name() {
    let between = ["living room".to_owned(), "hall-2".to_owned()];
    assert_eq!(
        Distance::parse_list(" living room : hall-2 = 3.5 m,"),
        Ok(vec![Distance {
            between,
            metres: 3.5
        }])
    );
    for bad in ["a:b=3,5", "a-b=3", "a:b=-1", "a:b=nan"] {
        assert!(
            Distance::parse_list(bad)
                .is_err_and(|why| why.to_string().contains("NAME:NAME=METRES"))
        );
    }
}
