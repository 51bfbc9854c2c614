//! The state file of version 1, which has the outcome of the last calibration.

use serde::Deserialize;

use crate::calibration::outcome::{Correction, Distance, Goal};
use crate::group::record::{Measure, Place, Record};
use crate::group::records::Records;

#[derive(Deserialize)]
pub struct Saved {
    goal: Goal,
    speakers: Vec<Speaker>,
    distances: Vec<Distance>,
}

#[derive(Deserialize)]
struct Speaker {
    name: String,
    correction: Option<Correction>,
    problem: Option<String>,
}

impl Saved {
    /// `None` if a correction is impossible.
    pub fn migrate(self) -> Option<Records> {
        let is_sane = |speaker: &Speaker| speaker.correction.iter().all(Correction::is_sane);
        if !self.speakers.iter().all(is_sane) {
            return None;
        }
        let record = |speaker: Speaker| {
            let record = Record {
                place: Place {
                    // That release placed only one set.
                    measure: speaker
                        .correction
                        .map(|correction| Measure::of(correction, 0)),
                    ..Place::default()
                },
                problem: speaker.problem,
                has_listened: true,
                ..Record::default()
            };
            (speaker.name, record)
        };
        // It has no number for its group, but no two houses have the same delays.
        let delays = self
            .speakers
            .iter()
            .filter_map(|own| Some(own.correction?.delay.nanos() as u32));
        Some(Records {
            group: delays.fold(0, u32::wrapping_add),
            goal: self.goal,
            devices: self.speakers.into_iter().map(record).collect(),
            distances: self.distances,
            ..Records::default()
        })
    }
}
