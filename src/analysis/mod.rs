//! What `driftmeasure` computes: frames go in, and each channel's drift comes out.

pub mod analyser;
pub mod config;
pub mod diagnosis;
pub mod history;
pub mod measurement;
mod pulses;

/// How a channel is compared with the reference.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Detection {
    #[default]
    Correlation,
    Peak,
}
