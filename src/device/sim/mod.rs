//! Simulated hardware, for the tests and the demo.

pub mod card;
pub mod room;
pub mod tape;
