//! Today's nodes with those of protocol version 1, on datagrams that were recorded from them.

use gstaudiosync::group::coordinator::{Coordinator, Event, Settings};
use gstaudiosync::group::keeper::{self, Keeper, TimeSource};
use gstaudiosync::group::link::Link;
use gstaudiosync::group::messages::{Message, Orders, Status};
use gstaudiosync::group::wire::{Envelope, Version};
use gstaudiosync::timing::{ClockEstimate, GroupTime, LocalTime};

use crate::support::island::key;

/// Each request, with its answer if it had one.
fn recorded() -> Vec<Vec<Vec<u8>>> {
    let bytes = |hex: &str| {
        let byte = |at: usize| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        (0..hex.len()).step_by(2).map(byte).collect()
    };
    let lines = include_str!("../data/protocol-v1.txt").lines();
    let lines = lines.filter(|line| !line.starts_with('#'));
    lines
        .map(|line| line.split(' ').map(bytes).collect())
        .collect()
}

fn open(datagram: &[u8]) -> Envelope {
    Envelope::open(datagram, &key()).unwrap()
}

/// The speaker's first status with a subscription, and the orders that it got.
fn subscribing() -> (Status, Orders) {
    match [0, 1].map(|n| open(&recorded()[4][n]).message) {
        [Message::Status(status), Message::Orders(orders)] => (status, orders),
        other => panic!("{other:?}"),
    }
}

#[test]
fn every_message_is_read_and_written_as_it_was() {
    let datagrams = recorded().concat();
    for datagram in &datagrams {
        assert_eq!(open(datagram).seal(&key()), *datagram);
    }
    let Message::Roster(roster) = open(&datagrams[datagrams.len() - 2]).message else {
        panic!("no roster");
    };
    let first = &roster.entries[0];
    assert_eq!(first.correction.unwrap().delay.nanos(), 110_029_484);
    assert_eq!(first.nearest.as_ref().unwrap().name, "b");
}

#[test]
fn a_released_speaker_gets_the_very_answers_that_its_own_server_gave() {
    let (status, orders) = subscribing();
    let welcome = open(&recorded()[0][1]).header;
    let settings = Settings {
        live_latency: orders.live_latency,
        ..Settings::default()
    };
    let mut coordinator = Coordinator::new(settings, key(), welcome.sender, None);
    coordinator.offer = orders.offer;
    coordinator.begin(orders.start.unwrap(), welcome.ticket);
    let address = ([127, 0, 0, 1], 1).into();
    let mut now = welcome.ticket;
    // What follows is the calibration, which needs the other speaker.
    for exchange in &recorded()[..6] {
        let answer = open(&exchange[1]);
        now = answer.header.ticket;
        let arrived = match answer.message {
            Message::TimeReply { arrived, .. } => arrived,
            _ => now,
        };
        assert_eq!(
            coordinator
                .receive(&exchange[0], address, arrived, now)
                .as_ref(),
            Some(&exchange[1])
        );
    }
    let subscription = status.profile.subscription.unwrap();
    assert!(coordinator.poll(now).contains(&Event::Subscribed {
        name: status.name,
        address,
        subscription
    }));
}

#[test]
fn a_new_speaker_takes_a_released_servers_offer_and_subscribes_in_its_way() {
    let (status, orders) = subscribing();
    let mut welcome = open(&recorded()[0][1]);
    let link = Link::new(key(), welcome.header.receiver, Version::NEWEST);
    let now = LocalTime::default();
    let clock = ClockEstimate::exact(GroupTime::default());
    let mut keeper = Keeper::new(status.name, link, TimeSource::Own, clock, now);
    keeper.profile.subscription = status.profile.subscription;

    let hello = open(&keeper.poll(now).unwrap());
    let (Version::One, Message::Hello { nonce }) = (hello.version, hello.message) else {
        panic!("a released server cannot read that");
    };
    welcome.message = Message::Welcome { nonce };
    keeper.receive(&welcome.seal(&key()), now);
    let own = open(&keeper.poll(now).unwrap());
    assert_eq!(own.version, Version::One);
    assert!(matches!(own.message, Message::Status(own) if own.profile.info == status.profile.info));

    keeper.receive(&recorded()[4][1], now);
    assert_eq!(orders.offer.unwrap().rate, 48_000);
    let connected = keeper::Event::Connected {
        info: orders.info,
        offer: orders.offer,
        live_latency: orders.live_latency,
    };
    assert!(keeper.take_events().contains(&connected));
}
