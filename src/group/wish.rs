//! What a user can ask of a coordinator, beside a calibration. Each wish can be repeated without harm.

use serde::{Deserialize, Serialize};

use crate::calibration::limits::{MAX_DEVICES, is_span, is_valid_name};
use crate::calibration::walk::Placing;
use crate::timing::Span;

/// The longest delay that can be set by hand, either way.
pub const MAX_BY_HAND: Span = Span::from_secs(2);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Wish {
    /// That the speakers give their calls, or stop.
    pub walk: Option<bool>,
    /// What a recording of the calls has shown.
    pub placing: Option<Placing>,
    pub delay: Option<DelayByHand>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DelayByHand {
    pub name: String,
    pub delay: Span,
}

/// Only a coordinator that knows of wishes gives one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Answer {
    pub refusal: Option<String>,
    /// The number and the mark of each speaker that has called in a walk.
    pub marks: Vec<(u8, Span)>,
}

impl Wish {
    pub fn is_sane(&self) -> bool {
        let is_sane = |placing: &Placing| {
            placing.speakers.len() <= MAX_DEVICES
                && (placing.speakers.iter())
                    .all(|own| is_span(own.latency) && is_span(own.uncertainty))
        };
        let is_within_limit = |own: &DelayByHand| {
            is_valid_name(&own.name) && (-MAX_BY_HAND..=MAX_BY_HAND).contains(&own.delay)
        };
        self.placing.iter().all(is_sane) && self.delay.iter().all(is_within_limit)
    }
}
