//! Measures how late each speaker of a group is: from blinks that the microphones hear, from the
//! music itself, or from a recording that the user has made.

pub mod capture;
pub mod limits;
pub mod listening;
pub mod outcome;
pub mod plan;
pub mod report;
pub mod round;
pub mod rounds;
pub mod solver;
pub mod walk;
pub mod watcher;
