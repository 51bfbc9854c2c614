//! Calibration by a recording that the user makes with any recorder.
//!
//! Each speaker keeps giving its [`call`]. A [`Finder`] picks the calls out of the recording, and
//! [`place`] turns them into latencies.

pub mod call;
mod finder;
mod placing;

pub use self::finder::{Finder, HeardCall};
pub use self::placing::{Flaw, Placed, Placing, place};
