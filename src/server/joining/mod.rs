//! How speakers and commands find their server, and get its key.

pub mod code;
pub mod discovery;
pub mod finder;
pub mod folders;
