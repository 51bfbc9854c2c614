//! What a coordinator knows of one keeper.

use std::net::SocketAddr;

use super::messages::{Orders, Status};
use crate::timing::{GroupTime, Span};

/// A member that has been silent this long has left.
pub const SILENCE: Span = Span::from_secs(2);
const NUDGE_INTERVAL: Span = Span::from_millis(100);

pub struct Member {
    pub id: u64,
    pub address: SocketAddr,
    pub status: Status,
    /// Of that status, and when it came.
    pub counter: u64,
    pub last_heard: GroupTime,
    /// Whether it has been through a calibration, or needs none.
    pub settled: bool,
    /// The answer to that status.
    pub told: Orders,
    pub last_nudge: GroupTime,
}

impl Member {
    pub fn is_silent(&self, now: GroupTime) -> bool {
        now - self.last_heard > SILENCE
    }

    /// A speaker plays on for the stream's `latency`, and then still wants what it has missed.
    pub fn has_left(&self, now: GroupTime, latency: Span) -> bool {
        let is_subscribed = self.status.profile.subscription.is_some();
        self.is_silent(now - latency * i64::from(is_subscribed))
    }

    pub fn takes_part(&self, now: GroupTime) -> bool {
        let profile = &self.status.profile;
        profile.ready && (profile.speaker || profile.microphone) && !self.is_silent(now)
    }

    /// Only a keeper that shares the stream reports seldom.
    pub fn may_be_nudged(&self, now: GroupTime) -> bool {
        let subscription = self.status.profile.subscription;
        subscription.is_some_and(|own| own.shares) && now - self.last_nudge >= NUDGE_INTERVAL
    }
}
