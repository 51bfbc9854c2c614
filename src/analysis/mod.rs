//! What `driftmeasure` computes: frames go in, and each channel's drift comes out.

pub mod analyser;
pub mod config;
mod copies;
mod crosstalk;
pub mod diagnosis;
mod excerpts;
pub mod history;
pub mod layout;
pub mod measurement;
mod meter;
mod mixing;
mod music;
mod numbering;
mod pulses;
mod sweeps;
mod test_signal;
mod unpaired;
mod window;

/// How a channel is compared with the reference.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Detection {
    #[default]
    Correlation,
    Peak,
    Music,
}
