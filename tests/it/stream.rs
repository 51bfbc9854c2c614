//! The sender and the receiver, over a relay that loses packets.
//!
//! Lost packets are asked for as long as a test waits, so no stall of the machine can fail one.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use gstaudiosync::group::music::{Codec, Flow, Offer, Subscription};
use gstaudiosync::group::wire::Key;
use gstaudiosync::node::socket::Socket;
use gstaudiosync::playout::Chunk;
use gstaudiosync::stream::{Listener, Receiver, Sender};
use gstaudiosync::system::monotonic;
use gstaudiosync::timing::Span;

use crate::support::island::key;
use crate::support::relay::Relay;
use crate::support::{PATIENCE, init, wait_until};

const RATE: u32 = 44_100;
const PERIOD: i64 = 882;

#[derive(Default)]
struct Ear {
    shares: bool,
    /// The frame that is being sent.
    frame: Mutex<i64>,
    /// Each frame of sound, by its number.
    heard: Mutex<Vec<(i64, f64)>>,
}

impl Listener for Ear {
    fn now(&self) -> Option<Span> {
        Some(Span::of_frames(*self.frame.lock().unwrap(), RATE))
    }

    fn flow(&self) -> Option<Flow> {
        self.shares.then(Flow::default)
    }

    fn deliver(&self, audio: Chunk) {
        let first = Span::from_nanos(audio.stamp.unwrap().time).frames(RATE);
        let frames = (first..).zip(audio.samples.into_iter().step_by(2));
        (self.heard.lock().unwrap()).extend(frames.filter(|&(_, sample)| sample != 0.0));
    }
}

#[derive(Default)]
struct Traffic {
    /// One in so many is lost each way, requests and retransmissions too.
    loses: Option<usize>,
    counts: [usize; 2],
    bytes: usize,
}

struct Line {
    sender: Sender,
    receiver: Receiver,
    ear: Arc<Ear>,
    traffic: Arc<Mutex<Traffic>>,
    sent: Vec<(i64, f64)>,
    _relay: Relay,
}

impl Line {
    fn new(key: Option<Key>, shares: bool) -> Self {
        init();
        let offer = Offer {
            session: u64::MAX,
            codec: Codec::Lossless,
            rate: RATE,
            zero: monotonic::group_time(monotonic::now()),
            patience: PATIENCE.mseconds() as u32,
        };
        let socket = Socket::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let traffic: Arc<Mutex<Traffic>> = Arc::default();
        let counted = traffic.clone();
        let fate = move |to_server: bool, packet: &[u8]| {
            let traffic = &mut *counted.lock().unwrap();
            let count = &mut traffic.counts[usize::from(to_server)];
            *count += 1;
            traffic.bytes += packet.len();
            (traffic
                .loses
                .is_none_or(|one_in| !count.is_multiple_of(one_in)))
            .then_some(Duration::ZERO)
        };
        let relay = Relay::new(socket.address, Arc::new(Mutex::new(fate)));
        let period = Span::of_frames(PERIOD, RATE);
        let sender = Sender::start(period, socket, key.clone()).unwrap();
        sender.open(offer).unwrap();
        let ear = Arc::new(Ear {
            shares,
            ..Ear::default()
        });
        let receiver = Receiver::start(&offer, relay.front, key.as_ref(), ear.clone()).unwrap();
        relay.expect(([127, 0, 0, 1], receiver.subscription.rtp_port).into());
        let subscription = Subscription {
            rtp_port: relay.back.port(),
            rtcp_port: relay.back.port(),
            ..receiver.subscription
        };
        assert!(sender.add("hall", relay.back.ip(), &subscription).unwrap());
        assert!(!sender.add("hall", relay.back.ip(), &subscription).unwrap());
        Self {
            sender,
            receiver,
            ear,
            traffic,
            sent: Vec::new(),
            _relay: relay,
        }
    }

