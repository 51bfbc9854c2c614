//! Runs seeded cases through the analyser, and counts the values that are right, wrong and missing.
//!
//! `AUDIOSYNC_CASES` sets how many cases, and `AUDIOSYNC_FIRST_CASE` the first seed.

use std::collections::BTreeMap;

use gstaudiosync::analysis::analyser::Analyser;
use gstaudiosync::analysis::config::Config;
use gstaudiosync::analysis::layout::Layout;
use gstaudiosync::analysis::measurement::{Blank, Finding, Measurement};
use gstaudiosync::dsp::random::Random;

use super::room::Room;

/// Makes a room's response for a rate, with the sample at which its direct sound comes.
type MakeRoom = dyn Fn(u32, &mut Random) -> (Vec<f32>, usize);

pub struct Rooms {
    pub make: Box<MakeRoom>,
    pub rates: &'static [u32],
    /// Seconds by which a value may be off when a channel has one of them in it.
    pub tolerance: f64,
}

impl Rooms {
    pub fn simulated() -> Self {
        Self {
            make: Box::new(|rate, random| (Room::any(random).response(rate, random), 0)),
            rates: &[16_000, 44_100, 48_000, 48_000, 96_000],
            tolerance: 400e-6,
        }
    }
}

/// The share of the values that was found, for each kind of case and for `"all"`.
pub type Shares = BTreeMap<String, f64>;

pub fn pick<T: Copy>(random: &mut Random, choices: &[T]) -> T {
    choices[random.bits() as usize % choices.len()]
}

/// Names a pair of channels by which of them have a room.
pub fn way(has_room: [bool; 2]) -> String {
    has_room
        .map(|has_room| if has_room { "room" } else { "cable" })
        .join(" to ")
}

pub fn measure(config: &Config, rate: u32, tracks: &[Vec<f32>]) -> Vec<Measurement> {
    let frames = (0..tracks[0].len()).flat_map(|n| tracks.iter().map(move |track| track[n]));
    let mut analyser = Analyser::new(
        Layout::new(config, rate, tracks.len()).unwrap(),
        tracks.len(),
    );
    let mut findings = analyser.push(Box::new(frames.collect::<Vec<f32>>()), &|_| 0.0);
    findings.extend(analyser.finish(&|_| 0.0));
    let measurement = |finding| match finding {
        Finding::Measurement(measurement) => Some(measurement),
        Finding::Unpaired { .. } => None,
    };
    findings.into_iter().filter_map(measurement).collect()
}

/// What became of one channel of a case.
pub struct Outcome {
    kind: String,
    played: usize,
    details: String,
    found: usize,
    faults: Vec<String>,
}

impl Outcome {
    pub fn new(kind: String, played: usize, details: String) -> Self {
        Self {
            kind,
            played,
            details,
            found: 0,
            faults: Vec::new(),
        }
    }

    /// Takes in a cell, with its error in seconds. That is NaN if nothing was played.
    pub fn judge(&mut self, time: f64, error: Result<f64, Blank>, tolerance: f64) {
        match error {
            Ok(error) if error.abs() <= tolerance => self.found += 1,
            Ok(error) => self
                .faults
                .push(format!("off by {error:.6} s at {time:.3} s")),
            Err(blank @ (Blank::Mispaired | Blank::Copy | Blank::Mixed)) => {
                self.faults.push(format!("called {blank:?} at {time:.3} s"));
            }
            Err(_) => {}
        }
    }
}

/// A number from the environment.
pub fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap())
}

/// The seeds of the usual number of cases, or those that the environment names.
pub fn seeds(usual_cases: u64) -> std::ops::Range<u64> {
    let first = setting("AUDIOSYNC_FIRST_CASE").unwrap_or(0);
    first..first + setting("AUDIOSYNC_CASES").unwrap_or(usual_cases)
}

pub fn run(usual_cases: u64, case: impl Fn(&mut Random) -> Vec<Outcome>) -> Shares {
    run_seeds(seeds(usual_cases), case)
}

/// Fails on any wrong value or false alarm.
pub fn run_seeds(
    seeds: impl IntoIterator<Item = u64>,
    case: impl Fn(&mut Random) -> Vec<Outcome>,
) -> Shares {
    let mut counts = BTreeMap::<String, [usize; 2]>::new();
    let mut wrong = 0;
    for seed in seeds {
        for outcome in case(&mut Random::new(seed)) {
            if let [fault, more @ ..] = &outcome.faults[..] {
                let Outcome { kind, details, .. } = &outcome;
                println!(
                    "case {seed}: {kind}: {fault} and {} more ({details})",
                    more.len()
                );
            }
            wrong += outcome.faults.len();
            for kind in [outcome.kind, "all".to_owned()] {
                let [found, played] = counts.entry(kind).or_default();
                *found += outcome.found;
                *played += outcome.played;
            }
        }
    }
    let mut shares = Shares::new();
    for (kind, [found, played]) in counts {
        let share = found as f64 / played as f64;
        println!("{kind}: {found} of {played} found, {:.0}%", 100.0 * share);
        shares.insert(kind, share);
    }
    assert_eq!(wrong, 0, "wrong values");
    shares
}
