//! The elements and the program, used as their users do. One binary keeps linking short.

#[cfg(feature = "cli")]
mod cli_measure;
mod detection;
mod driftmeasure;
mod drifttestsrc;
mod dynamic_parameters;
mod latency;
mod playout;
mod pull;
mod pulseaudio;
mod support;
mod syncaudiosink;
