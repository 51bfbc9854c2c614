//! The coordinator's end: packs and encrypts the music once, and hands it to each speaker's outlet.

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
    thrift: Thrift,
    shared: Packer,
    exit: Exit,
    /// For speakers of protocol version 1, which know no L16 and take silence for a fault.
    unbroken: Packer,
}

pub struct Sender {
    offer: Offer,
    key: Option<Key>,
    /// Until it stops.
    socket: Mutex<Option<Arc<Socket>>>,
    packers: Mutex<Packers>,
    outlets: Outlets,
    served: Mutex<Served>,
    requests: Worker,
}

fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

impl Sender {
    /// Sends from `socket`, and takes the speakers' requests there. Audio comes in whole `period`s.
    pub fn start(
        offer: Offer,
        period: Span,
        socket: Socket,
        key: Option<Key>,
    ) -> Result<Self, Error> {
        let socket = Arc::new(socket);
        let music_key = Author::Music(offer.session).key(key.as_ref());
        let cipher = music_key
            .as_ref()
            .map_or(Cipher::Counter, |_| Cipher::best());
        let packers = Packers {
            thrift: Thrift::new(offer),
            shared: Packer::new(offer, period),
            exit: Exit::with(music_key, Kind::Rtp, cipher)?,
            unbroken: Packer::new(offer, period),
        };
        let sender = Self {
            offer,
            key,
            socket: Mutex::new(Some(socket.clone())),
            packers: Mutex::new(packers),
            outlets: Outlets::default(),
            served: Mutex::default(),
            requests: Worker::default(),
        };
        sender
            .take_requests(socket)
            .map_err(node::error::Error::NoThread)?;
        Ok(sender)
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

    fn outlets_that(&self, share: bool) -> Vec<Arc<Outlet>> {
        let outlets = self.outlets.lock().unwrap();
        Vec::from_iter(outlets.values().filter(|own| own.shares == share).cloned())
    }

    /// Whether anyone is sent silence too.
    pub fn sends_silence(&self) -> bool {
        !self.outlets_that(false).is_empty()
    }

    /// Sends interleaved `samples` from the frame `first` on, if they are worth it.
    pub fn send(&self, first: i64, samples: &[f64]) -> Result<Flow, Error> {
        let packers = &mut *self.packers.lock().unwrap();
        let decision = packers.thrift.decide(first, samples);
        let sharing = self.outlets_that(true);
        if let Some(decision) = decision.as_ref().filter(|_| !sharing.is_empty()) {
            let mut all = vec![0.0; decision.lead_in as usize * CHANNELS];
            all.extend(samples);
            let packets =
                (packers.shared).pack(first - decision.lead_in, &all, decision.encoding)?;
            let burst = Burst::new(packets, Some(&packers.exit));
            packers.exit.check()?;
            sharing.iter().for_each(|outlet| outlet.send(&burst));
        }
        let others = self.outlets_that(false);
        if !others.is_empty() {
            let encoding = Encoding::usual(self.offer.codec);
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
        if subscription.session != self.offer.session
            || !self.served.lock().unwrap().admit(name, subscription.nonce)
        {
            return Ok(false);
        }
        let outlet = Outlet::start(&self.offer, host, subscription, self.key.as_ref(), socket)?;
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
