//! The whole house, as the page and `status --json` get it.

use serde::{Deserialize, Serialize};

use super::snapcast::playback_name;
use crate::group::messages::Roster;
use crate::group::sound::Channel;
use crate::server::control::health::{Health, millis};
use crate::server::control::{self, Kind, Model};
use crate::server::house::House;
use crate::system::monotonic::{self, group_time};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Speaker {
    pub id: String,
    pub name: String,
    pub is_connected: bool,
    pub volume: u8,
    pub is_muted: bool,
    pub channel: Channel,
    pub delay_ms: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Zone {
    pub id: String,
    pub name: String,
    pub is_muted: bool,
    pub source: String,
    pub speakers: Vec<Speaker>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Source {
    pub id: String,
    pub is_automatic: bool,
    /// The source that the rest describes. Only for the automatic one is that another.
    pub heard: String,
    pub playback: String,
    pub title: Option<String>,
    pub artist: Option<String>,
    pub album: Option<String>,
    pub position_s: f64,
    pub duration_s: Option<f64>,
    pub can_pause: bool,
    pub can_go_back: bool,
    pub can_go_next: bool,
    pub can_seek: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Calibration {
    pub is_running: bool,
    pub is_walking: bool,
    /// Of the round that is running: the part that is over, from 0 to 1.
    pub round_progress: Option<f64>,
    /// How many have ended, and what went wrong in the last.
    pub count: u32,
    pub problem: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct View {
    pub zones: Vec<Zone>,
    pub sources: Vec<Source>,
    pub devices: Vec<Health>,
    pub calibration: Calibration,
    pub latency_ms: Option<f64>,
}

fn zone(model: &Model, zone: &control::Zone) -> Zone {
    let speaker = |(id, own): (&str, &control::Speaker)| Speaker {
        id: id.to_owned(),
        name: own.name.clone(),
        is_connected: own.is_connected(),
        volume: own.volume,
        is_muted: own.is_muted,
        channel: own.played_channel(),
        delay_ms: millis(own.trim),
    };
    Zone {
        id: zone.id.clone(),
        name: model.layout.title(zone),
        is_muted: zone.is_muted,
        source: zone.source.clone(),
        speakers: model.layout.members(zone).map(speaker).collect(),
    }
}

fn source(model: &Model, source: &control::Source) -> Source {
    let heard = model.behind(source);
    let track = heard.progress.track.as_ref();
    Source {
        id: source.name.clone(),
        is_automatic: source.kind == Kind::Automatic,
        heard: heard.name.clone(),
        playback: playback_name(heard.playback()).to_owned(),
        title: track
            .map(|own| own.shown_title().to_owned())
            .filter(|own| !own.is_empty()),
        artist: track.and_then(|own| own.artist.clone()),
        album: track.and_then(|own| own.album.clone()),
        position_s: heard.position(monotonic::now()).seconds(),
        duration_s: track.and_then(|own| Some(own.duration?.seconds())),
        can_pause: heard.list().is_some(),
        can_go_back: heard.can_go_back(),
        can_go_next: heard.can_go_next(),
        can_seek: heard.can_seek(),
    }
}

impl View {
    /// Of any coordinator, and so without zones or sources.
    pub fn of_group(roster: &Roster) -> Self {
        Self {
            zones: Vec::new(),
            sources: Vec::new(),
            devices: roster.entries.iter().map(Health::of).collect(),
            calibration: Calibration {
                is_running: roster.calibrating,
                count: roster.calibrations,
                problem: roster.problem.clone(),
                ..Calibration::default()
            },
            latency_ms: roster.latency.map(millis),
        }
    }

    pub fn of(house: &House) -> Self {
        let model = house.model();
        let coordinator = house.coordinator();
        let roster = coordinator.roster();
        let is_walking = coordinator.is_walking();
        let now = group_time(monotonic::now());
        let progress = (coordinator.plan())
            .map(|plan| (now - plan.start).seconds() / (plan.end - plan.start).seconds());
        drop(coordinator);
        let mut view = Self::of_group(&roster);
        view.calibration.is_running &= !is_walking;
        view.calibration.is_walking = is_walking;
        view.calibration.round_progress = progress.map(|own| own.clamp(0.0, 1.0));
        view.zones = model
            .layout
            .zones
            .iter()
            .map(|own| zone(&model, own))
            .collect();
        view.sources = model
            .sources
            .iter()
            .map(|own| source(&model, own))
            .collect();
        view
    }

    pub fn speakers(&self) -> impl Iterator<Item = &Speaker> {
        self.zones.iter().flat_map(|zone| &zone.speakers)
    }
}
