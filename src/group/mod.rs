//! The protocol and the calibration of a group, with no socket, thread or clock of their own.
//!
//! Each device is a [`keeper::Keeper`]. One of them also runs the [`coordinator::Coordinator`],
//! whose clock is the group's. Group times are `i64` nanoseconds; local times are `f64` seconds.

pub mod coordinator;
mod gate;
pub mod keeper;
pub mod link;
pub mod messages;
pub mod wire;

pub const MAX_DEVICES: usize = 64;
pub const MAX_NAME: usize = 48;
pub const MAX_INFO: usize = 256;
pub const MS: i64 = 1_000_000;
pub const SECOND: i64 = 1000 * MS;

/// Names appear in lists of distances and on terminals, so some characters are kept out.
pub fn is_valid_name(name: &str) -> bool {
    (1..=MAX_NAME).contains(&name.len())
        && name.trim() == name
        && !name.contains(|c: char| c.is_control() || ",:=".contains(c))
}
