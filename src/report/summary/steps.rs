//! Tells sudden steps in a channel's drift from its steady trend.

use crate::dsp::stats;
use serde::Serialize;

/// A step is this many times the usual change from one value to the next, trend aside.
const SIGMAS: f64 = 7.0;
/// Values on each side that must agree, so that one wild value is not two steps.
const SIDE: usize = 3;
/// No crystal is further off than this, so a few values that are must have a step between them.
const STEEPEST_CLOCK: f64 = 1000e-6;

/// A time and a drift, in nanoseconds.
pub type Point = (f64, f64);

/// The field names are those of `--json`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Step {
    /// Of the first value after it.
    pub time_ns: f64,
    pub size_ns: f64,
}

/// The steps of `smallest` nanoseconds or more in `points`, and the points as they would be without them.
pub fn take_out(points: &[Point], smallest: f64) -> (Vec<Step>, Vec<Point>) {
    let pairs = || points.windows(2).filter(|pair| pair[1].0 > pair[0].0);
    let mut slopes: Vec<f64> = pairs()
        .map(|pair| (pair[1].1 - pair[0].1) / (pair[1].0 - pair[0].0))
        .collect();
    let is_few = slopes.len() < SIDE;
    if is_few {
        slopes.retain(|slope| slope.abs() < STEEPEST_CLOCK);
    }
    let slope = stats::median(&mut slopes).unwrap_or(0.0);
    let level: Vec<f64> = points
        .iter()
        .map(|(time, drift)| drift - slope * time)
        .collect();
    let changes: Vec<f64> = level.windows(2).map(|pair| pair[1] - pair[0]).collect();
    let usual = stats::spread(&changes).filter(|_| !is_few).unwrap_or(0.0);
    let mut distances: Vec<f64> = pairs().map(|pair| pair[1].0 - pair[0].0).collect();
    let usual_distance = stats::median(&mut distances).unwrap_or(1.0);

    let median = |values: &[f64]| stats::median(&mut values.to_vec()).unwrap_or(0.0);
    let mut steps = Vec::new();
    let mut smooth = points.to_vec();
    let mut since = 0;
    let mut total = 0.0;
    for (after, change) in (1..).zip(changes) {
        // Over a pause, the error of the slope adds up.
        let pause = (points[after].0 - points[after - 1].0) / usual_distance;
        let least = (SIGMAS * usual * pause.max(1.0).sqrt()).max(smallest);
        // One value at an end of the run does not show that a change lasts.
        let lasts = is_few || (after > 1 && after + 1 < points.len());
        if lasts && change.abs() > least {
            let before = median(&level[after.saturating_sub(SIDE).max(since)..after]);
            let size = median(&level[after..(after + SIDE).min(level.len())]) - before;
            if size / change > 0.5 && size.abs() > least {
                steps.push(Step {
                    time_ns: points[after].0,
                    size_ns: size,
                });
                since = after;
                total += size;
            }
        }
        smooth[after].1 -= total;
    }
    (steps, smooth)
}

#[cfg(test)]
mod tests {
    use crate::dsp::random::Random;

    use super::*;

    /// A value each second, with 20 ppm of trend and 1 µs of noise.
    fn points(count: u32, extra: impl Fn(u32) -> f64) -> Vec<Point> {
        let mut random = Random::new(1);
        let point = |n: u32| {
            (
                f64::from(n) * 1e9,
                f64::from(n) * 2e4 + 1e3 * random.normal() + extra(n),
            )
        };
        (0..count).map(point).collect()
    }

    #[test]
    fn steps_are_named_and_leave_the_trend_alone() {
        let extra = |n| 14e6 * f64::from(n >= 22) - 5e4 * f64::from(n >= 25);
        let (steps, smooth) = take_out(&points(40, extra), 2e3);
        let rounded = |step: &Step| (step.time_ns / 1e9, (step.size_ns / 1e4).round());
        assert_eq!(
            Vec::from_iter(steps.iter().map(rounded)),
            [(22.0, 1400.0), (25.0, -5.0)]
        );
        assert!((stats::slope(&smooth).unwrap() - 20e-6).abs() < 0.3e-6);
    }

    #[test]
    fn noise_a_wild_value_and_a_pause_are_no_steps() {
        let mut points = points(2000, |n| 3e6 * f64::from([0, 700, 1999].contains(&n)));
        points.drain(1000..1300);
        assert_eq!(take_out(&points, 2e3).0, []);
    }

    #[test]
    fn a_step_between_the_only_two_values_is_no_trend() {
        let (steps, smooth) = take_out(&[(1e9, 0.0), (2e9, 14e6)], 2e3);
        assert_eq!((steps.len(), stats::slope(&smooth)), (1, Some(0.0)));
    }
}
