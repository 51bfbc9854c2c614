//! `audiosync check`

use std::io::IsTerminal;

use anyhow::Result;
use gstaudiosync::report::check::{self, OPENINGS, Settings};
use gstaudiosync::system::interrupts;

/// Find out how exact a sound card can be
///
/// For half a minute it plays short sweeps and records them, through a cable or the air. It reports
/// the latency that no driver admits, whether that changes when the card is opened again, the
/// crystals, the wander and the dropouts. The report holds no audio.
#[derive(clap::Args)]
pub struct Args {
    /// The output: an ALSA device or a name from `devices`
    #[arg(long, default_value = "default")]
    device: String,
    /// The input that hears it: an ALSA device or a name from `devices`
    #[arg(long, default_value = "default")]
    mic: String,
    /// The peak level of the sweeps, above 0 and up to 1
    #[arg(long, default_value_t = 0.25, value_parser = level)]
    level: f32,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

fn level(text: &str) -> Result<f32, &'static str> {
    let level = text
        .parse()
        .ok()
        .filter(|&level| level > 0.0 && level <= 1.0);
    level.ok_or("write a number above 0 and up to 1, as in 0.25")
}

pub fn run(args: &Args) -> Result<()> {
    let settings = Settings {
        output: args.device.clone(),
        input: args.mic.clone(),
        level: args.level,
    };
    interrupts::catch()?;
    let findings = check::run(&settings, |number| {
        if std::io::stderr().is_terminal() {
            eprintln!("Playing and recording, {number} of {OPENINGS}");
        }
    })?;
    if args.json {
        return crate::print(serde_json::to_string_pretty(&findings)? + "\n");
    }
    crate::print(findings)
}
