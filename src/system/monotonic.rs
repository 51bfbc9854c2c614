//! The local clock that devices, threads and sockets are timed by.

use once_cell::sync::Lazy;

use crate::timing::{ClockEstimate, LocalTime, PipelineTime, Span};

/// Counting from here keeps nanoseconds within an `f64` for months.
static EPOCH: Lazy<libc::time_t> = Lazy::new(|| read().tv_sec - 1);

fn read() -> libc::timespec {
    // SAFETY: all zeros is a valid `timespec`, which is all that the call writes to.
    unsafe {
        let mut time = std::mem::zeroed();
        libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time);
        time
    }
}

/// A `CLOCK_MONOTONIC` timestamp on the scale of [`now`].
pub fn from_timespec(time: libc::timespec) -> LocalTime {
    LocalTime::from_seconds((time.tv_sec - *EPOCH) as f64 + time.tv_nsec as f64 / 1e9)
}

pub fn now() -> LocalTime {
    from_timespec(read())
}

/// `CLOCK_MONOTONIC` itself, which is also GStreamer's system clock.
pub fn system_clock() -> ClockEstimate {
    ClockEstimate::exact(PipelineTime::default() + Span::from_seconds(*EPOCH as f64))
}
