//! What goes into the model, and what comes out. Speakers, zones and sources are named by their ids.

use std::net::IpAddr;
use std::sync::Arc;

use super::source::{Cue, Progress, Transport};
use crate::calibration::walk::Placing;
use crate::group::sound::Channel;
use crate::group::wish::Wish;
use crate::timing::Span;

#[derive(Clone, Debug, PartialEq)]
pub enum Destination {
    Zone(String),
    /// With its name. Without one it is called after its first speaker.
    NewZone(Option<String>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Command {
    SetVolume {
        speaker: String,
        volume: Option<u8>,
        is_muted: Option<bool>,
    },
    SetChannel {
        speaker: String,
        channel: Channel,
    },
    /// A positive one plays later.
    SetTrim {
        speaker: String,
        trim: Span,
    },
    RenameSpeaker {
        speaker: String,
        name: String,
    },
    Forget {
        speaker: String,
    },
    Move {
        speakers: Vec<String>,
        to: Destination,
    },
    /// Each speaker that leaves gets a zone of its own.
    SetSpeakers {
        zone: String,
        speakers: Vec<String>,
    },
    RenameZone {
        zone: String,
        name: String,
    },
    MuteZone {
        zone: String,
        is_muted: bool,
    },
    SelectSource {
        zone: String,
        source: String,
    },
    Operate {
        source: String,
        action: Transport,
    },
    AddSource {
        name: String,
        uri: String,
    },
    RemoveSource {
        source: String,
    },
    /// Stereo at the stream's rate, for one zone or all.
    Announce {
        zone: Option<String>,
        samples: Arc<[f32]>,
    },
    Calibrate,
    /// A walk goes on for five seconds after it was last asked for.
    Walk(bool),
    Place(Placing),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Fact {
    /// `time` is in seconds since 1970.
    Joined {
        speaker: String,
        address: IpAddr,
        channel: Channel,
        time: u64,
    },
    Left {
        speaker: String,
        time: u64,
    },
    Trim {
        speaker: String,
        trim: Span,
    },
    Progress {
        source: String,
        progress: Progress,
    },
    /// The automatic source now lets this one through.
    Chosen {
        source: String,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// Speakers, zones or sources have come or gone, or speakers have moved.
    Layout,
    Connected(String),
    Disconnected(String),
    Volume(String),
    Channel(String),
    Trim(String),
    SpeakerName(String),
    ZoneName(String),
    ZoneMute(String),
    ZoneSource(String),
    /// It has begun or ceased to have sound.
    SourceStatus(String),
    SourceProgress(String),
}

/// If it fails, the command has changed nothing.
#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    Wish(Wish),
    Calibrate,
    Cue(Cue),
    OpenSource {
        name: String,
        uri: String,
    },
    CloseSource(String),
    Announce {
        zones: Vec<String>,
        samples: Arc<[f32]>,
    },
}

#[derive(Debug, Default, PartialEq)]
pub struct Outcome {
    pub events: Vec<Event>,
    pub effect: Option<Effect>,
}

impl From<Event> for Outcome {
    fn from(event: Event) -> Self {
        Self {
            events: vec![event],
            effect: None,
        }
    }
}

impl From<Effect> for Outcome {
    fn from(effect: Effect) -> Self {
        Self {
            events: Vec::new(),
            effect: Some(effect),
        }
    }
}
