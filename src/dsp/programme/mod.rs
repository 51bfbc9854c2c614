//! Measures how late music or speech was heard, against what was played.
//!
//! A [`Locator`] finds roughly where the programme is, and whether it could as well be elsewhere.
//! A [`Follower`] then finds the direct sound there. A caller that knows the delay to within some
//! tens of milliseconds needs only the follower.

mod follower;
mod group;
mod likeness;
mod locator;
mod played;
mod thinner;

pub use self::follower::{Follower, transfer};
pub use self::likeness::Doubt;
pub use self::locator::{Locator, find};
pub use self::played::Played;
