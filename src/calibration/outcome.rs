//! What a calibration is asked for, and what it gives.

use serde::{Deserialize, Serialize};

use super::limits::{is_span, is_valid_name};
use crate::timing::Span;

const MAX_METRES: f64 = 100.0;

/// What is to happen at the same instant. Results for one goal are no use for another.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Goal {
    /// Whether sound is to arrive together at a microphone, or to leave the speakers together.
    pub at_listener: bool,
    /// That microphone's device. Without one: the only microphone, or else the coordinator's.
    pub listener: Option<String>,
    /// As the user gave them.
    pub distances: Vec<Distance>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Distance {
    pub between: [String; 2],
    pub metres: f64,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error(
    "'{0}' is not a distance: write NAME:NAME=METRES, up to {MAX_METRES} m, as in kitchen:hall=3.2"
)]
pub struct BadDistance(String);

impl Distance {
    /// Reads a list such as `kitchen:hall=3.2,kitchen:porch=5`.
    pub fn parse_list(text: &str) -> Result<Vec<Self>, BadDistance> {
        let parse = |item: &str| {
            let (names, metres) = item.split_once('=')?;
            let between =
                <[&str; 2]>::from(names.split_once(':')?).map(|name| name.trim().to_owned());
            let metres = metres
                .trim()
                .trim_end_matches('m')
                .trim_end()
                .parse()
                .ok()?;
            let valid = between.iter().all(|name| is_valid_name(name))
                && (0.0..=MAX_METRES).contains(&metres);
            valid.then_some(Self { between, metres })
        };
        (text.split(',').filter(|item| !item.trim().is_empty()))
            .map(|item| parse(item).ok_or_else(|| BadDistance(item.to_owned())))
            .collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Correction {
    /// How much later than the timeline the device plays.
    pub delay: Span,
    pub uncertainty: Span,
    /// Whether the sound's way to a microphone could not be told from the device's latency.
    pub includes_flight: bool,
    /// The network's round trip when it was measured. Up to half of that is not the device's.
    pub round_trip: Span,
}

impl Correction {
    pub fn is_sane(&self) -> bool {
        [self.delay, self.uncertainty, self.round_trip]
            .into_iter()
            .all(is_span)
    }
}

/// Another device, whose distance was measured.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Neighbour {
    pub name: String,
    pub metres: f32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Verdict {
    pub name: String,
    /// Speakers with the same number were measured against each other.
    pub set: Option<u32>,
    /// `None` if it could not be placed.
    pub correction: Option<Correction>,
    /// Why not.
    pub problem: Option<String>,
}

impl Verdict {
    /// For the user, if it could not be placed.
    pub fn complaint(&self) -> Option<String> {
        Some(format!(
            "'{}' is left as it was: {}",
            self.name,
            self.problem.as_ref()?
        ))
    }
}

/// What one device's microphone heard in a calibration.
#[derive(Clone, Debug, PartialEq)]
pub struct Earshot {
    pub name: String,
    /// The other speakers.
    pub hears: Vec<String>,
    /// As in its report.
    pub own_lag: Option<Span>,
    pub own_lead: Option<f32>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Outcome {
    pub goal: Goal,
    /// One for each speaker.
    pub speakers: Vec<Verdict>,
    /// As measured.
    pub distances: Vec<Distance>,
    pub microphones: Vec<Earshot>,
}

impl Outcome {
    pub fn correction(&self, name: &str) -> Option<Correction> {
        self.speakers
            .iter()
            .find(|verdict| verdict.name == name)?
            .correction
    }
}
