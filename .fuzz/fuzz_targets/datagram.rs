//! Any bytes as a datagram, and as the message of a node that has the key.
//!
//!     cargo fuzz run --fuzz-dir .fuzz --sanitizer none datagram

#![no_main]

use gstaudiosync::group::{SECOND};
use gstaudiosync::group::coordinator::{Coordinator, Settings};
use gstaudiosync::group::messages::{Message};
use gstaudiosync::calibration::watcher::{Aim};
use gstaudiosync::group::wire::{Envelope, Key};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let key = Key::default();
    assert!(Envelope::open(bytes, &key).is_err(), "the fuzzer cannot sign");
    let Some(envelope) = Envelope::decode(bytes) else {
        return;
    };
    if let Message::Orders(orders) = &envelope.message {
        orders.plan.iter().for_each(|(plan, _)| Aim::default().follow(plan));
    }
    let mut coordinator = Coordinator::new(Settings { group_size: 1, ..Settings::default() }, key.clone(), envelope.receiver, None);
    let now = envelope.ticket;
    if let Some(answer) = coordinator.receive(&envelope.seal(&key), ([127, 0, 0, 1], 1).into(), now, now) {
        Envelope::open(&answer, &key).expect("an answer is well-formed");
    }
    coordinator.poll(now + SECOND);
});
