//! How a coordinator that streams and a speaker describe themselves to each other.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::timing::{GroupTime, Span};

pub const RATES: RangeInclusive<u32> = 8_000..=192_000;
pub const USUAL_RATE: u32 = 48_000;

/// The rate of a stream that begins with audio at `first`. A low one would cost what follows its treble.
pub fn rate_for(first: u32) -> u32 {
    const LEAST_FULL: u32 = 44_100;
    match first {
        LEAST_FULL.. if RATES.contains(&first) => first,
        _ => USUAL_RATE,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Codec {
    Lossless,
    Opus,
    /// Of a later release.
    #[serde(other)]
    Unknown,
}

/// The stream that a coordinator sends to whoever subscribes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Offer {
    /// Random, and new with each stream.
    pub session: u64,
    pub codec: Codec,
    pub rate: u32,
    /// When frame zero was sent. An RTP timestamp is a frame's number.
    pub zero: GroupTime,
    /// Milliseconds for which a lost packet is asked for.
    pub patience: u32,
}

/// Where a speaker wants the stream.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Subscription {
    pub session: u64,
    /// Random, and served only once, so that no two streams have the same SRTP keys.
    pub nonce: u64,
    pub rtp_port: u16,
    pub rtcp_port: u16,
    /// Whether it takes the stream of a [`Flow`], which all speakers share.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shares: bool,
}

impl Subscription {
    /// What the user should know of the speaker `name`, at this latency.
    pub fn caveat(&self, name: &str, latency: Span) -> Option<String> {
        /// The least that a speaker of protocol version 1 is made for.
        const OLD_SPEAKERS_LATENCY: Span = Span::from_millis(600);
        (!self.shares && latency < OLD_SPEAKERS_LATENCY).then(|| {
            format!("'{name}' runs an older release, and may be silent: upgrade it, or raise live-latency to 600 ms")
        })
    }
}

/// The state of the stream that is packed and encrypted once for all speakers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Flow {
    /// Silence is not sent.
    pub is_sending: bool,
    /// How many packets have been: exactly in silence, and otherwise roughly. From that a late
    /// joiner knows SRTP's rollover counter.
    pub packets: u64,
}

/// How the stream has reached a speaker in about the last minute.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reception {
    /// All that were due, those that had to be sent again, and those that never came.
    pub packets: u32,
    pub resent: u32,
    pub lost: u32,
    /// The longest from a packet's time until it was here.
    pub delay: Span,
    /// How much later that packet could have come, and still been played.
    pub margin: Span,
}
