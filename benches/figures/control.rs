//! How soon a command is heard, and how smoothly.

use gstaudiosync::device::sim::tape::Tape;
use gstaudiosync::dsp::random::Random;
use gstaudiosync::dsp::stats;
use gstaudiosync::system::monotonic;
use serde_json::{Value, json};

use crate::support::home::{Controller, Home};

const RATE: f64 = 48_000.0;
const HERTZ: u32 = 1000;
const TRIALS: usize = 20;

/// Seconds until the tone's level has settled, and the largest step of that level between two samples.
fn after(home: &Home, command: impl FnOnce()) -> (f64, f64) {
    const QUARTER: usize = RATE as usize / HERTZ as usize / 4;
    let tape = Tape::open(&home.scratch.path("a")).unwrap();
    let first = tape.air().at(monotonic::now().seconds()) as i64;
    command();
    std::thread::sleep(std::time::Duration::from_millis(1100));
    let samples = tape.played(0, first..first + RATE as i64);
    let levels =
        Vec::from_iter(std::iter::zip(&samples, &samples[QUARTER..]).map(|(a, b)| a.hypot(*b)));
    let last = levels[levels.len() - 1];
    let unsettled = levels
        .iter()
        .rposition(|level| (level - last).abs() > 0.005);
    let step = levels
        .windows(2)
        .map(|own| (own[1] - own[0]).abs())
        .fold(0.0, f64::max);
    (unsettled.expect("it has changed") as f64 / RATE, step)
}

pub fn run() {
    let mut home = Home::new();
    home.tones("a.wav", 10, [HERTZ, 0]);
    home.serve("a.wav --repeat --group-size 0");
    home.play("a", "ppm=80,", "");
    home.play("b", "", "");
    home.wait_for_tones("a", &[(HERTZ, 0.5)]);
    let mut controller = Controller::new(&home);
    let mut random = Random::new(1);
    let changes: [(&str, &str, &str, [Value; 2]); 3] = [
        (
            "volume",
            "Client.SetVolume",
            "volume",
            [json!({"percent": 50}), json!({"percent": 100})],
        ),
        (
            "channel",
            "Client.SetChannel",
            "channel",
            [json!("right"), json!("left")],
        ),
        (
            "delay",
            "Client.SetLatency",
            "latency",
            [json!(-20), json!(-5)],
        ),
    ];
    for (name, method, field, values) in changes {
        let trial = |value: &Value| {
            // Long enough for both ends to have gone back to their slow pace.
            std::thread::sleep(std::time::Duration::from_secs_f64(random.between(1.2, 1.7)));
            after(&home, || {
                drop(controller.call(method, json!({"id": "a", field: value})))
            })
        };
        let (mut times, steps): (Vec<f64>, Vec<f64>) =
            values.iter().cycle().take(TRIALS).map(trial).unzip();
        let [worst, step] = [&times, &steps].map(|own| own.iter().copied().fold(0.0, f64::max));
        let median = stats::median(&mut times).unwrap();
        println!(
            "{name}: complete after {:.0} ms in the median and {:.0} ms at worst; largest step {:.1}% of the level",
            1e3 * median,
            1e3 * worst,
            200.0 * step
        );
    }
}
