//! Small services for the modules that do I/O: the clock, threads, files and pipelines.

#[cfg(feature = "cli")]
pub mod interrupts;
#[cfg(feature = "cli")]
pub mod memory;
pub mod monotonic;
pub mod pipeline;
pub mod replace;
#[cfg(feature = "cli")]
pub mod retry;
pub mod text;
pub mod worker;