    /// Sends a period of sound with so many bits, or of silence. Returns whether the stream flows.
    fn send(&mut self, bits: Option<u32>) -> bool {
        let first = *self.ear.frame.lock().unwrap();
        let sample = |frame: i64| {
            bits.map_or(0.0, |bits| {
                (frame % 8191 + 1) as f64 / f64::from(1 << (bits - 1))
            })
        };
        let frames = first..first + PERIOD;
        self.sent.extend(
            frames
                .clone()
                .map(|n| (n, sample(n)))
                .filter(|_| bits.is_some()),
        );
        *self.ear.frame.lock().unwrap() = frames.end;
        let samples = Vec::from_iter(frames.flat_map(|frame| [sample(frame); 2]));
        self.sender
            .send(self.receiver.subscription.session, first, &samples)
            .unwrap()
            .is_sending
    }

    fn play(&mut self, periods: usize, bits: u32) {
        for _ in 0..periods {
            self.send(Some(bits));
            std::thread::sleep(Span::of_frames(PERIOD, RATE).to_duration());
        }
    }

    #[track_caller]
    fn assert_all_comes(&mut self) {
        let mut rounds = 0;
        wait_until("all has come", || {
            // A packet is missed only once a later one has come.
            rounds += 1;
            if rounds % 10 == 1 {
                self.send(None);
            }
            self.ear.heard.lock().unwrap().len() >= self.sent.len()
        });
        assert!(*self.ear.heard.lock().unwrap() == self.sent);
    }
}

#[test]
fn lost_packets_are_sent_again_until_every_sample_has_come() {
    for (key, shares) in [(None, true), (Some(key()), true), (Some(key()), false)] {
        let mut line = Line::new(key, shares);
        line.traffic.lock().unwrap().loses = Some(7);
        line.play(25, 16);
        line.play(25, 24);
        line.assert_all_comes();
        let reception = line.receiver.reception(Span::ZERO).unwrap();
        assert!(
            reception.resent > 20 && reception.lost == 0,
            "{reception:?}"
        );
    }
}

#[test]
fn all_that_an_outage_has_lost_is_sent_again() {
    let mut line = Line::new(Some(key()), true);
    line.play(5, 16);
    line.assert_all_comes();
    line.traffic.lock().unwrap().loses = Some(1);
    line.play(150, 16);
    line.traffic.lock().unwrap().loses = None;
    line.assert_all_comes();
}

#[test]
fn an_outage_loses_nothing_of_a_sound_that_begins_in_it() {
    let mut line = Line::new(Some(key()), true);
    for silence in [1, 3600] {
        *line.ear.frame.lock().unwrap() += silence * i64::from(RATE);
        std::thread::sleep(Duration::from_secs(1));
        line.traffic.lock().unwrap().loses = Some(1);
        line.play(50, 16);
        line.traffic.lock().unwrap().loses = None;
        line.assert_all_comes();
    }
    assert_eq!(line.receiver.reception(Span::ZERO).unwrap().lost, 0);
}

#[test]
fn sixteen_bits_travel_as_sixteen_except_to_a_released_speaker() {
    for (shares, bytes_a_frame) in [(true, 4), (false, 6)] {
        let mut line = Line::new(None, shares);
        line.play(30, 16);
        line.assert_all_comes();
        let frames = *line.ear.frame.lock().unwrap() as f64;
        let measured = line.traffic.lock().unwrap().bytes as f64 / frames;
        assert_eq!(measured.round() as i32, bytes_a_frame);
    }
}

#[test]
fn music_after_a_day_of_silence_is_on_time_and_the_silence_is_not_sent() {
    let mut line = Line::new(Some(key()), true);
    assert!(!line.send(None));
    for hours in [13, 15, 27] {
        line.play(5, 16);
        line.assert_all_comes();
        *line.ear.frame.lock().unwrap() += hours * 3600 * i64::from(RATE);
        assert!(!line.send(None));
    }
    line.play(5, 16);
    line.assert_all_comes();
}
