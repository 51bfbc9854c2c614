//! The way to one speaker, with the packets that it may still ask for.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::nack;
use super::pads::{self, Inlet};
use super::rtp::{self, CHANNELS, Error, Kind, PACKET_SIZE};
use super::srtp::{Author, Entrance, Exit, Secret};
use crate::group::music::{Offer, Subscription};
use crate::group::wire::Key;
use crate::node::socket::Socket;
use crate::system::pipeline::{self, Running};

/// The packets of a burst, as they are kept and as they go to every speaker that shares them.
pub struct Burst {
    clear: gst::BufferList,
    sealed: Vec<gst::MappedBuffer<gst::buffer::Readable>>,
}

impl Burst {
    pub fn new(packets: Vec<gst::Buffer>, exit: Option<&Exit>) -> Self {
        let clear = packets.iter().cloned().collect();
        let sealed = exit.map_or(Vec::new(), |exit| exit.seal(packets));
        let map = |packet: gst::Buffer| packet.into_mapped_buffer_readable().ok();
        let sealed = sealed.into_iter().filter_map(map).collect();
        Self { clear, sealed }
    }
}

/// How many packets to keep: more than there can be in the time for which they are asked for.
fn packets_to_keep(offer: &Offer) -> u32 {
    const BURSTS_A_SECOND: u64 = 100;
    let full = u64::from(offer.rate) * 3 * CHANNELS as u64 / PACKET_SIZE as u64;
    let millis = u64::from(offer.patience) + 500;
    ((full + BURSTS_A_SECOND) * millis / 1000).min(i16::MAX as u64) as u32
}

pub struct Outlet {
    /// First, so that it stops before its pads go.
    running: Running,
    pub session: u64,
    /// Whether it takes the shared stream. Otherwise it has one of its own.
    pub shares: bool,
    /// Where its requests come from.
    pub reporter: SocketAddr,
    listener: SocketAddr,
    socket: Arc<Socket>,
    music: u32,
    caps: gst::Caps,
    store: Inlet,
    /// Takes what the store sends, and hands it the requests.
    drain: gst::Pad,
    exit: Arc<Mutex<Exit>>,
    requests: Mutex<Entrance>,
    request_key: Option<gst::Buffer>,
}

impl Outlet {
    pub fn start(
        offer: &Offer,
        host: IpAddr,
        subscription: &Subscription,
        key: Option<&Key>,
        socket: Arc<Socket>,
    ) -> Result<Self, Error> {
        let store = rtp::retransmitter("rtprtxsend")?;
        store.set_property("max-size-packets", packets_to_keep(offer));
        let pipeline = gst::Pipeline::new();
        pipeline.add(&store)?;
        let source = pads::of(&store, "src")?;
        // Packets pass it in lists, and are sent from here. What it sends again comes singly.
        source.add_probe(gst::PadProbeType::BUFFER_LIST, |_, _| {
            gst::PadProbeReturn::Drop
        });

        let listener = SocketAddr::new(host, subscription.rtp_port);
        let exit = Exit::new(Author::Server(subscription).key(key), Kind::Rtp)?;
        let exit = Arc::new(Mutex::new(exit));
        let (own_exit, own_socket) = (exit.clone(), socket.clone());
        let resend = move |packet: gst::Buffer| {
            let burst = Burst::new(vec![packet], Some(&own_exit.lock().unwrap()));
            transmit(&burst, &own_socket, listener);
        };
        let music = rtp::music_ssrc(offer);
        let mut caps = rtp::music_caps(offer);
        caps.make_mut().set("ssrc", music);
        Ok(Self {
            store: Inlet::new(&pads::of(&store, "sink")?)?,
            drain: pads::drain(&source, resend)?,
            running: Running::start(&pipeline),
            session: offer.session,
            shares: subscription.shares,
            reporter: SocketAddr::new(host, subscription.rtcp_port),
            listener,
            socket,
            music,
            caps,
            exit,
            requests: Mutex::new(Entrance::new(Kind::Rtcp, key.is_some())?),
            request_key: Author::Speaker(subscription).key(key),
        })
    }

    pub fn send(&self, burst: &Burst) {
        self.store.push_list(burst.clear.clone(), &self.caps);
        if self.shares {
            return transmit(burst, &self.socket, self.listener);
        }
        let packets = burst.clear.iter_owned().collect();
        let own = Burst::new(packets, Some(&self.exit.lock().unwrap()));
        transmit(&own, &self.socket, self.listener);
    }

    pub fn take_request(&self, packet: Vec<u8>) {
        let secret = |_, _: &[u8]| {
            let key = self.request_key.clone()?;
            Some(Secret { key, rollovers: 0 })
        };
        let request = self.requests.lock().unwrap().admit(packet, secret);
        let request = request.and_then(|own| own.into_mapped_buffer_readable().ok());
        for number in request.map_or(Vec::new(), |request| nack::read(&request)) {
            self.drain.push_event(nack::event(number, self.music));
        }
    }

    pub fn check(&self) -> Result<(), pipeline::Error> {
        self.running.check()?;
        self.exit.lock().unwrap().check()
    }
}

fn transmit(burst: &Burst, socket: &Socket, to: SocketAddr) {
    let datagrams = Vec::from_iter(burst.sealed.iter().map(|packet| packet.as_slice()));
    socket.send_burst(&datagrams, to);
}
