//! What `audiosync serve` runs.

pub mod playlist;
pub mod source;
