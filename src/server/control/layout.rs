//! The speakers and their zones: the part of the model that outlives a restart.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::command::Destination;
use super::refusal::Refusal;
use super::speaker::{Speaker, gain_of};
use crate::calibration::limits::{MAX_DEVICES, is_valid_name};
use crate::group::sound::Sound;

/// Beyond this many, the one that has been away longest is forgotten.
const MAX_SPEAKERS: usize = 4 * MAX_DEVICES;
const MAX_NAME: usize = 100;
const FIRST_ZONE: &str = "House";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Zone {
    pub id: String,
    /// It may be empty.
    pub name: String,
    pub is_muted: bool,
    pub source: String,
    pub speakers: Vec<String>,
}

/// Each speaker is in one zone. No zone is empty, except the only one of a house without speakers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    pub speakers: BTreeMap<String, Speaker>,
    /// New speakers join the first.
    pub zones: Vec<Zone>,
    /// Ids are not used twice, since controllers remember them.
    zones_made: u64,
}

/// A name as it is kept.
pub fn checked_name(name: &str) -> Result<String, Refusal> {
    let name = name.trim();
    let is_fine = name.chars().count() <= MAX_NAME && !name.contains(char::is_control);
    (is_fine.then(|| name.to_owned())).ok_or(Refusal::BadName(MAX_NAME))
}

impl Layout {
    pub fn new(source: &str) -> Self {
        let mut layout = Self {
            speakers: BTreeMap::new(),
            zones: Vec::new(),
            zones_made: 0,
        };
        layout.add_zone(FIRST_ZONE.to_owned(), source.to_owned());
        layout
    }

    pub fn is_sane(&self) -> bool {
        let mut placed = Vec::from_iter(self.zones.iter().flat_map(|zone| &zone.speakers));
        placed.sort_unstable();
        let is_fine = |(id, own): (&String, &Speaker)| {
            is_valid_name(id) && own.volume <= 100 && checked_name(&own.name).is_ok()
        };
        let is_zone = |zone: &Zone| {
            let number = zone
                .id
                .strip_prefix("zone-")
                .and_then(|own| own.parse().ok());
            number.is_some_and(|number: u64| number <= self.zones_made)
                && self.zones.iter().filter(|own| own.id == zone.id).count() == 1
                && checked_name(&zone.name).is_ok()
                && (!zone.speakers.is_empty() || self.zones.len() == 1)
        };
        self.speakers.len() <= MAX_SPEAKERS
            && self.zones_made < u64::from(u32::MAX)
            && placed.into_iter().eq(self.speakers.keys())
            && self.speakers.iter().all(is_fine)
            && (1..=MAX_SPEAKERS).contains(&self.zones.len())
            && self.zones.iter().all(is_zone)
    }

    pub fn speaker(&self, id: &str) -> Result<&Speaker, Refusal> {
        (self.speakers.get(id)).ok_or_else(|| Refusal::Unknown("speaker", id.to_owned()))
    }

    pub fn speaker_mut(&mut self, id: &str) -> Result<&mut Speaker, Refusal> {
        (self.speakers.get_mut(id)).ok_or_else(|| Refusal::Unknown("speaker", id.to_owned()))
    }

    fn place_of(&self, zone: &str) -> Result<usize, Refusal> {
        let place = self.zones.iter().position(|own| own.id == zone);
        place.ok_or_else(|| Refusal::Unknown("zone", zone.to_owned()))
    }

    pub fn zone(&self, id: &str) -> Result<&Zone, Refusal> {
        Ok(&self.zones[self.place_of(id)?])
    }

    pub fn zone_mut(&mut self, id: &str) -> Result<&mut Zone, Refusal> {
        let place = self.place_of(id)?;
        Ok(&mut self.zones[place])
    }

