//! What a server with zones has each speaker play, whether that speaker is there or not.

use std::collections::BTreeMap;

use super::music::{Flow, Offer};
use super::sound::Sound;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Seat {
    pub offer: Offer,
    pub flow: Flow,
    pub sound: Sound,
}

/// By the speakers' names. One without a seat gets the coordinator's own stream, at full volume.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Seats(pub BTreeMap<String, Seat>);

impl Seats {
    pub fn get(&self, name: &str) -> Option<&Seat> {
        self.0.get(name)
    }

    pub fn gain(&self, name: &str) -> f32 {
        self.get(name).map_or(1.0, |seat| seat.sound.gain)
    }

    /// Such a speaker blinks only when the user asks for a calibration.
    pub fn is_muted(&self, name: &str) -> bool {
        self.gain(name) == 0.0
    }

    pub fn has_music(&self, name: &str) -> Option<bool> {
        Some(self.get(name)?.flow.is_sending && !self.is_muted(name))
    }

    pub fn any_is_sent(&self) -> bool {
        self.0.values().any(|seat| seat.flow.is_sending)
    }

    /// The speakers that sound otherwise by `new`.
    pub fn changed_by<'a>(&'a self, new: &'a Self) -> impl Iterator<Item = &'a str> {
        let differs = |name: &str, old: &Seat| {
            (new.get(name)).is_some_and(|new| (new.offer, new.sound) != (old.offer, old.sound))
        };
        let changed = self.0.iter().filter(move |(name, old)| differs(name, old));
        changed.map(|(name, _)| name.as_str())
    }
}
