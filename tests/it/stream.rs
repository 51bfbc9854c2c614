//! The sender and the receiver, over a relay that loses packets.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use gstaudiosync::group::music::{Codec, Offer, Subscription};
use gstaudiosync::node::socket::Socket;
use gstaudiosync::stream::{Receiver, Sender};
use gstaudiosync::system::monotonic;
use gstaudiosync::timing::Span;

use crate::support::island::key;
use crate::support::relay::Relay;
use crate::support::{PATIENCE, init, wait_until};

const RATE: u32 = 44_100;
const PERIOD: i64 = 882;

/// Lost packets are asked for as long as the test waits, so no stall of the machine can fail it.
#[test]
fn lost_packets_are_sent_again_until_every_sample_has_come() {
    const WANTED: usize = 2 * 50 * PERIOD as usize;
    init();
    for key in [None, Some(key())] {
        let start = monotonic::now();
        let offer = Offer {
            session: 1,
            codec: Codec::Lossless,
            rate: RATE,
            zero: monotonic::system_clock().at(start).same_by(),
            patience: PATIENCE.mseconds() as u32,
        };
        let socket = Socket::bind(([127, 0, 0, 1], 0).into()).unwrap();
        // One in seven is lost each way, requests and retransmissions too.
        let counts = Arc::new(Mutex::new([0; 2]));
        let counted = counts.clone();
        let relay = Relay::new(
            socket.address,
            Arc::new(Mutex::new(move |to_server: bool, _: &[u8]| {
                let count = &mut counted.lock().unwrap()[usize::from(to_server)];
                *count += 1;
                (*count % 7 != 0).then_some(Duration::ZERO)
            })),
        );
        let sender = Sender::start(offer, socket, key.clone()).unwrap();
        let heard = Arc::new(Mutex::new(Vec::<f32>::new()));
        let taken = heard.clone();
        let deliver = move |buffer: gst::Buffer| {
            let mut taken = taken.lock().unwrap();
            let frame = Span::from_nanos(buffer.pts().unwrap().nseconds() as i64).frames(RATE);
            taken.resize(2 * frame as usize, f32::NAN);
            taken.extend(
                buffer
                    .map_readable()
                    .unwrap()
                    .as_chunks()
                    .0
                    .iter()
                    .map(|bytes| f32::from_ne_bytes(*bytes)),
            );
        };
        let now = move || Some(monotonic::now() - start);
        let receiver = Receiver::start(&offer, relay.front, key.as_ref(), now, deliver).unwrap();
        relay.expect(([127, 0, 0, 1], receiver.subscription.rtp_port).into());
        let port = relay.back.port();
        let subscription = Subscription {
            rtp_port: port,
            rtcp_port: port,
            ..receiver.subscription
        };
        assert!(sender.add("hall", relay.back.ip(), &subscription).unwrap());
        assert!(!sender.add("hall", relay.back.ip(), &subscription).unwrap());

        let sample = |index: i64| (index % 8191 - 4000) as f64 / f64::from(1 << 23);
        let mut frame = 0;
        wait_until("a second of audio has come", || {
            if monotonic::now() - start > Span::of_frames(frame, RATE) {
                sender.send(
                    frame,
                    &Vec::from_iter((2 * frame..2 * (frame + PERIOD)).map(sample)),
                );
                frame += PERIOD;
            }
            heard.lock().unwrap().len() >= WANTED
        });
        let heard = heard.lock().unwrap()[..WANTED].to_vec();
        let wrong = (0..)
            .zip(heard)
            .find(|&(index, own)| f64::from(own) != sample(index));
        assert_eq!(wrong, None);
        assert!(counts.lock().unwrap()[0] > 7 * 30);
    }
}
