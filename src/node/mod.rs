//! A member of a group at work: its sockets, its key, its state file and its threads.
//!
//! ```text
//! lighthouse-keep ─┐
//!                  ├─▶ lighthouse-save ─▶ lighthouse-tell ─▶ the owner's handler
//! lighthouse-lead ─┘
//! ```
//!
//! The two threads on the left answer and send time requests, so they wait for nothing but their
//! sockets. A slow disk or a slow handler holds up only the events.

pub mod enquiry;
pub mod error;
pub mod events;
pub mod key_file;
mod running;
mod segments;
pub mod socket;
mod stamps;
pub mod state_file;
mod state_version_one;

pub use self::running::{Config, GroupClock, Node};

pub const DEFAULT_PORT: u16 = 4953;
