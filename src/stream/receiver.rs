//! A speaker's end: takes the RTP stream, asks for what is lost, and stamps each frame with its time.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::anchor::Anchors;
use super::nack::{self, Restraint};
use super::pads::{self, Inlet};
use super::rtp::{self, CHANNELS, Encoding, Error, Kind};
use super::srtp::{self, Author, Cipher, Entrance, Exit, Secret};
use super::tally::Tally;
use super::unpacker::{self, Unpacker};
use crate::group::music::{Codec, Flow, Offer, RATES, Reception, Subscription};
use crate::group::wire::Key;
use crate::node::socket::{self, Socket};
use crate::node::{self, key_file};
use crate::playout::Chunk;
use crate::system::monotonic;
use crate::system::pipeline::{Running, make};
use crate::system::worker::Worker;
use crate::timing::{LocalTime, Span};

/// Milliseconds from one request for a packet to the next, unless the stream's patience is short.
const RETRY: u32 = 40;
const RECEIVE_BUFFER: usize = 1 << 20;
/// How long its thread waits at a time.
const IDLE: Span = Span::from_secs(60);

/// The speaker that a receiver works for.
pub trait Listener: Send + Sync + 'static {
    /// The time since frame zero was sent, roughly.
    fn now(&self) -> Option<Span>;
    /// `None` if there is no shared stream.
    fn flow(&self) -> Option<Flow>;
    /// Its timestamp counts from frame zero.
    fn deliver(&self, audio: Chunk);
}

#[derive(Default)]
struct Results {
    tally: Tally,
    failure: Option<Error>,
}

pub struct Receiver {
    running: Running,
    pub subscription: Subscription,
    results: Arc<Mutex<Results>>,
    socket: Arc<Socket>,
    thread: Worker,
    _ordered: gst::Pad,
}

impl Receiver {
    /// What it delivers of `offer`.
    pub fn format(offer: &Offer) -> Result<gst_audio::AudioInfo, Error> {
        if offer.codec == Codec::Unknown || !RATES.contains(&offer.rate) {
            return Err(Error::UnknownFormat);
        }
        let format = gst_audio::AUDIO_FORMAT_F32;
        Ok(gst_audio::AudioInfo::builder(format, offer.rate, CHANNELS as u32).build()?)
    }

    /// `server` is where requests go.
    pub fn start(
        offer: &Offer,
        server: SocketAddr,
        key: Option<&Key>,
        listener: Arc<dyn Listener>,
    ) -> Result<Self, Error> {
        let socket = Arc::new(Socket::bind(socket::local_for(server))?);
        socket.reserve(RECEIVE_BUFFER);
        let can_share = key.is_none() || Cipher::best() == Cipher::Galois;
        let flow = listener.flow().filter(|_| can_share);
        let subscription = Subscription {
            session: offer.session,
            nonce: key_file::random_id()?,
            rtp_port: socket.address.port(),
            rtcp_port: socket.address.port(),
            shares: flow.is_some(),
        };
        let pipeline = gst::Pipeline::new();
        let [input, output] = add_reordering(&pipeline, offer)?;
        let inlet = Inlet::new(&input)?;
        inlet.on_event(asker(&subscription, key, socket.clone(), server)?);
        let results = Arc::default();
        // Held while a burst goes into the jitter buffer, whose thread would otherwise wake for each packet.
        let turn: Arc<Mutex<()>> = Arc::default();
        let receiver = Self {
            _ordered: pads::drain(&output, player(offer, listener.clone(), &results, &turn))?,
            running: Running::start(&pipeline),
            subscription,
            results,
            socket: socket.clone(),
            thread: Worker::default(),
        };

        let mut entrance = Entrance::new(Kind::Rtp, key.is_some())?;
        let secret_of = secrets(offer, &subscription, key, listener);
        let caps = rtp::music_caps(offer);
        let mut anchors = Anchors::new(*offer, flow);
        let take_packets = move || {
            let packets = socket.receive_all(IDLE);
            let opened =
                Vec::from_iter(packets.filter_map(|own| entrance.admit(own.bytes, &secret_of)));
            let running_time = pipeline.current_running_time().unwrap_or_default();
            let arrived = Span::from_nanos(running_time.nseconds() as i64);
            let push = |mut packet: gst::Buffer, arrived: Span| {
                let time = gst::ClockTime::from_nseconds(arrived.nanos() as u64);
                packet.make_mut().set_pts(time);
                packet.make_mut().set_dts(time);
                inlet.push(packet, &caps);
            };
            let _turn = turn.lock();
            for packet in opened {
                let bytes = packet.map_readable().ok();
                if let Some(anchor) = bytes.and_then(|own| anchors.before(&own, arrived)) {
                    push(gst::Buffer::from_mut_slice(anchor.packet), anchor.arrived);
                }
                push(packet, arrived);
            }
            Some(Span::ZERO)
        };
        (receiver.thread.start("lighthouse-rtp", take_packets))
            .map_err(node::error::Error::NoThread)?;
        Ok(receiver)
    }

