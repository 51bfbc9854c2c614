//! What both ends agree on.

use std::net::SocketAddr;

use gst::prelude::*;

use crate::group::music::{Codec, Offer};
use crate::node;
use crate::system::pipeline;

pub const CHANNELS: usize = 2;
pub const PAYLOAD: u8 = 96;
const RETRANSMISSION_PAYLOAD: u32 = 97;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Pipeline(#[from] pipeline::Error),
    #[error(transparent)]
    Node(#[from] node::error::Error),
    #[error("with a key, music is encrypted: install GStreamer's bad plugins")]
    NoSrtp,
    #[error("the coordinator streams in a format of a later release; upgrade this device")]
    UnknownFormat,
    #[error("music goes out from the port after the coordinator's, so that must be below 65535")]
    NoPortBeside,
}

impl From<gst::glib::BoolError> for Error {
    fn from(error: gst::glib::BoolError) -> Self {
        Self::Pipeline(error.into())
    }
}

/// Where music is sent from and reports go to, given the coordinator's address.
pub fn address_beside(coordinator: SocketAddr) -> Result<SocketAddr, Error> {
    let port = coordinator
        .port()
        .checked_add(1)
        .ok_or(Error::NoPortBeside)?;
    Ok(SocketAddr::new(coordinator.ip(), port))
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Rtp,
    Rtcp,
}

impl Kind {
    /// Both may come to one port, where their second byte tells them apart (RFC 5761).
    pub fn of(packet: &[u8]) -> Self {
        match packet.get(1) {
            Some(192..=223) => Self::Rtcp,
            _ => Self::Rtp,
        }
    }

    /// As the names of pads and caps have it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Rtp => "rtp",
            Self::Rtcp => "rtcp",
        }
    }

    /// Who says that they sent `packet`.
    pub fn ssrc(self, packet: &[u8]) -> Option<u32> {
        word(packet, if self == Self::Rtp { 8 } else { 4 })
    }
}

pub fn timestamp(packet: &[u8]) -> Option<u32> {
    word(packet, 4)
}

fn word(packet: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*packet.get(offset..)?.first_chunk()?))
}

pub fn music_caps(offer: &Offer) -> gst::Caps {
    let caps = gst::Caps::builder("application/x-rtp")
        .field("media", "audio")
        .field("payload", i32::from(PAYLOAD))
        .field("clock-rate", offer.rate as i32);
    match offer.codec {
        Codec::Opus => caps.field("encoding-name", "OPUS"),
        _ => caps
            .field("encoding-name", "L24")
            .field("channels", CHANNELS as i32),
    }
    .build()
}

pub fn report_caps() -> gst::Caps {
    gst::Caps::new_empty_simple("application/x-rtcp")
}

/// `rtprtxsend` or `rtprtxreceive`.
pub fn retransmitter(factory: &str) -> Result<gst::Element, Error> {
    let element = pipeline::make(factory)?;
    let map = gst::Structure::builder("application/x-rtp-pt-map")
        .field(PAYLOAD.to_string(), RETRANSMISSION_PAYLOAD);
    element.set_property("payload-type-map", map.build());
    Ok(element)
}
