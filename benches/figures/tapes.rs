//! What the tapes of simulated cards say about a run. Times are nanoseconds of the system clock.

use std::f64::consts::TAU;
use std::ops::Range;

use gstaudiosync::device::sim::tape::Tape;
use gstaudiosync::timing::PipelineTime;

use crate::support::speaker::{system_clock, system_time};

pub const TONE_HERTZ: f64 = 997.0;

/// Sleeps, and returns when it began and ended.
pub fn listen(seconds: u64) -> Range<i64> {
    let start = system_time();
    std::thread::sleep(std::time::Duration::from_secs(seconds));
    start..system_time()
}

/// For each tick of the first speaker `during` that time, the microseconds from the earliest
/// speaker's nearest tick to the latest's. Sorted.
pub fn spreads(ticks: &[Vec<i64>], during: &Range<i64>) -> Vec<f64> {
    let spread = |tick: &i64| {
        let nearest = |own: &Vec<i64>| own.iter().copied().min_by_key(|own| own.abs_diff(*tick));
        let times: Vec<i64> = ticks.iter().map(nearest).collect::<Option<_>>()?;
        Some((times.iter().max()? - times.iter().min()?) as f64 / 1e3)
    };
    let first = ticks[0].iter().filter(|tick| during.contains(*tick));
    let mut spreads = Vec::from_iter(first.map(|tick| spread(tick).unwrap_or(f64::INFINITY)));
    spreads.sort_by(f64::total_cmp);
    spreads
}

pub fn describe(spreads: &[f64]) -> String {
    match spreads {
        [] => "no ticks".to_owned(),
        [.., worst] => {
            let count = spreads.len();
            let median = spreads[count / 2];
            format!("median {median:.1} µs, worst {worst:.1} µs in {count} ticks")
        }
    }
}

/// What is not the tone in one block, in dB. The tone may be a little off its frequency.
fn distortion(mut rest: Vec<f64>, cycles_a_frame: f64) -> f64 {
    let dot = |a: &[f64], b: &[f64]| std::iter::zip(a, b).map(|(a, b)| a * b).sum::<f64>();
    let whole = dot(&rest, &rest);
    let middle = rest.len() as f64 / 2.0;
    let parts = [(0.0, 0), (0.25, 0), (0.0, 1), (0.25, 1)].map(|(phase, power)| {
        let sample = |time: f64| (TAU * (cycles_a_frame * time + phase)).sin() * time.powi(power);
        Vec::from_iter((0..rest.len()).map(|frame| sample(frame as f64 - middle)))
    });
    // The parts are nearly orthogonal, so taking each out a few times is a least-squares fit.
    for part in parts.iter().cycle().take(5 * parts.len()) {
        let share = dot(&rest, part) / dot(part, part);
        std::iter::zip(&mut rest, part).for_each(|(rest, part)| *rest -= share * part);
    }
    if whole > 0.0 {
        10.0 * (dot(&rest, &rest) / whole).log10()
    } else {
        0.0
    }
}

/// The THD+N of the tone on `channel` in its worst 100 ms. Silence counts as 0 dB.
pub fn worst_distortion(tape: &Tape, channel: usize, during: &Range<i64>) -> f64 {
    let air = tape.air();
    let [first, end] = [during.start, during.end].map(|time| {
        let local = system_clock().when(PipelineTime::from_nanos(time));
        air.at(local.seconds()) as i64
    });
    let samples = tape.played(channel, first..end);
    let blocks = samples.chunks_exact((air.slope / 10.0) as usize);
    blocks
        .map(|block| distortion(block.to_vec(), TONE_HERTZ / air.slope))
        .fold(f64::NEG_INFINITY, f64::max)
}