    pub fn check(&self) -> Result<(), Error> {
        self.running.check()?;
        self.results
            .lock()
            .unwrap()
            .failure
            .take()
            .map_or(Ok(()), Err)
    }

    pub fn last_packet(&self) -> Option<LocalTime> {
        self.results.lock().unwrap().tally.last_packet
    }

    /// For a speaker that needs each packet `deadline` after its time.
    pub fn reception(&self, deadline: Span) -> Option<Reception> {
        self.results.lock().unwrap().tally.reception(deadline)
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.thread.stop_by(|| self.socket.stop_receiving());
    }
}

/// Returns the pad that takes packets, and the one from which they come in order.
fn add_reordering(pipeline: &gst::Pipeline, offer: &Offer) -> Result<[gst::Pad; 2], Error> {
    let restorer = rtp::retransmitter("rtprtxreceive")?;
    let reorderer = make("rtpjitterbuffer")?;
    reorderer.set_property("latency", offer.patience);
    reorderer.set_property("do-retransmission", true);
    reorderer.set_property("rtx-next-seqnum", false);
    reorderer.set_property(
        "rtx-retry-timeout",
        RETRY.min(offer.patience / 4).max(1) as i32,
    );
    reorderer.set_property("faststart-min-packets", 2u32);
    let offer = *offer;
    reorderer.connect("request-pt-map", false, move |values| {
        let mut caps = rtp::music_caps(&offer);
        (caps.make_mut()).set("payload", values[1].get::<u32>().unwrap_or_default() as i32);
        Some(caps.into())
    });
    // It names the stream in each request for a lost packet.
    let sorter = make("rtpssrcdemux")?;
    let input = pads::of(&reorderer, "sink")?;
    sorter.connect("new-ssrc-pad", false, move |values| {
        let _ = values[2].get::<gst::Pad>().map(|pad| pad.link(&input));
        None
    });
    pipeline.add_many([&restorer, &sorter, &reorderer])?;
    restorer.link_pads(None, &sorter, Some("sink"))?;
    Ok([pads::of(&restorer, "sink")?, pads::of(&reorderer, "src")?])
}

/// Gives the secret of a new sender, from its first packet.
fn secrets(
    offer: &Offer,
    subscription: &Subscription,
    key: Option<&Key>,
    listener: Arc<dyn Listener>,
) -> impl Fn(u32, &[u8]) -> Option<Secret> + use<> {
    let shared = subscription.shares.then(|| rtp::music_ssrc(offer));
    let shared_key = Author::Music(offer.session).key(key);
    let own_key = Author::Server(subscription).key(key);
    move |ssrc, packet| {
        if Some(ssrc) != shared {
            return own_key.clone().map(|key| Secret { key, rollovers: 0 });
        }
        Some(Secret {
            key: shared_key.clone()?,
            rollovers: srtp::rollovers(rtp::sequence_number(packet)?, listener.flow()?.packets),
        })
    }
}

/// Sends the jitter buffer's requests to the `server`.
fn asker(
    subscription: &Subscription,
    key: Option<&Key>,
    socket: Arc<Socket>,
    server: SocketAddr,
) -> Result<impl Fn(&gst::Event) -> bool + use<>, Error> {
    let exit = Exit::new(Author::Speaker(subscription).key(key), Kind::Rtcp)?;
    let own = subscription.nonce as u32;
    let restraint = Mutex::new(Restraint::default());
    Ok(move |event: &gst::Event| {
        let Some((number, music)) = nack::requested(event) else {
            return false;
        };
        if restraint.lock().unwrap().allows(monotonic::now()) {
            let request = gst::Buffer::from_mut_slice(nack::write(own, music, number));
            for sealed in exit.seal(vec![request]) {
                let _ = (sealed.map_readable()).map(|bytes| socket.send(&bytes, server));
            }
        }
        true
    })
}

/// Takes the packets in their order, and gives the listener their audio.
fn player(
    offer: &Offer,
    listener: Arc<dyn Listener>,
    results: &Arc<Mutex<Results>>,
    turn: &Arc<Mutex<()>>,
) -> impl Fn(gst::Buffer) + use<> {
    let offer = *offer;
    let results = results.clone();
    let unpacker = Mutex::new(Unpacker::new(offer.rate));
    let turn = turn.clone();
    let play = move |packet: gst::Buffer| {
        drop(turn.lock());
        let now = listener.now()?;
        let header = packet.map_readable().ok()?;
        let encoding = Encoding::of(&header, offer.codec)?;
        let number = rtp::sequence_number(&header)?;
        let time = unpacker::time_of(rtp::timestamp(&header)?, now, offer.rate)?;
        drop(header);
        let is_resent = rtp::is_resent(&packet);
        (results.lock().unwrap().tally).note(number, is_resent, now - time, monotonic::now());
        match unpacker.lock().unwrap().unpack(packet, encoding, time) {
            Ok(chunks) => chunks.into_iter().for_each(|own| listener.deliver(own)),
            Err(why) => results.lock().unwrap().failure = Some(why),
        }
        Some(())
    };
    move |packet| play(packet).unwrap_or_default()
}
