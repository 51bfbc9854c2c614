//! The coordinator's end: packs the music once, and hands it to each speaker's outlet.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::outlet::Outlet;
use super::pads::{self, Inlet};
use super::rtp::{CHANNELS, Error, PAYLOAD};
use super::served::Served;
use crate::dsp::pcm;
use crate::group::music::{Codec, Offer, Subscription};
use crate::group::wire::Key;
use crate::node;
use crate::node::socket::Socket;
use crate::system::pipeline::{self, Running, make};
use crate::system::worker::Worker;
use crate::timing::Span;

/// Leaves room in an Ethernet frame for IPv6, SRTP, a retransmission's header and a tunnel.
const PACKET_SIZE: u32 = 1300;
const OPUS_BITRATE: i32 = 192_000;
const SAMPLE_SIZE: usize = 3;
/// How long the thread for reports waits before it looks whether it should end.
const IDLE: Span = Span::from_millis(100);

type Outlets = Arc<Mutex<BTreeMap<String, Arc<Outlet>>>>;

pub struct Sender {
    running: Running,
    offer: Offer,
    key: Option<Key>,
    /// Until it stops.
    socket: Mutex<Option<Arc<Socket>>>,
    audio: Inlet,
    caps: gst::Caps,
    outlets: Outlets,
    served: Mutex<Served>,
    reports: Worker,
    _packets: gst::Pad,
}

fn packers(codec: Codec) -> Result<Vec<gst::Element>, Error> {
    let (mut elements, payloader) = match codec {
        Codec::Lossless => (Vec::new(), make("rtpL24pay")?),
        Codec::Opus => {
            let encoder = make("opusenc")?;
            encoder.set_property("bitrate", OPUS_BITRATE);
            (vec![make("audioconvert")?, encoder], make("rtpopuspay")?)
        }
        Codec::Unknown => return Err(Error::UnknownFormat),
    };
    payloader.set_property("pt", u32::from(PAYLOAD));
    payloader.set_property("mtu", PACKET_SIZE);
    payloader.set_property("timestamp-offset", 0u32);
    elements.push(payloader);
    Ok(elements)
}

fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

impl Sender {
    /// Sends from `socket`, and takes the speakers' reports there.
    pub fn start(offer: Offer, socket: Socket, key: Option<Key>) -> Result<Self, Error> {
        let socket = Arc::new(socket);
        let pipeline = gst::Pipeline::new();
        let packers = packers(offer.codec)?;
        pipeline.add_many(&packers)?;
        gst::Element::link_many(&packers)?;
        let outlets = Outlets::default();
        let all = outlets.clone();
        let share = move |pad: &gst::Pad, packet: gst::Buffer| {
            if let Some(caps) = pad.current_caps() {
                let all = all.lock().unwrap();
                all.values()
                    .for_each(|outlet| outlet.packets.push(packet.clone(), &caps));
            }
        };
        let caps = gst_audio::AudioCapsBuilder::new_interleaved()
            .format(gst_audio::AudioFormat::S24be)
            .rate(offer.rate as i32)
            .channels(CHANNELS as i32)
            .fallback_channel_mask();
        let sender = Self {
            audio: Inlet::new(&pads::of(&packers[0], "sink")?)?,
            _packets: pads::drain(&pads::of(&packers[packers.len() - 1], "src")?, share)?,
            running: Running::start(&pipeline),
            caps: caps.build(),
            offer,
            key,
            socket: Mutex::new(Some(socket.clone())),
            outlets,
            served: Mutex::default(),
            reports: Worker::default(),
        };
        sender
            .take_reports(socket)
            .map_err(node::error::Error::NoThread)?;
        Ok(sender)
    }

    fn take_reports(&self, socket: Arc<Socket>) -> std::io::Result<()> {
        let outlets = self.outlets.clone();
        self.reports.start("lighthouse-rtcp", move || {
            if let Some(report) = socket.receive(IDLE) {
                let is_its =
                    |outlet: &&Arc<Outlet>| canonical(outlet.reporter) == canonical(report.from);
                let outlet = outlets.lock().unwrap().values().find(is_its).cloned();
                if let Some(outlet) = outlet {
                    outlet.reports.admit(report.bytes, None);
                }
            }
            Some(Span::ZERO)
        })
    }

    /// Sends interleaved `samples` from the frame `first` on. They must follow those before: after a
    /// gap, the payloader would shift the music for good.
    pub fn send(&self, first: i64, samples: &[f64]) {
        let mut bytes = vec![0; samples.len() * SAMPLE_SIZE];
        pcm::encode(gst_audio::AudioFormat::S24le, samples, &mut bytes);
        bytes
            .chunks_exact_mut(SAMPLE_SIZE)
            .for_each(<[u8]>::reverse);
        // Rounded up, since the payloader rounds down on the way back to frames.
        let time = |frame: i64| {
            let nanos = (-Span::of_frames(-frame, self.offer.rate)).nanos();
            gst::ClockTime::from_nseconds(nanos as u64)
        };
        let end = first + (samples.len() / CHANNELS) as i64;
        let mut buffer = gst::Buffer::from_mut_slice(bytes);
        buffer.make_mut().set_pts(time(first));
        buffer.make_mut().set_duration(time(end) - time(first));
        self.audio.push(buffer, &self.caps);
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

    /// Fails if the stream as a whole has. Otherwise gives the speakers whose sessions have failed,
    /// and removes them, so that they subscribe anew.
    pub fn check(&self) -> Result<Vec<(String, pipeline::Error)>, Error> {
        self.running.check()?;
        let failure = |(name, outlet): (&String, &Arc<Outlet>)| {
            Some((name.clone(), outlet.running.check().err()?))
        };
        let failed: Vec<_> = self
            .outlets
            .lock()
            .unwrap()
            .iter()
            .filter_map(failure)
            .collect();
        failed.iter().for_each(|(name, _)| self.remove(name));
        Ok(failed)
    }

    /// When this returns, nothing here holds the socket.
    pub fn stop(&self) {
        self.reports.stop();
        self.socket.lock().unwrap().take();
        let _outlets = std::mem::take(&mut *self.outlets.lock().unwrap());
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.stop();
    }
}
