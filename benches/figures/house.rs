//! One `serve` and three `play`, on simulated cards that hear each other.

use gstaudiosync::device::sim::tape::Tape;

use crate::support::Child;
use crate::support::program::Scratch;
use crate::tapes::TONE_HERTZ;

/// Name, card, and metres along a line.
const SPEAKERS: [(&str, &str, f64); 3] = [
    ("a", "ppm=100,latency-ms=12", 0.0),
    ("b", "ppm=-100,latency-ms=135", 2.0),
    ("c", "ppm=30,latency-ms=281", 6.0),
];

pub struct House(pub Scratch);

impl House {
    /// The music has ticks on the left and a tone on the right.
    pub fn new() -> Self {
        let scratch = Scratch::new();
        scratch.succeed("keygen -o key");
        scratch.succeed("signal -o ticks.wav --duration 10 --interval 100ms --plain --channels 1");
        scratch.sox(&format!(
            "-r 48000 -n -b 24 tone.wav synth 10 sin {TONE_HERTZ} vol 0.8"
        ));
        scratch.sox("-M ticks.wav tone.wav -b 24 music.wav");
        Self(scratch)
    }

    pub fn serve(&self, source: &str) -> Child {
        let flags = "--group-size 3 --state-file state --key-file key";
        self.0
            .spawn(&format!("serve {source} {flags}"), "serve.log")
    }

    pub fn play(&self, own: usize) -> Child {
        let (name, card, place) = SPEAKERS[own];
        let hears =
            SPEAKERS.map(|(name, _, other)| format!("hears={name}@{}", (place - other).abs()));
        let devices = format!(
            "--device sim:{card},tape={name},unplugged-by={name}.away --mic sim:{}",
            hears.join(",")
        );
        self.0.spawn(
            &format!("play --name {name} {devices} --key-file key"),
            &format!("{name}.log"),
        )
    }

    pub fn tapes(&self) -> [Tape; 3] {
        SPEAKERS.map(|(name, ..)| Tape::open(&self.0.path(name)).unwrap())
    }
}
