//! Any bytes as a datagram, and as the message of a node that has the key.
//!
//!     cargo fuzz run --fuzz-dir .fuzz --sanitizer none datagram

#![no_main]

use gstaudiosync::calibration::watcher::Aim;
use gstaudiosync::group::coordinator::{Coordinator, Settings};
use gstaudiosync::group::messages::Message;
use gstaudiosync::group::wire::{Envelope, Key, Version};
use gstaudiosync::timing::Span;

fn receive(envelope: Envelope) {
    let key = Key::default();
    if let Message::Orders(orders) = &envelope.message {
        orders.part.iter().for_each(|part| Aim::default().follow(&part.plan, part.number));
    }
    let settings = Settings { group_size: 1, ..Settings::default() };
    let mut coordinator = Coordinator::new(settings, key.clone(), envelope.header.receiver, None);
    let now = envelope.header.ticket;
    if let Some(answer) = coordinator.receive(&envelope.seal(&key), ([127, 0, 0, 1], 1).into(), now, now) {
        Envelope::open(&answer, &key).expect("an answer is well-formed");
    }
    coordinator.poll(now + Span::SECOND);
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    assert!(Envelope::open(bytes, &Key::default()).is_err(), "the fuzzer cannot sign");
    let versions = [Version::One, Version::Two].into_iter();
    versions.filter_map(|version| Envelope::decode(version, bytes)).for_each(receive);
});
