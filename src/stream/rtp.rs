//! What both ends agree on.

use std::net::SocketAddr;

use gst::prelude::*;
use gst_audio::AudioFormat;

use crate::group::music::{Codec, Offer};
use crate::node;
use crate::system::pipeline;

pub const CHANNELS: usize = 2;
/// Leaves room in an Ethernet frame for IPv6, SRTP, a retransmission's header and a tunnel.
pub const PACKET_SIZE: usize = 1300;
pub const HEADER_SIZE: usize = 12;
/// The payload type of Opus and of L24, and that of L16. The next of each is its retransmission's.
const USUAL_PAYLOAD: u8 = 96;
const SHORT_PAYLOAD: u8 = 98;

/// What a packet holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    L16,
    L24,
    Opus,
}

impl Encoding {
    /// The one that every release knows.
    pub fn usual(codec: Codec) -> Self {
        match codec {
            Codec::Opus => Self::Opus,
            _ => Self::L24,
        }
    }

    pub fn of(packet: &[u8], codec: Codec) -> Option<Self> {
        match (packet.get(1)? & 0x7f, codec) {
            (USUAL_PAYLOAD, _) => Some(Self::usual(codec)),
            (SHORT_PAYLOAD, Codec::Lossless) => Some(Self::L16),
            _ => None,
        }
    }

    pub fn payload(self) -> u8 {
        match self {
            Self::L16 => SHORT_PAYLOAD,
            Self::L24 | Self::Opus => USUAL_PAYLOAD,
        }
    }

    /// Of the samples that go into its payloader or encoder, and come out at the other end.
    pub fn sample(self) -> AudioFormat {
        match self {
            Self::L16 => AudioFormat::S16be,
            Self::L24 => AudioFormat::S24be,
            Self::Opus => gst_audio::AUDIO_FORMAT_S16,
        }
    }

    pub fn raw_caps(self, rate: u32) -> gst::Caps {
        let caps = gst_audio::AudioCapsBuilder::new_interleaved().format(self.sample());
        let caps = caps.rate(rate as i32).channels(CHANNELS as i32);
        caps.fallback_channel_mask().build()
    }

    pub fn caps(self, rate: u32) -> gst::Caps {
        let caps = gst::Caps::builder("application/x-rtp")
            .field("media", "audio")
            .field("payload", i32::from(self.payload()))
            .field("clock-rate", rate as i32)
            .field("encoding-name", format!("{self:?}").to_uppercase());
        caps.field_if("channels", CHANNELS as i32, self != Self::Opus)
            .build()
    }
}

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

/// The music's sender. It is known beforehand, since its key is not that of its retransmissions.
pub fn music_ssrc(offer: &Offer) -> u32 {
    // A payloader takes the very highest for a wish to choose.
    (offer.session as u32) >> 1
}

pub fn sequence_number(packet: &[u8]) -> Option<u16> {
    Some(word(packet, 0)? as u16)
}

pub fn timestamp(packet: &[u8]) -> Option<u32> {
    word(packet, 4)
}

/// No release sends padding, an extension or a list of sources.
pub fn payload(packet: &[u8]) -> Option<&[u8]> {
    const PLAIN: u8 = 0x80;
    packet.get(HEADER_SIZE..).filter(|_| packet[0] == PLAIN)
}

/// A packet of the same stream as `model`, with no payload.
pub fn empty_like(model: &[u8], number: u16, timestamp: u32) -> Vec<u8> {
    let (kind, sender) = (&model[..2], &model[8..HEADER_SIZE]);
    [
        kind,
        &number.to_be_bytes(),
        &timestamp.to_be_bytes(),
        sender,
    ]
    .concat()
}

fn word(packet: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*packet.get(offset..)?.first_chunk()?))
}

/// For the elements that only pass packets on, whatever their encoding.
pub fn music_caps(offer: &Offer) -> gst::Caps {
    Encoding::usual(offer.codec).caps(offer.rate)
}

/// `rtprtxsend` or `rtprtxreceive`.
pub fn retransmitter(factory: &str) -> Result<gst::Element, Error> {
    let element = pipeline::make(factory)?;
    let pairs = [USUAL_PAYLOAD, SHORT_PAYLOAD].map(|payload| {
        (
            payload.to_string(),
            (u32::from(payload) + 1).to_send_value(),
        )
    });
    let map = gst::Structure::from_iter("application/x-rtp-pt-map", pairs);
    element.set_property("payload-type-map", map);
    Ok(element)
}

/// Whether `rtprtxreceive` has marked it. The bindings drop the flags that they do not know.
pub fn is_resent(packet: &gst::Buffer) -> bool {
    const RETRANSMISSION: u32 = gst::ffi::GST_BUFFER_FLAG_LAST;
    // SAFETY: the pointer is to a buffer that is alive.
    unsafe { (*packet.as_ptr()).mini_object.flags & RETRANSMISSION != 0 }
}
