//! How a coordinator that streams and a speaker describe themselves to each other.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::timing::GroupTime;

pub const RATES: RangeInclusive<u32> = 8_000..=192_000;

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
}
