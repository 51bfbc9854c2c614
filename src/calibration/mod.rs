//! Measures how late each speaker of a group is, from blinks that the microphones hear.

pub mod limits;
pub mod outcome;
pub mod plan;
pub mod report;
pub mod rounds;
pub mod solver;
pub mod watcher;