    /// Those of `zone`, with their ids.
    pub fn members<'a>(&'a self, zone: &'a Zone) -> impl Iterator<Item = (&'a str, &'a Speaker)> {
        (zone.speakers.iter()).map(|id| (id.as_str(), &self.speakers[id]))
    }

    /// One without a name is called after its speakers.
    pub fn title(&self, zone: &Zone) -> String {
        match zone.name.is_empty() {
            true => {
                Vec::from_iter(self.members(zone).map(|(_, own)| own.name.as_str())).join(" + ")
            }
            false => zone.name.clone(),
        }
    }

    /// Each speaker's id, with its zone and its sound.
    pub fn sounds(&self) -> impl Iterator<Item = (&str, &Zone, Sound)> {
        self.zones.iter().flat_map(|zone| {
            self.members(zone).map(move |(id, speaker)| {
                let is_muted = speaker.is_muted || zone.is_muted;
                let sound = Sound {
                    gain: gain_of(if is_muted { 0 } else { speaker.volume }),
                    channel: speaker.channel,
                };
                (id, zone, sound)
            })
        })
    }

    fn add_zone(&mut self, name: String, source: String) -> usize {
        self.zones_made += 1;
        self.zones.push(Zone {
            id: format!("zone-{}", self.zones_made),
            name,
            is_muted: false,
            source,
            speakers: Vec::new(),
        });
        self.zones.len() - 1
    }

    pub fn add_speaker(&mut self, id: &str) {
        let away = self.speakers.iter().filter(|(_, own)| !own.is_connected());
        let oldest = away.min_by_key(|(_, own)| own.last_seen);
        if let Some((oldest, _)) = oldest.filter(|_| self.speakers.len() >= MAX_SPEAKERS) {
            self.forget(&oldest.clone());
        }
        self.speakers
            .insert(id.to_owned(), Speaker::new(id.to_owned()));
        self.zones[0].speakers.push(id.to_owned());
    }

    pub fn forget(&mut self, id: &str) {
        self.speakers.remove(id);
        self.take_out(id);
        self.drop_empty_zones();
    }

    fn take_out(&mut self, speaker: &str) {
        (self.zones.iter_mut()).for_each(|zone| zone.speakers.retain(|own| own != speaker));
    }

    fn drop_empty_zones(&mut self) {
        match self.speakers.is_empty() {
            true => self.zones.truncate(1),
            false => self.zones.retain(|zone| !zone.speakers.is_empty()),
        }
    }

    /// A new zone sounds as that of the first of `speakers` did.
    pub fn move_speakers(&mut self, speakers: &[String], to: &Destination) -> Result<(), Refusal> {
        speakers
            .iter()
            .try_for_each(|id| self.speaker(id).map(drop))?;
        let has_first = |zone: &&Zone| {
            speakers
                .first()
                .is_some_and(|id| zone.speakers.contains(id))
        };
        let place = match (to, self.zones.iter().find(has_first).cloned()) {
            (Destination::Zone(id), _) => self.place_of(id)?,
            (Destination::NewZone(_), None) => return Ok(()),
            (Destination::NewZone(name), Some(old)) => {
                let name = checked_name(name.as_deref().unwrap_or_default())?;
                let place = self.add_zone(name, old.source);
                self.zones[place].is_muted = old.is_muted;
                place
            }
        };
        for id in speakers {
            if !self.zones[place].speakers.contains(id) {
                self.take_out(id);
                self.zones[place].speakers.push(id.clone());
            }
        }
        self.drop_empty_zones();
        Ok(())
    }

    pub fn set_speakers(&mut self, zone: &str, speakers: &[String]) -> Result<(), Refusal> {
        let mut leaving = self.zone(zone)?.speakers.clone();
        leaving.retain(|id| !speakers.contains(id));
        self.move_speakers(speakers, &Destination::Zone(zone.to_owned()))?;
        let alone = Destination::NewZone(None);
        (leaving.into_iter()).try_for_each(|id| self.move_speakers(&[id], &alone))
    }
}
