//! Which device names lead to PipeWire.

use super::server::Server;
use crate::device::alsa::{Alsa, Definition};

/// The ALSA plugin's names for the user's own server, and for its default output.
const DEFAULTS: [&str; 2] = ["pipewire-0", "-1"];

#[derive(Clone, Debug, Default)]
pub struct Target {
    pub remote: Option<String>,
    /// Without one, it follows the default output.
    pub node: Option<String>,
}

impl Target {
    pub fn of(name: &str) -> Option<Self> {
        let Some(definition) = Definition::of(name) else {
            return Self::without_alsa_plugin(name);
        };
        let chosen = |key: &str| {
            definition
                .text(key)
                .filter(|own| !DEFAULTS.contains(&own.as_str()))
        };
        // Only the plugin knows what to do with these.
        let is_special = chosen("role").is_some()
            || chosen("exclusive").is_some_and(|own| own != "0" && own != "false");
        match definition.text("type")?.as_str() {
            "pipewire" if !is_special => Some(Self {
                remote: chosen("server"),
                node: chosen("playback_node"),
            }),
            "pulse" if chosen("server").is_none() && pulse_is_pipewire(name) => Some(Self {
                remote: None,
                node: chosen("device").or_else(|| std::env::var("PULSE_SINK").ok()),
            }),
            _ => None,
        }
    }

    fn without_alsa_plugin(name: &str) -> Option<Self> {
        let node = name.strip_prefix("pipewire:NODE=");
        (name == "pipewire" || node.is_some()).then(|| Self {
            remote: None,
            node: node.map(|node| node.trim_matches(['"', '\'']).to_owned()),
        })
    }
}

/// Opens `name` through ALSA's PulseAudio plugin, and looks whether PipeWire then has that client.
fn pulse_is_pipewire(name: &str) -> bool {
    let look = || {
        let server = Server::connect(None).ok()?;
        let _open = Alsa::open(name).ok()?;
        let program = std::env::current_exe().ok()?;
        let client = format!("ALSA plug-in [{}]", program.file_name()?.display());
        Some(server.census().ok()?.clients.contains(&client))
    };
    look().unwrap_or(false)
}
