//! `audiosync status`

use std::cmp::Ordering;
use std::fmt::Write;

use anyhow::Result;
use gstaudiosync::group::budget::Budget;
use gstaudiosync::group::messages::{Entry, Roster};
use gstaudiosync::group::music::Reception;
use gstaudiosync::report::units;
use gstaudiosync::server::control::health::Health;
use gstaudiosync::server::rpc::view::View;
use gstaudiosync::timing::Span;

use crate::group;

/// Show the zones, and each device's correction, timing and reception
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    server: group::Server,
    /// Print it all as JSON
    #[arg(long)]
    json: bool,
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
    let trouble = Health::of(entry)
        .trouble
        .map(|text| format!("{name}: {text}"));
    by_hand.into_iter().chain(trouble)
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
    let mut enquiry = args.server.enquiry()?;
    let roster = enquiry.roster(None)?;
    let house = group::client(&enquiry, &roster).map(|client| crate::house::view(&client));
    if args.json {
        let view = house
            .transpose()?
            .unwrap_or_else(|| View::of_group(&roster));
        return crate::print(serde_json::to_string_pretty(&view)? + "\n");
    }
    crate::print(table(&roster)?)?;
    match house {
        Some(Ok(view)) => crate::print(format_args!("\n{}", crate::house::describe(&view)))?,
        Some(Err(why)) => eprintln!("audiosync: the zones are not shown: {why:#}"),
        None => {}
    }
    Ok(())
}
