//! Measures the figures of `docs/figures.md` on simulated devices.
//!
//!     cargo bench --bench figures -- [PART]...
//!
//! Most parts play in real time, so nothing else should run.

mod accuracy;
mod calibration;
mod cards;
mod clock;
mod control;
mod house;
mod listening;
mod network;
mod soak;
mod speed;
mod streaming;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/it/support/mod.rs"]
mod support;
mod tapes;
mod wifi;

const PARTS: [(&str, fn()); 11] = [
    ("accuracy", accuracy::run),
    ("reading", speed::reading),
    ("plot", speed::plot),
    ("cards", cards::run),
    ("calibration", calibration::run),
    ("listening", listening::run),
    ("clock", clock::run),
    ("streaming", streaming::run),
    ("wifi", wifi::run),
    ("control", control::run),
    ("soak", soak::run),
];

fn main() {
    support::init();
    let names = PARTS.map(|(name, _)| name);
    let arguments = std::env::args().skip(1);
    let wanted: Vec<String> = arguments.filter(|word| word != "--bench").collect();
    if let Some(unknown) = wanted.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("There is no part '{unknown}'. Choose from {names:?}.");
        std::process::exit(2);
    }
    for (name, run) in PARTS {
        if wanted.is_empty() || wanted.iter().any(|own| own == name) {
            run();
        }
    }
}
