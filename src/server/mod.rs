//! What `audiosync serve` and `audiosync play` run.

pub mod sources;
pub mod speaker;
