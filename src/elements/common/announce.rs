//! Turns what happens in the group into an element's messages and its log.

use gst::prelude::*;

use crate::calibration::limits::MAX_DEVICES;
use crate::calibration::outcome::{Correction, Outcome, Verdict};
use crate::calibration::rounds::Measured;
use crate::group::messages::Refusal;
use crate::group::{coordinator, keeper};
use crate::node::events::{Event, Trouble};
use crate::node::{Config, Node};

fn with_correction(
    fields: gst::structure::Builder,
    correction: Correction,
) -> gst::structure::Builder {
    fields
        .field("correction", correction.delay.nanos())
        .field("uncertainty", correction.uncertainty.nanos())
        .field("includes-flight", correction.includes_flight)
        .field("network-part-at-most", correction.round_trip.nanos() / 2)
}

fn result(outcome: &Outcome, restored: bool) -> gst::Structure {
    let speakers = outcome.speakers.iter().map(|verdict| {
        let fields = gst::Structure::builder("speaker")
            .field("name", &verdict.name)
            .field("placed", verdict.problem.is_none())
            .field_if_some("set", verdict.set)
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

/// The value of one of the properties that can be read of a coordinator.
pub fn coordinator_reading(node: Option<&Node>, property: &str) -> gst::glib::Value {
    let coordinator = node.and_then(Node::coordinator);
    match property {
        "result" => coordinator.map(|own| result(&own.outcome(), false)).into(),
        "calibrating" => coordinator.is_some_and(|own| own.is_calibrating()).into(),
        _ => unreachable!("GObject checks the name"),
    }
}

pub fn warn(element: &gst::Element, text: &str) {
    gst::element_warning!(element, gst::ResourceError::Failed, ("{text}"));
}

pub struct Announcer {
    log: gst::DebugCategory,
    /// The node's own.
    name: String,
    /// The coordinator's, as the user gave it.
    address: String,
}

impl Announcer {
    pub fn new(log: gst::DebugCategory, node: &Config) -> Self {
        Self {
            log,
            name: node.name.clone(),
            address: format!("{}:{}", node.host, node.port),
        }
    }

    pub fn announce(&self, element: &gst::Element, event: &Event) {
        match event {
            Event::Keeper(event) => self.announce_keeper(element, event),
            Event::Coordinator(event) => self.announce_coordinator(element, event),
            Event::Trouble(trouble @ Trouble::UnreadableState { .. }) => {
                gst::element_warning!(element, gst::ResourceError::Read, ("{trouble}"));
            }
            Event::Trouble(trouble) => self.warn(element, &trouble.to_string()),
        }
    }

    pub fn post(&self, element: &gst::Element, fields: gst::Structure) {
        gst::info!(self.log, obj = element, "{fields}");
        // Without a bus there is nobody to tell.
        let _ = element.post_message(gst::message::Element::builder(fields).src(element).build());
    }

    fn warn(&self, element: &gst::Element, text: &str) {
        gst::warning!(self.log, obj = element, "{text}");
        warn(element, text);
    }

    fn announce_keeper(&self, element: &gst::Element, event: &keeper::Event) {
        let Self { log, name, address } = self;
        match event {
            keeper::Event::Welcomed(version) => {
                let version = *version as u8;
                gst::debug!(
                    log,
                    obj = element,
                    "{address} answers in version {version}; learning its time"
                );
            }
            keeper::Event::Synced { round_trip, shift } => {
                gst::debug!(
                    log,
                    obj = element,
                    "The group's time is known, {shift} ahead of our clock, by a round trip of {round_trip}; joining as '{name}'"
                );
            }
            keeper::Event::Found(finding) => {
                gst::debug!(log, obj = element, "The group's clock: {finding:?}");
            }
            keeper::Event::Connected {
                info, live_latency, ..
            } => {
                let fields = gst::Structure::builder("lighthouse-connected")
                    .field("info", info)
                    .field("live-latency", live_latency.nanos() as u64);
                self.post(element, fields.build());
            }
            keeper::Event::Stirred | keeper::Event::Adjusted => {}
            keeper::Event::Unreachable => {
                self.post(element, gst::Structure::new_empty("lighthouse-unreachable"));
                let advice = "check that it runs, and the address, the port and the key";
                self.warn(
                    element,
                    &format!("No answer from the coordinator at {address}; {advice}. Still trying"),
                );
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
                    Refusal::Unknown => "the coordinator is newer; upgrade this device".to_owned(),
                };
                gst::element_error!(
                    element,
                    gst::ResourceError::Settings,
                    ("Cannot join the group: {why}")
                );
            }
            keeper::Event::Corrected(correction) => {
                for property in ["calibrated", "correction", "uncertainty"] {
                    element.notify(property);
                }
                let fields = gst::Structure::builder("lighthouse-correction").field("name", name);
                self.post(element, with_correction(fields, *correction).build());
            }
        }
    }

    fn announce_coordinator(&self, element: &gst::Element, event: &coordinator::Event) {
        let fields = match event {
            coordinator::Event::Warning(text) => return self.warn(element, text),
            coordinator::Event::Measured(speakers) => return self.log_round(element, speakers),
            // Only an element that streams has a use for it.
            coordinator::Event::Subscribed { .. } => return,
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
            coordinator::Event::Round {
                kind,
                speakers,
                unsteady,
            } => gst::Structure::builder("lighthouse-round")
                .field("kind", format!("{kind:?}").to_lowercase())
                .field("speakers", gst::Array::new(speakers))
                .field("unsteady", gst::Array::new(unsteady))
                .build(),
            coordinator::Event::Followed { name, growth } => {
                element.notify("result");
                gst::Structure::builder("lighthouse-followed")
                    .field("name", name)
                    .field("growth", growth.nanos())
                    .build()
            }
            coordinator::Event::Restored(outcome) => result(outcome, true),
            coordinator::Event::Calibrated(outcome) => {
                for complaint in outcome.speakers.iter().filter_map(Verdict::complaint) {
                    self.warn(element, &complaint);
                }
                element.notify("result");
                result(outcome, false)
            }
        };
        self.post(element, fields);
    }

    fn log_round(&self, element: &gst::Element, speakers: &[Measured]) {
        for Measured {
            name,
            hearings,
            latency,
        } in speakers
        {
            let latency = latency.map_or("unknown".to_owned(), |latency| format!("{latency:.4}"));
            gst::debug!(
                self.log,
                obj = element,
                "The round is over: '{name}' was heard {hearings} times, and its latency against the others is {latency}"
            );
        }
    }
}
