//! Reads the voice memo of a walk, and finds the speakers' calls in it.

use std::path::Path;

use anyhow::Result;

use super::clip::{self, Taker};
use crate::calibration::walk::{Finder, HeardCall, Placing};

/// A microphone may be plugged into either channel of a recorder.
const CHANNELS: usize = 2;

struct Search {
    channels: usize,
    /// One for each of the first channels.
    finders: Vec<Finder>,
}

impl Search {
    fn new(rate: u32, channels: usize) -> Self {
        let finders = (0..CHANNELS.min(channels))
            .map(|_| Finder::new(rate))
            .collect();
        Self { channels, finders }
    }
}

impl Taker for Search {
    const MAX_MINUTES: u64 = 60;

    fn take(&mut self, samples: &[f32]) {
        for (channel, finder) in self.finders.iter_mut().enumerate() {
            finder.push(samples.iter().skip(channel).step_by(self.channels).copied());
        }
    }
}

pub fn calls(path: &Path) -> Result<Vec<HeardCall>> {
    let finders = clip::read(path, Search::new)?.map_or_else(Vec::new, |search| search.finders);
    let calls = finders.into_iter().rev().map(Finder::finish);
    Ok(calls.max_by_key(Vec::len).unwrap_or_default())
}

/// What the user is told once `placing` has been taken.
pub fn verdict(placing: &Placing) -> String {
    let count = placing.speakers.len();
    match placing.is_from_seat {
        true => format!(
            "The recorder stayed in one place. The sound of {count} speakers now arrives there together."
        ),
        false => {
            format!("The recorder went to {count} speakers. The sound now leaves them together.")
        }
    }
}
