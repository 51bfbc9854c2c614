//! `audiosync status` and `audiosync calibrate`

use std::fmt::Write;
use std::time::Duration;

use anyhow::{Result, ensure};
use gstaudiosync::group::messages::{Entry, Roster};

use crate::group::Access;
use gstaudiosync::report::units;

#[derive(clap::Args)]
pub struct Args {
    /// Where `audiosync serve` or another coordinator runs
    #[arg(long, value_name = "HOST", default_value = "127.0.0.1")]
    server: String,
    #[command(flatten)]
    access: Access,
}

fn cells(entry: &Entry) -> [String; 6] {
    let correction = entry.correction.map(|correction| {
        let flight = if correction.includes_flight { " *" } else { "" };
        format!(
            "{} ± {}{flight}",
            units::show(correction.delay.nanos() as f64),
            units::show(correction.uncertainty.nanos() as f64)
        )
    });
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
    ]
    .map(|cell| cell.unwrap_or_else(|| "-".to_owned()))
}

fn table(roster: &Roster) -> Result<String> {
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
    ]
    .map(String::from);
    let rows: Vec<[String; 6]> = std::iter::once(header)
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
    if roster.calibrating {
        writeln!(text, "A calibration is running.")?;
    }
    Ok(text)
}

pub fn show(args: &Args) -> Result<()> {
    crate::print(table(&args.access.enquiry(&args.server)?.roster(None)?)?)
}

pub fn calibrate(args: &Args) -> Result<()> {
    let mut enquiry = args.access.enquiry(&args.server)?;
    let mut roster = enquiry.roster(None)?;
    let before = roster.calibrations;
    eprintln!("Calibrating; keep the room quiet.");
    while roster.calibrations == before {
        std::thread::sleep(Duration::from_millis(200));
        roster = enquiry.roster(Some(before))?;
    }
    crate::print(table(&roster)?)?;
    ensure!(
        roster.problem.is_none(),
        "{}",
        roster.problem.unwrap_or_default()
    );
    Ok(())
}
