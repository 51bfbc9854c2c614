//! What nodes say to each other. The order of fields and variants is part of the protocol.
//!
//! A keeper repeats its whole state and is answered with the whole of its orders, so any message
//! may be lost, doubled or overtaken.

use serde::{Deserialize, Serialize};

use super::{MAX_DEVICES, MAX_INFO, SECOND, is_valid_name};
use crate::calibration::plan::Plan;

/// No clock shows more, and no sum of a few such times overflows.
const MAX_TIME: u64 = 1 << 61;
/// No delay, offset or round trip is longer.
pub const MAX_SPAN: i64 = 3600 * SECOND;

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
        arrived: i64,
        answered: i64,
    },
    Status(Status),
    Orders(Orders),
    Refused(Refusal),
    Goodbye,
    /// Asks for the roster from entry `first` on, and for a calibration unless `after` has been
    /// followed by one.
    Enquiry {
        first: u8,
        calibrate_after: Option<u32>,
    },
    Roster(Roster),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Refusal {
    NameTaken,
    GroupFull,
    OtherClock,
}

/// What a device is and how it is doing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub speaker: bool,
    pub microphone: bool,
    /// Whether audio flows through all that it has.
    pub ready: bool,
    /// How long before its time a blink must be known.
    pub notice: i64,
    /// The sink's timing error in nanoseconds, and its card's ppm.
    pub sink: Option<(i64, f32)>,
    /// For the application.
    pub info: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub profile: Profile,
    pub shared_clock: bool,
    pub round_trip: i64,
    pub clock_uncertainty: i64,
    /// The start time that it had from an earlier coordinator.
    pub earlier_start: Option<i64>,
    /// Counts the times that its application asked for a calibration.
    pub requests: u32,
    pub report: Option<Report>,
}

/// What a watcher heard in a round.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub round: u32,
    /// One for each blink of the plan.
    pub blinks: Vec<Option<Interval>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Interval {
    /// Counts the breaks in the recording. Intervals of different takes cannot be compared.
    pub take: u8,
    /// Since the first blink that was heard in the take, by the microphone's own crystal.
    pub nanoseconds: i64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Orders {
    /// When running time zero of the music is played.
    pub start: Option<i64>,
    /// How long after its timestamp live music is played.
    pub live_latency: i64,
    pub correction: Option<Correction>,
    /// With the keeper's number in it.
    pub plan: Option<(Plan, u8)>,
    /// The coordinator's, for the application.
    pub info: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Correction {
    /// How much later than the timeline the device plays.
    pub delay: i64,
    pub uncertainty: i64,
    /// Whether the sound's way to a microphone could not be told from the device's latency.
    pub includes_flight: bool,
    /// The network's round trip when it was measured. Up to half of that is not the device's.
    pub round_trip: i64,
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
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub name: String,
    pub speaker: bool,
    pub microphone: bool,
    pub correction: Option<Correction>,
    pub sink: Option<(i64, f32)>,
    /// The nearest device whose distance was measured, and the metres to it.
    pub nearest: Option<(String, f32)>,
}

pub fn is_time(time: i64) -> bool {
    time.unsigned_abs() < MAX_TIME
}

pub fn is_span(span: i64) -> bool {
    (0..=MAX_SPAN).contains(&span)
}

impl Correction {
    pub fn is_sane(&self) -> bool {
        [self.delay, self.uncertainty, self.round_trip]
            .into_iter()
            .all(is_span)
    }
}

impl Message {
    /// Whether every size and time is within the limits that the rest of the code relies on.
    pub fn is_sane(&self) -> bool {
        match self {
            Self::TimeReply {
                arrived, answered, ..
            } => is_time(*arrived) && is_time(*answered),
            Self::Status(status) => {
                let intervals_fit = |report: &Report| {
                    report.blinks.len() <= 2 * MAX_DEVICES
                        && report
                            .blinks
                            .iter()
                            .flatten()
                            .all(|i| is_span(i.nanoseconds))
                };
                is_valid_name(&status.name)
                    && status.profile.info.len() <= MAX_INFO
                    && is_span(status.profile.notice)
                    && is_span(status.round_trip)
                    && is_span(status.clock_uncertainty)
                    && status.earlier_start.is_none_or(is_time)
                    && status.report.as_ref().is_none_or(intervals_fit)
            }
            Self::Orders(orders) => {
                orders.start.is_none_or(is_time)
                    && is_span(orders.live_latency)
                    && orders.correction.as_ref().is_none_or(Correction::is_sane)
                    && orders.plan.as_ref().is_none_or(|(plan, _)| plan.is_sane())
                    && orders.info.len() <= MAX_INFO
            }
            Self::Roster(roster) => {
                !roster
                    .problem
                    .iter()
                    .any(|text| text.contains(char::is_control))
                    && roster.entries.iter().all(|entry| {
                        is_valid_name(&entry.name)
                            && entry
                                .nearest
                                .as_ref()
                                .is_none_or(|(name, _)| is_valid_name(name))
                    })
            }
            _ => true,
        }
    }
}
