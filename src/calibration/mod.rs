//! Measures how late each speaker of a group is, from blinks that the microphones hear.

pub mod outcome;
pub mod plan;
pub mod rounds;
pub mod solver;
pub mod watcher;
