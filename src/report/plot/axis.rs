//! The range of an axis, and round values to mark on it. Values are in nanoseconds.

use crate::report::units;

/// The share of an axis that is left free at each end.
const TIME_MARGIN: f64 = 0.01;
const DRIFT_MARGIN: f64 = 0.08;
/// The shortest axes: a second of time, and four nanoseconds of drift.
const LEAST_TIME: f64 = 1e9;
const LEAST_DRIFT: f64 = 4.0;

pub struct Axis {
    pub low: f64,
    pub high: f64,
    pub unit: &'static str,
    unit_size: f64,
}

pub struct Tick {
    pub value: f64,
    /// Without the unit.
    pub text: String,
}

impl Axis {
    pub fn time(first: f64, last: f64) -> Self {
        let span = (last - first).max(LEAST_TIME).max(first.abs() * 1e-9);
        let (unit, unit_size) = match span / 1e9 {
            ..600.0 => ("s", 1e9),
            ..36_000.0 => ("min", 60e9),
            ..345_600.0 => ("h", 3600e9),
            _ => ("days", 86_400e9),
        };
        Self {
            low: first - TIME_MARGIN * span,
            high: first + (1.0 + TIME_MARGIN) * span,
            unit,
            unit_size,
        }
    }

    pub fn drift(lowest: f64, highest: f64) -> Self {
        let size = lowest.abs().max(highest.abs());
        let (unit, unit_size) = units::unit_for(size);
        // A constant gets room to its third digit.
        let span = match highest - lowest {
            0.0 => size / 100.0,
            span => span.max(size * 1e-9),
        };
        let reach = (0.5 + DRIFT_MARGIN) * span.max(LEAST_DRIFT);
        Self {
            low: lowest.midpoint(highest) - reach,
            high: lowest.midpoint(highest) + reach,
            unit,
            unit_size,
        }
    }

    /// Where `value` lies, from 0 to 1.
    pub fn share(&self, value: f64) -> f64 {
        (value - self.low) / (self.high - self.low)
    }

    /// Ticks that divide the axis into at most `parts`. From five parts up, there are at least two.
    pub fn ticks(&self, parts: f64) -> Vec<Tick> {
        let least = (self.high - self.low) / self.unit_size / parts;
        let decade = 10f64.powf(least.log10().floor());
        let steps = [1.0, 2.0, 5.0].map(|digit| digit * decade);
        let step = steps.into_iter().find(|&step| step >= least);
        let step = step.unwrap_or(10.0 * decade);
        let decimals = (-step.log10() - 1e-9).ceil() as usize;
        let first = (self.low / self.unit_size / step).ceil() as i64;
        let last = (self.high / self.unit_size / step).floor() as i64;
        let tick = |count: i64| Tick {
            value: count as f64 * step * self.unit_size,
            text: format!("{:.decimals$}", count as f64 * step).replace('-', "−"),
        };
        (first..=last).map(tick).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_round_and_have_the_digits_that_tell_them_apart() {
        for (axis, expected) in [
            (Axis::drift(-50e3, 55e3), "−50 0 50 µs"),
            (
                Axis::drift(180.001e6, 180.004e6),
                "180.001 180.002 180.003 180.004 ms",
            ),
            (Axis::drift(3e6, 3e6), "2.99 3.00 3.01 ms"),
            (Axis::drift(0.0, 0.0), "−2 −1 0 1 2 ns"),
            (Axis::time(1e9, 3600e9), "0 20 40 60 min"),
        ] {
            let texts: Vec<String> = axis.ticks(5.0).into_iter().map(|tick| tick.text).collect();
            assert_eq!(format!("{} {}", texts.join(" "), axis.unit), expected);
        }
    }
}
