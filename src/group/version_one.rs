//! The messages of protocol version 1, which has no room for another field.
//!
//! It is postcard, where only the order of fields and variants counts. An offer and a subscription
//! travel as JSON in `info`. A type that gains a field must get a copy of its old self here.

use serde::{Deserialize, Serialize};

use super::messages::{self, Part, Refusal, SinkHealth};
use crate::calibration::outcome::{Correction, Neighbour};
use crate::calibration::report::{self, Interval};
use crate::timing::{GroupTime, Span};

#[derive(Serialize, Deserialize)]
pub enum Message {
    Hello(u64),
    Welcome(u64),
    TimeRequest(u64),
    TimeReply(u64, GroupTime, GroupTime),
    Status(Status),
    Orders(Orders),
    Refused(Refusal),
    Goodbye,
    Enquiry(u8, Option<u32>),
    Roster(Roster),
    /// No node of version 1 is ever sent one.
    Nudge,
}

#[derive(Serialize, Deserialize)]
pub struct Status {
    name: String,
    speaker: bool,
    microphone: bool,
    ready: bool,
    notice: Span,
    sink: Option<SinkHealth>,
    info: String,
    shared_clock: bool,
    round_trip: Span,
    clock_uncertainty: Span,
    earlier_start: Option<GroupTime>,
    requests: u32,
    report: Option<Report>,
}

#[derive(Serialize, Deserialize)]
struct Report {
    round: u32,
    blinks: Vec<Option<Interval>>,
}

#[derive(Serialize, Deserialize)]
pub struct Orders {
    start: Option<GroupTime>,
    live_latency: Span,
    correction: Option<Correction>,
    part: Option<Part>,
    info: String,
}

#[derive(Serialize, Deserialize)]
pub struct Roster {
    calibrations: u32,
    calibrating: bool,
    problem: Option<String>,
    total: u8,
    first: u8,
    entries: Vec<Entry>,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    name: String,
    speaker: bool,
    microphone: bool,
    correction: Option<Correction>,
    sink: Option<SinkHealth>,
    nearest: Option<Neighbour>,
}

/// A stream's description takes the place of the application's text.
fn info(description: Option<impl Serialize>, text: String) -> String {
    let json = description.and_then(|description| serde_json::to_string(&description).ok());
    json.unwrap_or(text)
}

impl From<messages::Message> for Message {
    fn from(message: messages::Message) -> Self {
        use messages::Message as New;
        match message {
            New::Hello { nonce } => Self::Hello(nonce),
            New::Welcome { nonce } => Self::Welcome(nonce),
            New::TimeRequest { number, .. } => Self::TimeRequest(number),
            New::TimeReply {
                number,
                arrived,
                answered,
                ..
            } => Self::TimeReply(number, arrived, answered),
            New::Status(status) => Self::Status(Status {
                name: status.name,
                speaker: status.profile.speaker,
                microphone: status.profile.microphone,
                ready: status.profile.ready,
                notice: status.profile.notice,
                sink: status.profile.sink,
                info: info(status.profile.subscription, status.profile.info),
                shared_clock: status.shared_clock,
                round_trip: status.round_trip,
                clock_uncertainty: status.clock_uncertainty,
                earlier_start: status.earlier_start,
                requests: status.requests,
                report: status.report.map(|report| Report {
                    round: report.round,
                    blinks: report.blinks,
                }),
            }),
            New::Orders(orders) => Self::Orders(Orders {
                start: orders.start,
                live_latency: orders.live_latency,
                correction: orders.correction,
                part: orders.part,
                info: info(orders.offer, orders.info),
            }),
            New::Refused(why) => Self::Refused(why),
            New::Goodbye => Self::Goodbye,
            New::Enquiry {
                first,
                calibrate_after,
                ..
            } => Self::Enquiry(first, calibrate_after),
            New::Roster(roster) => Self::Roster(Roster {
                calibrations: roster.calibrations,
                calibrating: roster.calibrating,
                problem: roster.problem,
                total: roster.total,
                first: roster.first,
                entries: Vec::from_iter(roster.entries.into_iter().map(|entry| Entry {
                    name: entry.name,
                    speaker: entry.speaker,
                    microphone: entry.microphone,
                    correction: entry.correction,
                    sink: entry.sink,
                    nearest: entry.nearest,
                })),
            }),
            New::Nudge => Self::Nudge,
        }
    }
}

impl From<Message> for messages::Message {
    fn from(message: Message) -> Self {
        match message {
            Message::Hello(nonce) => Self::Hello { nonce },
            Message::Welcome(nonce) => Self::Welcome { nonce },
            Message::TimeRequest(number) => Self::TimeRequest {
                number,
                is_urgent: false,
            },
            Message::TimeReply(number, arrived, answered) => Self::TimeReply {
                number,
                arrived,
                answered,
                earlier: None,
            },
            Message::Status(status) => Self::Status(messages::Status {
                name: status.name,
                profile: messages::Profile {
                    speaker: status.speaker,
                    microphone: status.microphone,
                    ready: status.ready,
                    notice: status.notice,
                    sink: status.sink,
                    subscription: serde_json::from_str(&status.info).ok(),
                    info: status.info,
                    ..messages::Profile::default()
                },
                shared_clock: status.shared_clock,
                round_trip: status.round_trip,
                clock_uncertainty: status.clock_uncertainty,
                earlier_start: status.earlier_start,
                requests: status.requests,
                report: status
                    .report
                    .map(|Report { round, blinks }| report::Report {
                        round,
                        blinks,
                        own_lag: None,
                        own_lead: None,
                    }),
                has_outrun: false,
                earlier_standing: None,
                findings: None,
            }),
            Message::Orders(orders) => Self::Orders(messages::Orders {
                start: orders.start,
                live_latency: orders.live_latency,
                correction: orders.correction,
                part: orders.part,
                offer: serde_json::from_str(&orders.info).ok(),
                info: orders.info,
                ..messages::Orders::default()
            }),
            Message::Refused(why) => Self::Refused(why),
            Message::Goodbye => Self::Goodbye,
            Message::Enquiry(first, calibrate_after) => Self::Enquiry {
                first,
                calibrate_after,
                wish: None,
            },
            Message::Roster(roster) => Self::Roster(messages::Roster {
                calibrations: roster.calibrations,
                calibrating: roster.calibrating,
                problem: roster.problem,
                total: roster.total,
                first: roster.first,
                entries: Vec::from_iter(roster.entries.into_iter().map(|entry| messages::Entry {
                    name: entry.name,
                    speaker: entry.speaker,
                    microphone: entry.microphone,
                    correction: entry.correction,
                    sink: entry.sink,
                    nearest: entry.nearest,
                    ..messages::Entry::default()
                })),
                latency: None,
                answer: None,
                command_port: None,
            }),
            Message::Nudge => Self::Nudge,
        }
    }
}
