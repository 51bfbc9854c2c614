//! The protocol and the membership of a group, with no socket, thread or clock of their own.
//!
//! Each device is a [`keeper::Keeper`], and talks to the one [`coordinator::Coordinator`], whose
//! clock is the group's.

pub mod budget;
pub mod coordinator;
mod gate;
pub mod keeper;
pub mod link;
mod member;
pub mod messages;
pub mod music;
mod pacing;
mod start;
mod version_one;
pub mod wire;
