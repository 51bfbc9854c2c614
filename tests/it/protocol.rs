//! The datagrams of `lighthousesync`, and its files.

use std::fs;

use gstaudiosync::calibration::outcome::Distance;
use gstaudiosync::calibration::plan::{Kind, MAX_DELAY, Plan};
use gstaudiosync::group::messages::{Interval, Message, Orders, Profile, Report, Status};
use gstaudiosync::group::wire::{Envelope, Key, Rejection, ReplayWindow};
use gstaudiosync::group::{MAX_DEVICES, MAX_INFO, MAX_NAME, SECOND, coordinator};
use gstaudiosync::node::{key_file, socket, state_file};
use proptest::prelude::*;

use crate::support::island::{Island, group_of, key};

fn largest_messages() -> [Envelope; 2] {
    let (time, info) = (1 << 60, "i".repeat(MAX_INFO));
    let report = Report {
        round: u32::MAX,
        blinks: vec![
            Some(Interval {
                take: 255,
                nanoseconds: 200 * SECOND
            });
            2 * MAX_DEVICES
        ],
    };
    let profile = Profile {
        notice: SECOND,
        sink: Some((i64::MIN, 1.0)),
        info: info.clone(),
        ..Profile::default()
    };
    let name = "n".repeat(MAX_NAME);
    let status = Status {
        name,
        profile,
        shared_clock: true,
        round_trip: SECOND,
        clock_uncertainty: SECOND,
        earlier_start: Some(time),
        requests: 1,
        report: Some(report),
    };
    let plan = Plan::new(
        u32::MAX,
        Kind::Quick,
        time,
        vec![(63, MAX_DELAY); MAX_DEVICES],
        1.0,
        SECOND,
    );
    let orders = Orders {
        start: Some(time),
        plan: Some((plan, 0)),
        info,
        ..Orders::default()
    };
    [Message::Status(status), Message::Orders(orders)].map(|message| Envelope {
        sender: u64::MAX,
        receiver: u64::MAX,
        counter: u64::MAX,
        ticket: time,
        message,
    })
}

#[test]
fn the_largest_messages_fit_and_no_changed_byte_passes() {
    for envelope in largest_messages() {
        let sealed = envelope.seal(&key());
        assert_eq!(Envelope::open(&sealed, &key()), Ok(envelope));
        assert_eq!(
            Envelope::open(&sealed, &Key::default()),
            Err(Rejection::OtherKey)
        );
        for index in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[index] ^= 1 << (index % 8);
            assert!(
                Envelope::open(&changed, &key()).is_err()
                    && Envelope::open(&sealed[..index], &key()).is_err()
            );
        }
    }
}

#[test]
fn version_one_looks_like_this() {
    let hello = Envelope {
        sender: 300,
        receiver: 0,
        counter: 1,
        ticket: -1,
        message: Message::Hello { nonce: 7 },
    };
    let mut sealed = hello.seal(&key());
    assert_eq!(
        sealed[..sealed.len() - 16],
        *b"ALH\x01\xac\x02\x00\x01\x01\x00\x07"
    );
    sealed[3] = 2;
    assert_eq!(
        Envelope::open(&sealed, &key()),
        Err(Rejection::OtherVersion(2))
    );
}

proptest! {
    #![proptest_config(crate::support::seeded(2000))]

    #[test]
    fn whatever_decodes_is_within_the_limits_and_encodes_again(
        which in 0..2usize,
        edits in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 0..4),
        noise in prop::collection::vec(any::<u8>(), 0..40),
    ) {
        let sealed = largest_messages()[which].seal(&key());
        let mut body = sealed[4..sealed.len() - 16].to_vec();
        edits.into_iter().for_each(|(index, byte)| *index.get_mut(&mut body) = byte);
        for envelope in [body, noise].iter().filter_map(|bytes| Envelope::decode(bytes)) {
            prop_assert!(envelope.message.is_sane());
            let again = Envelope::open(&envelope.seal(&key()), &key()).unwrap();
            prop_assert_eq!(again.seal(&key()), envelope.seal(&key()));
        }
    }

    #[test]
    fn a_counter_is_admitted_once(counters in prop::collection::vec(prop_oneof![0..300u64, any::<u64>()], 0..60)) {
        let mut window = ReplayWindow::default();
        for (index, counter) in counters.iter().enumerate() {
            let earlier = &counters[..index];
            let in_reach = earlier.iter().all(|other| other.saturating_sub(*counter) < 128);
            prop_assert_eq!(window.admit(*counter), in_reach && !earlier.contains(counter));
        }
    }
}

