//! Reads the house from a server, finds what a user has named in it, and describes it.

use anyhow::{Result, bail};
use gstaudiosync::group::sound::Channel;
use gstaudiosync::server::rpc::view::{Source, Speaker, View, Zone};
use gstaudiosync::server::web::line::Client;
use serde_json::Value;

pub fn view(client: &Client) -> Result<View> {
    Ok(serde_json::from_value(
        client.call("House.Get", Value::Null)?,
    )?)
}

pub enum Target<'a> {
    Speaker(&'a Speaker),
    Zone(&'a Zone),
}

/// By its id, or else by its name in any case. `labels` gives the two.
fn find<'a, T>(
    all: impl Iterator<Item = &'a T>,
    labels: fn(&T) -> [&str; 2],
    wanted: &str,
) -> Result<Option<&'a T>> {
    let all = Vec::from_iter(all);
    let is_like = |own: &&T| {
        labels(own)
            .iter()
            .any(|own| own.to_lowercase() == wanted.trim().to_lowercase())
    };
    let exact = all.iter().copied().find(|own| labels(own)[0] == wanted);
    match Vec::from_iter(all.into_iter().filter(is_like))[..] {
        _ if exact.is_some() => Ok(exact),
        [] => Ok(None),
        [only] => Ok(Some(only)),
        ref several => {
            let ids = Vec::from_iter(several.iter().map(|own| labels(own)[0]));
            bail!(
                "several are called '{wanted}'; name one of these ids: {}",
                ids.join(", ")
            )
        }
    }
}

fn required<T>(found: Option<T>, kind: &str, wanted: &str) -> Result<T> {
    found.ok_or_else(|| {
        anyhow::anyhow!("no {kind} is called {wanted:?}; 'audiosync status' lists them")
    })
}

pub fn find_speaker<'a>(view: &'a View, name: &str) -> Result<Option<&'a Speaker>> {
    find(view.speakers(), |own| [&own.id, &own.name], name)
}

pub fn find_zone<'a>(view: &'a View, name: &str) -> Result<Option<&'a Zone>> {
    find(view.zones.iter(), |own| [&own.id, &own.name], name)
}

pub fn speaker<'a>(view: &'a View, name: &str) -> Result<&'a Speaker> {
    required(find_speaker(view, name)?, "speaker", name)
}

pub fn zone<'a>(view: &'a View, name: &str) -> Result<&'a Zone> {
    required(find_zone(view, name)?, "zone", name)
}

pub fn source<'a>(view: &'a View, name: &str) -> Result<&'a Source> {
    required(
        find(view.sources.iter(), |own| [&own.id, &own.id], name)?,
        "source",
        name,
    )
}

/// A speaker goes before a zone of the same name, unless `is_zone`.
pub fn target<'a>(view: &'a View, name: &str, is_zone: bool) -> Result<Target<'a>> {
    match if is_zone {
        None
    } else {
        find_speaker(view, name)?
    } {
        Some(speaker) => Ok(Target::Speaker(speaker)),
        None => required(
            find_zone(view, name)?,
            if is_zone { "zone" } else { "speaker or zone" },
            name,
        )
        .map(Target::Zone),
    }
}

fn clock(seconds: f64) -> String {
    let seconds = seconds as u64;
    format!("{}:{:02}", seconds / 60, seconds % 60)
}

pub fn describe_source(source: &Source) -> String {
    let Some(title) = &source.title else {
        return if source.playback == "playing" {
            "playing"
        } else {
            "silent"
        }
        .to_owned();
    };
    let artist = source.artist.as_ref().map(|own| format!("{own} - "));
    let duration = source.duration_s.map(|own| format!(" of {}", clock(own)));
    let (artist, duration) = (artist.unwrap_or_default(), duration.unwrap_or_default());
    format!(
        "{}: {artist}{title}, at {}{duration}",
        source.playback,
        clock(source.position_s)
    )
}

pub fn describe_speaker(speaker: &Speaker) -> String {
    let notes = [
        Some(format!("volume {}", speaker.volume)),
        speaker.is_muted.then(|| "muted".to_owned()),
        (speaker.channel != Channel::Stereo).then(|| speaker.channel.name().to_owned()),
        (!speaker.is_connected).then(|| "not connected".to_owned()),
    ];
    let id = if speaker.id == speaker.name {
        String::new()
    } else {
        format!(" ({})", speaker.id)
    };
    format!(
        "{}{id}: {}",
        speaker.name,
        Vec::from_iter(notes.into_iter().flatten()).join(", ")
    )
}

pub fn describe(view: &View) -> String {
    let mut lines = Vec::new();
    for zone in &view.zones {
        let muted = if zone.is_muted { ", and is muted" } else { "" };
        lines.push(format!(
            "Zone '{}' plays '{}'{muted}",
            zone.name, zone.source
        ));
        lines.extend(
            zone.speakers
                .iter()
                .map(|own| format!("  {}", describe_speaker(own))),
        );
    }
    lines.extend(view.sources.iter().map(|source| match source.is_automatic {
        true => format!(
            "Source '{}' is the first of the others that has sound",
            source.id
        ),
        false => format!("Source '{}' is {}", source.id, describe_source(source)),
    }));
    lines.join("\n") + "\n"
}
