//! `audiosync status`

use std::cmp::Ordering;
use std::fmt::Write;

use anyhow::Result;
use gstaudiosync::calibration::listening::Doubt;
use gstaudiosync::group::budget::Budget;
use gstaudiosync::group::messages::{Entry, Roster};
use gstaudiosync::group::music::Reception;
use gstaudiosync::node::enquiry::Enquiry;
use gstaudiosync::report::units;
use gstaudiosync::timing::Span;

use crate::group::{self, Access};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Where `audiosync serve` or another coordinator runs
    #[arg(long, value_name = "HOST", default_value = "127.0.0.1", value_parser = group::host)]
    server: String,
    #[command(flatten)]
    access: Access,
}

impl Args {
    pub fn enquiry(&self) -> Result<Enquiry> {
        self.access.enquiry(&self.server)
    }
}

const COLUMNS: usize = 9;

fn millis(span: Span) -> String {
    format!("{:.0} ms", 1e3 * span.seconds())
}

/// What the last minute says of the server's `--latency`.
fn advice(roster: &Roster) -> Option<String> {
    let latency = roster.latency?;
    let advised =
        Budget(latency).advise(roster.entries.iter().filter_map(|entry| entry.reception))?;
    let flag = format!("--latency {}", millis(advised).replace(' ', ""));
    // A speaker of the first release does not report, and needs more time than the others.
    let all_report = (roster.entries.iter()).all(|own| !own.speaker || own.reception.is_some());
    let verdict = match advised.cmp(&latency) {
        Ordering::Greater => format!("which leaves too little time to spare; use {flag}"),
        Ordering::Less if all_report => format!("and in the last minute {flag} would have done"),
        _ => "which suits this network".to_owned(),
    };
    Some(format!("The latency is {}, {verdict}.", millis(latency)))
}

fn cells(entry: &Entry) -> [String; COLUMNS] {
    let correction = entry.correction.map(|correction| {
        let flight = if correction.includes_flight { " *" } else { "" };
        let amount =
            group::show_correction(correction.delay.nanos(), correction.uncertainty.nanos());
        format!("{amount}{flight}")
    });
    let share = |count: fn(Reception) -> u32| {
        let percent =
            |own: Reception| 100.0 * f64::from(count(own)) / f64::from(own.packets.max(1));
        (entry.reception).map(|own| format!("{} ({:.1}%)", count(own), percent(own)))
    };
    let has = [(entry.speaker, "speaker"), (entry.microphone, "mic")]
        .into_iter()
        .filter(|(has, _)| *has);
    [
        Some(entry.name.clone()),
        Some(has.map(|(_, what)| what).collect::<Vec<_>>().join(", ")),
        correction,
        entry
            .nearest
            .as_ref()
            .map(|other| format!("{:.2} m to {}", other.metres, other.name)),
        entry
            .sink
            .map(|sink| units::show(sink.timing_error.nanos() as f64)),
        entry.sink.map(|sink| format!("{:+.1}", sink.ppm)),
        share(|own| own.resent),
        share(|own| own.lost),
        entry.reception.map(|own| millis(own.margin)),
    ]
    .map(|cell| cell.unwrap_or_else(|| "-".to_owned()))
}

/// What the table has no room for.
fn remarks(entry: &Entry) -> impl Iterator<Item = String> {
    let name = &entry.name;
    let by_hand = (entry.by_hand.filter(|&delay| delay != Span::ZERO)).map(|delay| {
        format!(
            "The correction of {name} includes {} set by hand.",
            units::show(delay.nanos() as f64)
        )
    });
    let doubt = entry.doubt.map(|doubt| match doubt {
        Doubt::Own(by) => format!("The latency of {name} seems to have changed by {by:.0}."),
        Doubt::Other(by) => format!(
            "{name} hears that a speaker has slipped by {:.1}.",
            by.abs()
        ),
    });
    by_hand.into_iter().chain(doubt)
}

pub fn table(roster: &Roster) -> Result<String> {
    if roster.entries.is_empty() {
        return Ok("No device has joined.\n".to_owned());
    }
    let header = [
        "device",
        "has",
        "correction",
        "distance",
        "timing error",
        "ppm",
        "resent",
        "lost",
        "margin",
    ]
    .map(String::from);
    let rows: Vec<[String; COLUMNS]> = std::iter::once(header)
        .chain(roster.entries.iter().map(cells))
        .collect();
    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    };
    let mut text = String::new();
    for row in &rows {
        let padded: Vec<String> = row
            .iter()
            .enumerate()
            .map(|(column, cell)| format!("{cell:0$}", width(column)))
            .collect();
        writeln!(text, "{}", padded.join("  ").trim_end())?;
    }
    if roster.entries.iter().any(|entry| {
        entry
            .correction
            .is_some_and(|correction| correction.includes_flight)
    }) {
        writeln!(text, "* includes the sound's way through the air")?;
    }
    let followers = roster.entries.iter().filter(|entry| entry.is_following);
    let followers = Vec::from_iter(followers.map(|entry| entry.name.as_str()));
    if !followers.is_empty() {
        writeln!(
            text,
            "Kept in step by listening to the music: {}.",
            followers.join(", ")
        )?;
    }
    for remark in roster.entries.iter().flat_map(remarks) {
        writeln!(text, "{remark}")?;
    }
    if let Some(advice) = advice(roster) {
        writeln!(text, "{advice}")?;
    }
    if roster.calibrating {
        writeln!(text, "A calibration is running.")?;
    }
    Ok(text)
}

pub fn show(args: &Args) -> Result<()> {
    crate::print(table(&args.enquiry()?.roster(None)?)?)
}
