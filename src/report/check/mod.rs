//! What `audiosync check` runs: plays sweeps through an output, records them with an input, and
//! compares when they came with what both drivers say.

mod findings;
mod opening;
mod probe;

use anyhow::{Result, bail, ensure};

pub use self::findings::Findings;
use self::opening::Opening;
use self::probe::Probe;
use crate::system::interrupts;
use crate::timing::Span;

/// How often both devices are opened.
pub const OPENINGS: usize = 3;
/// They stay closed this long in between, so that a link such as Bluetooth's is set up anew.
const CLOSED: Span = Span::SECOND;

/// What to check.
pub struct Settings {
    pub output: String,
    pub input: String,
    /// The peak level of the sweeps.
    pub level: f32,
}

/// Takes about half a minute, and calls `begins` with the number of each opening.
pub fn run(settings: &Settings, mut begins: impl FnMut(usize)) -> Result<Findings> {
    let probe = Probe::new(settings.level);
    let mut openings = Vec::new();
    for number in 1..=OPENINGS {
        begins(number);
        let opening = Opening::run(settings, &probe)?;
        ensure!(!interrupts::came(), "the check was interrupted");
        if number == 1 && opening.heard.is_empty() {
            bail!(explain_silence(settings, &opening));
        }
        openings.push(opening);
        if number < OPENINGS {
            std::thread::sleep(CLOSED.to_duration());
        }
    }
    Ok(Findings::of(settings, &openings, &probe))
}

fn explain_silence(settings: &Settings, opening: &Opening) -> String {
    let Settings { output, input, .. } = settings;
    if let Some(warning) = opening.warnings.last() {
        return format!(
            "the microphone '{input}' heard none of the sweeps, and the output had trouble. {warning}"
        );
    }
    if opening.peak == 0.0 {
        return format!(
            "the microphone '{input}' records only silence; unmute it, or choose another from 'audiosync devices'"
        );
    }
    format!(
        "the microphone '{input}' heard none of the sweeps that '{output}' played, though it recorded peaks of {:.0} dBFS; \
         check the cable or move it nearer, turn up the volume or --level, and turn off any echo cancellation",
        opening.peak_dbfs()
    )
}
