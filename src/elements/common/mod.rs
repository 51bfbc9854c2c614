//! What the elements share.

pub mod audio;
pub mod element;
pub mod input;
pub mod line_clock;
