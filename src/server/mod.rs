//! What `audiosync serve` and `audiosync play` run.

pub mod control;
pub mod house;
pub mod joining;
pub mod rpc;
pub mod sources;
pub mod speaker;
pub mod web;
