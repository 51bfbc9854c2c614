//! Two `syncaudiosink`s play ticks by one clock, and a third plays a tone.

use gstaudiosync::device::sim::card::Model;

use crate::support::speaker::{self, Speaker, TICKS};
use crate::support::{MS, SECOND, launch};
use crate::tapes::{self, TONE_HERTZ};

const SECONDS: i64 = 20;
const RUNS: u64 = 3;

/// How far apart they are at worst and after half of the time, and the worst THD+N after 3 s.
fn play(model: Model) -> [f64; 3] {
    let speakers = [1.0, -1.0, 1.0].map(|sign| {
        Speaker::like(Model {
            ppm: sign * model.ppm,
            seed: 2 * model.seed + u64::from(sign > 0.0),
            ..model
        })
    });
    let ticks = format!("{TICKS} duration={}", SECONDS * SECOND);
    let tone =
        format!("audiotestsrc freq={TONE_HERTZ} samplesperbuffer=48000 num-buffers={SECONDS}");
    let branch = |(source, speaker): (&String, &Speaker)| {
        let caps = "audio/x-raw,format=F32LE,rate=48000";
        format!(
            "{source} ! {caps} ! syncaudiosink device={}",
            speaker.device
        )
    };
    let branches = Vec::from_iter(
        [&ticks, &ticks, &tone]
            .into_iter()
            .zip(&speakers)
            .map(branch),
    );
    let start = speaker::play(&launch(&branches.join(" ")));
    let end = start + SECONDS * SECOND - 200 * MS;

    let ticks = [speakers[0].ticks(), speakers[1].ticks()];
    let worst = |from: i64| *tapes::spreads(&ticks, &(from..end)).last().unwrap();
    let tape = speakers[2].card.state().tape().unwrap();
    [
        worst(start - MS),
        worst(start.midpoint(end)),
        tapes::worst_distortion(&tape, 0, &(start + 3 * SECOND..end)),
    ]
}

pub fn run() {
    let usual = Model {
        ppm: 100.0,
        ..Model::default()
    };
    #[rustfmt::skip]
    let models = [
        ("±100 ppm", usual),
        ("with ±100 µs of noise", Model { jitter: 100e-6, ..usual }),
        ("counting in steps of 1 ms", Model { granule: 48, ..usual }),
        ("±2,500 ppm", Model { ppm: 2500.0, ..usual }),
    ];
    for (name, model) in models {
        let runs = Vec::from_iter((0..RUNS).map(|seed| play(Model { seed, ..model })));
        let [worst, settled, distortion] = std::array::from_fn(|figure| {
            let values = runs.iter().map(|run| run[figure]);
            values.fold(f64::NEG_INFINITY, f64::max)
        });
        println!(
            "{name}: {worst:.1} µs at worst, {settled:.1} µs after 10 s, THD+N {distortion:.0} dB"
        );
    }
}
