//! Small services for the modules that do I/O: the clock, threads, files and pipelines.

#[cfg(feature = "cli")]
pub mod heap;
#[cfg(feature = "cli")]
pub mod interrupts;
pub mod monotonic;
pub mod pipeline;
pub mod plugins;
pub mod replace;
#[cfg(feature = "cli")]
pub mod retry;
pub mod stamp_clock;
pub mod text;
pub mod versioned;
pub mod worker;
