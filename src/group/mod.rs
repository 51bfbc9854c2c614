//! The protocol and the membership of a group, with no socket, thread or clock of their own.
//!
//! Each device is a [`keeper::Keeper`], and talks to the one [`coordinator::Coordinator`], whose
//! clock is the group's.

pub mod budget;
mod calibrator;
pub mod coordinator;
mod doubts;
mod event;
mod exchanges;
mod gate;
mod granting;
mod job;
pub mod keeper;
pub mod link;
mod member;
mod members;
mod merge;
pub mod messages;
pub mod music;
mod pacing;
pub mod record;
pub mod records;
mod roster;
pub mod seats;
mod settings;
pub mod sound;
mod start;
mod version_one;
pub mod wire;
pub mod wish;
