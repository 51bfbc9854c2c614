//! What nodes say to each other.
//!
//! A keeper repeats its whole state and is answered with the whole of its orders, so any message
//! may be lost, doubled or overtaken.
//!
//! The names of fields and variants are part of the protocol. A reader skips the fields that it does
//! not know, so a new one only needs a default for when an older node leaves it out.

use serde::{Deserialize, Serialize};

use super::music::{Flow, Offer, Reception, Subscription};
use super::record::{MAX_OUTPUT, Standing, is_printable};
use super::sound::{Channel, Sound};
use super::wish::{Answer, Wish};
use crate::calibration::limits::{MAX_DEVICES, is_offset, is_span, is_time, is_valid_name};
use crate::calibration::listening::{Brief, Doubt, Findings};
use crate::calibration::outcome::{Correction, Neighbour};
use crate::calibration::plan::Plan;
use crate::calibration::report::Report;
use crate::calibration::walk::call;
use crate::timing::{GroupTime, Span};

pub const MAX_INFO: usize = 256;
/// What this release can do. From 1 on it turns the music down in a round and calls in a walk, and
/// from 2 on it has a volume and a channel.
pub const REVISION: u8 = 2;
/// What SRTP can count.
const MAX_PACKETS: u64 = 1 << 48;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Message {
    Hello {
        nonce: u64,
    },
    Welcome {
        nonce: u64,
    },
    /// `number` comes back in the reply.
    TimeRequest {
        number: u64,
        /// Whether the keeper is learning the time, so that the reply should not wait for others.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        is_urgent: bool,
    },
    TimeReply {
        number: u64,
        arrived: GroupTime,
        answered: GroupTime,
        /// The number of the reply before this one, and when that really left.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        earlier: Option<(u64, GroupTime)>,
    },
    Status(Status),
    Orders(Orders),
    Refused(Refusal),
    Goodbye,
    /// Asks for the roster from entry `first` on, and for a calibration if exactly
    /// `calibrate_after` of them have ended.
    Enquiry {
        first: u8,
        calibrate_after: Option<u32>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        wish: Option<Wish>,
    },
    Roster(Roster),
    /// Has a keeper that reports seldom do so now, since its orders have changed.
    Nudge,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Refusal {
    NameTaken,
    GroupFull,
    OtherClock,
    /// Of a later release.
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct SinkHealth {
    pub timing_error: Span,
    /// Of its card.
    pub ppm: f32,
}

/// Why a speaker's output is silent, or stutters.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum OutputTrouble {
    /// It is unplugged, or cannot be opened.
    Missing,
    /// It reports no steady position.
    Untimed,
    /// It keeps running out of audio.
    Underruns,
}

/// What a device is and how it is doing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub speaker: bool,
    pub microphone: bool,
    /// Whether audio flows through all that it has.
    pub ready: bool,
    /// How long before its time a blink must be known.
    pub notice: Span,
    pub sink: Option<SinkHealth>,
    /// For the application.
    pub info: String,
    pub subscription: Option<Subscription>,
    pub reception: Option<Reception>,
    /// The device that it plays through.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub output: Option<String>,
    #[serde(default)]
    pub revision: u8,
    /// As it was set on the device itself.
    #[serde(default)]
    pub channel: Channel,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub output_trouble: Option<OutputTrouble>,
}

impl Profile {
    /// Whether it turns the music down in a round, and calls in a walk.
    pub fn is_current(&self) -> bool {
        self.revision >= 1
    }

    pub fn has_volume(&self) -> bool {
        self.revision >= 2
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub profile: Profile,
    pub shared_clock: bool,
    pub round_trip: Span,
    /// How far its clock may be from the group's, apart from a constant asymmetry of the network.
    pub clock_uncertainty: Span,
    /// The start time that it had from an earlier coordinator.
    pub earlier_start: Option<GroupTime>,
    /// Whether that start is from this coordinator instead, which has slept since then.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_outrun: bool,
    /// Counts the times that its application asked for a calibration.
    pub requests: u32,
    pub report: Option<Report>,
    /// What an earlier coordinator knew of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub earlier_standing: Option<Standing>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub findings: Option<Findings>,
}

/// A keeper's part in the round that is running.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Part {
    pub plan: Plan,
    /// The keeper's number in the plan.
    pub number: u8,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Orders {
    /// When running time zero of the music is played.
    pub start: Option<GroupTime>,
    /// How long after its timestamp live music is played.
    pub live_latency: Span,
    pub correction: Option<Correction>,
    pub part: Option<Part>,
    /// The coordinator's, for the application.
    pub info: String,
    pub offer: Option<Offer>,
    pub flow: Option<Flow>,
    /// Whether the music stays as it is although there is a `part`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub listens_over_music: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub standing: Option<Standing>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub brief: Option<Brief>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub walk: Option<Walk>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sound: Option<Sound>,
    /// Counts the delays that were set by hand in the group, and wraps round.
    #[serde(default)]
    pub trims: u8,
}

/// A speaker's part in a walk.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Walk {
    pub call: u8,
    pub mark: Span,
    /// When the cycles of calls count from.
    pub zero: GroupTime,
    pub level: f32,
}

