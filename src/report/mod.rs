//! Recordings and CSV in, summaries and graphs out: what `signal`, `measure`, `plot` and `check` run.

pub mod capture;
pub mod check;
pub mod clip;
mod container;
pub mod files;
pub mod measurement;
pub mod memo;
pub mod output;
mod parec;
pub mod plot;
mod recording;
pub mod signal;
pub mod summary;
pub mod units;
mod wav_sink;
