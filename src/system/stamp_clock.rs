//! Converts timestamps of the kernel's other clocks to local time.
//!
//! Sockets stamp by the date, and ALSA and PipeWire by `CLOCK_MONOTONIC`. A time daemon steers both,
//! so a stamp is converted by its age, at the rate that its clock has had lately.

use rustix::time::{ClockId, clock_gettime};

use super::monotonic;
use crate::timing::{LocalTime, Span};

/// The rate is measured over at least this long, which is more than the age of most stamps.
const BASELINE: Span = Span::from_millis(100);
/// A reading of both clocks that takes longer than this was interrupted, and is tried again.
const QUICK: Span = Span::from_micros(1);
const ATTEMPTS: usize = 3;
/// The kernel trims a clock by at most 500 ppm, and slews it by as much again.
const STEADY: f64 = 1.1e-3;

/// Both clocks at one instant.
#[derive(Clone, Copy)]
struct Reading {
    local: LocalTime,
    /// The time since the other clock's origin.
    other: Span,
}

impl Reading {
    fn take(id: ClockId) -> Self {
        let attempt = || {
            let before = monotonic::now();
            let time = clock_gettime(id);
            let after = monotonic::now();
            let other = since_origin(time.tv_sec, time.tv_nsec);
            (
                after - before,
                Self {
                    local: before.midpoint(after),
                    other,
                },
            )
        };
        let mut best = attempt();
        for _ in 1..ATTEMPTS {
            if best.0 > QUICK {
                best = std::cmp::min_by_key(best, attempt(), |(length, _)| *length);
            }
        }
        best.1
    }
}

/// The two parts of a `timespec` as one. Their sizes vary with the machine.
pub fn since_origin(seconds: impl Into<i64>, nanos: impl Into<i64>) -> Span {
    Span::SECOND * seconds.into() + Span::from_nanos(nanos.into())
}

/// One of the kernel's steered clocks. Using it neither allocates nor waits.
pub struct StampClock {
    id: ClockId,
    /// The rate is measured from the first of these, until the second is old enough.
    baseline: [Reading; 2],
    /// Local seconds for each of this clock's.
    rate: f64,
    /// The last stamp and its local time, so that the same stamp gives exactly the same time.
    last: Option<(Span, LocalTime)>,
}

impl StampClock {
    /// `CLOCK_MONOTONIC`, which never steps.
    pub fn monotonic() -> Self {
        Self::starting_at(ClockId::Monotonic, Reading::take(ClockId::Monotonic))
    }

    /// `CLOCK_REALTIME`.
    pub fn date() -> Self {
        Self::starting_at(ClockId::Realtime, Reading::take(ClockId::Realtime))
    }

    fn starting_at(id: ClockId, first: Reading) -> Self {
        Self {
            id,
            baseline: [first; 2],
            rate: 1.0,
            last: None,
        }
    }

    /// The local time at which this clock showed `stamp`, a moment ago.
    pub fn local_time(&mut self, stamp: Span) -> LocalTime {
        match self.last {
            Some((last, local)) if last == stamp => local,
            _ => self.convert(stamp, Reading::take(self.id)),
        }
    }

    /// Whether the last result can be trusted: the clock has not been set or raced shortly before.
    pub fn is_steady(&self) -> bool {
        (self.rate - 1.0).abs() < STEADY
    }

    fn convert(&mut self, stamp: Span, now: Reading) -> LocalTime {
        if now.local - self.baseline[1].local >= BASELINE {
            self.baseline = [self.baseline[1], now];
        }
        let elapsed = now.local - self.baseline[0].local;
        if elapsed >= BASELINE {
            self.rate = elapsed.seconds() / (now.other - self.baseline[0].other).seconds();
        }
        let local = now.local - Span::from_seconds((now.other - stamp).seconds() * self.rate);
        self.last = Some((stamp, local));
        local
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For a stamp that is 70 ms old each tenth of a second: its error in µs, if it is trusted.
    fn errors(other: impl Fn(f64) -> f64) -> Vec<Option<i64>> {
        let at = |time: f64| Reading {
            local: LocalTime::from_seconds(time),
            other: Span::from_seconds(1e6 + other(time)),
        };
        let mut clock = StampClock::starting_at(ClockId::Realtime, at(0.0));
        let error = |tenth: i32| {
            let time = f64::from(tenth) * 0.101;
            let stamp = at(time - 0.07);
            let error = clock.convert(stamp.other, at(time)) - stamp.local;
            clock
                .is_steady()
                .then(|| (error.seconds() * 1e6).round() as i64)
        };
        (1..=5).map(error).collect()
    }

    #[test]
    fn a_slew_does_not_move_a_stamp() {
        assert_eq!(errors(|time| time * 1.0005), [Some(0); 5]);
    }

    #[test]
    fn a_stamp_from_before_the_date_was_set_is_not_trusted() {
        for step in [-3600.0, -0.002, 0.002, 40.0] {
            let errors = errors(|time| time + if time > 0.28 { step } else { 0.0 });
            assert_eq!(errors, [Some(0), Some(0), None, Some(0), Some(0)]);
        }
    }
}
