//! What a coordinator tells its application.

use std::net::SocketAddr;

use super::music::Subscription;
use crate::calibration::outcome::Outcome;
use crate::calibration::plan::Kind;
use crate::calibration::rounds::Measured;
use crate::timing::Span;

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// Also when its address or `info` has changed.
    Joined {
        name: String,
        address: SocketAddr,
        info: String,
    },
    /// Also when its address has changed.
    Subscribed {
        name: String,
        address: SocketAddr,
        subscription: Subscription,
    },
    Left {
        name: String,
    },
    Round {
        kind: Kind,
        /// Those that blink.
        speakers: Vec<String>,
        /// Those that are measured again because their latency did not hold.
        unsteady: Vec<String>,
    },
    /// A round has ended.
    Measured(Vec<Measured>),
    Calibrated(Outcome),
    /// The saved corrections hold for everyone, so there is no calibration.
    Restored(Outcome),
    /// A speaker has heard in the music that its latency has grown, and that is cancelled.
    Followed {
        name: String,
        growth: Span,
    },
    Warning(String),
}

/// `names` for a sentence: 'a', 'b' and 'c'.
pub fn listed(names: &[String], last_word: &str) -> String {
    const MOST: usize = 5;
    let mut quoted = Vec::from_iter(names.iter().take(MOST).map(|name| format!("'{name}'")));
    quoted.extend((names.len() > MOST).then(|| format!("{} more", names.len() - MOST)));
    match quoted.split_last() {
        Some((last, [])) => last.clone(),
        Some((last, rest)) => format!("{} {last_word} {last}", rest.join(", ")),
        None => String::new(),
    }
}