impl Orders {
    /// Whether there is nothing to play: no music is sent, and there are no blinks.
    pub fn is_idle(&self) -> bool {
        self.flow.is_some_and(|flow| !flow.is_sending) && !self.has_blinks()
    }

    pub fn has_blinks(&self) -> bool {
        self.part.is_some() || self.walk.is_some()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Roster {
    /// Calibrations that have ended.
    pub calibrations: u32,
    pub calibrating: bool,
    /// What went wrong in the last of them.
    pub problem: Option<String>,
    pub total: u8,
    pub first: u8,
    pub entries: Vec<Entry>,
    /// Of a coordinator that streams.
    pub latency: Option<Span>,
    /// To the enquiry's wish.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub answer: Option<Answer>,
    /// The TCP port at which a server takes commands.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub command_port: Option<u16>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub name: String,
    pub speaker: bool,
    pub microphone: bool,
    pub correction: Option<Correction>,
    pub sink: Option<SinkHealth>,
    pub nearest: Option<Neighbour>,
    pub reception: Option<Reception>,
    /// The part of the correction that was set by hand.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub by_hand: Option<Span>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_following: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub doubt: Option<Doubt>,
    #[serde(default)]
    pub round_trip: Span,
    #[serde(default)]
    pub clock_uncertainty: Span,
    /// Why the last calibration could not place it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub output_trouble: Option<OutputTrouble>,
    /// Whether its release is too old to have a volume.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lacks_volume: bool,
}

impl Message {
    /// Whether every size and time is within the limits that the rest of the code relies on.
    pub fn is_sane(&self) -> bool {
        match self {
            Self::TimeReply {
                arrived,
                answered,
                earlier,
                ..
            } => {
                is_time(*arrived)
                    && is_time(*answered)
                    && earlier.is_none_or(|(_, left)| is_time(left))
            }
            Self::Status(status) => {
                is_valid_name(&status.name)
                    && status.profile.info.len() <= MAX_INFO
                    && is_span(status.profile.notice)
                    && is_span(status.round_trip)
                    && is_span(status.clock_uncertainty)
                    && status.earlier_start.is_none_or(is_time)
                    && status.report.as_ref().is_none_or(Report::is_sane)
                    && status.earlier_standing.iter().all(Standing::is_sane)
                    && status.findings.iter().all(Findings::is_sane)
                    && (status.profile.output.iter())
                        .all(|own| own.len() <= MAX_OUTPUT && is_printable(own))
            }
            Self::Orders(orders) => {
                orders.start.is_none_or(is_time)
                    && is_span(orders.live_latency)
                    && orders.correction.as_ref().is_none_or(Correction::is_sane)
                    && orders.part.as_ref().is_none_or(|part| part.plan.is_sane())
                    && orders.info.len() <= MAX_INFO
                    && orders.flow.is_none_or(|flow| flow.packets < MAX_PACKETS)
                    && orders.offer.is_none_or(|offer| is_time(offer.zero))
                    && orders.standing.iter().all(Standing::is_sane)
                    && (orders.sound).is_none_or(|own| (0.0..=1.0).contains(&own.gain))
                    && orders.brief.is_none_or(|brief| is_offset(brief.own_lag))
                    && orders.walk.is_none_or(|walk| {
                        usize::from(walk.call) < MAX_DEVICES
                            && call::is_mark(walk.mark)
                            && is_time(walk.zero)
                            && (0.0..=1.0).contains(&walk.level)
                    })
            }
            Self::Enquiry { wish, .. } => wish.iter().all(Wish::is_sane),
            Self::Roster(roster) => {
                let refusal = roster.answer.iter().flat_map(|answer| &answer.refusal);
                let has_valid_names = |entry: &Entry| {
                    is_valid_name(&entry.name)
                        && entry.nearest.iter().all(|other| is_valid_name(&other.name))
                        && entry.problem.iter().all(|text| is_printable(text))
                };
                roster.latency.is_none_or(is_span)
                    && roster
                        .problem
                        .iter()
                        .chain(refusal)
                        .all(|text| is_printable(text))
                    && roster.entries.iter().all(has_valid_names)
            }
            _ => true,
        }
    }
}
