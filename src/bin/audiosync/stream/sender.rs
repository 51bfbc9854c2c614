//! The server's end: packs the music once, and gives each speaker an RTP session of its own, so
//! that a retransmission goes only to the one that asked.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};

use anyhow::Result;
use gst::prelude::*;
use gstaudiosync::group::wire::Key;

use super::{Codec, End, Offer, PAYLOAD, Subscription};
use gstaudiosync::server::playlist;
use gstaudiosync::system::pipeline::{self, Running, make};

/// Leaves room in an Ethernet frame for IPv6, SRTP, a retransmission's header and a tunnel.
const PACKET_SIZE: u32 = 1300;
const OPUS_BITRATE: i32 = 192_000;

/// One speaker's session.
struct Outlet {
    running: Running,
    packets: gst_app::AppSrc,
    reports: gst_app::AppSrc,
    /// Where its RTCP comes from.
    reporter: SocketAddr,
}

type Outlets = Arc<Mutex<HashMap<String, Outlet>>>;

pub struct Sender {
    offer: Offer,
    key: Option<Key>,
    socket: gio::Socket,
    pub audio: gst_app::AppSrc,
    running: Running,
    outlets: Outlets,
    served: HashSet<u64>,
}

impl Sender {
    /// Sends from `address`, and takes the speakers' RTCP there.
    pub fn start(offer: Offer, address: SocketAddr, key: Option<Key>) -> Result<Self> {
        let (pipeline, outlets) = (gst::Pipeline::new(), Outlets::default());
        let audio = super::live_source(Some(&playlist::caps(Some(offer.rate))));
        let mut packers = match offer.codec {
            Codec::Lossless => vec![make("rtpL24pay")?],
            Codec::Opus => vec![make("audioconvert")?, make("opusenc")?, make("rtpopuspay")?],
        };
        if let [_, encoder, _] = packers.as_slice() {
            encoder.set_property("bitrate", OPUS_BITRATE);
        }
        packers[packers.len() - 1].set_properties(&[
            ("pt", &(PAYLOAD as u32)),
            ("mtu", &PACKET_SIZE),
            ("timestamp-offset", &0u32),
        ]);
        let all = outlets.clone();
        packers.push(super::callback_sink(move |sample| {
            // One that has failed is found by `check`.
            for outlet in all.lock().unwrap().values() {
                let _ = outlet.packets.push_sample(&sample);
            }
        }));
        pipeline::chain(
            &pipeline,
            &std::iter::once(audio.upcast_ref())
                .chain(&packers)
                .collect::<Vec<_>>(),
        )?;

        let (socket, _) = super::bind(address)?;
        let all = outlets.clone();
        let pass_report = move |sample: gst::Sample| {
            let meta = sample
                .buffer()
                .and_then(|buffer| buffer.meta::<gst_net::NetAddressMeta>());
            let from = meta
                .and_then(|meta| meta.addr().downcast::<gio::InetSocketAddress>().ok())
                .map(SocketAddr::from);
            let from = from.map(|from| SocketAddr::new(from.ip().to_canonical(), from.port()));
            // srtpdec frees a buffer twice unless it is the only one who holds it.
            let report = sample.buffer().and_then(|report| report.copy_deep().ok());
            if let Some((outlet, report)) = all
                .lock()
                .unwrap()
                .values()
                .find(|outlet| Some(outlet.reporter) == from)
                .zip(report)
            {
                let _ = outlet.reports.push_buffer(report);
            }
        };
        let reports = super::udp_source(&socket, &super::rtcp_caps(key.is_some()))?;
        pipeline::chain(&pipeline, &[&reports, &super::callback_sink(pass_report)])?;
        let running = Running::start(&pipeline);
        Ok(Self {
            offer,
            key,
            socket,
            audio,
            running,
            outlets,
            served: HashSet::new(),
        })
    }

    /// Returns whether `name` now gets the music.
    pub fn add(&mut self, name: &str, host: IpAddr, subscription: &Subscription) -> Result<bool> {
        if subscription.session != self.offer.session || !self.served.insert(subscription.nonce) {
            return Ok(false);
        }
        let [rtp, reporter] =
            [subscription.rtp_port, subscription.rtcp_port].map(|port| SocketAddr::new(host, port));
        let packets = super::live_source(None);
        let reports = super::live_source(Some(&super::rtcp_caps(self.key.is_some())));
        let (store, session) = (super::retransmitter("rtprtxsend")?, make("rtpsession")?);
        store.set_properties(&[
            ("max-size-time", &(2 * self.offer.patience)),
            ("max-size-packets", &0u32),
        ]);
        let (rtp_sink, rtcp_sink) = (
            super::udp_sink(&self.socket, rtp)?,
            super::udp_sink(&self.socket, reporter)?,
        );
        let [encrypter, decrypter] = subscription.srtp(self.key.as_ref(), End::Server)?;

        let pipeline = gst::Pipeline::new();
        pipeline::chain(&pipeline, &[packets.upcast_ref(), &store])?;
        pipeline.add_many(
            [reports.upcast_ref(), &session, &rtp_sink, &rtcp_sink]
                .into_iter()
                .chain(&encrypter)
                .chain(&decrypter),
        )?;
        store.link_pads(None, &session, Some("send_rtp_sink"))?;
        super::link(
            (&session, "send_rtp_src"),
            encrypter.as_ref(),
            "rtp",
            (&rtp_sink, "sink"),
        )?;
        super::link_reports(
            &session,
            (reports.upcast_ref(), decrypter.as_ref()),
            (&rtcp_sink, encrypter.as_ref()),
        )?;
        // Timestamps count from frame zero, and the sender reports are worked out from that.
        pipeline.use_clock(Some(&gst::SystemClock::obtain()));
        pipeline.set_start_time(gst::ClockTime::NONE);
        pipeline.set_base_time(gst::ClockTime::from_nseconds(self.offer.zero as u64));

        let outlet = Outlet {
            running: Running::start(&pipeline),
            packets,
            reports,
            reporter,
        };
        let _replaced = self.outlets.lock().unwrap().insert(name.to_owned(), outlet);
        Ok(true)
    }

    pub fn remove(&self, name: &str) {
        // Stopping it takes a moment, in which the others must get their packets.
        let _removed = self.outlets.lock().unwrap().remove(name);
    }

    /// Fails if the stream as a whole has. One speaker's failure is only reported.
    pub fn check(&self) -> Result<()> {
        let failure = |(name, outlet): (&String, &Outlet)| {
            Some((name.clone(), outlet.running.check().err()?))
        };
        let failed: Vec<_> = self
            .outlets
            .lock()
            .unwrap()
            .iter()
            .filter_map(failure)
            .collect();
        for (name, error) in failed {
            eprintln!("audiosync: cannot send to {name}: {error}");
            self.remove(&name);
        }
        Ok(self.running.check()?)
    }
}
