//! One speaker's RTP session, so that a retransmission goes only to the one that asked.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use gst::prelude::*;

use super::pads::{self, Inlet};
use super::rtp::{self, Error, Kind};
use super::srtp::{End, Entrance, Exit, key_of};
use crate::group::music::{Offer, Subscription};
use crate::group::wire::Key;
use crate::node::socket::Socket;
use crate::system::pipeline::{Running, make};

pub struct Outlet {
    /// First, so that it stops before its pads go.
    pub running: Running,
    pub packets: Inlet,
    pub reports: Entrance,
    /// Where they come from.
    pub reporter: SocketAddr,
    _exit: Exit,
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
        store.set_property("max-size-time", 2 * offer.patience);
        store.set_property("max-size-packets", 0u32);
        let session = make("rtpsession")?;
        let pipeline = gst::Pipeline::new();
        pipeline.add_many([&store, &session])?;
        store.link_pads(None, &session, Some("send_rtp_sink"))?;

        let listener = SocketAddr::new(host, subscription.rtp_port);
        let reporter = SocketAddr::new(host, subscription.rtcp_port);
        let mut exit = Exit::new(&pipeline, key_of(End::Server, key, subscription), socket)?;
        exit.send(pads::of(&session, "send_rtp_src")?, Kind::Rtp, listener)?;
        exit.send(pads::of(&session, "send_rtcp_src")?, Kind::Rtcp, reporter)?;
        let mut reports = Entrance::new(&pipeline, key_of(End::Speaker, key, subscription))?;
        reports.lead_to(
            pads::of(&session, "recv_rtcp_sink")?,
            Kind::Rtcp,
            rtp::report_caps(),
        )?;

        // Timestamps count from frame zero, and the sender reports are worked out from that.
        pipeline.use_clock(Some(&gst::SystemClock::obtain()));
        pipeline.set_start_time(gst::ClockTime::NONE);
        pipeline.set_base_time(gst::ClockTime::from_nseconds(offer.zero.nanos() as u64));
        Ok(Self {
            packets: Inlet::new(&pads::of(&store, "sink")?)?,
            running: Running::start(&pipeline),
            reports,
            reporter,
            _exit: exit,
        })
    }
}
