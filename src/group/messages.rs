//! What nodes say to each other.
//!
//! A keeper repeats its whole state and is answered with the whole of its orders, so any message
//! may be lost, doubled or overtaken.
//!
//! The names of fields and variants are part of the protocol. A reader skips the fields that it does
//! not know, so a new one only needs a default for when an older node leaves it out.

use serde::{Deserialize, Serialize};

use super::music::{Flow, Offer, Reception, Subscription};
use crate::calibration::limits::{is_span, is_time, is_valid_name};
use crate::calibration::outcome::{Correction, Neighbour};
use crate::calibration::plan::Plan;
use crate::calibration::report::Report;
use crate::timing::{GroupTime, Span};

pub const MAX_INFO: usize = 256;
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
    },
    TimeReply {
        number: u64,
        arrived: GroupTime,
        answered: GroupTime,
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
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub profile: Profile,
    pub shared_clock: bool,
    pub round_trip: Span,
    pub clock_uncertainty: Span,
    /// The start time that it had from an earlier coordinator.
    pub earlier_start: Option<GroupTime>,
    /// Counts the times that its application asked for a calibration.
    pub requests: u32,
    pub report: Option<Report>,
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
}

impl Orders {
    /// Whether there is nothing to play: no music is sent, and no round is running.
    pub fn is_idle(&self) -> bool {
        self.flow.is_some_and(|flow| !flow.is_sending) && self.part.is_none()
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
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub name: String,
    pub speaker: bool,
    pub microphone: bool,
    pub correction: Option<Correction>,
    pub sink: Option<SinkHealth>,
    pub nearest: Option<Neighbour>,
    pub reception: Option<Reception>,
}

impl Message {
    /// Whether every size and time is within the limits that the rest of the code relies on.
    pub fn is_sane(&self) -> bool {
        match self {
            Self::TimeReply {
                arrived, answered, ..
            } => is_time(*arrived) && is_time(*answered),
            Self::Status(status) => {
                is_valid_name(&status.name)
                    && status.profile.info.len() <= MAX_INFO
                    && is_span(status.profile.notice)
                    && is_span(status.round_trip)
                    && is_span(status.clock_uncertainty)
                    && status.earlier_start.is_none_or(is_time)
                    && status.report.as_ref().is_none_or(Report::is_sane)
            }
            Self::Orders(orders) => {
                orders.start.is_none_or(is_time)
                    && is_span(orders.live_latency)
                    && orders.correction.as_ref().is_none_or(Correction::is_sane)
                    && orders.part.as_ref().is_none_or(|part| part.plan.is_sane())
                    && orders.info.len() <= MAX_INFO
                    && orders.flow.is_none_or(|flow| flow.packets < MAX_PACKETS)
                    && orders.offer.is_none_or(|offer| is_time(offer.zero))
            }
            Self::Roster(roster) => {
                let is_printable = |text: &String| !text.contains(char::is_control);
                let has_valid_names = |entry: &Entry| {
                    is_valid_name(&entry.name)
                        && entry.nearest.iter().all(|other| is_valid_name(&other.name))
                };
                roster.latency.is_none_or(is_span)
                    && roster.problem.iter().all(is_printable)
                    && roster.entries.iter().all(has_valid_names)
            }
            _ => true,
        }
    }
}
