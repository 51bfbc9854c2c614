//! What a user can set of one speaker.

use std::net::IpAddr;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize};

use crate::group::sound::Channel;
use crate::timing::Span;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Speaker {
    /// For people. Its id is the name that it has given itself.
    pub name: String,
    /// From 0 to 100.
    pub volume: u8,
    pub is_muted: bool,
    /// It holds in place of the speaker's own, until that is changed.
    #[serde(deserialize_with = "known_channel")]
    pub channel: Option<Channel>,
    pub own_channel: Channel,
    /// Seconds since 1970, as it last came or went.
    pub last_seen: u64,
    /// While it is connected.
    #[serde(skip)]
    pub address: Option<IpAddr>,
    /// How much later it plays. The group's records keep that.
    #[serde(skip)]
    pub trim: Span,
}

fn known_channel<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Channel>, D::Error> {
    let known = |name: String| {
        Channel::named(&name).ok_or_else(|| D::Error::custom(format!("{name:?} is no channel")))
    };
    Option::deserialize(from)?.map(known).transpose()
}

/// The cube, so that equal steps sound about equally large. 50 is −18 dB.
pub fn gain_of(volume: u8) -> f32 {
    (f32::from(volume) / 100.0).powi(3)
}

impl Speaker {
    pub fn new(name: String) -> Self {
        Self {
            name,
            volume: 100,
            is_muted: false,
            channel: None,
            own_channel: Channel::default(),
            last_seen: 0,
            address: None,
            trim: Span::ZERO,
        }
    }

    pub fn is_connected(&self) -> bool {
        self.address.is_some()
    }

    pub fn played_channel(&self) -> Channel {
        self.channel.unwrap_or(self.own_channel)
    }
}
