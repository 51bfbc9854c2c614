//! The house as its users see it, under every front end. It has no thread, socket or clock.
//!
//! ```text
//! Command (what a user wants) ─┐          ┌─▶ Events (what has changed)
//!                              ├─▶ Model ─┤
//! Fact (what has happened) ────┘          └─▶ Effect (what only the server can do)
//! ```

mod command;
pub mod health;
pub mod history;
mod layout;
mod model;
mod refusal;
mod source;
mod speaker;

pub use self::command::{Command, Destination, Effect, Event, Fact, Outcome};
pub use self::layout::{Layout, Zone};
pub use self::model::{MAX_ADDED_SOURCES, Model};
pub use self::refusal::Refusal;
pub use self::source::{Cue, Jump, Kind, List, Playback, Progress, Source, Track, Transport};
pub use self::speaker::{Speaker, gain_of};
