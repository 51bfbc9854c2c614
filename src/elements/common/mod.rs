//! What the elements share.

pub mod announce;
pub mod audio;
pub mod base_sink;
pub mod broadcast;
pub mod clock_watch;
pub mod controlled;
pub mod element;
pub mod group_settings;
pub mod group_sound;
pub mod input;
pub mod line_clock;
pub mod progress;
pub mod speaker;
