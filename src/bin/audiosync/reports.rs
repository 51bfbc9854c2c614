//! What `audiosync serve` prints while it runs.

use std::collections::BTreeMap;
use std::net::IpAddr;

use gstaudiosync::calibration::outcome::{Outcome, Verdict};
use gstaudiosync::group::coordinator::Event;
use gstaudiosync::server::house::Report;
use gstaudiosync::timing::Span;

use crate::group::{complain, describe_correction, say};

/// The speakers that have been announced. One that moves to another zone is not announced again.
pub type Joined = BTreeMap<String, IpAddr>;

fn print_corrections(outcome: &Outcome) {
    for Verdict {
        name, correction, ..
    } in &outcome.speakers
    {
        correction.inspect(|own| {
            say(&describe_correction(
                name,
                own.delay.nanos(),
                own.uncertainty.nanos(),
                own.includes_flight,
            ))
        });
    }
}

fn print_event(event: Event, joined: &mut Joined) {
    match event {
        Event::Left { name } if joined.remove(&name).is_some() => say(&format!("{name} has left")),
        Event::Round { kind, speakers, .. } => {
            let kind = format!("{kind:?}").to_lowercase();
            say(&format!(
                "Calibrating: a {kind} round of {}",
                speakers.join(", ")
            ));
        }
        Event::Followed { name, growth } => {
            let verb = if growth > Span::ZERO {
                "grown"
            } else {
                "shrunk"
            };
            say(&format!(
                "The latency of {name} has {verb} by {:.3}; that is cancelled",
                growth.abs()
            ));
        }
        Event::Calibrated(outcome) => {
            let complaints = outcome.speakers.iter().filter_map(Verdict::complaint);
            complaints.for_each(|text| complain(&text));
            print_corrections(&outcome);
        }
        Event::Restored(outcome) => print_corrections(&outcome),
        Event::Warning(text) => complain(&text),
        _ => {}
    }
}

pub fn print(report: Report, joined: &mut Joined) {
    match report {
        Report::Group(event) => print_event(event, joined),
        Report::Served { name, address } => {
            let address = address.ip().to_canonical();
            if joined.insert(name.clone(), address) != Some(address) {
                say(&format!("{name} has joined from {address}"));
            }
        }
        Report::Playing(title) => say(&format!("Playing {title}")),
        Report::Trouble(text) => complain(&text),
        Report::End => {}
    }
}
