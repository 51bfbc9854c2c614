//! The coordinator's end: packs and encrypts each stream once, and hands it to its speakers' outlets.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};

use super::outlet::{Burst, Outlet};
use super::packer::Packer;
use super::rtp::{CHANNELS, Encoding, Error, Kind};
use super::served::Served;
use super::srtp::{Author, Cipher, Exit};
use super::thrift::Thrift;
use crate::group::music::{Flow, Offer, Subscription};
use crate::group::wire::Key;
use crate::node;
use crate::node::socket::Socket;
use crate::system::pipeline;
use crate::system::worker::Worker;
use crate::timing::Span;

/// How long the thread for requests waits at a time.
const IDLE: Span = Span::from_secs(60);
/// While it sends, a [`Flow`] counts packets in steps of this many, so that it seldom changes.
const PACKET_STEP: u64 = 1 << 13;

type Outlets = Arc<Mutex<BTreeMap<String, Arc<Outlet>>>>;

struct Packers {
    offer: Offer,
    thrift: Thrift,
    shared: Packer,
    exit: Exit,
    /// For speakers of protocol version 1, which know no L16 and take silence for a fault.
    unbroken: Packer,
}

pub struct Sender {
    period: Span,
    key: Option<Key>,
    /// Until it stops.
    socket: Mutex<Option<Arc<Socket>>>,
    /// By their sessions.
    streams: Mutex<BTreeMap<u64, Packers>>,
    outlets: Outlets,
    served: Mutex<Served>,
    requests: Worker,
}

fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

impl Sender {
    /// Sends from `socket`, and takes the speakers' requests there. Audio comes in whole `period`s.
    pub fn start(period: Span, socket: Socket, key: Option<Key>) -> Result<Self, Error> {
        let socket = Arc::new(socket);
        let sender = Self {
            period,
            key,
            socket: Mutex::new(Some(socket.clone())),
            streams: Mutex::default(),
            outlets: Outlets::default(),
            served: Mutex::default(),
            requests: Worker::default(),
        };
        sender
            .take_requests(socket)
            .map_err(node::error::Error::NoThread)?;
        Ok(sender)
    }

    /// Adds a stream that speakers can subscribe to.
    pub fn open(&self, offer: Offer) -> Result<(), Error> {
        let music_key = Author::Music(offer.session).key(self.key.as_ref());
        let cipher = music_key
            .as_ref()
            .map_or(Cipher::Counter, |_| Cipher::best());
        let packers = Packers {
            offer,
            thrift: Thrift::new(offer),
            shared: Packer::new(offer, self.period),
            exit: Exit::with(music_key, Kind::Rtp, cipher)?,
            unbroken: Packer::new(offer, self.period),
        };
        self.streams.lock().unwrap().insert(offer.session, packers);
        Ok(())
    }

    pub fn close(&self, session: u64) {
        let _closed = self.streams.lock().unwrap().remove(&session);
        let is_its = |_: &String, outlet: &mut Arc<Outlet>| outlet.session == session;
        let _removed = Vec::from_iter(self.outlets.lock().unwrap().extract_if(.., is_its));
    }

    fn take_requests(&self, socket: Arc<Socket>) -> std::io::Result<()> {
        let outlets = self.outlets.clone();
        self.requests.start("lighthouse-rtcp", move || {
            for request in socket.receive_all(IDLE) {
                let is_its =
                    |outlet: &&Arc<Outlet>| canonical(outlet.reporter) == canonical(request.from);
                let outlet = outlets.lock().unwrap().values().find(is_its).cloned();
                outlet.inspect(|outlet| outlet.take_request(request.bytes));
            }
            Some(Span::ZERO)
        })
    }

    fn outlets_of(&self, session: u64, share: bool) -> Vec<Arc<Outlet>> {
        let outlets = self.outlets.lock().unwrap();
        let is_wanted = |own: &&Arc<Outlet>| own.session == session && own.shares == share;
        outlets.values().filter(is_wanted).cloned().collect()
    }

    /// Whether anyone is sent silence too.
    pub fn sends_silence(&self, session: u64) -> bool {
        !self.outlets_of(session, false).is_empty()
    }

    /// Sends interleaved `samples` from the frame `first` on, if they are worth it.
    pub fn send(&self, session: u64, first: i64, samples: &[f64]) -> Result<Flow, Error> {
        let mut streams = self.streams.lock().unwrap();
        let Some(packers) = streams.get_mut(&session) else {
            return Ok(Flow::default());
        };
        let decision = packers.thrift.decide(first, samples);
        let sharing = self.outlets_of(session, true);
        if let Some(decision) = decision.as_ref().filter(|_| !sharing.is_empty()) {
            let mut all = vec![0.0; decision.lead_in as usize * CHANNELS];
            all.extend(samples);
            let packets =
                (packers.shared).pack(first - decision.lead_in, &all, decision.encoding)?;
            let burst = Burst::new(packets, Some(&packers.exit));
            packers.exit.check()?;
            sharing.iter().for_each(|outlet| outlet.send(&burst));
        }
        let others = self.outlets_of(session, false);
        if !others.is_empty() {
            let encoding = Encoding::usual(packers.offer.codec);
            let burst = Burst::new(packers.unbroken.pack(first, samples, encoding)?, None);
            others.iter().for_each(|outlet| outlet.send(&burst));
        }
        let step = decision.as_ref().map_or(1, |_| PACKET_STEP);
        Ok(Flow {
            is_sending: decision.is_some(),
            packets: packers.shared.packets / step * step,
        })
    }

    /// Returns whether `name` now gets the music.
    pub fn add(
        &self,
        name: &str,
        host: IpAddr,
        subscription: &Subscription,
    ) -> Result<bool, Error> {
        // Held to the end, so that no outlet is added while it stops.
        let held = self.socket.lock().unwrap();
        let Some(socket) = held.clone() else {
            return Ok(false);
        };
        let offer = (self.streams.lock().unwrap().get(&subscription.session)).map(|own| own.offer);
        let is_new = |_: &Offer| self.served.lock().unwrap().admit(name, subscription.nonce);
        let Some(offer) = offer.filter(is_new) else {
            return Ok(false);
        };
        let outlet = Outlet::start(&offer, host, subscription, self.key.as_ref(), socket)?;
        // Stopping one takes a moment, in which the others must get their packets.
        let _replaced = self
            .outlets
            .lock()
            .unwrap()
            .insert(name.to_owned(), Arc::new(outlet));
        Ok(true)
    }

    pub fn remove(&self, name: &str) {
        let _removed = self.outlets.lock().unwrap().remove(name);
    }

    /// Gives the speakers whose outlets have failed, and removes those, so that they subscribe anew.
    pub fn take_failures(&self) -> Vec<(String, pipeline::Error)> {
        let failure =
            |(name, outlet): (&String, &Arc<Outlet>)| Some((name.clone(), outlet.check().err()?));
        let failed: Vec<_> = self
            .outlets
            .lock()
            .unwrap()
            .iter()
            .filter_map(failure)
            .collect();
        failed.iter().for_each(|(name, _)| self.remove(name));
        failed
    }

    /// When this returns, nothing here holds the socket.
    pub fn stop(&self) {
        let socket = self.socket.lock().unwrap().take();
        (self.requests).stop_by(|| socket.iter().for_each(|socket| socket.stop_receiving()));
        let _outlets = std::mem::take(&mut *self.outlets.lock().unwrap());
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.stop();
    }
}
