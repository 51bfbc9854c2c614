//! Test pulses of any shape, which is learnt from the reference channel.

pub mod matcher;
pub mod peak;
pub mod pulse;
pub mod search;
