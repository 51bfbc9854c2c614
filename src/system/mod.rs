//! Small services of the operating system: the clock, threads and files.

pub mod monotonic;
#[cfg(feature = "cli")]
pub mod pipeline;
pub mod text;
pub mod worker;
