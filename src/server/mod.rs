//! What `audiosync serve` runs.

pub mod playlist;
