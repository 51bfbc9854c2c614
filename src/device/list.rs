//! The inputs and outputs of this machine that can be opened, with the best way to each first.

use std::io::ErrorKind;

use alsa::Direction;

use super::alsa::{self as ours, Alsa, Chain, Definition};
use super::inputs;

/// Kinds of ALSA plugin that only change or swallow the sound.
const HELPERS: [&str; 8] = [
    "a52",
    "null",
    "oss",
    "rate",
    "speex",
    "upmix",
    "usb_stream",
    "vdownmix",
];

/// Best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Way {
    PipeWire,
    /// Through PulseAudio, which has the card open.
    Served,
    Alsa(Chain),
    /// Another program has it.
    Busy,
}

pub struct Entry {
    pub name: String,
    pub description: String,
    pub way: Way,
}

#[cfg(feature = "pipewire")]
fn of_pipewire() -> Vec<Entry> {
    let census = super::pipewire::Server::connect(None).and_then(|server| server.census());
    let entry = |output: super::pipewire::Node| Entry {
        name: format!("pipewire:NODE={}", output.name),
        description: output.description,
        way: Way::PipeWire,
    };
    census
        .unwrap_or_default()
        .outputs
        .into_iter()
        .map(entry)
        .collect()
}

#[cfg(not(feature = "pipewire"))]
fn of_pipewire() -> Vec<Entry> {
    Vec::new()
}

fn way_to(name: &str, direction: Direction) -> Option<Way> {
    let kind = Definition::of(name).and_then(|definition| definition.text("type"));
    if kind.is_some_and(|kind| HELPERS.contains(&kind.as_str())) {
        return None;
    }
    #[cfg(feature = "pipewire")]
    if direction == Direction::Playback
        && let Some(target) = super::pipewire::Target::of(name)
    {
        return super::pipewire::PipeWire::open(target)
            .ok()
            .map(|_| Way::PipeWire);
    }
    let chain = match direction {
        Direction::Playback => Alsa::open(name).map(|device| device.chain()),
        Direction::Capture => ours::open_pcm(name, direction).map(|pcm| Chain::of(&pcm)),
    };
    match chain {
        Ok(chain) => Some(Way::Alsa(chain)),
        Err(error) => (error.kind() == ErrorKind::ResourceBusy).then_some(Way::Busy),
    }
}

fn of_alsa(direction: Direction) -> Vec<Entry> {
    let hints = ours::quietly(|| alsa::device_name::HintIter::new_str(None, "pcm"));
    let entry = |hint: alsa::device_name::Hint| {
        let name = hint
            .name
            .filter(|_| hint.direction.is_none_or(|own| own == direction))?;
        Some(Entry {
            way: way_to(&name, direction)?,
            description: hint.desc.unwrap_or_default().replace('\n', ", "),
            name,
        })
    };
    hints.into_iter().flatten().filter_map(entry).collect()
}

pub fn all(direction: Direction) -> Vec<Entry> {
    let mut entries = Vec::new();
    if direction == Direction::Playback {
        entries = of_pipewire();
    }
    for device in inputs::served(direction) {
        let is_listed = |entry: &Entry| entry.name.ends_with(&format!("={}", device.name));
        let name = match direction {
            Direction::Playback => format!("pulse:{}", device.name),
            Direction::Capture => device.name.clone(),
        };
        let opens = || direction == Direction::Capture || Alsa::open(&name).is_ok();
        if !entries.iter().any(is_listed) && opens() {
            entries.push(Entry {
                name,
                description: device.description,
                way: Way::Served,
            });
        }
    }
    entries.extend(of_alsa(direction));
    // An exact way comes before PulseAudio's, but an input is best taken from the server that has it.
    let is_inexact = |way: Way| match way {
        Way::Served => direction == Direction::Playback,
        _ => way > Way::Alsa(Chain::Shared),
    };
    entries.sort_by_key(|entry| (is_inexact(entry.way), entry.way));
    entries
}
