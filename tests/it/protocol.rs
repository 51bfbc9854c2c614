//! The group's datagrams.

use ciborium::Value;
use gstaudiosync::calibration::limits::{MAX_DEVICES, MAX_NAME};
use gstaudiosync::calibration::plan::{Kind, MAX_DELAY, Plan, Turn};
use gstaudiosync::calibration::report::{Interval, Report};
use gstaudiosync::group::coordinator;
use gstaudiosync::group::messages::{MAX_INFO, Message, Orders, Part, Profile, SinkHealth, Status};
use gstaudiosync::group::music::{Codec, Offer};
use gstaudiosync::group::wire::{Envelope, Header, Key, Rejection, ReplayWindow, Version};
use gstaudiosync::timing::{GroupTime, Span};
use proptest::prelude::*;

use crate::support::island::{Island, group_of, key, settings};

const TIME: GroupTime = GroupTime::from_nanos(1 << 60);
const HEADER: Header = Header {
    sender: u64::MAX,
    receiver: u64::MAX,
    counter: u64::MAX,
    ticket: TIME,
};

fn largest_status() -> Status {
    let interval = Interval {
        take: 255,
        since_first: Span::from_secs(200),
    };
    Status {
        name: "n".repeat(MAX_NAME),
        profile: Profile {
            notice: Span::SECOND,
            sink: Some(SinkHealth {
                timing_error: Span::from_nanos(i64::MIN),
                ppm: 1.0,
            }),
            info: "i".repeat(MAX_INFO),
            ..Profile::default()
        },
        shared_clock: true,
        round_trip: Span::SECOND,
        clock_uncertainty: Span::SECOND,
        earlier_start: Some(TIME),
        has_outrun: false,
        requests: 1,
        report: Some(Report {
            round: u32::MAX,
            blinks: vec![Some(interval); 2 * MAX_DEVICES],
            own_lag: None,
            own_lead: None,
        }),
        earlier_standing: None,
        findings: None,
    }
}

fn largest_orders() -> Orders {
    let turns = vec![
        Turn {
            speaker: 63,
            delay: MAX_DELAY
        };
        MAX_DEVICES
    ];
    let plan = Plan::new(u32::MAX, Kind::Quick, TIME, turns, 1.0, Span::SECOND);
    Orders {
        start: Some(TIME),
        part: Some(Part { plan, number: 0 }),
        info: "i".repeat(MAX_INFO),
        ..Orders::default()
    }
}

fn in_each_version(message: Message) -> [Envelope; 2] {
    [Version::One, Version::Two].map(|version| Envelope {
        version,
        header: HEADER,
        message: message.clone(),
    })
}

fn largest_messages() -> Vec<Envelope> {
    let messages = [
        Message::Status(largest_status()),
        Message::Orders(largest_orders()),
    ];
    messages.map(in_each_version).concat()
}

