//! The elements and the program, used as their users do. One binary keeps linking short.

mod any_network;
mod any_programme;
mod any_recording;
#[cfg(feature = "cli")]
mod cli_check;
#[cfg(feature = "cli")]
mod cli_config;
#[cfg(feature = "cli")]
mod cli_control;
#[cfg(feature = "cli")]
mod cli_files;
#[cfg(feature = "cli")]
mod cli_measure;
#[cfg(feature = "cli")]
mod cli_plot;
#[cfg(feature = "cli")]
mod cli_sources;
#[cfg(feature = "cli")]
mod cli_stream;
#[cfg(feature = "cli")]
mod control_api;
#[cfg(feature = "cli")]
mod control_model;
#[cfg(feature = "cli")]
mod deck;
mod detection;
mod driftmeasure;
mod drifttestsrc;
mod dynamic_parameters;
mod group;
mod house;
mod latency;
mod layout;
mod lighthousesink;
mod lighthousesync;
mod lighthousesync_player;
mod listening;
mod misleading;
mod music;
#[cfg(feature = "cli")]
mod namespaces;
mod network_time;
mod node;
#[cfg(feature = "cli")]
mod page;
#[cfg(all(feature = "cli", feature = "pipewire"))]
mod pipewire;
mod playout;
mod protocol;
mod pull;
mod pulseaudio;
mod recordings;
mod released;
mod sink_devices;
mod sink_events;
mod state_changes;
mod stream;
mod support;
mod sweeps;
mod syncaudiosink;
mod walk;
