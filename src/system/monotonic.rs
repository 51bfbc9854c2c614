//! The local clock that devices, threads and sockets are timed by.

use once_cell::sync::Lazy;
use rustix::time::{ClockId, Timespec};

use crate::timing::{ClockEstimate, LocalTime, PipelineTime, Span};

/// Counting from here keeps nanoseconds within an `f64` for months.
static EPOCH: Lazy<i64> = Lazy::new(|| read().tv_sec - 1);

fn read() -> Timespec {
    rustix::time::clock_gettime(ClockId::Monotonic)
}

/// A `CLOCK_MONOTONIC` timestamp on the scale of [`now`]. The sizes of its parts vary with the machine.
pub fn from_parts(seconds: impl Into<i64>, nanos: impl Into<i64>) -> LocalTime {
    LocalTime::from_seconds((seconds.into() - *EPOCH) as f64 + nanos.into() as f64 / 1e9)
}

pub fn from_nanos(nanos: i64) -> LocalTime {
    from_parts(nanos / 1_000_000_000, nanos % 1_000_000_000)
}

pub fn now() -> LocalTime {
    let time = read();
    from_parts(time.tv_sec, time.tv_nsec)
}

/// `CLOCK_MONOTONIC` itself, which is also GStreamer's system clock.
pub fn system_clock() -> ClockEstimate {
    ClockEstimate::exact(PipelineTime::default() + Span::from_seconds(*EPOCH as f64))
}

/// For a coordinator whose clock is the system's.
pub fn group_time(local: LocalTime) -> crate::timing::GroupTime {
    system_clock().at(local).same_by()
}
