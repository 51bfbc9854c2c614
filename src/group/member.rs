//! What a coordinator knows of one keeper.

use std::net::SocketAddr;

use super::messages::{Orders, Status};
use crate::timing::{GroupTime, Span};

/// A member that has been silent this long has left.
pub const SILENCE: Span = Span::from_secs(2);

pub struct Member {
    pub id: u64,
    pub address: SocketAddr,
    pub status: Status,
    /// Of that status, and when it came.
    pub counter: u64,
    pub last_heard: GroupTime,
    pub joined: GroupTime,
    /// The answer to that status.
    pub told: Orders,
    pub last_nudge: GroupTime,
}

impl Member {
    pub fn name(&self) -> &str {
        &self.status.name
    }

    /// Whether it has a speaker or a microphone.
    pub fn is_device(&self) -> bool {
        self.status.profile.speaker || self.status.profile.microphone
    }

    /// Whether it keeps its own latency in check by the music.
    pub fn is_following(&self) -> bool {
        self.status.findings.is_some_and(|own| own.is_following)
    }

    /// That of the network, as far as it can put its clock off.
    pub fn round_trip(&self, shares_clock: bool) -> Span {
        self.status.round_trip * i64::from(!shares_clock)
    }

    pub fn is_silent(&self, now: GroupTime) -> bool {
        now - self.last_heard > SILENCE
    }

    /// A speaker plays on for the stream's `latency`, and then still wants what it has missed.
    pub fn has_left(&self, now: GroupTime, latency: Span) -> bool {
        let is_subscribed = self.status.profile.subscription.is_some();
        self.is_silent(now - latency * i64::from(is_subscribed))
    }

    pub fn takes_part(&self, now: GroupTime) -> bool {
        self.status.profile.ready && self.is_device() && !self.is_silent(now)
    }

    /// Only a keeper that shares the stream reports seldom.
    pub fn may_be_nudged(&self, unless_since: GroupTime) -> bool {
        let subscription = self.status.profile.subscription;
        subscription.is_some_and(|own| own.shares) && self.last_nudge <= unless_since
    }
}