fn hello(sender: u64) -> Envelope {
    let ticket = GroupTime::from_nanos(-1);
    Envelope {
        version: Version::One,
        header: Header {
            sender,
            receiver: 0,
            counter: 1,
            ticket,
        },
        message: Message::Hello { nonce: 7 },
    }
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
fn each_version_looks_like_this() {
    let mut sealed = hello(300).seal(&key());
    assert_eq!(
        sealed[..sealed.len() - 16],
        *b"ALH\x01\xac\x02\x00\x01\x01\x00\x07"
    );
    let named = Envelope {
        version: Version::Two,
        ..hello(300)
    }
    .seal(&key());
    assert_eq!(
        named[..named.len() - 16],
        *b"ALH\x02\xac\x02\x00\x01\x01\xa1\x65Hello\xa1\x65nonce\x07"
    );
    sealed[3] = 3;
    assert_eq!(
        Envelope::open(&sealed, &key()),
        Err(Rejection::OtherVersion(3))
    );
}

#[test]
fn a_later_release_can_add_fields_and_codecs() {
    fn grow(value: &mut Value) {
        match value {
            Value::Text(text) if text == "opus" => *text = "telepathy".to_owned(),
            Value::Map(fields) => {
                fields.iter_mut().for_each(|(_, value)| grow(value));
                // A map of one is a variant.
                if fields.len() > 1 {
                    fields.insert(
                        0,
                        (
                            "colours".into(),
                            Value::Array(vec![1.5.into(), "red".into()]),
                        ),
                    );
                }
            }
            _ => {}
        }
    }
    let orders = |codec| {
        let offer = Some(Offer {
            session: 1,
            codec,
            rate: 48_000,
            zero: TIME,
            patience: 600,
        });
        Message::Orders(Orders {
            offer,
            ..largest_orders()
        })
    };
    let mut message = Value::serialized(&orders(Codec::Opus)).unwrap();
    grow(&mut message);
    let mut bytes = postcard::to_extend(&HEADER, b"ALH\x02".to_vec()).unwrap();
    ciborium::into_writer(&message, &mut bytes).unwrap();
    let opened = Envelope::open(&key().sign(bytes), &key()).unwrap();
    assert_eq!(opened.message, orders(Codec::Unknown));
}

#[test]
fn a_message_past_any_limit_is_refused() {
    const FAR: GroupTime = GroupTime::from_nanos(i64::MAX);
    const LONG: Span = Span::from_secs(3601);
    let statuses: [fn(&mut Status); 8] = [
        |status| status.name.push('n'),
        |status| status.name = "a\nb".to_owned(),
        |status| status.profile.info.push('i'),
        |status| status.profile.notice = -Span::SECOND,
        |status| status.round_trip = LONG,
        |status| status.clock_uncertainty = LONG,
        |status| status.earlier_start = Some(FAR),
        |status| status.report.as_mut().unwrap().blinks.push(None),
    ];
    let orders: [fn(&mut Orders); 6] = [
        |orders| orders.start = Some(FAR),
        |orders| orders.live_latency = LONG,
        |orders| orders.info.push('i'),
        |orders| orders.part.as_mut().unwrap().plan.level = f32::NAN,
        |orders| orders.part.as_mut().unwrap().plan.end = TIME + LONG,
        |orders| orders.part.as_mut().unwrap().plan.speakers[0].delay = LONG,
    ];
    let statuses = statuses.map(|spoil| {
        let mut status = largest_status();
        spoil(&mut status);
        Message::Status(status)
    });
    let orders = orders.map(|spoil| {
        let mut orders = largest_orders();
        spoil(&mut orders);
        Message::Orders(orders)
    });
    let reply = Message::TimeReply {
        number: 1,
        arrived: TIME,
        answered: FAR,
        earlier: None,
    };
    for envelope in statuses
        .into_iter()
        .chain(orders)
        .chain([reply])
        .flat_map(in_each_version)
    {
        let opened = Envelope::open(&envelope.seal(&key()), &key());
        assert_eq!(opened, Err(Rejection::Malformed), "{envelope:?}");
    }
}

#[test]
fn a_replay_from_before_a_restart_does_not_hold_the_music_back() {
    let mut island = Island::with_settings(settings(0), group_of(1, 1));
    island.wiretap = Some(Vec::new());
    island.run(2.0);
    let recorded = island.wiretap.take().unwrap();
    island.nodes[0].alive = false;
    island.run(1.0);
    island.start_coordinator(settings(0), None);
    for (_, node, bytes) in recorded
        .iter()
        .filter(|(to_coordinator, ..)| *to_coordinator)
    {
        island.deliver(*node, bytes);
    }
    island.add(group_of(2, 1).remove(1));
    island.run(1.0);
    assert!(island.nodes[1].keeper.orders().unwrap().start.is_some());
}

proptest! {
    #![proptest_config(crate::support::seeded(2000))]

    #[test]
    fn whatever_decodes_encodes_again(
        which in 0..4usize,
        edits in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 0..4),
        noise in prop::collection::vec(any::<u8>(), 0..40),
    ) {
        let original = &largest_messages()[which];
        let sealed = original.seal(&key());
        let mut body = sealed[4..sealed.len() - 16].to_vec();
        edits.into_iter().for_each(|(index, byte)| *index.get_mut(&mut body) = byte);
        for envelope in [body, noise].iter().filter_map(|bytes| Envelope::decode(original.version, bytes)) {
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
        forged.header.counter += 100_000;
        let node = &mut island.nodes[0];
        let now = node.truth.local(island.now);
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
    let mut island = Island::with_settings(settings(0), group_of(MAX_DEVICES + 2, 1));
    island.run(4.0);
    assert_eq!(
        island
            .nodes
            .iter()
            .filter(|node| node.keeper.orders().is_none())
            .count(),
        1
    );
    assert!(
        (10..=20).contains(
            &(0..1000)
                .filter_map(|_| island.deliver(0, &hello(1).seal(&key())))
                .count()
        )
    );
    let from_many = (2..1000).map(|sender| hello(sender).seal(&key()));
    assert_eq!(
        from_many
            .filter_map(|hello| island.deliver(0, &hello))
            .count(),
        390
    );
    assert_eq!(
        (0..10)
            .filter_map(|_| island.deliver(0, &hello(1).seal(&Key::default())))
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
