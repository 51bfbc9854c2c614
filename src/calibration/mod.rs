//! Measures how late each speaker of a group is, from blinks that the microphones hear.

pub mod capture;
pub mod limits;
pub mod listening;
pub mod outcome;
pub mod plan;
pub mod report;
pub mod rounds;
pub mod solver;
pub mod walk;
pub mod watcher;
