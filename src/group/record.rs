//! What lasts of one device, whether it is there or not.

use serde::{Deserialize, Serialize};

use crate::calibration::limits::{MAX_DEVICES, is_offset, is_span, is_valid_name};
use crate::calibration::outcome::Correction;
use crate::timing::Span;

/// The longest name of an output device that is kept, in bytes.
pub const MAX_OUTPUT: usize = 128;

/// What was measured of a speaker.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Measure {
    /// It can be negative while the speaker is away. All delays grow when that one comes back.
    pub delay: Span,
    pub uncertainty: Span,
    pub includes_flight: bool,
    /// The network's, when it was measured.
    pub round_trip: Span,
    /// Speakers with the same number were measured against each other by blinks.
    pub set: Option<u32>,
    /// If a recording has placed it: how much of the delay blinks would not give.
    pub from_recording: Option<Span>,
}

/// How much of one listener's findings is in the delay, so that none counts twice.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Followed {
    pub run: u32,
    pub moved: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ByHand {
    pub delay: Span,
    /// Whether it was set for want of a measurement, which then replaces it.
    pub stands_in: bool,
}

/// The part of a record that is small enough for the device to hold a copy of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Place {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub measure: Option<Measure>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub by_hand: Option<ByHand>,
    /// These three go into the brief for its listener.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub own_lag: Option<Span>,
    pub measured: u32,
    pub scene: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub followed: Option<Followed>,
    /// The number that its call has in a walk. It is kept, so that a recording stays good.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub call: Option<u8>,
    /// Of its latency, as far as that is known. The recording of that walk lacks it.
    pub growth_since_walk: Span,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    #[serde(flatten)]
    pub place: Place,
    /// Why the last calibration could not place it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    /// The device that it plays through.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output: Option<String>,
    /// Whether that has changed since it was measured.
    pub has_new_output: bool,
    /// Whether its microphone has been through a calibration.
    pub has_listened: bool,
    /// The other speakers that it heard, if that is known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hears: Option<Vec<String>>,
    /// How many times as loud as those its own speaker was.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub own_lead: Option<f32>,
}

/// A device's copy of its place. A coordinator that has lost its records takes them back from these.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Standing {
    /// Tell the records of one group from another's, and of one goal from another's.
    pub group: u32,
    pub goal: u32,
    pub is_known: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unmeasured_delay: Option<Span>,
    pub place: Place,
}

impl Measure {
    /// What blinks have found, for a speaker of `set`.
    pub fn of(correction: Correction, set: u32) -> Self {
        Self {
            delay: correction.delay,
            uncertainty: correction.uncertainty,
            includes_flight: correction.includes_flight,
            round_trip: correction.round_trip,
            set: Some(set),
            from_recording: None,
        }
    }

    /// The delay without what a recording has added.
    pub fn by_blinks(&self) -> Span {
        self.delay - self.from_recording.unwrap_or_default()
    }
}

impl Place {
    pub fn is_sane(&self) -> bool {
        let is_sane = |measure: Measure| {
            is_offset(measure.delay)
                && is_span(measure.uncertainty)
                && is_span(measure.round_trip)
                && measure.from_recording.is_none_or(is_offset)
        };
        self.measure.is_none_or(is_sane)
            && self.by_hand.is_none_or(|own| is_offset(own.delay))
            && self.own_lag.is_none_or(is_offset)
            && is_offset(self.growth_since_walk)
            && self.followed.is_none_or(|own| is_offset(own.moved))
            && self.call.is_none_or(|call| usize::from(call) < MAX_DEVICES)
    }
}

impl Standing {
    pub fn is_sane(&self) -> bool {
        self.place.is_sane() && self.unmeasured_delay.is_none_or(is_offset)
    }
}

/// Text that goes to a terminal.
pub fn is_printable(text: &str) -> bool {
    !text.contains(char::is_control)
}

impl Record {
    pub fn is_sane(&self) -> bool {
        self.place.is_sane()
            && (self.problem.iter().chain(&self.output)).all(|text| is_printable(text))
            && self.hears.iter().flatten().all(|name| is_valid_name(name))
    }

    /// Whether it is no newcomer: it has a delay, or a calibration has tried to give it one.
    pub fn is_known(&self) -> bool {
        self.place.measure.is_some() || self.place.by_hand.is_some() || self.problem.is_some()
    }

    pub fn is_worth_a_copy(&self) -> bool {
        self.is_known() || self.place.call.is_some()
    }

    /// A microphone of which that is not known may hear any speaker.
    pub fn may_hear(&self, speaker: &str) -> bool {
        self.hears.is_none() || self.has_heard(speaker)
    }

    pub fn has_heard(&self, speaker: &str) -> bool {
        self.hears.iter().flatten().any(|name| name == speaker)
    }
}
