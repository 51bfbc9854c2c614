//! Tells the application what happens in the group, and saves the results.

use std::path::Path;

use gst::prelude::*;
use gst::subclass::prelude::*;

use super::imp::{CAT, LighthouseSync};
use super::node::Node;
use crate::calibration::outcome::{Outcome, Verdict};
use crate::group::messages::{Correction, Refusal};
use crate::group::{MAX_DEVICES, coordinator, keeper};
use crate::node::state_file;

fn with_correction(
    fields: gst::structure::Builder,
    correction: Correction,
) -> gst::structure::Builder {
    fields
        .field("correction", correction.delay)
        .field("uncertainty", correction.uncertainty)
        .field("includes-flight", correction.includes_flight)
        .field("network-part-at-most", correction.round_trip / 2)
}

pub fn result(outcome: &Outcome, restored: bool) -> gst::Structure {
    let speakers = outcome.speakers.iter().map(|verdict| {
        let fields = gst::Structure::builder("speaker")
            .field("name", &verdict.name)
            .field("placed", verdict.problem.is_none())
            .field_if_some("problem", verdict.problem.as_ref());
        verdict
            .correction
            .into_iter()
            .fold(fields, with_correction)
            .build()
    });
    let distances = outcome.distances.iter().map(|distance| {
        let [from, to] = &distance.between;
        gst::Structure::builder("distance")
            .field("from", from)
            .field("to", to)
            .field("metres", distance.metres)
            .build()
    });
    gst::Structure::builder("lighthouse-result")
        .field("restored", restored)
        .field("speakers", gst::Array::new(speakers))
        .field("distances", gst::Array::new(distances))
        .build()
}

impl LighthouseSync {
    fn post(&self, fields: gst::Structure) {
        gst::info!(CAT, imp = self, "{fields}");
        self.post_message(
            gst::message::Element::builder(fields)
                .src(&*self.obj())
                .build(),
        );
    }

    pub(super) fn warn(&self, text: &str) {
        gst::element_imp_warning!(self, gst::ResourceError::Failed, ("{text}"));
    }

    fn save(&self, outcome: &Outcome) {
        let Some(path) = self.settings.lock().unwrap().state_file.clone() else {
            return;
        };
        match state_file::save(Path::new(&path), outcome) {
            Ok(None) => {}
            Ok(Some(kept)) => self.warn(&format!(
                "The damaged state file is kept as {}",
                kept.display()
            )),
            Err(error) => self.warn(&format!("Cannot save the state file {path}: {error}")),
        }
    }

    pub(super) fn announce_keeper(&self, node: &Node, event: keeper::Event) {
        let name = self.settings.lock().unwrap().name();
        match event {
            keeper::Event::Connected { info } => {
                self.post(
                    gst::Structure::builder("lighthouse-connected")
                        .field("info", info)
                        .build(),
                );
            }
            keeper::Event::Unreachable => {
                self.post(gst::Structure::new_empty("lighthouse-unreachable"));
                self.warn(&format!(
                    "No answer from the coordinator at {}; check that it runs, and the address, the port and the key. Still trying",
                    node.address
                ));
            }
            keeper::Event::Refused(why) => {
                let why = match why {
                    Refusal::NameTaken => {
                        format!("another node is called '{name}'; give each its own node-name")
                    }
                    Refusal::GroupFull => {
                        format!("the group has its limit of {MAX_DEVICES} devices")
                    }
                    Refusal::OtherClock => "shared-clock must be the same on every node".to_owned(),
                };
                gst::element_imp_error!(
                    self,
                    gst::ResourceError::Settings,
                    ("Cannot join the group: {why}")
                );
            }
            keeper::Event::Corrected(correction) => {
                if node.coordinator.is_none() {
                    let speakers = vec![Verdict {
                        name: name.clone(),
                        correction: Some(correction),
                        problem: None,
                    }];
                    self.save(&Outcome {
                        speakers,
                        ..Outcome::default()
                    });
                }
                ["calibrated", "correction", "uncertainty"]
                    .into_iter()
                    .for_each(|name| self.obj().notify(name));
                self.post_message(gst::message::Latency::builder().src(&*self.obj()).build());
                self.post(
                    with_correction(
                        gst::Structure::builder("lighthouse-correction").field("name", name),
                        correction,
                    )
                    .build(),
                );
            }
        }
    }

    pub(super) fn announce_coordinator(&self, node: &Node, event: coordinator::Event) {
        let fields = match event {
            coordinator::Event::Warning(text) => return self.warn(&text),
            coordinator::Event::Joined {
                name,
                address,
                info,
            } => gst::Structure::builder("lighthouse-joined")
                .field("name", name)
                .field("address", address.ip().to_canonical().to_string())
                .field("info", info)
                .build(),
            coordinator::Event::Left { name } => gst::Structure::builder("lighthouse-left")
                .field("name", name)
                .build(),
            coordinator::Event::Round { kind, unsteady } => {
                gst::Structure::builder("lighthouse-round")
                    .field("kind", format!("{kind:?}").to_lowercase())
                    .field("unsteady", gst::Array::new(unsteady))
                    .build()
            }
            coordinator::Event::Restored(outcome) => result(&outcome, true),
            coordinator::Event::Calibrated(outcome) => {
                outcome
                    .speakers
                    .iter()
                    .filter_map(Verdict::complaint)
                    .for_each(|text| self.warn(&text));
                let in_force = node
                    .coordinator
                    .as_ref()
                    .map(|coordinator| coordinator.lock().unwrap().outcome().clone());
                in_force
                    .filter(|outcome| !outcome.speakers.is_empty())
                    .inspect(|outcome| self.save(outcome));
                self.obj().notify("result");
                result(&outcome, false)
            }
        };
        self.post(fields);
    }
}
