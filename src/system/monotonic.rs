//! The local clock that devices, threads and sockets are timed by.
//!
//! It is `CLOCK_MONOTONIC_RAW`, the machine's bare crystal. A time daemon bends every other clock,
//! and the speakers on other machines would have to chase each bend.

use once_cell::sync::Lazy;
use rustix::time::{ClockId, Timespec};

use crate::timing::{ClockEstimate, GroupTime, LocalTime, Span, Time};

/// Counting from here keeps nanoseconds within an `f64` for months.
static EPOCH: Lazy<i64> = Lazy::new(|| read().tv_sec - 1);

fn read() -> Timespec {
    rustix::time::clock_gettime(ClockId::MonotonicRaw)
}

pub fn now() -> LocalTime {
    let time = read();
    LocalTime::from_seconds((time.tv_sec - *EPOCH) as f64 + time.tv_nsec as f64 / 1e9)
}

/// The local clock as the kernel counts it, which is the same for every process of the machine.
pub fn local_clock<Clock: Copy>() -> ClockEstimate<Clock> {
    ClockEstimate::exact(Time::from_nanos(0) + Span::from_secs(*EPOCH))
}

/// The group's time, on a coordinator that keeps it by the local clock.
pub fn group_time(local: LocalTime) -> GroupTime {
    local_clock().at(local)
}
