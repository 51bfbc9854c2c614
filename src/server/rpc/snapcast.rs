//! The model in the shapes of Snapcast's control API. Its clients are our speakers, its groups our
//! zones, and its streams our sources.

use std::collections::BTreeMap;
use std::time::SystemTime;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde_json::{Value, json};

use crate::server::control::health::millis;
use crate::server::control::{Event, Kind, Model, Playback, Refusal, Source, Speaker, Zone};
use crate::system::monotonic;

/// Clients choose their features by it, so it is the version of the interface and not ours.
const INTERFACE: &str = "0.34.0";
const PROGRAM: &str = concat!("audiosync ", env!("CARGO_PKG_VERSION"));

fn host(name: &str, ip: &str) -> Value {
    json!({"arch": "", "ip": ip, "mac": "", "name": name, "os": "Linux"})
}

pub fn volume(speaker: &Speaker) -> Value {
    json!({"muted": speaker.is_muted, "percent": speaker.volume})
}

/// Snapcast's latency is by how much a speaker must play earlier.
pub fn latency(speaker: &Speaker) -> i64 {
    -millis(speaker.trim).round() as i64
}

pub fn client(id: &str, speaker: &Speaker) -> Value {
    let now = || {
        SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_secs()
    };
    let last_seen = if speaker.is_connected() {
        now()
    } else {
        speaker.last_seen
    };
    json!({
        "id": id,
        "connected": speaker.is_connected(),
        "lastSeen": {"sec": last_seen, "usec": 0},
        "host": host(id, &speaker.address.map(|own| own.to_string()).unwrap_or_default()),
        "config": {
            "instance": 1,
            "latency": latency(speaker),
            "name": speaker.name,
            "volume": volume(speaker),
            "channel": speaker.played_channel(),
        },
        "snapclient": {"name": "audiosync", "protocolVersion": 2, "version": INTERFACE},
    })
}

pub fn group(model: &Model, zone: &Zone) -> Value {
    let clients = model
        .layout
        .members(zone)
        .map(|(id, speaker)| client(id, speaker));
    json!({
        "id": zone.id,
        "name": zone.name,
        "muted": zone.is_muted,
        "stream_id": zone.source,
        "clients": Vec::from_iter(clients),
    })
}

/// Of the server's own sources it shows only the kind, since a program's arguments may hold a password.
fn uri(source: &Source) -> Value {
    let own = |scheme: &str| {
        format!(
            "{scheme}://?name={}",
            utf8_percent_encode(&source.name, NON_ALPHANUMERIC)
        )
    };
    let raw = match &source.kind {
        Kind::Automatic => own("meta"),
        Kind::List(_) => own("file"),
        Kind::Live(scheme) => own(scheme),
        Kind::Added(uri) => uri.clone(),
    };
    let (scheme, rest) = raw.split_once("://").unwrap_or_default();
    let (host, query) = rest.split_once('?').unwrap_or((rest, ""));
    let pairs = query.split('&').filter_map(|pair| pair.split_once('='));
    let query = BTreeMap::from_iter(
        pairs.map(|(key, value)| (key, percent_decode_str(value).decode_utf8_lossy())),
    );
    json!({"raw": raw, "scheme": scheme, "host": host.trim_end_matches('/'), "path": "", "fragment": "", "query": query})
}

pub fn playback_name(playback: Playback) -> &'static str {
    match playback {
        Playback::Playing => "playing",
        Playback::Paused => "paused",
        Playback::Stopped => "stopped",
    }
}

fn properties(model: &Model, source: &Source) -> Value {
    let source = model.behind(source);
    let list = source.list();
    let mut properties = json!({
        "playbackStatus": playback_name(source.playback()),
        "canControl": list.is_some(),
        "canPlay": list.is_some(),
        "canPause": list.is_some(),
        "canGoNext": source.can_go_next(),
        "canGoPrevious": source.can_go_back(),
        "canSeek": source.can_seek(),
    });
    if let Some((list, track)) = list.zip(source.progress.track.as_ref()) {
        properties["loopStatus"] = json!(if list.repeats { "playlist" } else { "none" });
        properties["position"] = json!(source.position(monotonic::now()).seconds());
        let fields = [
            ("title", json!(track.shown_title())),
            ("artist", json!(track.artist.as_ref().map(|own| [own]))),
            ("album", json!(track.album)),
            ("duration", json!(track.duration.map(|own| own.seconds()))),
        ];
        properties["metadata"] = fields
            .into_iter()
            .filter(|(_, value)| !value.is_null())
            .collect();
    }
    properties
}

fn stream(model: &Model, source: &Source) -> Value {
    json!({
        "id": source.name,
        "status": if model.behind(source).progress.has_sound { "playing" } else { "idle" },
        "uri": uri(source),
        "properties": properties(model, source),
    })
}

pub fn server(model: &Model) -> Value {
    // Clients fail on a group without speakers.
    let zones = model
        .layout
        .zones
        .iter()
        .filter(|zone| !zone.speakers.is_empty());
    json!({"server": {
        "groups": Vec::from_iter(zones.map(|zone| group(model, zone))),
        "streams": Vec::from_iter(model.sources.iter().map(|source| stream(model, source))),
        "server": {
            "host": host(&gst::glib::host_name(), ""),
            "snapserver": {"name": PROGRAM, "version": INTERFACE, "protocolVersion": 1, "controlProtocolVersion": 1},
        },
    }})
}

/// The method and the parameters.
pub fn notification(model: &Model, event: &Event) -> Result<(&'static str, Value), Refusal> {
    let layout = &model.layout;
    let whole =
        |id: &str| Ok::<_, Refusal>(json!({"id": id, "client": client(id, layout.speaker(id)?)}));
    let zone = |id: &str| {
        let shown = layout
            .zone(id)
            .ok()
            .filter(|zone| !zone.speakers.is_empty());
        shown.ok_or_else(|| Refusal::Unknown("zone", id.to_owned()))
    };
    Ok(match event {
        Event::Layout => ("Server.OnUpdate", server(model)),
        Event::Connected(id) => ("Client.OnConnect", whole(id)?),
        Event::Disconnected(id) => ("Client.OnDisconnect", whole(id)?),
        Event::Volume(id) => (
            "Client.OnVolumeChanged",
            json!({"id": id, "volume": volume(layout.speaker(id)?)}),
        ),
        Event::Channel(id) => (
            "Client.OnChannelChanged",
            json!({"id": id, "channel": layout.speaker(id)?.played_channel()}),
        ),
        Event::Trim(id) => (
            "Client.OnLatencyChanged",
            json!({"id": id, "latency": latency(layout.speaker(id)?)}),
        ),
        Event::SpeakerName(id) => (
            "Client.OnNameChanged",
            json!({"id": id, "name": layout.speaker(id)?.name}),
        ),
        Event::ZoneName(id) => (
            "Group.OnNameChanged",
            json!({"id": id, "name": zone(id)?.name}),
        ),
        Event::ZoneMute(id) => (
            "Group.OnMute",
            json!({"id": id, "mute": zone(id)?.is_muted}),
        ),
        Event::ZoneSource(id) => (
            "Group.OnStreamChanged",
            json!({"id": id, "stream_id": zone(id)?.source}),
        ),
        Event::SourceStatus(id) => (
            "Stream.OnUpdate",
            json!({"id": id, "stream": stream(model, model.source(id)?)}),
        ),
        Event::SourceProgress(id) => (
            "Stream.OnProperties",
            json!({"id": id, "properties": properties(model, model.source(id)?)}),
        ),
    })
}
