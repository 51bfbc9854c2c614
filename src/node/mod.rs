//! A member of a group at work: its sockets, its key and its threads.

pub mod enquiry;
pub mod key_file;
pub mod socket;
pub mod state_file;
