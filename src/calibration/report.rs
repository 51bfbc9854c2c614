//! What a microphone heard in a round.

use serde::{Deserialize, Serialize};

use super::limits::{MAX_DEVICES, is_offset, is_span};
use crate::timing::Span;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub round: u32,
    /// One for each blink of the plan.
    pub blinks: Vec<Option<Interval>>,
    /// From playing a blink until it had arrived from the device's own microphone, roughly. Absent
    /// unless that blink was by far the loudest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub own_lag: Option<Span>,
    /// How many times as loud as any other that blink was, if another was heard.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub own_lead: Option<f32>,
}

/// It is sent as a pair, since the names of its fields would fill a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "(u8, Span)", into = "(u8, Span)")]
pub struct Interval {
    /// Counts the breaks in the recording. Intervals of different takes cannot be compared.
    pub take: u8,
    /// Since the first blink that was heard in the take, by the microphone's own crystal.
    pub since_first: Span,
}

impl From<(u8, Span)> for Interval {
    fn from((take, since_first): (u8, Span)) -> Self {
        Self { take, since_first }
    }
}

impl From<Interval> for (u8, Span) {
    fn from(interval: Interval) -> Self {
        (interval.take, interval.since_first)
    }
}

impl Report {
    pub fn is_sane(&self) -> bool {
        let mut heard = self.blinks.iter().flatten();
        self.blinks.len() <= 2 * MAX_DEVICES
            && heard.all(|blink| is_span(blink.since_first))
            && self.own_lag.is_none_or(is_offset)
            && self.own_lead.is_none_or(f32::is_finite)
    }
}