#[test]
fn replayed_and_forged_datagrams_change_nothing() {
    let mut island = Island::new(group_of(2, 1));
    island.wiretap = Some(Vec::new());
    island.calibrate();
    let recorded = island.wiretap.take().unwrap();
    let (clock, orders) = (
        island.nodes[0].keeper.clock(),
        island.nodes[0].keeper.orders().cloned(),
    );
    for (_, _, bytes) in recorded
        .iter()
        .filter(|(to_coordinator, ..)| !to_coordinator)
    {
        let mut forged = Envelope::open(bytes, &key()).unwrap();
        forged.counter += 100_000;
        let node = &mut island.nodes[0];
        let now = node.truth.clock.at(island.now);
        [bytes.clone(), forged.seal(&Key(b"a guess".to_vec()))]
            .iter()
            .for_each(|bytes| node.keeper.receive(bytes, now));
    }
    assert_eq!(
        (
            island.nodes[0].keeper.clock(),
            island.nodes[0].keeper.orders().cloned()
        ),
        (clock, orders)
    );

    // Once at once, and once after the coordinator has forgotten the senders.
    island.run(0.1);
    island.nodes.iter_mut().for_each(|node| node.alive = false);
    for wait in [0.0, 20.0] {
        island.run(wait);
        for (_, node, bytes) in recorded
            .iter()
            .filter(|(to_coordinator, ..)| *to_coordinator)
        {
            let answer = island
                .deliver(*node, bytes)
                .map(|answer| Envelope::open(&answer, &key()).unwrap().message);
            assert!(matches!(answer, None | Some(Message::Welcome { .. })));
        }
    }
}

#[test]
fn greetings_and_members_are_bounded_and_a_wrong_key_is_reported_once() {
    let mut island = Island::with_settings(
        crate::support::island::settings(0),
        group_of(MAX_DEVICES + 2, 1),
    );
    island.run(4.0);
    assert_eq!(
        island
            .nodes
            .iter()
            .filter(|node| node.keeper.orders().is_none())
            .count(),
        1
    );
    let hello = Envelope {
        sender: 1,
        receiver: 0,
        counter: 1,
        ticket: 0,
        message: Message::Hello { nonce: 0 },
    };
    assert!(
        (10..=20).contains(
            &(0..1000)
                .filter_map(|_| island.deliver(0, &hello.seal(&key())))
                .count()
        )
    );
    let from_many = (2..1000).map(|sender| {
        Envelope {
            sender,
            ..hello.clone()
        }
        .seal(&key())
    });
    assert_eq!(
        from_many
            .filter_map(|hello| island.deliver(0, &hello))
            .count(),
        390
    );
    assert_eq!(
        (0..10)
            .filter_map(|_| island.deliver(0, &hello.seal(&Key::default())))
            .count(),
        0
    );
    island.run(0.1);
    assert_eq!(
        island
            .events
            .iter()
            .filter(|event| matches!(event, coordinator::Event::Warning(_)))
            .count(),
        1
    );
}

#[test]
fn only_loopback_does_without_a_key() {
    assert!(socket::resolve("localhost", 1, None).is_ok());
    assert!(socket::resolve("0.0.0.0", 1, None).is_err_and(|why| why.contains("key-file")));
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
    assert!(key_file::read(&path).is_err_and(|why| why.contains("keygen")));
}

#[test]
fn a_state_file_of_version_one_opens_and_a_damaged_one_is_kept() {
    const SAVED: &str = include_str!("../data/state-v1.json");
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("state.json");
    assert_eq!(state_file::load(&path), Ok(None));
    fs::write(&path, utf16(SAVED)).unwrap();
    let outcome = state_file::load(&path).unwrap().unwrap();
    assert_eq!(outcome.correction("kitchen").unwrap().delay, 183_250_417);
    assert_eq!(state_file::save(&path, &outcome).unwrap(), None);
    assert_eq!(fs::read_to_string(&path).unwrap(), SAVED);

    for damaged in [
        &SAVED[..200],
        "",
        &SAVED.replace("\"version\": 1", "\"version\": 2"),
        &SAVED.replace("183250417", "-5"),
    ] {
        fs::write(&path, damaged).unwrap();
        assert!(state_file::load(&path).is_err());
        let kept = state_file::save(&path, &outcome).unwrap().unwrap();
        assert_eq!(
            (
                fs::read_to_string(kept).unwrap().as_str(),
                state_file::load(&path)
            ),
            (damaged, Ok(Some(outcome.clone())))
        );
    }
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
        assert!(Distance::parse_list(bad).is_err_and(|why| why.contains("NAME:NAME=METRES")));
    }
}
